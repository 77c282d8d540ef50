"""The posterior of the chance that a normal quantity is beyond one limit or two.

With rho the observed standard deviation over the true one and z a standard normal,

    q = Phi(-(margin rho + error z)) + Phi(-(other rho - error z)),

where freedom rho^2 is chi-square. Everything here is for a single model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrel.models.distribution import Nodes
from jaxrel.numerics.random.nodes import reach, spreading
from jaxrel.numerics.random.tilted_gamma import TiltedGamma
from jaxrel.numerics.search.bisection import root
from jaxrel.numerics.special.normal_tail import normal_tail

_SPREADS, _MEANS, _STEPS = 193, 257, 2048


class Margins(NamedTuple):
    """Distances to the limits, and the standard error of the mean, in standard deviations."""

    freedom: Array
    error: Array
    margin: Array
    other: Array | None = None

    def nodes(self) -> Nodes:
        t, weights = self._law().whole_rule(_SPREADS)

        def given(rho: Array) -> tuple[Array, Array, Array]:
            # The nodes gather where q changes, which is sharply if the mean is ill known.
            centre = -self.margin * rho * self.error / (1 + self.error**2) * (self.other is None)
            scale, ends = 2 / jnp.maximum(self.error, 1), jnp.array([-16.0, 16.0])
            z, spacing = spreading(jnp.clip(centre, -10, 10), scale, ends, _MEANS)
            low = self.margin * rho + self.error * z
            high = (
                jnp.full_like(z, 40.0) if self.other is None else self.other * rho - self.error * z
            )
            failing = jnp.minimum(normal_tail(low) + normal_tail(high), 1)
            return failing, _between(-low, high), jax.nn.softmax(spacing - z * z / 2)

        failing, working, inner = jax.vmap(given)(self._rho(t))
        return Nodes(failing.ravel(), working.ravel(), (weights[:, None] * inner).ravel())

    def log_odds(self, log_hazard: Array) -> Array:
        """Given rho, q is within x for an interval of z. That leaves one integral."""
        law, hazard = self._law(), jnp.exp(log_hazard)
        x, rest = -jnp.expm1(-hazard), jnp.exp(-hazard)
        centre, scale = law.bulk()
        start, stop = reach(law.log_density, centre, scale, 90.0)
        if self.other is not None:
            # Below this rho no mean is good enough. Above it the interval opens as a square root.
            least = -2 * ndtri(jnp.minimum(x, 1 - 1e-15) / 2) / (self.margin + self.other)
            start = jnp.clip(jnp.log(self.freedom / 2 * least**2), start, stop - 1e-3 * scale)
        s = (np.arange(_STEPS) + 0.5) / _STEPS
        t = start + (stop - start) * s**2
        rho = self._rho(t)
        if self.other is None:
            needed = jnp.where(x < 0.5, -1, 1) * ndtri(jnp.minimum(x, rest))
            low, high = (needed - self.margin * rho) / self.error, jnp.full_like(t, 40.0)
        else:
            half, offset = (
                (self.margin + self.other) * rho / 2,
                (self.margin - self.other) * rho / 2,
            )

            def excess(shift: Array) -> Array:
                return normal_tail(half - shift) + normal_tail(half + shift) - x

            room = root(excess, 0 * half, half + 10)
            low, high = (-room - offset) / self.error, (room - offset) / self.error
        weights = jnp.exp(law.log_density(t) - law.log_density(centre)) * s
        within, beyond = (
            weights @ _between(low, high),
            weights @ (normal_tail(-low) + normal_tail(high)),
        )
        odds_below = law.log_odds(start[None], centre)[0][0]
        above = jax.nn.sigmoid(-odds_below) / weights.sum()
        beyond = jax.nn.sigmoid(odds_below) + above * beyond
        return jnp.log(above * within + 1e-300) - jnp.log(beyond + 1e-300)

    def _law(self) -> TiltedGamma:
        return TiltedGamma(self.freedom / 2, jnp.ones(()), jnp.zeros(()))

    def _rho(self, t: Array) -> Array:
        return jnp.exp(t / 2) * jnp.sqrt(2 / self.freedom)


def _between(low: Array, high: Array) -> Array:
    """P(low < Z < high), from the tail that keeps its digits."""
    flip = low + high < 0
    return normal_tail(jnp.where(flip, -high, low)) - normal_tail(jnp.where(flip, -low, high))
