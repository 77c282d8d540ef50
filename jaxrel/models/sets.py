"""What a search needs from a set of priors."""

from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jaxrel.core.checks import Values

CONTINUOUS = 0


@runtime_checkable
class PriorSet(Protocol):
    """A set whose members are indexed by the points of a unit box."""

    def _axes(self) -> tuple[int, ...]:
        """Per coordinate: CONTINUOUS, or the number of evenly spaced values it can take."""

    def _member(self, position: Array) -> Any:
        """The precise model, data included, at a position of shape (coordinates, ...)."""


def axes_of(model: Any) -> tuple[int, ...]:
    """The coordinates of a model. A precise model is a set of one, and has none."""
    return model._axes() if isinstance(model, PriorSet) else ()


def member_of(model: Any, position: Array) -> Any:
    """The member of a set at a position; a precise model is its own only member."""
    return model._member(position) if isinstance(model, PriorSet) else model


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
