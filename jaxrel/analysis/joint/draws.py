"""Joint draws of every source and block, made afresh from a key whenever they are needed."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxrel.analysis.joint.steps import SYSTEM, Batch, Named, Step, stacked
from jaxrel.core.checks import namespace
from jaxrel.core.frozen import Frozen
from jaxrel.numerics.random.variates import Sampler, Variate
from jaxrel.numerics.tiling import sweep

_NARROWEST = 2048
_SET_SIZE = 2**22  # numbers; wide sets spread the cost of handing each loop to the CPU's threads


class Variates:
    """The variates of several batches, joined by kind so that each sampler is compiled once."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        members: dict[type, list[Variate]] = {}
        self._places = []
        for batch in batches:
            places = []
            for variate in batch.source._variates():
                earlier = members.setdefault(type(variate), [])
                start = sum(len(other[0]) for other in earlier)
                kind = list(members).index(type(variate))
                places.append((kind, slice(start, start + len(batch.names))))
                earlier.append(variate)
            self._places.append(places)
        self.kinds = [
            jax.tree.map(lambda *x: namespace(x).concatenate(x), *m) for m in members.values()
        ]
        self.size = sum(len(kind[0]) for kind in self.kinds)

    def by_kind(self, rows: Array) -> list[Array]:
        """Split an array with one row per variate."""
        return jnp.split(rows, np.cumsum([len(kind[0]) for kind in self.kinds])[:-1])

    def spread(self, columns: Sequence[Array]) -> list[Array]:
        """From one column per batch to one per kind."""
        parts: list[list[Array]] = [[] for _ in self.kinds]
        for column, places in zip(columns, self._places, strict=True):
            for kind, _ in places:
                parts[kind].append(column)
        return [jnp.concatenate(part) for part in parts]

    def by_batch(self, values: Sequence[Array]) -> list[list[Array]]:
        """From one array per kind to one per variate of each batch."""
        return [[values[kind][rows] for kind, rows in places] for places in self._places]


class Joint(Frozen, static=("steps", "names", "groups", "mesh")):
    """All that is needed to draw from a posterior.

    Attributes:
        exact, samplers: sources that are drawn directly, and the samplers of their variates.
        linked, chains: sources sampled by NUTS, and the values of their variates.
        names: those that stand for failure probabilities, the blocks first and in order.
        groups: the uncertain sources, in groups that are independent of one another.
    """

    exact: tuple[Batch, ...]
    samplers: list[Sampler]
    linked: tuple[Batch, ...]
    chains: list[list[Array]]
    key: Array
    steps: tuple[Step, ...]
    names: tuple[str, ...]
    groups: tuple[tuple[str, ...], ...]
    mesh: Mesh | None

    @property
    def batches(self) -> tuple[Batch, ...]:
        return (*self.exact, *self.linked)

    @property
    def cost(self) -> int:
        """About how many numbers one draw works on."""
        return 2 * len(self.names) + sum(step.cost for step in self.steps)

    def width(self, draws: int) -> int:
        """Draws made from one key. It depends on neither tiles nor devices, so nor do results."""
        sets = -(-draws // min(max(_SET_SIZE // self.cost, _NARROWEST), 16 * _NARROWEST))
        return -(-draws // (64 * sets)) * 64

    def replacing(self, sources: Mapping[str, Any]) -> "Joint":
        """With other models of the same form for some exact sources, and the same key."""

        def replaced(batch: Batch) -> Batch:
            rows = [
                sources[name]
                if name in sources
                else jax.tree.map(lambda x, i=i: x[i, 0], batch.source)
                for i, name in enumerate(batch.names)
            ]
            return batch._replace(source=stacked(rows))

        exact = tuple(map(replaced, self.exact))
        return self._replace(exact=exact, samplers=[k.sampler() for k in Variates(exact).kinds])

    def swap_of(self, sources: Sequence[str]) -> list[np.ndarray]:
        """The `swap` argument of `draw` that gives these sources other, independent values."""
        chosen = set(sources)
        return [np.array([[name in chosen] for name in batch.names]) for batch in self.batches]


@functools.partial(jax.jit, static_argnums=4)
def draw(joint: Joint, age: Array, which: Array, swap: list[Array], draws: int) -> Array:
    """Draws of the failure probability of `joint.names[which]`.

    The block, the age and the swap are all traced, so that every later question about a
    posterior reuses this one compilation. A swapped source takes its value from the next draw,
    or from another chain.
    """
    width = joint.width(draws)

    def one_set(index: Array) -> Array:
        named = sources_drawn(joint, age, swap, index, width, draws).after(joint.steps)
        is_system = which == joint.names.index(SYSTEM)
        return lax.cond(is_system, lambda: named[SYSTEM], lambda: named.rows(joint.names, which))

    sets = sweep(
        lambda tile: lax.map(one_set, tile),
        -(-draws // width),
        cost=width * joint.cost,
        mesh=joint.mesh,
    )
    return sets.ravel()[:draws]


def sources_drawn(
    joint: Joint, age: Array, swap: Sequence[Any], index: Any, width: int, draws: int
) -> Named:
    """The sources' outputs in one set of `width` of the draws."""
    variates = Variates(joint.exact)
    exact_swap, linked_swap = swap[: len(joint.exact)], swap[len(joint.exact) :]
    keys = jax.random.split(jax.random.fold_in(joint.key, index), len(joint.samplers))
    drawn = [s.draw(key, width) for s, key in zip(joint.samplers, keys, strict=True)]
    values = variates.by_batch(
        lax.cond(
            jnp.concatenate(swap).any(),
            lambda: _rolled(drawn, variates.spread(exact_swap)),
            lambda: drawn,
        )
    )
    # The draws are spread evenly, and in order, over the states of the chains.
    place = jnp.minimum(index * width + jnp.arange(width), draws - 1)[None]
    for states, other in zip(joint.chains, linked_swap, strict=True):
        values.append([_along(x, place, draws, other) for x in states])
    outputs = [b.source._drawn(v, age) for b, v in zip(joint.batches, values, strict=True)]
    return Named(joint.batches, outputs, age, width)


def _along(states: Array, place: Array, draws: int, other: Array) -> Array:
    size = states.shape[1]
    state = (place * size // draws + other * (size // 2)) % size
    return jnp.take_along_axis(states, state, 1, mode="clip")


def _rolled(values: list[Array], chosen: list[Array]) -> list[Array]:
    return [jnp.where(c, jnp.roll(x, -1, axis=1), x) for x, c in zip(values, chosen, strict=True)]
