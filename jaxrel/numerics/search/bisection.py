"""Bisection on a batch of monotone conditions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax


def last_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The largest whole number in (low, high) at which `holds`, or else `low`.

    `holds` is true up to some point and false after it. The numbers are floats, below 2^53.
    """

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = low + jnp.maximum(1, jnp.floor((high - low) / 2))
        good = holds(middle) & (middle < high)
        return jnp.where(good, middle, low), jnp.where(good, high, middle)

    low, high = jnp.broadcast_arrays(low, high)
    return lax.while_loop(lambda ends: jnp.any(ends[1] - ends[0] > 1), halve, (low, high))[0]
