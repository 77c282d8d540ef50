"""Proved bounds on the cdf and the quantiles of a BetaSet.

The cdf falls as the prior mean rises, so each bound lies at one end of the means, and only the
strengths need covering. Arrays have the two bounds on their first axis: the lower cdf, where the
failure probability is high, and then the upper cdf.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.bounds import Bounds, Interval
from jaxrel.core.checks import Values, broadcast, warn_unless
from jaxrel.core.compiling import kernel
from jaxrel.core.enclosure import (
    NEGLIGIBLE,
    TOO_WIDE,
    Enclosure,
    checked_tolerance,
    outwards,
)
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.models.pass_fail import beta_search
from jaxrel.models.pass_fail.beta import Beta
from jaxrel.models.pass_fail.beta_cells import beta_cells
from jaxrel.numerics.search.cells import highest_odds
from jaxrel.numerics.search.screen import first_minimum
from jaxrel.numerics.tiling import sweep

Ranges = Any
"""A BetaSet, which imports this module."""

HIGH: Values = np.array([[True], [False]])


def enclose(
    label: str, of_cdf: bool, priors: Ranges, at: Values, tolerance: Any, relative: bool
) -> Enclosure:
    """The enclosure of the cdf at `at`, or of the quantile."""
    tolerance = checked_tolerance(label, tolerance)
    leaves, tree = jax.tree.flatten(refuse_gradient(label, (priors, at)))
    priors, at = jax.tree.unflatten(tree, broadcast(label, *leaves))
    work = at.size * 2e5 / math.sqrt(tolerance if of_cdf else min(tolerance, 1e-5))
    result = (_cdf if of_cdf else _quantile)(priors, at, tolerance, bool(relative), work=work)
    warn_unless(result.converged, TOO_WIDE)
    return result


def _cover(priors: Ranges, x: Array, tolerance: float) -> tuple[Array, ...]:
    """How much probability members put beyond x (2, cases), on each bound's side.

    Returns:
        A bound on its log odds; and for the member found to have the most, that probability,
        its complement, and the member's strength.
    """
    count = 2 ** math.ceil(math.log2(64 / math.sqrt(tolerance)))

    def tile(items: tuple[Ranges, Array]) -> tuple[Array, ...]:
        part, x = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, items[1].shape)[:, None], items)
        high = HIGH[:, None]
        mean = jnp.where(high, part.prior_mean[1], part.prior_mean[0])

        def tails(a: Array, b: Array, share: Array, _: Array) -> Array:
            member = Beta._unchecked()._fill(a, b, share, 0.0, 0.0)
            return member._tail(x, np.stack([high, ~high]))

        data = part.failures, part.trials - part.failures
        cells = beta_cells(tails, mean, part.strength, data, high, count)
        beyond, within = cells.values
        best = first_minimum(jnp.moveaxis(jnp.log(within) - jnp.log(beyond), 1, 0))[1][:, None]
        found = (
            jnp.take_along_axis(y, best, axis=1)[:, 0] for y in (beyond, within, cells.settings)
        )
        return jnp.log(highest_odds(cells)[0].max(axis=1)), *found

    return sweep(tile, (jax.tree.map(lambda leaf: leaf[None], priors), x), cost=8 * count, axis=-1)


def _member(priors: Ranges, strength: Array) -> Beta:
    mean = jnp.stack(priors.prior_mean[::-1])
    return Beta._from_mean(mean, strength)._add(priors.failures, priors.trials)


def _allowed(value: Array, tolerance: float, relative: bool) -> Array:
    scale = jnp.minimum(value, 1 - value) if relative else 1.0
    # Beside 1 a float has no finer steps than these.
    return jnp.maximum(tolerance * scale, 4e-15 * value + 2 * NEGLIGIBLE)


@kernel(wide=True, static_argnums=(2, 3))
def _cdf(priors: Ranges, x: Array, tolerance: float, relative: bool) -> Enclosure:
    shape, (priors, x) = x.shape, jax.tree.map(jnp.ravel, (priors, x))
    log_odds, beyond, within, strength = _cover(priors, jnp.stack([x, x]), tolerance)
    outer = outwards(jnp.where(HIGH, -log_odds, log_odds), ~HIGH)
    found = jnp.where(HIGH, within, beyond), _member(priors, strength)
    searched = _stacked(beta_search.tail(priors, x, False))
    return _result(_better(searched, found, HIGH), outer, shape, tolerance, relative)


@kernel(wide=True, static_argnums=(2, 3))
def _quantile(priors: Ranges, p: Array, tolerance: float, relative: bool) -> Enclosure:
    """Step outwards from each inner bound until no member's quantile can lie beyond."""
    shape, (priors, p) = p.shape, jax.tree.map(jnp.ravel, (priors, p))
    side = np.where(HIGH, 1.0, -1.0)
    needed = side * (jnp.log1p(-p) - jnp.log(p))[None]

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        inner, outer, reach, proved = state
        margin = reach * _allowed(inner[0], tolerance, relative)
        x = jnp.clip(inner[0] + side * margin, 0.0, 1.0)
        log_odds, _, _, strength = _cover(priors, x, min(tolerance, 1e-5))
        member = _member(priors, strength)
        improved = _better(inner, (member._quantile(p, False), member), ~HIGH)
        passed = side * (improved[0] - x) > 0  # then start again, from the better member
        holds = (log_odds < needed - 1e-11) | (x == HIGH) | jnp.isnan(log_odds + x + needed)
        grown = jnp.where(passed, reach, jnp.maximum(2 * reach, reach**2))
        return improved, jnp.where(proved, outer, x), grown, proved | holds

    inner = jax.tree.map(lambda leaf: leaf[::-1], _stacked(beta_search.quantile(priors, p)))
    start = inner, inner[0], jnp.full(needed.shape, 0.5), jnp.zeros(needed.shape, dtype=bool)
    inner, outer, _, _ = lax.while_loop(lambda state: ~state[3].all(), step, start)
    inner, outer = jax.tree.map(lambda leaf: leaf[::-1], (inner, outer))
    return _result(inner, outer, shape, tolerance, relative)


def _stacked(bounds: Bounds) -> tuple[Array, Beta]:
    ends = (bounds.lower, bounds.lower_prior), (bounds.upper, bounds.upper_prior)
    return jax.tree.map(lambda *pair: jnp.stack(pair), *ends)


def _better(old: tuple[Array, Beta], new: tuple[Array, Beta], lower: Any) -> tuple[Array, Beta]:
    """The more extreme of two values, with its member."""
    take = jnp.where(lower, new[0] < old[0], new[0] > old[0])
    return jax.tree.map(lambda a, b: jnp.where(take, b, a), old, new)


def _result(
    inner: tuple[Array, Beta],
    outer: Array,
    shape: tuple[int, ...],
    tolerance: float,
    relative: bool,
) -> Enclosure:
    met = jnp.all(jnp.abs(outer - inner[0]) <= _allowed(inner[0], tolerance, relative), axis=0)
    low, high = (jax.tree.map(lambda x, i=i: x[i].reshape(shape), (*inner, outer)) for i in (0, 1))
    defined = ~jnp.isnan(low[0] + high[0])
    return Enclosure(
        inner=Bounds(
            lower=low[0], upper=high[0], lower_prior=low[1], upper_prior=high[1], converged=defined
        ),
        outer=Interval(lower=low[2], upper=high[2]),
        converged=met.reshape(shape),
    )
