"""Sets of Weibull priors with an uncertain shape, a range of shapes, or intervals."""

from typing import Any

from jax import Array

from jaxrel.core.checks import Values, broadcast, namespace
from jaxrel.models.lifetime.field import Field, FieldWeibull
from jaxrel.models.lifetime.searched import LifetimeSet
from jaxrel.models.lifetime.shape_prior import ShapePrior
from jaxrel.models.lifetime.weibull import Weibull
from jaxrel.models.sets import CONTINUOUS, between_in_ratio


class FieldWeibullSet(Field, LifetimeSet, static=("_ranged",)):
    """Its coordinates are the mean life, the strength and, if `_ranged`, the shape."""

    _ranged: bool

    def _axes(self) -> tuple[int, ...]:
        return (CONTINUOUS,) * (2 + self._ranged)

    def _rising(self) -> tuple[int, ...]:
        """Where data weigh the shapes, a longer mean life shifts those weights, and may do harm."""
        return (-1 if self._ranged or self.shape._certain else 0, 0, 0)[: 2 + self._ranged]

    def _member(self, position: Array) -> Any:
        life, strength = (
            between_in_ratio(*x)
            for x in zip((self.mean_life, self.strength), position, strict=False)
        )
        if not self._ranged:
            return self._precise(life, strength)
        places = broadcast("WeibullSet", position[2], self.failure_count)[0][..., None]
        log_exposure = self.shape._interpolated(
            self._broadcast(places.shape[:-1])._log_exposure, places
        )
        return self._precise(life, strength, self.shape._at(places)[..., 0], log_exposure)

    def _example(self) -> Any:
        if not self._ranged:
            return self._precise(self.mean_life[0], self.strength[1])
        shape = self.shape._stored()[..., 0]
        return self._precise(
            self.mean_life[0], self.strength[1], shape, self._log_exposure[..., :1]
        )

    def _precise(
        self, life: Values, strength: Values, shape: Any = None, log_exposure: Any = None
    ) -> Any:
        fields = {n: getattr(self, n) for n in FieldWeibull._fields} | {
            "mean_life": life,
            "strength": strength,
        }
        if shape is not None and not self._intervals[0].shape[-1]:
            exposure = namespace(log_exposure).exp(log_exposure[..., 0])
            own = {n: fields[n] for n in ("mean_life", "strength", "failure_count", "_fitted")}
            return Weibull._unchecked(shape=shape, exposure=exposure, **own)._aligned()
        if shape is not None:
            fields |= {"shape": ShapePrior._known(shape), "_log_exposure": log_exposure}
        return FieldWeibull._unchecked(**fields)._aligned()
