"""A failure probability with no uncertainty, which users give as a plain number."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, broadcast, number
from jaxrel.models.distribution import Distribution
from jaxrel.models.forecast import PRECISE, Forecast, Service
from jaxrel.models.pass_fail.beta import Beta
from jaxrel.models.protocols import Model
from jaxrel.numerics.special.binomial import working_counts


def as_model(label: str, model: Any) -> Model:
    """A model as it is, or a number as a known failure probability."""
    if isinstance(model, Model):
        return model
    return Known(value=number(f"{label}: a known failure probability", model, 0, 1))


class Known(Distribution):
    _certain: ClassVar[bool] = True

    value: Values

    def _conjugate(self) -> Beta:
        return Beta._from_mean(self.value, 1.0)  # `_certain` says that it has no spread

    def _classical(self, label: str) -> Self:
        return self

    def _variates(self) -> tuple[()]:
        return ()

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return (self.value,)

    _estimators, _estimated = _variates, _drawn

    def _shares(self) -> tuple[Values, Values]:
        return self.value, 1 - self.value

    def _variance(self) -> Values:
        return 0 * self.value

    def _add(self, failures: Values, trials: Values) -> Self:
        return self

    def _tail(self, x: Values, upper: Any) -> Array:
        value, x, upper = jnp.broadcast_arrays(self.value, x, upper)
        return ((value <= x) != upper) + 0 * (value + x)

    def _forecast(self, horizon: Values, service: Service) -> Forecast:
        failure = broadcast(f"{service.label} and the times", self.value, horizon)[0]
        calm = np.zeros(failure.shape)
        return _Known(axis=PRECISE, sizes=service.sizes, surprise=calm, failure=failure)


class _Known(Forecast):
    """A failure probability that is known, and the same at all times."""

    failure: Values

    def counts(self, setting: Array, favourable: Array) -> Array:
        q = jnp.broadcast_to(self.failure, setting.shape)
        return working_counts([(q, 1 - q)], self.sizes)
