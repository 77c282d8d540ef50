"""The extremes of a beta distribution's summaries over a BetaSet.

At a fixed strength the best prior mean is known. Tails and quantiles are monotone in it; the
variance and the logarithm of a predictive probability are concave in it, so they are least at an
end and have one peak. That leaves a search along the strength, where extremes can be interior.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.bounds import Bounds
from jaxrel.core.checks import Values
from jaxrel.models.pass_fail.beta import Beta
from jaxrel.models.sets import between_in_ratio
from jaxrel.numerics.elementwise import active_jvp
from jaxrel.numerics.search.bisection import crossing
from jaxrel.numerics.search.zoom import WIDTH, zoom
from jaxrel.numerics.special.elementary import digamma
from jaxrel.numerics.tiling import sweep

Ranges = Any
"""A BetaSet, which imports this module."""


@jax.jit
def tail(priors: Ranges, x: Values, upper: Any) -> Bounds:
    """Bounds on P(q > x) where `upper`, and on P(q <= x) elsewhere."""

    def means(_: Any, __: Any, x: Array, upper: Array) -> list[Any]:
        return [1.0 - upper, 0.0 + upper]

    return _bounds(Beta._tail, means, priors, x, upper)


@jax.jit
def quantile(priors: Ranges, p: Values, upper: Any = False) -> Bounds:
    """Bounds on the point with a tail of p above it where `upper`, and below it elsewhere."""
    return _bounds(Beta._quantile, lambda *_: [0.0, 1.0], priors, p, upper)


@jax.jit
def variance(priors: Ranges) -> Bounds:
    """Bounds on the variance, which peaks where the posterior mean is 1/2."""

    def means(priors: Ranges, strength: Array) -> list[Any]:
        lean = priors.trials / 2 - priors.failures
        return [0.0, 1.0, _along(priors, 0.5 + lean / jnp.maximum(strength, 1e-200))]

    return _bounds(Beta._variance, means, priors)


@jax.jit
def predictive(priors: Ranges, failures: Values, trials: Values) -> Bounds:
    """Bounds on a beta-binomial probability."""

    def means(priors: Ranges, strength: Array, k: Array, n: Array) -> list[Any]:
        strength = jnp.maximum(strength, 1e-100)

        def rising(log_odds: Array) -> Array:
            a = strength * jax.nn.sigmoid(log_odds) + priors.failures
            b = strength * jax.nn.sigmoid(-log_odds) + (priors.trials - priors.failures)
            psi = digamma(jnp.stack([a + k, a, b + (n - k), b]))
            return psi[0] - psi[1] > psi[2] - psi[3]

        log_odds = crossing(rising, 0 * strength - 40, 0 * strength + 40, 36)
        return [0.0, 1.0, _along(priors, jnp.where(log_odds < -39, 0, jax.nn.sigmoid(log_odds)))]

    return _bounds(Beta._predictive, means, priors, failures, trials)


def _along(priors: Ranges, mean: Array) -> Array:
    """The position in the range of prior means that is nearest to `mean`."""
    low, high = priors.prior_mean
    return jnp.clip((mean - low) / jnp.where(high > low, high - low, 1), 0, 1)


def _bounds(
    fn: Callable[..., Array], means: Callable[..., list[Any]], priors: Ranges, *args: Any
) -> Bounds:
    """Bound `fn(member, *args)`, element by element.

    `means(priors, strength, *args)` lists positions in the range of prior means: those at which
    the minimum may be, and then that of the maximum.
    """
    leaves, tree = jax.tree.flatten((priors, args))
    leaves = jnp.broadcast_arrays(*leaves)
    shape = leaves[0].shape
    priors, args = jax.tree.unflatten(tree, [leaf.ravel() for leaf in leaves])

    def search(tile: Any) -> tuple[Array, ...]:
        paths = len(jax.eval_shape(means, tile[0], tile[0].trials, *tile[1]))
        sign = np.array([1.0] * (paths - 1) + [-1.0])[None, :, None]
        priors, args = jax.tree.map(lambda leaf: leaf[None, None], tile)

        def mean_at(position: Array) -> Array:
            strength = between_in_ratio(priors.strength, position, offset=1.0)
            rows = strength[:, -1:]
            listed = means(priors, rows, *args)
            return jnp.concatenate([jnp.broadcast_to(row, rows.shape) for row in listed], axis=1)

        position, value = zoom(
            lambda at: sign * fn(priors._at(mean_at(at), at), *args), (paths, tile[0].trials.size)
        )
        first = value[0] <= value[-2]
        found = mean_at(position[None])[0], position, sign[0] * value
        return tuple(jnp.stack([jnp.where(first, x[0], x[-2]), x[-1]]) for x in found)

    items = lax.stop_gradient((priors, args))
    mean, position, value = sweep(search, items, cost=8 * WIDTH, axis=-1)
    members = priors._at(mean, position)
    value = _attained(fn, value, members, *(arg[None] for arg in args))
    low, high = (jax.tree.map(lambda x, i=i: x[i].reshape(shape), (value, members)) for i in (0, 1))
    return Bounds(
        lower=low[0],
        upper=high[0],
        lower_prior=low[1],
        upper_prior=high[1],
        converged=~jnp.isnan(low[0] + high[0]),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attained(fn: Callable[..., Array], value: Array, *args: Any) -> Array:
    """`value`, which is fn(*args). Only a derivative, by the envelope theorem, compiles `fn`."""
    return value


@partial(_attained.defjvp, symbolic_zeros=True)
def _attained_jvp(fn: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    return active_jvp(fn, primals[1:], tangents[1:])
