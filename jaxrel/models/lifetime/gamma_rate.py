"""The conjugate arithmetic that Weibull and WeibullSet share.

With the shape known, t^shape is exponential with mean lambda. The prior makes the rate
1 / lambda a gamma variable, of shape strength + 1 and rate strength x E[lambda]. Each failure
adds one to that shape; each item, failed or not, adds its age^shape to that rate.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, broadcast, namespace, number, warn_unless
from jaxrel.models.forecast import PRECISE, Forecast, Service, least_surprise
from jaxrel.models.lifetime.ageing import MAX_POWER, ageing, in_range, mean_lambda, power
from jaxrel.models.lifetime.base import LifeData, Lifetime
from jaxrel.models.lifetime.fit import misfit, misfit_doubts
from jaxrel.models.sets import between_in_ratio
from jaxrel.numerics.search.cells import Cells, in_ratio, with_midpoints
from jaxrel.numerics.special.deviance import poisson_surprise
from jaxrel.numerics.special.gamma_mixture import running_counts


class Conjugate(Lifetime):
    """A Weibull prior or a set of them, with the two sums that hold its data."""

    shape: Values
    mean_life: Any
    strength: Any
    failure_count: Values
    exposure: Values
    _fitted: Values  # the likeliest shape of data that contradict the stated one, or 0

    def _start(self, shape: Any, mean_life: Any, strength: Any) -> None:
        name = type(self).__name__
        shape = number(f"{name}: shape", shape, 0, open_low=True)
        self._set(
            shape=shape, mean_life=mean_life, strength=strength, failure_count=0.0, exposure=0.0
        )
        self._set(_fitted=0.0)
        self._set(**vars(self._aligned()))

        def checked(life: Values) -> Values:
            return in_range(
                f"{name}: mean_life", life, mean_lambda(life, self.shape), 1 / MAX_POWER
            )

        self._set(mean_life=jax.tree.map(checked, self.mean_life))

    def _learn(self, label: str, data: LifeData) -> Any:
        if data.has_intervals:
            return self._general()._learn(label, data)
        exposure = self.exposure
        for field, (sign, ages) in zip(
            ("failures", "censored", "", "entries"), data.watched(), strict=True
        ):
            powers, counts = broadcast(label, power(ages.times, self.shape[..., None]), ages.counts)
            added = sign * (powers * counts).sum(axis=-1)
            exposure = sum(broadcast(f"{label}: the data sets", exposure, added))
            exposure = namespace(exposure).maximum(exposure, 0) if sign < 0 else exposure
            exposure = in_range(f"{label}: {field}", exposure, exposure)
        count = sum(broadcast(label, self.failure_count, data.failures.counts.sum(axis=-1)))
        fitted = misfit(data, self.shape, self.shape)
        for doubt in misfit_doubts(fitted):
            warn_unless(False, f"{label}: {doubt}")
        fitted = namespace(self._fitted).where(fitted > 0, fitted, self._fitted)
        return self._replace(failure_count=count, exposure=exposure, _fitted=fitted)._aligned()

    def _general(self) -> Any:
        """The same model in the form that can take intervals."""
        raise NotImplementedError

    def _doubts(self) -> list[str]:
        return misfit_doubts(self._fitted)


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
        ahead = [ageing(age, horizon, shape) for age in service.ages]
        leaves = broadcast(
            f"{service.label} and the times",
            *(low, high, *strength, count, exposure, *ahead),
        )
        return cls(
            axis=axis,
            sizes=service.sizes,
            surprise=least_surprise(
                [poisson_surprise(leaves[4], leaves[5] / x) for x in leaves[:2]]
            ),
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
