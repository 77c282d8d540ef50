"""Quadrature for expectations over one random variable. Every function takes one distribution."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.search.bisection import crossing

_SIDES = np.array([-1.0, 1.0])


def reach(log_density: Callable[[Array], Array], centre: Array, scale: Array, drop: float) -> Array:
    """The two points, about a single peak, at which a log density has fallen by `drop`."""
    floor = log_density(centre) - drop

    def inside(s: Array) -> Array:
        return log_density(centre + scale * jnp.sinh(_SIDES * s)) > floor

    s = crossing(inside, jnp.zeros(2), jnp.full(2, 40.0), 16)
    return lax.stop_gradient(centre + scale * jnp.sinh(_SIDES * s))


def spreading(centre: Array, scale: Array, ends: Array, count: int) -> tuple[Array, Array]:
    """Points that are dense near the centre and spread out to the ends, and their log spacing.

    They are even in s, where the point is centre + scale sinh(s), so the trapezoid rule converges
    geometrically however long the tails are.
    """
    centre, scale, ends = lax.stop_gradient((centre, scale, ends))
    low, high = jnp.arcsinh((ends - centre) / scale)
    s = low + (high - low) * np.linspace(0, 1, count)
    return centre + scale * jnp.sinh(s), jnp.log(scale * jnp.cosh(s) * (high - low) / (count - 1))


def nodes(
    log_density: Callable[[Array], Array], centre: Array, scale: Array, count: int
) -> tuple[Array, Array]:
    """Points, and weights that sum to 1. They reach far enough for high powers of rare values."""
    centre, scale = lax.stop_gradient((centre, scale))
    points, spacing = spreading(centre, scale, reach(log_density, centre, scale, 600.0), count)
    return points, jax.nn.softmax(log_density(points) + spacing)


def gauss(x: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """The rule of `count` points with the same first 2 count - 1 moments, by Lanczos's method."""
    unit = lax.stop_gradient(jnp.maximum(weights @ x, 1e-300))
    x, basis = x / unit, [jnp.sqrt(weights + 1e-300)]
    for _ in range(count - 1):
        vector = x * basis[-1]
        for earlier in basis * 2:
            vector = vector - (earlier @ vector) * earlier
        size = vector @ vector
        basis.append(jnp.where(size > 1e-26, vector * lax.rsqrt(jnp.maximum(size, 1e-26)), 0.0))
    rows = jnp.stack(basis)
    points, vectors = jnp.linalg.eigh((rows * x[None]) @ rows.T)
    return jnp.clip(points * unit, 0, 1), vectors[0] ** 2
