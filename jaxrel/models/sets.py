"""Positions along the ranges of a set of priors."""

import jax.numpy as jnp
from jax import Array

from jaxrel.core.checks import Values

CONTINUOUS = 0


def between(ends: tuple[Values, Values], position: Array) -> Array:
    """The point of a range at a position in [0, 1], exact at both ends."""
    low, high, position = jnp.broadcast_arrays(*ends, position)
    return (1 - position) * low + position * high


def between_in_ratio(ends: tuple[Values, Values], position: Array, offset: Values = None) -> Array:
    """Like `between`, but evenly in log(value + offset), for ranges that span decades."""
    low, high, position, shift = jnp.broadcast_arrays(
        *ends, position, 0.0 if offset is None else offset
    )
    near_low = position < 0.5
    start = jnp.where(near_low, low, high)
    step = jnp.where(near_low, position, position - 1) * jnp.log((high + shift) / (low + shift))
    return start * jnp.exp(step) if offset is None else start + (start + shift) * jnp.expm1(step)
