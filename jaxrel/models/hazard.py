"""Failure probabilities whose hazard, -log(reliability), is a multiple of a tilted gamma."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxrel.core.checks import Values
from jaxrel.models.distribution import Distribution, Nodes
from jaxrel.numerics.random.tilted_gamma import TiltedGamma
from jaxrel.numerics.random.variates import LogTilted, Variate
from jaxrel.numerics.special.elementary import expm1


class GammaHazard(Distribution):
    def _law(self) -> TiltedGamma:
        raise NotImplementedError

    def _multiple(self, age: Values) -> Values:
        """What the law's variable is multiplied by at this age."""
        return 1.0

    def _variates(self) -> tuple[Variate, ...]:
        return (LogTilted(*self._law()),)

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return (-expm1(-jnp.exp(values[0]) * self._multiple(age)),)

    def _nodes(self, age: Array) -> Nodes:
        t, weights = self._law().whole_rule()
        hazard = jnp.exp(t) * jnp.minimum(self._multiple(age), 1e200)
        return Nodes(-jnp.expm1(-hazard), jnp.exp(-hazard), weights)

    def _log_odds(self, log_hazard: Array, age: Array) -> Array:
        law, t = self._law(), jnp.minimum(log_hazard - self._shift(age), 300.0)
        return law.log_odds(t[None], law.centre())[0][0]

    def _log_hazard(self, log_odds: Array, age: Array) -> Array:
        return self._law().quantile(log_odds[None])[0] + self._shift(age)

    def _shift(self, age: Array) -> Array:
        multiple = jnp.minimum(self._multiple(age), 1e200)
        return jnp.where(multiple == 0, -1e4, jnp.log(jnp.where(multiple == 0, 1, multiple)))
