"""The distribution with density proportional to x^(shape-1) exp(-rate x) (1 - exp(-x))^power.

Expanding the last factor gives an alternating sum of gamma densities, which loses every digit by
a few dozen terms. Here nothing is subtracted: the density of t = log x is log-concave for
power >= 0, and its tails are integrated numerically. Every function takes one distribution with
scalar parameters; use vmap for more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy import expm1, log, log1p

from jaxrel.numerics.random.nodes import nodes
from jaxrel.numerics.search.bisection import crossing

_NODES = 112
_FIRST_NODE = -3.6  # the double-exponential map is below 1e-17 here
_DECAY = 60.0  # tails are followed until they have fallen by about this many powers of e


class TiltedGamma(NamedTuple):
    """A gamma distribution reweighted by (1 - exp(-x))^power."""

    shape: Array
    rate: Array
    power: Array

    def log_density(self, t: Array) -> Array:
        """The density of t = log x, up to a constant factor."""
        # Measured from the gamma's own mode, so that a large shape cancels nothing.
        unit = lax.stop_gradient(self.shape / self.rate)
        s = t - log(unit)
        gamma = self.shape * s - self.rate * unit * expm1(s)
        x = jnp.exp(jnp.maximum(t, -40))  # below this, log(1 - exp(-x)) equals t to rounding
        near_zero = log(-expm1(-x)) + jnp.minimum(t + 40, 0)
        tilt = jnp.where(x < 1, near_zero, log1p(-jnp.exp(-jnp.maximum(x, 0.5))))
        return gamma + self.power * tilt

    def slope_and_curvature(self, t: Array) -> tuple[Array, Array]:
        """The first derivative of `log_density`, and minus the second."""
        x = jnp.maximum(jnp.exp(t), 1e-300)
        ratio = x / expm1(x)
        return (
            self.shape - self.rate * x + self.power * ratio,
            self.rate * x + self.power * ratio * jnp.maximum(x + ratio - 1, 0),
        )

    def centre(self) -> Array:
        """The mode of t with the shape raised by one: a point in the bulk even for a tiny shape."""
        raised = lax.stop_gradient(self._replace(shape=self.shape + 1))
        low, high = raised.shape / raised.rate, (raised.shape + raised.power) / raised.rate
        return crossing(lambda t: raised.slope_and_curvature(t)[0] > 0, log(low), log(high), 30)

    def rule(self, t: Array, upper: Array) -> tuple[Array, Array]:
        """Nodes and log weights, on a new last axis, for the mass above or below each t.

        `t` must not lie far on the other side of `centre`. The weights include the density.
        """
        fixed = lax.stop_gradient(self)
        slope, curvature = fixed.slope_and_curvature(lax.stop_gradient(t))
        scale = 1 / (jnp.abs(slope) + jnp.sqrt(curvature) + 0.5)
        # Upwards the steps are even in x, and downwards in t, where a small shape decays slowly.
        slowest = jnp.where(upper, 1.0, jnp.minimum(1.0, (fixed.shape + fixed.power) * scale))
        step = (log(_DECAY / slowest) - _FIRST_NODE)[..., None] / _NODES
        y = _FIRST_NODE + step * jnp.broadcast_to(np.arange(_NODES + 1.0), (*t.shape, _NODES + 1))
        damping = jnp.exp(-y)
        distance = scale[..., None] * jnp.exp(y - damping)
        up = upper[..., None]
        points = t[..., None] + jnp.where(up, log1p(distance), -distance)
        widths = step * distance * (1 + damping) / jnp.where(up, 1 + distance, 1)
        return points, self.log_density(points) + log(widths)

    def bulk(self) -> tuple[Array, Array]:
        """`centre`, and about two standard deviations of t there."""
        centre = self.centre()
        return centre, 2 * lax.rsqrt(jnp.maximum(self.slope_and_curvature(centre)[1], 1))

    def whole_rule(self, count: int = 769) -> tuple[Array, Array]:
        """Nodes in t, and weights that sum to 1, for expectations."""
        return nodes(self.log_density, *self.bulk(), count)

    def log_odds(self, t: Array, centre: Array) -> tuple[Array, Array]:
        """log(P(T <= t) / P(T > t)) for a vector t, and its derivative in t."""
        points = jnp.concatenate([jnp.full(2, centre), t])
        upper = jnp.concatenate([jnp.array([False, True]), t > centre])
        masses = jax.nn.logsumexp(self.rule(points, upper)[1], axis=-1)
        total = jnp.logaddexp(masses[0], masses[1])
        outer = masses[2:] - total
        inner = log(-expm1(outer))
        slope = jnp.exp(self.log_density(t) - total - outer - inner)
        return jnp.where(upper[2:], inner - outer, outer - inner), slope

    def quantile(self, log_odds: Array) -> Array:
        """The t at which `log_odds` takes each of a vector of finite values."""
        return _quantile(self, log_odds)


def _solve(law: TiltedGamma, wanted: Array) -> Array:
    """Newton's method, kept inside a bracket. NaN if it does not converge."""
    centre = law.centre()

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, t, low, high, _ = state
        value, slope = law.log_odds(t, centre)
        miss = wanted - value
        low, high = jnp.where(miss > 0, t, low), jnp.where(miss < 0, t, high)
        # The log odds are nearly linear in t far below the centre, and in x far above it.
        move = miss / slope
        in_x = (move > 0) & (t + move > centre)
        start = jnp.maximum(t, centre)
        new = jnp.where(in_x, start + log1p(jnp.maximum(t + move - start, 0)), t + move)
        new = jnp.where((new >= low) & (new <= high), new, (low + high) / 2)
        size = 1e-7 + 1e-14 * (jnp.abs(law.log_density(t)) + jnp.abs(t) * slope)
        return count + 1, new, low, high, jnp.abs(miss) > size

    far = jnp.full_like(wanted, jnp.inf)
    first: tuple[Array, ...] = (jnp.array(0), jnp.full_like(wanted, centre), -far, far, far > 0)
    _, t, _, _, unsettled = lax.while_loop(lambda s: (s[0] < 100) & jnp.any(s[4]), step, first)
    return jnp.where(unsettled, jnp.nan, t)


_quantile = jax.custom_jvp(_solve)


@_quantile.defjvp
def _quantile_jvp(
    primals: tuple[TiltedGamma, Array], tangents: tuple[TiltedGamma, Array]
) -> tuple[Array, Array]:
    t = _quantile(*primals)
    centre = primals[0].centre()
    (_, slope), (shift, _) = jax.jvp(lambda law: law.log_odds(t, centre), primals[:1], tangents[:1])
    return t, (tangents[1] - shift) / slope
