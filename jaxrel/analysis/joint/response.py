"""A block's failure probability, and its slopes, as a function of some pass/fail sources."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.analysis.joint.steps import Batch, Named, Step
from jaxrel.core.checks import Values, namespace
from jaxrel.core.frozen import Frozen
from jaxrel.models.protocols import Estimator
from jaxrel.numerics.tiling import sweep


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

    def __call__(self, points: Values) -> tuple[Values, Values]:
        """The values and the slopes at each column of failure probabilities."""
        values, slopes = _with_slopes(self, points)
        xp = namespace(values)
        return xp.asarray(values), xp.asarray(slopes)


@jax.jit
def _with_slopes(response: Response, points: Array) -> tuple[Array, Array]:
    estimators = Estimators(response.batches, response.steps, response.age)
    row = {name: i for i, name in enumerate(response.free)}
    order = np.array([row.get(n, len(row) + i) for i, n in enumerate(estimators.owners)])

    def block(points: Array) -> Array:
        if not np.array_equal(order, np.arange(len(row))):
            held = jnp.broadcast_to(estimators.flat.value[:, None], (len(order), points.shape[1]))
            points = jnp.concatenate([points, held])[order]
        named = estimators.blocks(points)
        if len(response.names) == 1:
            return named[response.names[0]]
        return named.rows(response.names, response.which)

    # A user's function may have no reverse derivative, and that of a long unrolled circuit takes
    # XLA many seconds to compile.
    if any(callable(step.rule) or step.is_unrolled for step in response.steps):
        size, width = points.shape

        def along(index: Array) -> Array:
            direction = (jnp.arange(size)[:, None] == index[None] // width).astype(float)
            return jnp.stack(jax.jvp(block, (points[:, index % width],), (direction,)), axis=1)

        cost = 2 * (len(order) + sum(step.cost for step in response.steps))
        both = sweep(along, size * width, cost=cost)
        values, slopes = both[:width, 0], both[:, 1].reshape(size, width)
    else:
        values, back = jax.vjp(block, points)
        (slopes,) = back(jnp.ones_like(values))
    return values, jnp.where(jnp.isfinite(slopes), slopes, 0)
