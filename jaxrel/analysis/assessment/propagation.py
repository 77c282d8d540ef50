"""The kernels of the moment method: moments of the system estimator, and its interval."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.sharding import Mesh

from jaxrel import special
from jaxrel.analysis.joint.response import Estimators, Graph, Response
from jaxrel.analysis.joint.steps import Batch
from jaxrel.core.checks import Values, namespace
from jaxrel.core.compiling import kernel
from jaxrel.core.specialised import specialised
from jaxrel.numerics.buckets import bucketed
from jaxrel.numerics.tiling import sweep

_MOST_EVENTS = 1e9  # beyond this many equivalent failures and successes, the interval is rescaled


class Moments(NamedTuple):
    """Of the estimator of the failure probability, and then by uncertain source."""

    estimate: Array
    unadjusted: Array
    mean: Array
    omitted: Array
    variance: Array
    estimates: Array
    contributions: Array
    bends: Array


def uncertain_names(batches: tuple[Batch, ...]) -> tuple[str, ...]:
    return tuple(n for b in batches if not b.source._certain for n in b.names)


def propagate(response: Response, mesh: Mesh | None) -> Moments:
    """The moments of the response's block."""
    graph, wiring = response.wired()
    sources = sum(len(batch.outputs) for batch in graph.batches)
    found = _propagate(graph, mesh=mesh, work=100 * sources * graph.cost)
    own = wiring.places(uncertain_names(response.batches), uncertain_names(graph.batches))
    return Moments(*(x[own] if x.ndim else x for x in map(namespace(found).asarray, found)))


@specialised(keep=32)
def _propagate(graph: Graph, *, mesh: Mesh | None) -> Moments:
    batches, steps, age, root = graph
    estimators = Estimators(batches, steps, age)
    y, size = estimators.flat, len(estimators.owners)
    counted = y.trials > 0
    plain = jnp.where(counted & (y.failures == 0), 0, y.value)

    def expand(index: Array) -> Array:
        """Columns: each estimator's direction from the means, then two more points."""
        direction = (jnp.arange(size)[:, None] == index[None]).astype(float)
        other = jnp.where(index[None] == size, y.value[:, None], plain[:, None])
        points = jnp.where(index[None] < size, y.mean[:, None], other)

        def with_slope(points: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda p: estimators.blocks(p).table()[root], (points,), (direction,))

        (value, first), (_, second) = jax.jvp(with_slope, (points,), (direction,))
        return jnp.stack([value, first, second], axis=1)

    cost = 4 * (size + sum(step.cost for step in steps))
    values, first, second = sweep(expand, size + 2, cost=cost, mesh=mesh).T
    terms, bends = first[:size] ** 2 * y.variance, second[:size] * y.variance / 2
    estimates = [
        outputs[0][:, 0]
        for batch, outputs in zip(batches, estimators.sources(y.value[:, None]), strict=True)
        if not batch.source._certain
    ]
    index = {name: i for i, name in enumerate(uncertain_names(batches))}
    owners = np.array([index[name] for name in estimators.owners], dtype=int)
    flat = ~counted | (first[:size] == 0)
    relative = y.mean * (1 - y.mean) * second[:size] / jnp.where(flat, 1, first[:size])
    return Moments(
        estimate=values[size],
        unadjusted=values[size + 1],
        mean=values[0] + jnp.where(counted, bends, 0).sum(),
        omitted=jnp.where(counted, 0, bends).sum(),
        variance=terms.sum(),
        estimates=jnp.concatenate([jnp.zeros(0), *estimates]),
        contributions=jnp.zeros(len(index)).at[owners].add(terms),
        bends=jnp.zeros(len(index)).at[owners].add(jnp.where(flat, 0, relative)),
    )


def equivalent_binomial(moments: Moments) -> tuple[Values, Values]:
    """The failure fraction, less the bias, and the trials; 1 trial if there is no variance."""
    xp = namespace(moments)
    q, mean, variance = map(xp.asarray, (moments.estimate, moments.mean, moments.variance))
    trials = xp.where(variance == 0, 1, mean * (1 - mean) / xp.where(variance == 0, 1, variance))
    return xp.clip(2 * q - mean, 0, 1), trials


def at_the_limits(response: Response, confidence: Values) -> dict[str, Values]:
    """Each block's value at the estimates, the means, and the low and high limits of the counts.

    The limits are exact where none or all failed, which is what gives no variance. Other counts
    get Wilson's.
    """
    graph, wiring = response.wired(confidence)
    table = _at_the_limits(graph, confidence, work=100 * graph.cost)
    table = namespace(table).asarray(table)
    return {name: table[row] for name, row in wiring.rows.items()}


@specialised(keep=16)
def _at_the_limits(graph: Graph, confidence: Array) -> Array:
    estimators = Estimators(graph.batches, graph.steps, graph.age)
    y = estimators.flat
    n = jnp.where(y.trials > 0, y.trials, 1)
    p, tail = y.failures / n, (1 - confidence) / 2
    pull = ndtri(tail) ** 2 / n
    half = jnp.sqrt(pull * (p * (1 - p) + pull / 4))
    low = jnp.where(p == 1, tail ** (1 / n), (p + pull / 2 - half) / (1 + pull))
    high = jnp.where(p == 0, -jnp.expm1(jnp.log(tail) / n), (p + pull / 2 + half) / (1 + pull))
    ends = jnp.where(p == 0, 0, low), jnp.where(p == 1, 1, high)
    points = [y.value, y.mean, *(jnp.where(y.trials > 0, end, y.value) for end in ends)]
    return estimators.blocks(jnp.stack(points, axis=1)).table()


def exact_limits(fraction: Values, trials: Values, confidence: Values) -> tuple[Values, Values]:
    """Clopper and Pearson's limits on a failure probability, for counts that need not be whole."""
    low, high = bucketed(functools.partial(_exact_limits, work=0), fraction, trials, confidence)
    return namespace(low).asarray(low), namespace(high).asarray(high)


@kernel()
def _exact_limits(fraction: Array, trials: Array, confidence: Array) -> tuple[Array, Array]:
    fraction, trials, confidence = jnp.broadcast_arrays(fraction, trials, confidence)
    shrink = jnp.maximum(trials * fraction * (1 - fraction) / _MOST_EVENTS, 1)
    failures, successes = fraction * trials / shrink, (1 - fraction) * trials / shrink
    tail = (1 - confidence) / 2
    low, high = special.betaincinv(
        jnp.stack([jnp.where(failures == 0, 1, failures), failures + 1]),
        jnp.stack([successes + 1, jnp.where(successes == 0, 1, successes)]),
        jnp.stack([tail, 1 - tail]),
    )
    low, high = (
        jnp.where(shrink > 1, fraction + (end - fraction) / jnp.sqrt(shrink), end)
        for end in (low, high)
    )
    return jnp.where(failures == 0, 0, low), jnp.where(successes == 0, 1, high)
