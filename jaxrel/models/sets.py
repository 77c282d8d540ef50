"""Positions along the ranges of a set of priors."""

import jax.numpy as jnp
from jax import Array

from jaxrel.core.checks import Values

CONTINUOUS = 0


def between(ends: tuple[Values, Values], position: Array) -> Array:
    """The point of a range at a position in [0, 1], exact at both ends."""
    low, high, position = jnp.broadcast_arrays(*ends, position)
    return (1 - position) * low + position * high


def between_in_ratio(ends: tuple[Values, Values], position: Array, offset: float = 0.0) -> Array:
    """Like `between`, but evenly in log(value + offset), for ranges that span decades."""
    low, high, position = jnp.broadcast_arrays(*ends, position)
    near_low = position < 0.5
    start = jnp.where(near_low, low, high)
    step = jnp.where(near_low, position, position - 1) * jnp.log((high + offset) / (low + offset))
    return start + (start + offset) * jnp.expm1(step) if offset else start * jnp.exp(step)
