"""Bisection on a batch of monotone conditions."""

from collections.abc import Callable
from typing import Any

import jax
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


def crossing(holds: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The point of [low, high] at which `holds` stops being true, to 2^-steps of the width."""
    return crossing_with(lambda x: (holds(x), None), low, high, steps, None)[0]


def crossing_with(
    test: Callable[[Array], Any], low: Array, high: Array, steps: int, like: Any
) -> Any:
    """The same where `test` also finds something shaped `like`, and the last thing it found."""

    def halve(turn: Array, state: Any) -> Any:
        holds, found = test(state[0])
        return state[0] + jnp.where(holds, high - low, low - high) * 0.5 ** (turn + 2), found

    return lax.fori_loop(0, steps, halve, ((low + high) / 2, like))


def root(rising: Callable[[Array], Array], low: Array, high: Array, steps: int = 60) -> Array:
    """Where an elementwise rising function is 0, with the derivative that this implies."""
    x = lax.stop_gradient(crossing(lambda x: lax.stop_gradient(rising(x)) < 0, low, high, steps))
    value, slope = jax.jvp(rising, (x,), (jnp.ones_like(x),))
    usable = jnp.isfinite(value) & (slope > 1e-290) & jnp.isfinite(slope)
    step = jnp.where(usable, value, 0) / lax.stop_gradient(jnp.where(usable, slope, 1))
    return jnp.where(jnp.isnan(value), jnp.nan, x - (step - lax.stop_gradient(step)))
