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
from jaxrel.analysis.joint.response import Estimators
from jaxrel.analysis.joint.steps import Batch, Step
from jaxrel.core.checks import Values, namespace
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


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def propagate(
    batches: tuple[Batch, ...], age: Array, steps: tuple[Step, ...], root: str, mesh: Mesh | None
) -> Moments:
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
            return jax.jvp(lambda p: estimators.blocks(p)[root], (points,), (direction,))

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


@functools.partial(jax.jit, static_argnums=(3, 4))
def at_the_limits(
    batches: tuple[Batch, ...], age: Array, confidence: Array, steps: tuple[Step, ...], root: str
) -> dict[str, Array]:
    """Each block's value at the estimates, the means, and the low and high limits of the counts.

    The limits are exact where none or all failed, which is what gives no variance. Other counts
    get Wilson's.
    """
    estimators = Estimators(batches, steps, age)
    y = estimators.flat
    n = jnp.where(y.trials > 0, y.trials, 1)
    p, tail = y.failures / n, (1 - confidence) / 2
    pull = ndtri(tail) ** 2 / n
    half = jnp.sqrt(pull * (p * (1 - p) + pull / 4))
    low = jnp.where(p == 1, tail ** (1 / n), (p + pull / 2 - half) / (1 + pull))
    high = jnp.where(p == 0, -jnp.expm1(jnp.log(tail) / n), (p + pull / 2 + half) / (1 + pull))
    ends = jnp.where(p == 0, 0, low), jnp.where(p == 1, 1, high)
    points = [y.value, y.mean, *(jnp.where(y.trials > 0, end, y.value) for end in ends)]
    named = estimators.blocks(jnp.stack(points, axis=1))
    return {name: named[name] for name in [root, *(step.name for step in steps)]}


@jax.jit
def exact_limits(fraction: Array, trials: Array, confidence: Array) -> tuple[Array, Array]:
    """Clopper and Pearson's limits on a failure probability, for counts that need not be whole."""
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
