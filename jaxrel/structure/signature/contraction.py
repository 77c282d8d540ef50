"""A survival signature as arrays, so that structures of like size share their compiled code.

Its methods take the distributions of how many components work, in stacks (states, types, *batch)
of types with as many states. A type may be padded to more states than the signature gives it. Its
`Padding` then says which of the signature's own states each of those stands for.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import Values
from jaxrel.core.frozen import Frozen
from jaxrel.structure.circuit.schedule import gather
from jaxrel.structure.signature.cores import Core
from jaxrel.structure.signature.padding import Padding, rounded_up

WHOLE = 2**11
"""Signatures of up to this many entries are kept whole."""

APART = 12
"""Up to this many cores of very different sizes each have a shape of their own."""


class Signature(Frozen):
    @property
    def cost(self) -> int:
        """About how many numbers one evaluation works on."""
        raise NotImplementedError

    def chances(self, stacks: Sequence[Array]) -> Array:
        """P(the system fails) and P(it works), each with its own digits, (2, *batch)."""
        raise NotImplementedError

    def given(self, stacks: Sequence[Array]) -> list[Array]:
        """Per stack, the two chances given each type's state, (states, types, 2, *batch)."""
        raise NotImplementedError


Stacks = Sequence[Sequence[tuple[int, Padding]]]
"""Per stack, the index and the padding of each of its types."""


def is_whole(stacks: Stacks) -> bool:
    return math.prod(padding.states for stack in stacks for _, padding in stack) <= WHOLE


def packed(cores: Sequence[Core], stacks: Stacks, like: Sequence[Core] = ()) -> Signature:
    """The product of the cores. If they fit the arrays that `like` needs, those shapes are used."""
    if is_whole(stacks):
        return _Table.of(cores, dict(pair for stack in stacks for pair in stack))
    return _Train.of(cores, stacks, like)


def weighted(values: Array, weights: Array) -> Array:
    """The sum over the first axis; written out if short, so that it fuses with its neighbours."""
    if len(values) > 16:
        return jnp.sum(values * weights, axis=0)
    terms = map(lax.mul, jnp.unstack(values), jnp.unstack(weights))
    return functools.reduce(lax.add, terms)


def _matrices(core: Core, shape: tuple[int, ...]) -> np.ndarray:
    matrices = np.zeros(shape)
    matrices[core.state_in, core.count, core.state_out] = core.coefficient
    return matrices


class _Table(Signature):
    """The whole signature. Types go to two halves in turn, whose joint counts are then short.

    Attributes:
        halves: per half, (its joint states, 2, those of the other half).
    """

    halves: tuple[Values, Values]

    @classmethod
    def of(cls, cores: Sequence[Core], paddings: dict[int, Padding]) -> "_Table":
        table: np.ndarray = np.ones(1)
        for core in cores:
            padding = paddings[core.type_index]
            own = _matrices(core, (core.states_in, padding.own_states, core.states_out))
            table = np.tensordot(table, padding.spread(own, axis=1), 1)
        place = {core.type_index: i for i, core in enumerate(cores)}
        axes = [place[index] for index in paddings]
        size = math.prod(table.shape[axis] for axis in axes[::2])
        table = table.transpose(*axes[::2], -1, *axes[1::2]).reshape(size, 2, -1)
        return cls(halves=(table.copy(), table.T.copy()))

    @property
    def cost(self) -> int:
        return 3 * sum(map(len, self.halves))

    def chances(self, stacks: Sequence[Array]) -> Array:
        rows = _rows(stacks)
        return weighted(self._half(0, rows), _joint(rows[::2], rows[0])[:, None])

    def given(self, stacks: Sequence[Array]) -> list[Array]:
        rows = _rows(stacks)
        found: list[Any] = [None] * len(rows)
        for side in range(min(2, len(rows))):
            found[side::2] = _given(self._half(side, rows), rows[side::2])
        each = iter(found)
        return [jnp.stack([next(each) for _ in range(s.shape[1])], axis=1) for s in stacks]

    def _half(self, side: int, rows: list[Array]) -> Array:
        return jnp.tensordot(self.halves[side], _joint(rows[1 - side :: 2], rows[0]), 1)


def _rows(stacks: Sequence[Array]) -> list[Array]:
    return [row for stack in stacks for row in jnp.unstack(stack, axis=1)]


def _joint(rows: Sequence[Array], like: Array) -> Array:
    def outer(first: Array, second: Array) -> Array:
        return (first[:, None] * second[None]).reshape(-1, *like.shape[1:])

    return functools.reduce(outer, rows) if rows else jnp.ones_like(like[:1])


def _given(chances: Array, rows: Sequence[Array]) -> list[Array]:
    """From chances given the joint state of several types, those given the state of each."""
    if len(rows) == 1:
        return [chances]
    parts = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    first, second = (_joint(part, rows[0])[:, None, None] for part in parts)
    chances = chances.reshape(len(first), len(second), *chances.shape[1:])
    return [
        *_given(weighted(chances.swapaxes(0, 1), second), parts[0]),
        *_given(weighted(chances, first), parts[1]),
    ]


class _Shape(NamedTuple):
    """The room for a run of cores: matrices if there are no edges, or else lists of edges."""

    cores: int
    states_in: int
    size: int
    states_out: int
    edges: int

    @classmethod
    def of(cls, cores: Sequence[Core]) -> "_Shape":
        states_in, size, states_out, edges = map(rounded_up, _extents(cores))
        if len(cores) > 1:
            states_in = states_out = max(states_in, states_out)
        dense = states_in * size * states_out <= 32 * edges
        return cls(len(cores), states_in, size, states_out, 0 if dense else edges)

    def holds(self, cores: Sequence[Core]) -> bool:
        room = self.states_in, self.size, self.states_out, self.edges or math.inf
        return bool(np.all(_extents(cores) <= room))


def _extents(cores: Sequence[Core]) -> np.ndarray:
    each = [(c.states_in, c.count.max() + 1, c.states_out, len(c.count)) for c in cores]
    return np.max(each, axis=0)


class _Run(Frozen, static=("shape",)):
    """Consecutive cores, padded to one shape.

    Attributes:
        rows: (cores, size), where each core finds its type's counts.
        entries: the cores' matrices, or the four columns of their edges.
    """

    shape: _Shape
    rows: Values
    entries: tuple[Values, ...]

    @classmethod
    def of(cls, cores: Sequence[Core], shape: _Shape, first_rows: dict[int, int]) -> "_Run":
        # The padding repeats a count, which no edge then reads.
        count = np.arange(shape.size)
        rows = [first_rows[c.type_index] + np.minimum(count, c.count.max()) for c in cores]
        entries: tuple[np.ndarray, ...]
        if shape.edges:
            table = np.zeros((3, len(cores), shape.edges), np.int32)
            table[0] = shape.states_in - 1
            coefficient = np.zeros(table.shape[1:])
            for index, core in enumerate(cores):
                used = len(core.coefficient)
                table[:, index, :used] = core.state_in, core.count, core.state_out
                coefficient[index, :used] = core.coefficient
            entries = (*table, coefficient)
        else:
            entries = (np.stack([_matrices(c, shape[1:4]).swapaxes(0, 1) for c in cores]),)
        return cls(shape=shape, rows=np.array(rows, np.int32), entries=entries)

    def times(self, counts: Array, value: Array) -> Array:
        """The cores, each weighted by its counts (all rows, batch), times (states, batch)."""

        @functools.partial(jax.checkpoint, prevent_cse=False)  # a gradient keeps states, not edges
        def step(value: Array, item: Any) -> tuple[Array, None]:
            count, entries = item
            if not self.shape.edges:
                return weighted(jnp.tensordot(entries[0], value, 1), count[:, None]), None
            source, number, target, coefficient = entries
            terms = coefficient[:, None] * gather(count, number) * gather(value, target)
            return jax.ops.segment_sum(
                terms, source, self.shape.states_in, True, mode="promise_in_bounds"
            ), None

        value = lax.pad(value, 0.0, [(0, self.shape.states_out - len(value), 0), (0, 0, 0)])
        items = gather(counts, self.rows), self.entries
        if self.shape.cores == 1:
            return step(value, jax.tree.map(lambda x: x[0], items))[0]
        return lax.scan(step, value, items, reverse=True)[0]


class _Train(Signature):
    """The signature as a product of cores.

    Attributes:
        thinnings: per stack, the matrices (types, states, states) that undo its padding, if any.
    """

    thinnings: tuple[Values | None, ...]
    runs: tuple[_Run, ...]

    @classmethod
    def of(cls, cores: Sequence[Core], stacks: Stacks, like: Sequence[Core]) -> "_Train":
        def layout(cores: Sequence[Core]) -> list[tuple[slice, _Shape]]:
            lengths = np.array([len(c.count) + c.count.max() for c in cores])
            runs = _runs(lengths, 0, len(cores), 3)
            if len(runs) > 1 and len(cores) <= APART:
                runs = [slice(i, i + 1) for i in range(len(cores))]
            return [(run, _Shape.of(cores[run])) for run in runs]

        runs = layout(like or cores)
        if not all(shape.holds(cores[run]) for run, shape in runs):
            runs = layout(cores)
        paddings = dict(pair for stack in stacks for pair in stack)
        starts = np.cumsum([0, *(padding.states for padding in paddings.values())])
        first_rows = dict(zip(paddings, starts.tolist(), strict=False))
        return cls(
            thinnings=tuple(
                np.stack([padding.square() for _, padding in stack])
                if stack[0][1].is_small
                else None
                for stack in stacks
            ),
            runs=tuple(_Run.of(cores[run], shape, first_rows) for run, shape in runs),
        )

    @property
    def cost(self) -> int:
        return sum(
            s.cores * (s.edges or s.size * s.states_in) for s in (r.shape for r in self.runs)
        )

    def chances(self, stacks: Sequence[Array]) -> Array:
        return self._sides(self._twice(stacks))

    def given(self, stacks: Sequence[Array]) -> list[Array]:
        return jax.grad(lambda twice: self._sides(twice).sum())(self._twice(stacks))

    def _twice(self, stacks: Sequence[Array]) -> list[Array]:
        return [jnp.broadcast_to(s[:, :, None], (*s.shape[:2], 2, *s.shape[2:])) for s in stacks]

    def _sides(self, stacks: Sequence[Array]) -> Array:
        batch = stacks[0].shape[2:]
        size, rows = math.prod(batch), []
        for stack, thinning in zip(stacks, self.thinnings, strict=True):
            by_type = stack.swapaxes(0, 1).reshape(stack.shape[1], len(stack), size)
            rows.append((by_type if thinning is None else thinning @ by_type).reshape(-1, size))
        counts, value = jnp.concatenate(rows), jnp.repeat(np.eye(2), size // 2, axis=1)
        for run in reversed(self.runs):
            value = run.times(counts, value)
        return value[0].reshape(batch)


def _runs(lengths: np.ndarray, start: int, stop: int, depth: int) -> list[slice]:
    """Cut the cores into a few runs, wherever that saves much padding."""
    part = lengths[start:stop]
    if depth and len(part) > 1:
        number = np.arange(1, len(part))
        before, after = (np.maximum.accumulate(x)[:-1] * number for x in (part, part[::-1]))
        padded = before + after[::-1]
        if part.max() * len(part) - padded.min() > lengths.sum() / 4 + 2000:
            cut = start + 1 + int(padded.argmin())
            return _runs(lengths, start, cut, depth - 1) + _runs(lengths, cut, stop, depth - 1)
    return [slice(start, stop)]
