"""The conjugate arithmetic that Weibull and WeibullSet share.

With the shape known, t^shape is exponential with mean lambda. The prior makes the rate
1 / lambda a gamma variable, of shape strength + 1 and rate strength x E[lambda]. Each failure
adds one to that shape; each item, failed or not, adds its age^shape to that rate.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, broadcast, is_concrete, namespace, number, require
from jaxrel.models.forecast import PRECISE, Forecast, Service
from jaxrel.models.lifetime.base import LifeData, Lifetime
from jaxrel.models.sets import between_in_ratio
from jaxrel.numerics.search.cells import Cells, in_ratio, with_midpoints
from jaxrel.numerics.special.elementary import lgamma
from jaxrel.numerics.special.gamma_mixture import running_counts

MAX_POWER = 1e250


def power(time: Values, shape: Values) -> Values:
    """time^shape. Overflow gives infinity, which the callers handle."""
    time, shape = broadcast("Weibull: the times and the shape", time, shape)
    xp = namespace(time, shape)
    with np.errstate(over="ignore"):  # 0^0 is 1 either way, but only 1^0 has a slope
        return xp.power(xp.where((time == 0) & (shape == 0), 1.0, time), shape)


def mean_lambda(mean_life: Values, shape: Values) -> Values:
    """The lambda whose Weibull distribution has this mean."""
    log_gamma: Any = np.vectorize(math.lgamma, otypes=[float]) if is_concrete(shape) else lgamma
    return power(mean_life * namespace(shape).exp(-log_gamma(1 + 1 / shape)), shape)


def in_range(label: str, value: Values, raised: Values, low: float = 0.0) -> Values:
    """Refuse a time whose power float64 cannot hold."""
    message = f"{label} raised to the shape is out of float64's range; use another unit of time"
    return require((raised >= low) & (raised < MAX_POWER), value, message)


def ageing(age: Values, horizon: Values, shape: Values) -> Values:
    """(age + horizon)^shape - age^shape, with its digits when the horizon is short."""
    age, horizon, shape = broadcast("Weibull: the times and the shape", age, horizon, shape)
    xp = namespace(age, horizon, shape)
    short = horizon < age
    ratio = xp.where(short, horizon, 0.0) / xp.where(short, age, 1.0)
    worn = power(age, shape)
    growth = xp.where(short, worn * xp.expm1(shape * xp.log1p(ratio)), 0.0)
    return xp.where(short, growth, power(xp.where(short, 1.0, age + horizon), shape) - worn)


class Conjugate(Lifetime):
    """A Weibull prior or a set of them, with the two sums that hold its data."""

    shape: Values
    mean_life: Any
    strength: Any
    failure_count: Values
    exposure: Values

    def _start(self, shape: Any, mean_life: Any, strength: Any) -> None:
        name = type(self).__name__
        shape = number(f"{name}: shape", shape, 0, open_low=True)
        self._set(
            shape=shape, mean_life=mean_life, strength=strength, failure_count=0.0, exposure=0.0
        )
        self._set(**vars(self._aligned()))

        def checked(life: Values) -> Values:
            return in_range(
                f"{name}: mean_life", life, mean_lambda(life, self.shape), 1 / MAX_POWER
            )

        self._set(mean_life=jax.tree.map(checked, self.mean_life))

    def _learn(self, label: str, data: LifeData) -> Self:
        exposure = self.exposure
        for field, (times, counts) in (("failures", data.failures), ("censored", data.censored)):
            powers, counts = broadcast(label, power(times, self.shape[..., None]), counts)
            exposure = sum(
                broadcast(f"{label}: the data sets", exposure, (powers * counts).sum(-1))
            )
            exposure = in_range(f"{label}: {field}", exposure, exposure)
        count = sum(broadcast(label, self.failure_count, data.failures.counts.sum(axis=-1)))
        return self._replace(failure_count=count, exposure=exposure)._aligned()


class GammaRate(Forecast):
    """The forecast of Weibull lifetimes. Its setting is the prior strength."""

    prior_lambda: tuple[Values, Values]
    strength: tuple[Values, Values]
    failure_count: Values
    exposure: Values
    ageing: tuple[Values, ...]

    @classmethod
    def of(
        cls,
        model: Any,
        axis: int,
        mean_life: tuple[Values, Values],
        strength: tuple[Values, Values],
        horizon: Values,
        service: Service,
    ) -> "GammaRate":
        shape = model.shape
        count = model.failure_count + len(service.failures)
        exposure = model.exposure
        served = [(1, age) for age in service.failures]
        for size, age in [*served, *zip(service.sizes, service.ages, strict=True)]:
            exposure = exposure + size * ageing(np.zeros(()), age, shape)
        exposure = in_range(f"{service.label}: the time in service", exposure, exposure)
        low, high = (mean_lambda(end, shape) for end in mean_life)
        # With no failure yet, the estimate of lambda is at least what a failure now would give.
        late = exposure > high * namespace(count).maximum(count, 1)
        ahead = [ageing(age, horizon, shape) for age in service.ages]
        early, late, *leaves = broadcast(
            f"{service.label} and the times",
            *(exposure < low * count, late, low, high, *strength, count, exposure, *ahead),
        )
        return cls(
            axis=axis,
            sizes=service.sizes,
            early=early,
            late=late,
            prior_lambda=(leaves[0], leaves[1]),
            strength=(leaves[2], leaves[3]),
            failure_count=leaves[4],
            exposure=leaves[5],
            ageing=tuple(leaves[6:]),
        )

    def regrouped(self, cohorts: tuple[int, ...], sizes: tuple[int, ...]) -> Self:
        return self._replace(sizes=sizes, ageing=tuple(self.ageing[i] for i in cohorts))

    def setting(self, position: Array) -> Array:
        return between_in_ratio(self.strength, position)

    def untied(self) -> "GammaRate":
        soon = 1e-8 * (self.prior_lambda[0] + self.exposure / (self.failure_count + 1))
        return self._replace(ageing=tuple(jnp.where(x == 0, soon, x) for x in self.ageing))

    def posterior(self, setting: Array, favourable: Array) -> tuple[Array, Array]:
        """The gamma's shape and rate."""
        expected = jnp.where(favourable, self.prior_lambda[1], self.prior_lambda[0])
        return setting + self.failure_count + 1, setting * expected + self.exposure

    def counts(self, setting: Array, favourable: Array) -> Array:
        shape, rate = self.posterior(setting, favourable)
        return running_counts(shape, [x / rate for x in self.ageing], self.sizes)

    def cells(self, count: int, favourable: Array) -> Cells:
        if self.axis == PRECISE:
            return super().cells(count, favourable)
        settings, left, half = with_midpoints(in_ratio(*self.strength, count))
        # The curvature of log Gamma(shape) - shape log(rate) is below this, which falls as the
        # strength grows: trigamma(x) < 1/x + 1/(2 x^2) + 1/(6 x^3).
        shape, rate = self.posterior(left, favourable)
        expected = jnp.where(favourable, self.prior_lambda[1], self.prior_lambda[0])
        discord = (expected * (self.failure_count + 1) - self.exposure) / rate
        curvature = (discord**2 + (0.5 + 1 / (6 * shape)) / shape) / shape
        return Cells(settings, self.counts(settings, favourable), half**2 * curvature)
