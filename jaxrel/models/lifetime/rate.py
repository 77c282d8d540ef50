"""A constant failure rate: with a gamma prior, with a set of them, or known."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxrel.core.checks import Values, broadcast, namespace, number, number_range, require
from jaxrel.models.distribution import each
from jaxrel.models.hazard import GammaHazard
from jaxrel.models.lifetime.mixture import History, Mixed, Mixture
from jaxrel.models.lifetime.searched import LifetimeSet
from jaxrel.models.sets import CONTINUOUS, between, between_in_ratio
from jaxrel.numerics.random.inversion import SMALLEST_SHAPE
from jaxrel.numerics.random.tilted_gamma import TiltedGamma
from jaxrel.numerics.special.deviance import poisson_surprise


def _updated(model: Any, failures: Any, exposure: Any) -> Any:
    label = f"{type(model).__name__}.update"
    old, watched, failures, exposure = broadcast(
        f"{label}: the model and the data",
        *(model.failures, model.watched),
        number(f"{label}: failures", failures, 0),
        number(f"{label}: exposure", exposure, 0),
    )
    message = f"{label}: {{}} failures need some exposure, the total time that items ran"
    exposure = require((exposure > 0) | (failures == 0), exposure, message, failures)
    return model._replace(failures=old + failures, watched=watched + exposure)._aligned()


class Rate(GammaHazard, Mixed):
    """Exponential lifetimes, whose rate has the prior Gamma(alpha, exposure).

    The prior is worth `alpha` failures in `exposure` units of running time. The default,
    `Rate(0.5, 0)`, is Jeffreys' prior, which needs some exposure in the data. Arrays broadcast.

    Attributes:
        alpha, exposure: the prior, as given.
        failures, watched: the data so far.

    >>> pump = rel.Rate().update(failures=1, exposure=15720)
    >>> print(f"{pump.rate_mean():.3g} {pump.rate_quantile(0.95):.3g} {pump.at(24).mean():.5f}")
    9.54e-05 0.000249 0.00229
    """

    alpha: Values
    exposure: Values
    failures: Values
    watched: Values

    def __init__(self, alpha: Any = 0.5, exposure: Any = 0.0) -> None:
        alpha, exposure = number("Rate: alpha", alpha, 0), number("Rate: exposure", exposure, 0)
        self._set(alpha=alpha, exposure=exposure, failures=0.0, watched=0.0)
        self._set(**vars(self._aligned()))

    @staticmethod
    def known(rate: Any = None, *, mtbf: Any = None) -> "KnownRate":
        """A rate with no uncertainty; or its inverse, the mean time between failures."""
        if (rate is None) == (mtbf is None):
            raise ValueError("Rate.known takes either a rate or an mtbf")
        if rate is None:
            rate = 1 / number("Rate.known: mtbf", mtbf, 0, open_low=True)
        return KnownRate(rate=number("Rate.known: rate", rate, 0))

    def update(self, failures: Any, exposure: Any) -> Self:
        """The posterior after so many failures in this total running time."""
        return _updated(self, failures, exposure)

    def rate_mean(self) -> Array:
        """The expected rate."""
        own = self._proper("Rate", 0)
        return jnp.asarray((own.alpha + own.failures) / (own.exposure + own.watched))

    def rate_quantile(self, p: Any) -> Array:
        """The rate that the true one is below with probability `p`."""
        p = number("Rate.rate_quantile: p", p, 0, 1, open_low=True, open_high=True)
        return each(_rate_quantile, self._proper("Rate", 0), p)

    def at(self, time: Any) -> Any:
        return Mixed.at(self._proper("Rate", 0), time)

    def _proper(self, label: str, failures: Values, watched: Values = 0.0) -> Self:
        message = f"{label}: a Rate needs some exposure, in its prior or from update"
        enough = self.exposure + self.watched + watched > 0
        order = self.alpha + self.failures + failures
        faint = f"{label}: a Rate's alpha must be 0 or at least {SMALLEST_SHAPE:g}"
        alpha = require((order == 0) | (order >= SMALLEST_SHAPE), self.alpha, faint)
        return self._replace(alpha=require(enough, alpha, message))

    def _served(self, failures: list[Values], ages: list[Values]) -> Self:
        return _updated(self, len(failures), sum([*failures, *ages]))

    def _drawable(self, label: str) -> Self:
        return self._proper(label, 0)

    def _law(self) -> TiltedGamma:
        order = self.alpha + self.failures
        return TiltedGamma(namespace(order).where(order == 0, 1, order), 1 + 0 * order, 0 * order)

    def _multiple(self, age: Values) -> Values:
        """With no failure in the prior or the data, the rate is 0."""
        return age * (self.alpha + self.failures > 0) / (self.exposure + self.watched)

    def _mixture(self, history: History, fineness: int) -> Mixture:
        failures, watched = (
            self.failures + history.failed.sum(),
            self.watched + history.watched @ history.ages,
        )
        after = self._replace(failures=failures, watched=watched)
        t, weights = after._law().whole_rule()
        expected = watched * self.alpha / jnp.where(self.exposure > 0, self.exposure, 1)
        surprise = jnp.where(self.exposure > 0, poisson_surprise(failures, expected), 0)
        return Mixture(
            jnp.ones(1),
            jnp.ones(1),
            jnp.exp(t)[None] * after._multiple(1.0),
            weights[None],
            surprise,
        )


def _rate_quantile(model: Rate, p: Array) -> Array:
    return jnp.exp(model._log_hazard(jnp.log(p) - jnp.log1p(-p), jnp.ones(())))


class KnownRate(Mixed):
    _certain: ClassVar[bool] = True

    rate: Values

    def _variates(self) -> tuple[()]:
        return ()

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return (-jnp.expm1(-self.rate * age),)

    _estimators, _estimated = _variates, _drawn

    def _served(self, failures: list[Values], ages: list[Values]) -> Self:
        return self

    def _classical(self, label: str) -> Self:
        return self

    def _mixture(self, history: History, fineness: int) -> Mixture:
        return Mixture(
            jnp.ones(1), jnp.ones(1), self.rate[None, None], jnp.ones((1, 1)), jnp.zeros(())
        )

    def _log_hazard(self, log_odds: Array, age: Array) -> Array:
        return jnp.log(self.rate * age) + 0 * log_odds

    def _log_odds(self, log_hazard: Array, age: Array) -> Array:
        return jnp.where(jnp.exp(log_hazard) >= self.rate * age, 1e3, -1e3) + 0 * self.rate


class RateSet(LifetimeSet):
    """Every `Rate` prior whose mean and whose weight, in running time, lie in the given ranges.

    The member with prior mean m and exposure s is Gamma(m s, s).

    >>> pump = rel.RateSet(prior_mean=(1e-5, 1e-4), exposure=(5e3, 2e4)).update(1, 15720)
    >>> band = rel.survival_bounds(rel.System("pump"), {"pump": pump}, 1000)
    >>> print(f"{band.lower:.3f} {band.upper:.3f}")
    0.921 0.967
    """

    prior_mean: tuple[Values, Values]
    exposure: tuple[Values, Values]
    failures: Values
    watched: Values

    def __init__(self, prior_mean: Any, exposure: Any) -> None:
        self._set(
            prior_mean=number_range("RateSet: prior_mean", prior_mean, 0),
            exposure=number_range("RateSet: exposure", exposure, 0),
            failures=0.0,
            watched=0.0,
        )
        self._set(**vars(self._aligned()))

    def update(self, failures: Any, exposure: Any) -> Self:
        """The set of posteriors after so many failures in this total running time."""
        return _updated(self, failures, exposure)

    def _served(self, failures: list[Values], ages: list[Values]) -> Self:
        return _updated(self, len(failures), sum([*failures, *ages]))

    def _axes(self) -> tuple[int, ...]:
        return CONTINUOUS, CONTINUOUS

    def _rising(self) -> tuple[int, ...]:
        return 1, 0

    def _member(self, position: Array) -> Rate:
        # Evenly in the log of the total exposure, which is what the answer follows.
        totals = self.exposure[0] + self.watched, self.exposure[1] + self.watched
        total = between_in_ratio(totals, position[1], offset=1e-9 * totals[1] + 1e-300)
        low, high, watched, total = jnp.broadcast_arrays(*self.exposure, self.watched, total)
        return self._rate(
            between(self.prior_mean, position[0]), jnp.clip(total - watched, low, high)
        )

    def _example(self) -> Rate:
        return self._rate(self.prior_mean[1], self.exposure[0])

    def _rate(self, mean: Values, exposure: Values) -> Rate:
        mean, exposure = broadcast("RateSet", mean, exposure)
        alpha = mean * exposure
        alpha = namespace(alpha).where(alpha < SMALLEST_SHAPE, SMALLEST_SHAPE * (alpha > 0), alpha)
        data = {"failures": self.failures, "watched": self.watched}
        return Rate._unchecked(alpha=alpha, exposure=exposure, **data)._aligned()
