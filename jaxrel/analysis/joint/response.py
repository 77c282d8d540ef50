"""A block's failure probability, and its slopes, as a function of some pass/fail sources."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.analysis.joint.steps import Batch, Named, Step
from jaxrel.analysis.joint.wiring import Wiring, can_share
from jaxrel.core.checks import Values, namespace
from jaxrel.core.compiling import is_eager
from jaxrel.core.frozen import Frozen
from jaxrel.core.specialised import specialised
from jaxrel.models.protocols import Estimator, is_counted
from jaxrel.numerics.tiling import sweep

_COLUMNS = 24  # points are padded to a multiple of this, in a shared kernel
_CALLS = 400  # a search asks so often, and does so much with each number


class Estimators:
    """All the sources' estimators as flat vectors, and the blocks as functions of them."""

    def __init__(self, batches: tuple[Batch, ...], steps: tuple[Step, ...], age: Array) -> None:
        self._batches, self._steps, self._age = batches, steps, age
        self._groups = [batch.source._estimators() for batch in batches]
        listed = [(b.names, e) for b, g in zip(batches, self._groups, strict=True) for e in g]
        self.owners = [name for names, _ in listed for name in names]
        self._ends = np.cumsum([len(names) for names, _ in listed])
        tables = [
            jnp.concatenate([jnp.broadcast_to(x, (len(names), 1)) for x in e], axis=1)
            for names, e in listed
        ]
        self.flat = Estimator(*jnp.concatenate([jnp.zeros((0, 5)), *tables]).T)

    def sources(self, points: Array) -> list[tuple[Array, ...]]:
        """The outputs of each batch, at points of shape (estimators, width)."""
        rows = iter(jnp.split(points, self._ends))
        return [
            batch.source._estimated([next(rows) for _ in group], self._age)
            for batch, group in zip(self._batches, self._groups, strict=True)
        ]

    def blocks(self, points: Array) -> Named:
        named = Named(self._batches, self.sources(points), self._age, points.shape[1])
        return named.after(self._steps)


class Graph(NamedTuple):
    """What a kernel needs to find one block, whose row in `Named.table` is `root`."""

    batches: tuple[Batch, ...]
    steps: tuple[Any, ...]
    age: Values
    root: Values

    @property
    def cost(self) -> int:
        """About how many numbers one evaluation works on."""
        return sum(len(batch.outputs) for batch in self.batches) + sum(s.cost for s in self.steps)


class Response(Frozen, static=("steps", "free", "names")):
    """The block `names[which]` against the sources in `free`; the rest stay at their estimates."""

    batches: tuple[Batch, ...]
    age: Values
    which: Values
    steps: tuple[Step, ...]
    free: tuple[str, ...]
    names: tuple[str, ...]

    def counts(self) -> tuple[Values, Values]:
        """The failures and the trials of the free sources, as columns."""
        rows = {name: (b.source, i) for b in self.batches for i, name in enumerate(b.names)}
        pairs = [
            (source.failures[i], source.trials[i])  # type: ignore[attr-defined]
            for source, i in map(rows.__getitem__, self.free)
        ]
        table = namespace(pairs).asarray(pairs)
        return table[:, 0], table[:, 1]

    def wired(self, *others: Any) -> tuple[Graph, Wiring]:
        """For a kernel that also takes `others`. If all is concrete, the structure is data."""
        return self._shared if self._can_share and is_eager(others) else self._specialised

    def __call__(self, points: Values) -> tuple[Values, Values]:
        """The values and the slopes at each column of failure probabilities."""
        graph, wiring = self.wired(points)
        (rows, order), width = self._places(wiring), points.shape[1]
        points = points[order]
        if wiring.shared and width % _COLUMNS:
            points = points[:, np.arange(width + -width % _COLUMNS) % width]
        found = _with_slopes(graph, points, work=_CALLS * graph.cost * width)
        found = namespace(found).asarray(found)[:, :width]
        return found[-1], found[rows]

    def search(self, fn: Callable[..., Any], slopes: Values, by_source: Any, others: Any) -> Any:
        """`fn(response, slopes, by_source, others)`, as one kernel if the structure is data.

        It returns arrays with a row for each free source, and others. It may be given spare rows,
        whose slopes are always 0.
        """
        graph, wiring = self.wired(slopes, by_source, others)
        if not wiring.shared:
            return fn(self, slopes, by_source, others)
        rows, order = self._places(wiring)
        padded = np.zeros((len(order), slopes.shape[1]))
        padded[rows] = slopes
        inputs = graph, padded, [x[order] for x in by_source], others
        work = _CALLS * graph.cost * slopes.shape[1]
        by_source, others = jax.device_get(_search(*inputs, fn=fn, work=work))
        return [x[rows] for x in by_source], others

    def _places(self, wiring: Wiring) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's row for each free source, and a source for each of its rows."""
        rows = np.array([wiring.counted[name] for name in self.free])
        order = np.zeros(wiring.counted_rows, int)
        order[rows] = np.arange(len(rows))
        return rows, order

    @functools.cached_property
    def _can_share(self) -> bool:
        return can_share(self.steps) and namespace(self) is np

    @functools.cached_property
    def _shared(self) -> tuple[Graph, Wiring]:
        graph, wiring = self._graph(Wiring(self.batches, self.steps, shared=True))
        return jax.device_put(graph), wiring

    @property
    def _specialised(self) -> tuple[Graph, Wiring]:
        return self._graph(Wiring(self.batches, self.steps))

    def _graph(self, wiring: Wiring) -> tuple[Graph, Wiring]:
        rows = np.array([wiring.rows[name] for name in self.names])
        return Graph(
            wiring.batches, wiring.steps, self.age, namespace(self.which).take(rows, self.which)
        ), wiring


@specialised(keep=16)
def _search(graph: Graph, *inputs: Any, fn: Callable[..., Any]) -> Any:
    def respond(points: Array) -> tuple[Array, Array]:
        found = _with_slopes(graph, points)
        return found[-1], found[:-1]

    return fn(respond, *inputs)


@specialised(keep=48)
def _with_slopes(graph: Graph, points: Array) -> Array:
    """The slopes, with a row for each counted source, and below them the values."""
    counted = [batch for batch in graph.batches if is_counted(batch.source)]
    ends = np.cumsum([len(batch.outputs) for batch in counted])
    size, width = points.shape

    def block(points: Array) -> Array:
        rows = iter(jnp.split(points, ends))
        outputs = [
            source._estimated(
                [next(rows)] if is_counted(source) else [e.value for e in source._estimators()],
                graph.age,
            )
            for source in (batch.source for batch in graph.batches)
        ]
        named = Named(graph.batches, outputs, graph.age, points.shape[1])
        return named.after(graph.steps).table()[graph.root]

    def along(index: Array) -> Array:
        direction = (jnp.arange(size)[:, None] == index[None] // width).astype(float)
        return jnp.stack(jax.jvp(block, (points[:, index % width],), (direction,)), axis=1)

    if all(step.is_reversible for step in graph.steps):
        values, back = jax.vjp(block, points)
        (slopes,) = back(jnp.ones_like(values))
    else:
        both = sweep(along, size * width, cost=2 * graph.cost)
        values, slopes = both[:width, 0], both[:, 1].reshape(size, width)
    return jnp.concatenate([jnp.where(jnp.isfinite(slopes), slopes, 0), values[None]])
