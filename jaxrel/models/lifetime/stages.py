"""Survival under a Dirichlet process with right censoring: a product of beta variables.

Time is cut at the censoring ages. The chance of passing each stage is an independent beta, so the
number of components that work is thinned stage by stage, with nothing subtracted.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import Values
from jaxrel.models.forecast import Forecast
from jaxrel.models.sets import between_in_ratio
from jaxrel.numerics.special.elementary import log


class Stages(Forecast):
    """Its setting is the prior strength. The stages lie on the first axis.

    Attributes:
        prior: the prior survival at each stage's end, for the unfavourable and favourable side.
        passed, failed: the test items that did so in it. A stage of no length has none of each.
        lasts: whether the stage has any length.
    """

    strength: tuple[Values, Values]
    prior: tuple[Values, Values]
    passed: Values
    failed: Values
    lasts: Values

    def setting(self, position: Array) -> Array:
        return between_in_ratio(self.strength, position, offset=1.0)

    def counts(self, setting: Array, favourable: Array) -> Array:
        (size,), weight = self.sizes, setting + 1e-12  # which gives strength 0 its limit
        prior = jnp.where(favourable[None], self.prior[1], self.prior[0])
        before = jnp.concatenate([jnp.ones_like(prior[:1]), prior[:-1]])
        column = (-1, *[1] * setting.ndim)
        had, kept = np.indices((size + 1, size + 1))
        lost = np.maximum(had - kept, 0)
        factorial = np.array([math.lgamma(k + 1) for k in range(size + 1)])
        ways = np.where(kept <= had, factorial[had] - factorial[kept] - factorial[lost], -np.inf)

        def rising(x: Array) -> Array:
            """The logarithms of x (x + 1) ... (x + k - 1), for k from 0 to the size."""
            terms = log(jnp.maximum(x[None] + np.arange(size).reshape(column), 1e-300))
            return jnp.concatenate([jnp.zeros_like(x)[None], jnp.cumsum(terms, axis=0)])

        def thin(chances: Array, stage: tuple[Array, ...]) -> tuple[Array, None]:
            start, end, passed, failed, lasts = stage
            a, b = weight * end + passed, weight * jnp.maximum(start - end, 0) + failed
            a, b = jnp.where(lasts, a, 1.0), jnp.where(lasts, jnp.where(a + b == 0, 1.0, b), 0.0)
            logs = rising(a)[kept] + rising(b)[lost] - rising(a + b)[had]
            moves = jnp.exp(logs + ways.reshape(*ways.shape, *column[1:]))
            return (chances[:, None] * moves).sum(axis=0), None

        start = jnp.broadcast_to(
            (np.arange(size + 1) == size).reshape(column), (size + 1, *setting.shape)
        )
        stages = before, prior, self.passed, self.failed, self.lasts
        found = lax.scan(thin, start.astype(float), stages)[0]
        return jnp.where(found < 1e-250, 0.0, found)
