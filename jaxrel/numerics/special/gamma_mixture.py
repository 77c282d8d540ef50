"""How many exponential clocks are still running, when their shared rate is gamma distributed.

Given X ~ Gamma(a, 1), each of c clocks is still running with probability exp(-z X). Expanding
the binomial gives a closed form, but an alternating one, which has no correct digit left by
c = 40. With l running and m = c - l stopped, tilting X by exp(-l z X) gives

    P(l) = C(c, l) (1 + l z)^-a E[(1 - exp(-z' X))^m],    z' = z / (1 + l z),

whose integrand is positive, and log-concave in v = log(X / a). It is summed by the trapezoid
rule between tail bounds placed around its mode, which converges geometrically. A few
clocks have a closed form that keeps its digits, in `common_shocks`.
"""

import functools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import Values
from jaxrel.numerics.special.common_shocks import FEW, shocked_counts
from jaxrel.numerics.special.elementary import expm1, stirling_error_from_one

TAIL = 28.0
"""The range of integration ends where the log of the integrand has dropped this far."""

WARP = 1.4
"""The left tail is long and smooth, so node spacing shrinks by e^WARP from left to right."""


def node_count(sizes: tuple[int, ...]) -> int:
    """Nodes that give a relative error of about 1e-11."""
    count = max(40, round(23 * sum(sizes) ** 0.25))
    # One cohort can stop far sooner than the rest, which adds a second, distant feature.
    return count if len(sizes) == 1 else 5 * count


def count_states(sizes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Per state, the number running in each cohort (cohorts, states) and log(ways to do so)."""
    running = np.indices([n + 1 for n in sizes]).reshape(len(sizes), -1)
    logs = [np.array([math.log(math.comb(n, k)) for k in range(n + 1)]) for n in sizes]
    return running.astype(float), np.sum([t[k] for t, k in zip(logs, running, strict=True)], axis=0)


def running_counts(a: Array, z: list[Array], sizes: tuple[int, ...]) -> Array:
    """The joint distribution of the number running in each cohort of clocks.

    Args:
        a: the gamma shape, at least 1, of any batch shape.
        z: per cohort, in that shape, its exposure over the gamma's rate parameter.
        sizes: the number of clocks in each cohort.

    Returns:
        (states, *batch), the states being the counts of all cohorts, flattened in C order.
    """
    if sum(sizes) <= FEW:
        return shocked_counts(a, z, sizes)
    a, z = a[None], [jnp.minimum(x, 1e200)[None] for x in z]
    running, log_ways = count_states(sizes)
    running = running.reshape(len(sizes), -1, *[1] * (a.ndim - 1))
    stopped = [n - alive for n, alive in zip(sizes, running, strict=True)]
    lost = _total(stopped)
    load = _total([alive * x for alive, x in zip(running, z, strict=True)])
    log_factor = log_ways.reshape(lost.shape) - a * jnp.log1p(load)
    tilted = [x / (1 + load) for x in z]

    # With at most one clock stopped the expectation is elementary.
    single = _total([m * x for m, x in zip(stopped, tilted, strict=True)])
    result = jnp.exp(log_factor) * ((lost == 0) * 1.0 - jnp.expm1(-a * jnp.log1p(single)))
    hard = int(np.flatnonzero(lost > 1).max(initial=-1)) + 1
    scale = log_factor[:hard] + 0.5 * jnp.log(a / (2 * math.pi)) - stirling_error_from_one(a)
    integral = _integral(sizes, a, [a * x[:hard] + 1e-200 for x in tilted], scale)
    padding = [(0, len(lost) - hard, 0), *[(0, 0, 0)] * (a.ndim - 1)]
    result = jnp.where(lost > 1, lax.pad(integral, 0.0, padding), result)
    # Only with none running can z' be huge, which the nodes do not resolve. That state is then
    # the likely one, so its complement loses nothing.
    rest = jnp.tensordot((lost < sum(sizes)).reshape(1, -1) * 1.0, result, 1)
    return jnp.where((lost == sum(sizes)) & (rest < 0.75), 1 - rest, result)


def _total(terms: list[Values]) -> Values:
    return functools.reduce(operator.add, terms)


def _sum(terms: Array) -> Array:
    """The sum over nodes. As a product it leaves the terms one fused loop, four times as fast."""
    return jnp.tensordot(np.ones(len(terms)), terms, 1)


def _nodes(stopped: list[np.ndarray], a: Array, y: list[Array], count: int) -> tuple[Array, Array]:
    """Nodes in v and their weights, (count, states, *batch).

    The mode w = e^v solves a (w - 1) = sum of m t / (e^t - 1) over the cohorts, with t = y w.
    """

    def newton(_: Array, state: Array) -> Array:
        """The function is concave, so from w = 1 this never overshoots."""
        w = state[0]
        excess, slope = a * (w - 1), a
        for m, rate in zip(stopped, y, strict=True):
            t = jnp.clip(rate * w, 1e-6, 500.0)
            share = t / (jnp.exp(t) - 1)
            excess, slope = excess - m * share, slope + m * share * (share + t - 1) / w
        return jnp.stack([w - excess / slope, slope])

    steps = 2 + math.ceil(math.log(1 + _total(stopped).max()))
    w, slope = lax.fori_loop(0, steps, newton, jnp.ones((2, *y[0].shape)))
    left, right = TAIL / (slope * w), TAIL / (a * w)
    reach = left + jnp.sqrt(2 * left)
    span = reach + jnp.log1p(right + jnp.sqrt(2 * right))
    t = np.linspace(0, 1, count).reshape(-1, *[1] * a.ndim)
    place = np.expm1(-WARP * t) / np.expm1(-WARP)
    weight = -WARP * np.exp(-WARP * t) / np.expm1(-WARP) / (count - 1)
    return (jnp.log(w) - reach)[None] + span[None] * place, span[None] * weight


def _terms(
    sizes: tuple[int, ...], a: Array, y: list[Array], scale: Array
) -> tuple[Array, Array, list[Array]]:
    """The terms of the sum, and the derivatives of their logs in a and in each y."""
    running = count_states(sizes)[0][:, : len(scale)].reshape(len(sizes), -1, *[1] * (a.ndim - 1))
    stopped = [n - alive for n, alive in zip(sizes, running, strict=True)]
    v, weight = _nodes(stopped, *lax.stop_gradient((a, y)), node_count(sizes))
    grown = expm1(v)
    w = jnp.maximum(1 + grown, 1e-16)  # a smaller w has no weight, but must not round to 0
    exponent, slopes = scale[None] + a[None] * (v - grown), []
    for m, rate in zip(stopped, y, strict=True):
        q = -expm1(-rate[None] * w)
        slopes.append(m[None] * w * (1 - q) / q)
        exponent = exponent + m[None] * jnp.log(q)
    return weight * jnp.exp(exponent), v - grown, slopes


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integral(sizes: tuple[int, ...], a: Array, y: list[Array], scale: Array) -> Array:
    """The integral over v of exp(scale - a (e^v - 1 - v)) prod (1 - exp(-y e^v))^stopped."""
    return _sum(_terms(sizes, a, y, scale)[0])


@_integral.defjvp
def _integral_jvp(sizes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Summing the derivatives at once saves reverse mode from storing every node."""
    terms, by_a, by_y = _terms(sizes, *primals)
    value = _sum(terms)
    change = _sum(terms * by_a) * tangents[0] + value * tangents[2]
    for slope, tangent in zip(by_y, tangents[1], strict=True):
        change = change + _sum(terms * slope) * tangent
    return value, change
