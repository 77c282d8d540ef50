"""The beta distribution that passes through two quantiles."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.numerics.search.bisection import crossing_with
from jaxrel.numerics.special.incomplete_beta import tail

_LOG_STRENGTH = -30.0, 60.0
_LOG_ODDS = -300.0, 300.0
_HALVINGS = 62


def _misfit(logs: Array, x: Array, p: Array) -> Array:
    """cdf - p at both points, over the smaller tail; `logs` holds log(a) and log(b)."""
    upper = p > 0.5
    found = tail(jnp.exp(logs[:1]), jnp.exp(logs[1:]), x, upper)
    return jnp.where(upper, 1 - found / (1 - p), found / p - 1)


@jax.custom_jvp
def _solve(x: Array, p: Array) -> Array:
    """For each strength one mean meets the lower quantile; the cdf at the upper one then rises
    with the strength. So two nested bisections cannot fail."""

    def bisect(too_low: Any, ends: tuple[float, float], carry: Any) -> Any:
        return crossing_with(too_low, 0 * x[0] + ends[0], 0 * x[0] + ends[1], _HALVINGS, carry)[1]

    def too_weak(log_strength: Array) -> Any:
        def too_small(log_odds: Array) -> Any:
            logs = log_strength[None] + jax.nn.log_sigmoid(jnp.stack([log_odds, -log_odds]))
            misfit = _misfit(logs, x, p)
            return misfit[0] > 0, (logs, misfit)

        logs, misfit = bisect(too_small, _LOG_ODDS, (x, x))
        return misfit[1] < 0, (logs, misfit)

    logs, misfit = bisect(too_weak, _LOG_STRENGTH, (x, x))
    return jnp.where(jnp.all(jnp.abs(misfit) < 1e-6, axis=0, keepdims=True), logs, jnp.nan)


@_solve.defjvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    logs = _solve(*primals)
    _, linear = jax.linearize(_misfit, logs, *primals)
    zero, one = jnp.zeros_like(logs), jnp.ones_like(logs)
    by_a, by_b = linear(one.at[1].set(0), zero, zero), linear(one.at[0].set(0), zero, zero)
    push = linear(zero, *tangents)

    def cross(u: Array, v: Array) -> Array:
        return u[0] * v[1] - u[1] * v[0]

    return logs, jnp.stack([cross(by_b, push), cross(push, by_a)]) / cross(by_a, by_b)[None]


@jax.jit
def through_quantiles(x: Array, p: Array) -> tuple[Array, Array]:
    """(a, b) with I_x(a, b) = p at two points on the first axis, or NaN if none is found."""
    x, p = (jnp.where((x[0] > x[1])[None], pair[::-1], pair) for pair in (x, p))
    a, b = jnp.exp(_solve(x, p))
    return a, b
