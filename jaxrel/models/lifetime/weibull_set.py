"""Sets of Weibull priors, and the conjugate case: a known shape."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.bounds import Bounds
from jaxrel.core.checks import Values, broadcast, namespace, number, number_range
from jaxrel.models.forecast import Forecast, Service
from jaxrel.models.lifetime.field_set import FieldWeibullSet
from jaxrel.models.lifetime.gamma_rate import Conjugate, GammaRate
from jaxrel.models.lifetime.mixture import checked_count
from jaxrel.models.lifetime.shape_prior import LIMITS, ShapePrior
from jaxrel.models.lifetime.weibull import Weibull, checked_times
from jaxrel.models.set_bounds import elementwise_bounds
from jaxrel.models.sets import CONTINUOUS, between_in_ratio


class WeibullSet(Conjugate):
    """Every `Weibull` prior whose mean life and strength lie in the given ranges.

    Data update each prior in the set. A range of strengths is what makes the bounds widen when
    the data contradict the expert. The methods are those of `Weibull`, and return `Bounds`.

    Args:
        shape: the known shape, beta; a `ShapePrior`, which the data weigh; or a tuple (low, high),
            a range of known shapes, all of which stay in the set whatever the data say.
        mean_life: (low, high), or one number.
        strength: (low, high), or one number: how many observed failures the guess is worth, n0.

    Example:
        >>> pump = rel.WeibullSet(shape=2, mean_life=(9, 11), strength=(2, 5))
        >>> before, after = pump.lambda_mean(), pump.update(failures=[1, 2]).lambda_mean()
        >>> print(f"{before.lower:.2f} {before.upper:.2f}, {after.lower:.2f} {after.upper:.2f}")
        103.13 154.06, 52.82 110.76
    """

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        if not arguments and not named:  # as when it is copied
            return super().__new__(cls)
        return _general(*arguments, **named) or super().__new__(cls)

    def __init__(self, shape: Any, mean_life: Any, strength: Any) -> None:
        self._start(shape, *_ranges(mean_life, strength))

    def lambda_mean(self) -> Bounds:
        """Bounds on the expectation of lambda, the usual scale raised to the shape."""
        return self._monotone(Weibull.lambda_mean, True)

    def lambda_variance(self) -> Bounds:
        """Bounds on the variance of lambda."""
        return self._monotone(Weibull.lambda_variance, True)

    def lambda_cdf(self, x: Any) -> Bounds:
        """Bounds on P(lambda <= x), where lambda is the usual scale raised to the shape."""
        x = number("lambda_cdf: x", x, 0, finite=False)
        return self._monotone(Weibull.lambda_cdf, False, x)

    def reliability(self, times: Any, age: Any = 0.0) -> Bounds:
        """Bounds on the chance that an item works for `times` more, having reached `age`."""
        times, age = checked_times(times, age)
        times, life = broadcast("WeibullSet: the set and the times", times, self.mean_life[0])
        near = namespace(times, life).where(times == 0, 1e-7 * life, times)
        return self._monotone(Weibull.reliability, True, times, age, near=near)

    def density(self, times: Any) -> Bounds:
        """Bounds on the predictive density of a new item's lifetime, each time on its own."""
        return elementwise_bounds(Weibull.density, self, number("times", times, 0))

    def survivors(self, count: int, times: Any, age: Any = 0.0) -> Bounds:
        """Bounds on P(0, 1, ..., `count` items work for `times` more), on a new last axis."""
        count = checked_count(count)
        widened = jax.tree.map(lambda leaf: leaf[..., None], self)
        times, age = (x[..., None] for x in checked_times(times, age))
        return elementwise_bounds(_Exactly(count), widened, times, age, np.arange(count + 1))

    def _monotone(
        self, fn: Callable[..., Array], rising: bool, *args: Values, near: Any = None
    ) -> Bounds:
        """Bounds of a function that moves one way with the mean life: search its two ends only."""
        shape, *_ = broadcast("WeibullSet: the set and the arguments", self.shape, *args)
        xp = namespace(self)
        lives = xp.stack([xp.broadcast_to(end, shape.shape) for end in self.mean_life])
        edges = _Edge._unchecked(**vars(self) | {"mean_life": (lives, lives)})._aligned()
        return _across(elementwise_bounds(fn, edges, *args, near=near), rising)

    def _axes(self) -> tuple[int, ...]:
        return CONTINUOUS, CONTINUOUS

    def _member(self, position: Array) -> Weibull:
        life = between_in_ratio(self.mean_life, position[0])
        return self._weibull(life, between_in_ratio(self.strength, position[1]))

    def _rising(self) -> tuple[int, ...]:
        return -1, 0

    def _general(self) -> FieldWeibullSet:
        return FieldWeibullSet._from_sums(self, _ranged=False)

    def _example(self) -> Weibull:
        return self._weibull(self.mean_life[0], self.strength[1])

    def _weibull(self, mean_life: Values, strength: Values) -> Weibull:
        chosen = {"mean_life": mean_life, "strength": strength}
        return Weibull._unchecked(**vars(self) | chosen)._aligned()

    def _forecast(self, horizon: Values, service: Service) -> Forecast:
        return GammaRate.of(self, CONTINUOUS, self.mean_life, self.strength, horizon, service)

    def _extreme(self, setting: Values, favourable: bool) -> Weibull:
        return self._weibull(self.mean_life[favourable], setting)


def _ranges(mean_life: Any, strength: Any) -> tuple[Any, Any]:
    return (
        number_range("WeibullSet: mean_life", mean_life, 0, open_low=True),
        number_range("WeibullSet: strength", strength, 0, open_low=True),
    )


def _general(shape: Any, mean_life: Any, strength: Any) -> FieldWeibullSet | None:
    """The set for these arguments, unless the shape is known."""
    ranged = _is_range(shape, mean_life, strength)
    if ranged:
        shape = ShapePrior._range(*number_range("WeibullSet: shape", shape, *LIMITS))
    if not isinstance(shape, ShapePrior):
        return None
    return FieldWeibullSet._new(shape, *_ranges(mean_life, strength), _ranged=ranged)


def _is_range(shape: Any, *ranges: Any) -> bool:
    """A tuple is a range. So is a list of two, where a range beside it is written that way."""
    listed = isinstance(shape, list) and len(shape) == 2 and np.ndim(shape[0]) == 0
    return isinstance(shape, tuple) or (listed and any(isinstance(x, list) for x in ranges))


class _Edge(WeibullSet):
    """A set with a single mean life."""

    def _axes(self) -> tuple[int, ...]:
        return (CONTINUOUS,)

    def _member(self, position: Array) -> Weibull:
        return self._weibull(self.mean_life[0], between_in_ratio(self.strength, position[0]))


@functools.partial(jax.jit, static_argnums=1)
def _across(edges: Bounds, rising: bool) -> Bounds:
    """Join the bounds at the shorter and at the longer mean life."""
    low, high = (jax.tree.map(operator.itemgetter(int(i)), edges) for i in (not rising, rising))
    converged = low.converged & high.converged
    return low._replace(upper=high.upper, upper_prior=high.upper_prior, converged=converged)


@dataclass(frozen=True)
class _Exactly:
    """The chance that exactly `working` of `count` items survive; equal counts share a kernel."""

    count: int

    def __call__(self, model: Weibull, times: Array, age: Array, working: Array) -> Array:
        chances = model.survivors(self.count, times, age)
        return jnp.take_along_axis(chances, working[..., None], axis=-1)[..., 0]
