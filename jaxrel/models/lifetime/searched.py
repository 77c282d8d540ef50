"""A set of lifetime priors with no closed forms, whose bounds come from a search."""

from typing import Any

from jax import Array

from jaxrel.core.bounds import Bounds
from jaxrel.core.checks import Values, number
from jaxrel.models.at_age import Aged
from jaxrel.models.forecast import Forecast, Service
from jaxrel.models.patch import Patch
from jaxrel.models.set_bounds import elementwise_bounds


class LifetimeSet(Aged):
    """The methods of a precise lifetime, as `Bounds`, by a search of the whole set."""

    def reliability(self, times: Any, age: Any = 0.0) -> Bounds:
        """Bounds on the chance that an item works for `times` more, having reached `age`."""
        return elementwise_bounds(
            _reliability, self, number("times", times, 0), number("age", age, 0)
        )

    def density(self, times: Any) -> Bounds:
        """Bounds on the predictive density of a new item's lifetime, each time on its own."""
        return elementwise_bounds(_density, self, number("times", times, 0))

    @property
    def _provable(self) -> bool:
        return False

    def _forecast(self, horizon: Values, service: Service) -> Forecast:
        return Patch.of(self, horizon, service)

    def _extreme(self, setting: Values, favourable: bool) -> Any:
        return Patch.member(self, setting, favourable)


def _reliability(model: Any, times: Array, age: Array) -> Array:
    return model.reliability(times, age)


def _density(model: Any, times: Array) -> Array:
    return model.density(times)
