"""Gamma variables as a smooth increasing function of normal ones, as Sobol points need."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from jaxrel.numerics.special.elementary import expm1

_CELLS = 4096


def log_gamma_ratio(shape: Array, normal: Array) -> Array:
    """log(G / shape), where G is the Gamma(shape) quantile at probability Phi(normal).

    One table of the distribution of log G serves all the points, which is far cheaper than
    inverting the incomplete gamma function at each. The probability is right to about 1e-6.
    """
    # The density of y = log(G / shape) is exp(shape (y - e^y + 1)), below 1e-11 beyond these ends.
    reach = 26 / shape + 8 / jnp.sqrt(shape)
    width = jnp.minimum(1.0, 1 / jnp.sqrt(shape))
    low, high = -jnp.arcsinh(reach / width), jnp.arcsinh(jnp.log1p(reach) / width)
    t = low + (high - low) * (jnp.arange(_CELLS) + 0.5) / _CELLS
    y = width * jnp.sinh(t)
    mass = jnp.exp(shape * (y - expm1(y))) * jnp.cosh(t)
    total = jnp.cumsum(mass)
    target = ndtr(normal) * total[-1]
    cell = jnp.minimum(jnp.searchsorted(total, target), _CELLS - 1)
    position = cell + 1 - (total[cell] - target) / mass[cell]
    return width * jnp.sinh(low + (high - low) * position / _CELLS)
