"""The joint posterior of a Weibull shape and scale, for a single model.

Given the shape b, let B be the prior's rate parameter and tau the sum of age^b. With theta = 1 /
lambda and u = log(theta (B + tau)), u has the log density

    a u - e^u + sum of count x log(1 - exp(-e^u gap)),

where a counts the exact failures and the prior's, and each interval's gap is its growth in age^b
over B + tau. Without intervals that is a log-gamma, the same for every shape. Integrating it out
gives the weight of the shape, and a few ever finer grids find where that weight lies.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr

from jaxrel.models.lifetime.mixture import History, Mixture
from jaxrel.numerics.random.nodes import reach, spreading
from jaxrel.numerics.random.tilted_gamma import TiltedGamma
from jaxrel.numerics.search.bisection import crossing
from jaxrel.numerics.special.deviance import poisson_surprise
from jaxrel.numerics.special.elementary import expm1, lgamma, log

SCORES = np.linspace(-8, 8, 257)
"""The normal scores at which quantiles of u are tabulated."""

_DROP = 30.0  # of the log weight, beyond which a shape is left out
_SHAPES, _SCALES, _ROWS, _STEPS = 32, 48, 513, 513


class Rows(NamedTuple):
    """By shape. `log_gaps` has the intervals on a second axis."""

    shapes: Array
    log_rates: Array
    log_exposures: Array
    log_gaps: Array
    log_weights: Array  # but for the integral over u


class Surface:
    def __init__(self, model: Any, history: History | None = None) -> None:
        self.model, self.prior = model, model.shape
        self.history = (
            History(jnp.ones(1), jnp.zeros(1), jnp.zeros(1)) if history is None else history
        )
        self.opinion = model.strength is not None
        self.failures = model.failure_count + self.history.failed.sum()
        self.order = self.failures + (model.strength + 1 if self.opinion else 0.0)
        self.counts = model._intervals[2]

    def mixture(self, fineness: int) -> Mixture:
        places, rule = np.polynomial.legendre.leggauss(_SHAPES * min(fineness, 2))
        rows = self._spanning((1 + places) / 2, rule)
        u, log_weights = self._rule(rows, _SCALES * fineness, _DROP + 6 * fineness**2)
        log_weights = log_weights + rows.log_weights[:, None]
        weights = jax.nn.softmax(log_weights, axis=(0, 1))
        multiples = jnp.broadcast_to(jnp.exp(u), weights.shape)
        units = jnp.exp(rows.log_rates / rows.shapes)
        return Mixture(
            rows.shapes, units, multiples, weights, self._surprise(rows, weights.sum(axis=1))
        )

    def grid(self) -> tuple[Rows, Array]:
        """A fine, even grid of shapes or else the listed ones, and their probabilities."""
        ends = np.r_[0.5, np.ones(_ROWS - 2), 0.5]
        rows = self._spanning(np.linspace(0, 1, _ROWS), ends)
        return rows, jax.nn.softmax(self._marginal(rows, _SCALES))

    def quantiles(self, rows: Rows) -> Array:
        """u at `SCORES`: a row for each shape, or one for all if there are no intervals."""

        def table(log_gaps: Array) -> Array:
            u, log_weights = self._rule_at(log_gaps, _STEPS, 42.0)
            weights = jax.nn.softmax(log_weights)
            # The trapezoid rule up to each node, with its first correction.
            correction = weights / 2 + jnp.asarray(jnp.gradient(weights)) / 12
            below = jnp.cumsum(weights) - correction
            above = lax.cumsum(weights, reverse=True) - weights + correction
            odds = log(jnp.maximum(below, 1e-300)) - log(jnp.maximum(above, 1e-300))
            return jnp.interp(jnp.log(ndtr(SCORES) / ndtr(-SCORES)), odds, u)

        gaps = rows.log_gaps if len(self.counts) else rows.log_gaps[:1]
        return lax.map(table, gaps, batch_size=16) if len(gaps) > 16 else jax.vmap(table)(gaps)

    def log_odds(self, age: Array) -> Any:
        """A function from a log hazard by this age to the log odds of being below it."""
        rows, weights = self.grid()
        shift = rows.log_rates - rows.shapes * jnp.log(jnp.where(age == 0, 1.0, age))
        tables = self.quantiles(rows) if len(self.counts) else None
        gamma_odds = None if len(self.counts) else self._gamma_odds()

        def at(log_hazard: Array) -> Array:
            u = jnp.minimum(log_hazard + shift, 300.0)
            if gamma_odds is not None:
                odds = gamma_odds(u)
                below, above = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)
            else:
                z = jax.vmap(lambda x, row: jnp.interp(x, row, SCORES, -38.0, 38.0))(u, tables)
                below, above = ndtr(z), ndtr(-z)
            odds = jnp.log(weights @ below + 1e-300) - jnp.log(weights @ above + 1e-300)
            return jnp.where(age == 0, 1e3, odds)

        return at

    def _gamma_odds(self) -> Any:
        """The log odds of u without intervals, by cubics between exact values and slopes."""
        law = TiltedGamma(self.order, jnp.ones(()), jnp.zeros(()))
        knots = self._rule_at(jnp.zeros(0), _STEPS, 600.0)[0]
        values, slopes = law.log_odds(knots, law.centre())

        def at(u: Array) -> Array:
            inside = jnp.clip(u, knots[0], knots[-1])
            i = jnp.clip(jnp.searchsorted(knots, inside) - 1, 0, _STEPS - 2)
            width, rise = knots[i + 1] - knots[i], values[i + 1] - values[i]
            x = (inside - knots[i]) / width
            bend = (1 - x) * (slopes[i] * width - rise) + x * (rise - slopes[i + 1] * width)
            beyond = (u - inside) * jnp.where(u < inside, slopes[0], slopes[-1])
            return values[i] + x * (rise + (1 - x) * bend) + beyond

        return at

    def _spanning(self, places: np.ndarray, weights: np.ndarray) -> Rows:
        """A rule on [0, 1] laid over the shapes that matter; or else the listed shapes."""
        if not self.prior.continuous:
            weights = self.prior.weights
            log_prior = jnp.where(
                weights == 0, -jnp.inf, jnp.log(jnp.where(weights == 0, 1, weights))
            )
            return self._rows(self.prior.shapes, self.model._log_exposure, log_prior)
        fixed, grid = Surface(*lax.stop_gradient((self.model, self.history))), np.linspace(0, 1, 33)

        def narrow(_: Array, ends: Array) -> Array:
            at = ends[0] + (ends[1] - ends[0]) * grid
            marginal = fixed._marginal(fixed._rows_at(at, 0.0), 0)
            kept = marginal > marginal.max() - _DROP
            inside = jnp.stack([jnp.where(kept, at, 1).min(), jnp.where(kept, at, 0).max()])
            return jnp.clip(inside + (at[1] - at[0]) * np.array([-1.0, 1.0]), *ends)

        low, high = lax.fori_loop(0, 5, narrow, jnp.array([0.0, 1.0]))
        return self._rows_at(low + (high - low) * places, np.log(weights))

    def _rows_at(self, places: Array, log_prior: Any) -> Rows:
        exposures = self.prior._interpolated(self.model._log_exposure, places)
        return self._rows(self.prior._at(places), exposures, log_prior)

    def _rows(self, b: Array, log_exposures: Array, log_prior: Any) -> Rows:
        model, (ages, failed, watched) = self.model, self.history
        log_ages = jnp.log(jnp.where(ages == 0, 1.0, ages))
        served = b[:, None] * log_ages[None] + jnp.log(jnp.maximum(watched, 1e-300))[None]
        served = jnp.where(((ages == 0) | (watched == 0))[None], -1e4, served)
        log_exposures = log_rates = jnp.logaddexp(log_exposures, logsumexp(served, axis=1))
        log_times = model._log_times + failed @ log_ages
        if not self.prior._certain:  # a failure at age 0 has no density
            log_times = log_times + jnp.where(failed @ (ages == 0) > 0, jnp.nan, 0)
        weights = log_prior + self.failures * jnp.log(b) + b * log_times
        if self.opinion:
            log_prior_rate = jnp.log(model.strength) + self._log_lambda(b)
            log_rates = jnp.logaddexp(log_prior_rate, log_exposures)
            weights = weights + (model.strength + 1) * log_prior_rate
        else:  # even in log scale, which is log lambda over the shape
            weights = weights - jnp.log(b)
        after, by = (x[None] for x in model._intervals[:2])
        ratio = jnp.log(jnp.where(after == 0, by, after) / by)
        growth = jnp.where(after == 0, 1.0, -jnp.expm1(b[:, None] * ratio))
        log_gaps = b[:, None] * jnp.log(by) + jnp.log(growth) - log_rates[:, None]
        return Rows(b, log_rates, log_exposures, log_gaps, weights - self.order * log_rates)

    def _log_lambda(self, b: Array) -> Array:
        return b * (jnp.log(self.model.mean_life) - lgamma(1 + 1 / b))

    def _marginal(self, rows: Rows, count: int) -> Array:
        """The shapes' log weights. With a count of 0 nodes, by Laplace's approximation."""
        if not len(self.counts):
            return rows.log_weights
        if count:
            return rows.log_weights + logsumexp(self._rule(rows, count, _DROP)[1], axis=1)

        def laplace(log_gaps: Array) -> Array:
            centre, scale = self._peak(log_gaps)
            return self._log_density(centre[None], log_gaps)[0] + jnp.log(scale)

        return rows.log_weights + jax.vmap(laplace)(rows.log_gaps)

    def _rule(self, rows: Rows, count: int, drop: float) -> tuple[Array, Array]:
        """Nodes in u and their log weights, with a first axis that broadcasts with the shapes."""
        gaps = rows.log_gaps if len(self.counts) else rows.log_gaps[:1]
        return jax.vmap(lambda log_gaps: self._rule_at(log_gaps, count, drop))(gaps)

    def _rule_at(self, log_gaps: Array, count: int, drop: float) -> tuple[Array, Array]:
        centre, scale = lax.stop_gradient(self._peak(log_gaps))
        ends = reach(lambda u: self._log_density(jnp.atleast_1d(u), log_gaps), centre, scale, drop)
        u, spacing = spreading(centre, scale, ends, count)
        return u, self._log_density(u, log_gaps) + spacing

    def _log_density(self, u: Array, log_gaps: Array) -> Array:
        density = self.order * u - jnp.exp(u)
        if not len(self.counts):
            return density
        loads = u[:, None] + log_gaps[None]
        within = log(-expm1(-jnp.exp(jnp.clip(loads, -40, 6)))) + jnp.minimum(loads + 40, 0)
        return density + within @ self.counts

    def _peak(self, log_gaps: Array) -> tuple[Array, Array]:
        """The mode of u, and about two standard deviations."""
        if not len(self.counts):
            return jnp.log(self.order), 2 * lax.rsqrt(self.order)

        def pull(u: Array) -> tuple[Array, Array]:
            loads = jnp.exp(jnp.clip(u + log_gaps, -40, 6))
            return loads, loads / expm1(loads)

        least = jnp.log(jnp.maximum(self.order, jnp.exp(-jnp.clip(log_gaps.max(), 0, 600) - 2)))
        most = jnp.log(self.order + self.counts.sum())
        u = crossing(lambda u: self.order + self.counts @ pull(u)[1] > jnp.exp(u), least, most, 20)
        loads, shares = pull(u)
        curvature = jnp.exp(u) + self.counts @ (shares * (loads + shares - 1))
        return u, 2 * lax.rsqrt(jnp.maximum(curvature, 1))

    def _surprise(self, rows: Rows, weights: Array) -> Array:
        """The failures seen, against those that the mean life expects at the likely shapes."""
        if not self.opinion:
            return jnp.zeros(())
        by_exposure = jnp.exp(rows.log_exposures - self._log_lambda(rows.shapes))
        loads = jnp.exp(
            jnp.minimum(
                rows.log_gaps + (rows.log_rates - self._log_lambda(rows.shapes))[:, None], 6
            )
        )
        # Items that failed within an interval were at risk for a part of it.
        partly = (1 - loads / jnp.expm1(jnp.maximum(loads, 1e-200))) @ self.counts
        expected = jnp.exp(weights @ jnp.log(by_exposure + jnp.maximum(partly, 0) + 1e-300))
        return lax.stop_gradient(poisson_surprise(self.failures + self.counts.sum(), expected))
