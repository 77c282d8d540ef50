"""How many components work, under a set of beta priors on the chance of one of two outcomes."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values
from jaxrel.models.forecast import PRECISE, Forecast
from jaxrel.models.pass_fail.beta_cells import beta_cells, beta_posterior
from jaxrel.models.sets import between_in_ratio
from jaxrel.numerics.search.cells import Cells
from jaxrel.numerics.special.beta_binomial import beta_binomial


class BetaForecast(Forecast, static=("of_failure",)):
    """Its setting is the prior strength.

    Attributes:
        of_failure: whether the outcome is failure or survival; the prior's own keeps its digits.
        events, others: how many test items had that outcome, and how many did not.
    """

    of_failure: bool
    prior_mean: tuple[Values, Values]
    strength: tuple[Values, Values]
    events: Values
    others: Values

    def regrouped(self, cohorts: tuple[int, ...], sizes: tuple[int, ...]) -> Self | None:
        return self._replace(sizes=sizes) if len(sizes) == len(self.sizes) == 1 else None

    def setting(self, position: Array) -> Array:
        return between_in_ratio(self.strength, position, offset=1.0)

    def counts(self, setting: Array, favourable: Array) -> Array:
        prior = self._prior(favourable)
        return self._working(*beta_posterior(prior, setting, self.events, self.others))

    def cells(self, count: int, favourable: Array) -> Cells:
        if self.axis == PRECISE:
            return super().cells(count, favourable)
        prior, high = self._prior(favourable), favourable != self.of_failure
        return beta_cells(
            self._working, prior, self.strength, (self.events, self.others), high, count
        )

    def _prior(self, favourable: Array) -> Array:
        return jnp.where(favourable != self.of_failure, self.prior_mean[1], self.prior_mean[0])

    def _working(self, a: Array, b: Array, share: Array, rest: Array) -> Array:
        (size,) = self.sizes
        working = np.arange(size + 1.0).reshape(-1, *[1] * a.ndim)
        events = size - working if self.of_failure else working
        return beta_binomial(events, float(size), a, b, share, rest)
