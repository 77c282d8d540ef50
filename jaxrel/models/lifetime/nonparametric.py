"""Lifetimes with no assumed distribution: at each time, beta priors on surviving it."""

from typing import Any, ClassVar, Self

import numpy as np
from jax import Array

from jaxrel.core.checks import (
    Values,
    broadcast,
    is_concrete,
    namespace,
    number,
    number_range,
    require,
)
from jaxrel.models.forecast import PRECISE, Service
from jaxrel.models.lifetime.base import LifeData, Lifetime
from jaxrel.models.pass_fail.beta import Beta
from jaxrel.models.pass_fail.beta_forecast import BetaForecast
from jaxrel.models.pass_fail.beta_set import BetaSet
from jaxrel.models.sets import CONTINUOUS, between, between_in_ratio

_DATA = ("failures", "_failure_counts"), ("censored", "_censored_counts")


class Nonparametric(Lifetime, static=("_single",)):
    """A set of beta priors on the chance of surviving each time that is asked about.

    With prior survival y and strength n, and s of N test items outliving the time, that chance
    is Beta(n y + s, n (1 - y) + N - s). An item that fails exactly at a time has not outlived it.

    The times are treated one by one, with no joint law. So the model serves for new systems only,
    and cannot use an item that was censored before a time that is asked about. `survival` takes
    it when both ranges have zero width.

    Args:
        prior_survival: (low, high). Each end is a number, or an array with one per time. A single
            number or array is a range of zero width.
        strength: likewise; how many test items the prior is worth.

    Example:
        >>> seal = rel.Nonparametric((0.5, 0.9), strength=(1, 2)).update(failures=[3, 6, 8, 9])
        >>> band = rel.survival_bounds(rel.System("seal"), {"seal": seal}, 5.0)
        >>> print(f"{band.lower:.4f} {band.upper:.4f}")
        0.6667 0.8000
    """

    _listable: ClassVar[bool] = False

    _single: bool  # both ranges have zero width
    prior_survival: tuple[Values, Values]
    strength: tuple[Values, Values]
    failures: Values
    censored: Values
    _failure_counts: Values
    _censored_counts: Values

    def __init__(self, prior_survival: Any, strength: Any) -> None:
        self._set(
            _single=all(map(_no_width, (prior_survival, strength))),
            prior_survival=_per_time("Nonparametric: prior_survival", prior_survival, 0, 1),
            strength=_per_time("Nonparametric: strength", strength, 0),
            **{name: np.zeros(0) for names in _DATA for name in names},
        )

    def _learn(self, label: str, data: LifeData) -> Self:
        joined = {}
        for names, ages in zip(_DATA, data, strict=True):
            if ages.times.ndim > 1:
                raise ValueError(f"{label}: {names[0]} must be a flat list of times")
            for name, new in zip(names, ages, strict=True):
                old = getattr(self, name)
                joined[name] = namespace(old, new).concatenate([old, new])
        return self._replace(**joined)

    def _axes(self) -> tuple[int, ...]:
        return () if self._single else (CONTINUOUS, CONTINUOUS)

    def _member(self, position: Array) -> Self:
        if self._single:
            return self
        survival = between(self.prior_survival, position[0])
        strength = between_in_ratio(self.strength, position[1], offset=1.0)
        return self._only(survival, strength)

    def _extreme(self, setting: Values, favourable: bool) -> Self:
        return self._only(self.prior_survival[favourable], setting)

    @property
    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, (*self.prior_survival, *self.strength)))

    def _example(self) -> Self:
        return self._only(self.prior_survival[0], self.strength[1])

    def at(self, time: Any) -> Any:
        """The chance of failing by `time`: a `BetaSet`, or a `Beta` if the ranges have no width."""
        found = self._forecast(number("at: time", time, 0), Service("This model", [], [0.0], (1,)))
        (low, high), data = found.prior_mean, (found.others, found.events + found.others)
        if self._single:
            return Beta._from_mean(1 - low, found.strength[0])._add(*data)
        return BetaSet((1 - high, 1 - low), found.strength)._add(*data)

    def _only(self, survival: Values, strength: Values) -> Self:
        return self._replace(_single=True, prior_survival=(survival,) * 2, strength=(strength,) * 2)

    def _forecast(self, horizon: Values, service: Service) -> BetaForecast:
        label = f"{service.label} is Nonparametric"
        running = (
            f"{label}, which cannot condition on time in service. Leave `now` at 0 with none of "
            "its components failed, or use a Weibull model."
        )
        if service.failures:
            raise ValueError(running)
        horizon = require(service.ages[0] == 0, horizon, running)
        xp = namespace(self, horizon)
        watched = xp.min(xp.where(self._censored_counts > 0, self.censored, np.inf), initial=np.inf)
        message = (
            f"{label}, and an item was censored at {{}}, so whether it outlived time {{}} is "
            "unknown. Ask about earlier times, or use a Weibull model."
        )
        horizon = require(horizon <= watched, horizon, message, watched, horizon)
        order = xp.argsort(self.failures)
        by_then = xp.concatenate([xp.zeros(1), xp.cumsum(xp.asarray(self._failure_counts)[order])])
        failed = by_then[xp.searchsorted(xp.asarray(self.failures)[order], horizon, side="right")]
        # Counting hides NaN, which must reach the result.
        failed = failed + 0 * (horizon + xp.sum(self.failures))
        tested = self._failure_counts.sum() + self._censored_counts.sum()
        low, high, weak, strong, failed = broadcast(
            f"{label}: its ranges, with one value per time, and the times",
            *(*self.prior_survival, *self.strength, failed),
        )
        return BetaForecast(
            of_failure=False,
            axis=PRECISE if self._single else CONTINUOUS,
            sizes=service.sizes,
            early=tested - failed < low * tested,
            late=tested - failed > high * tested,
            prior_mean=(low, high),
            strength=(weak, strong),
            events=tested - failed,
            others=failed,
        )


def _no_width(value: Any) -> bool:
    if not isinstance(value, tuple) or len(value) != 2 or value[0] is value[1]:
        return True
    return is_concrete(value) and np.array_equal(*value)


def _per_time(label: str, value: Any, *limits: float) -> tuple[Values, Values]:
    if isinstance(value, tuple):
        return number_range(label, value, *limits)
    if np.shape(value)[:1] == (2,) and np.ndim(value) == 1:
        raise ValueError(
            f"{label} has two values, which could be a range or one for each of two times. "
            "Write the tuple (low, high) for a range, and (values, values) for two times."
        )
    return number_range(label, (value, value), *limits)
