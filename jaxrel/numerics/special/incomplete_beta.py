"""The regularised incomplete beta function I_x(a, b). Arguments are not checked here.

Every function takes y = 1 - x beside x, so that the upper tail is the lower tail of (b, a, y, x)
and neither loses digits. One tail is computed directly, by a method of fixed cost:

- a power series, where a < 1 and x is small: it also gives the other tail without subtraction;
- Gauss-Legendre quadrature of the density, near the mean when a and b are both large;
- a continued fraction everywhere else.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.elementwise import active_jvp, decided_once, elementwise, is_active
from jaxrel.numerics.special.elementary import (
    expm1,
    lgamma_step,
    log,
    log1p,
    log1pmx,
    polynomial,
    stirling_error_from_one,
)
from jaxrel.numerics.stragglers import pick, revisit

_LARGE = 150.0  # quadrature needs both parameters above this...
_CENTRAL = 3.0  # ...and x within this many standard deviations of the mean
_SERIES_REACH = 2.5  # the largest b x for the series


class _Effort(NamedTuple):
    depth: int  # of the continued fraction
    terms: int  # of the series
    nodes: int  # of the quadrature
    drop: float  # the fall in log density at which the quadrature stops
    powers: int  # in the series for that log density


_EFFORT = {64: _Effort(44, 48, 24, 46.0, 10), 32: _Effort(24, 24, 12, 22.0, 5)}


class Tail(NamedTuple):
    """One tail of the distribution, as factor * exp(exponent)."""

    upper: Array  # which tail it is
    factor: Array
    exponent: Array
    rest: Array  # the other tail
    scale: Array  # x^a y^b / B(a, b) is scale * exp(log_height)
    log_height: Array


def _count_down(step: Any, count: int, like: Array) -> Array:
    """Apply `step(m, carry)` for m = count, ..., 1, starting from zero."""
    unroll = 2 if like.size > 2048 else 1  # it pays for its compilation only on long arrays

    def turn(i: Array, carry: Array) -> Array:
        top = (count - i * unroll).astype(like.dtype)
        for k in range(unroll):
            carry = step(top - k, carry)
        return carry

    return lax.fori_loop(jnp.int32(0), jnp.int32(count // unroll), turn, jnp.zeros_like(like))


def log_kernel(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """(e, k) with x^a y^b / B(a, b) = k exp(e) a b / (a + b), in saddle-point form.

    Working with a + 1 and b + 1 keeps it smooth at a = 0 and b = 0.
    """
    u, v = a + 1, b + 1
    w, gap = u + v, v * x - u * y
    du, dv = gap / u, -gap / v
    deviance = a * log1pmx(du, w / u * x) + b * log1pmx(dv, w / v * y) - du - dv
    errors = stirling_error_from_one(w) - stirling_error_from_one(u) - stirling_error_from_one(v)
    return deviance + errors, jnp.sqrt((1 / u + 1 / v) / (2 * math.pi)) * (w / (w - 1))


def _fraction(a: Array, b: Array, x: Array, y: Array) -> Array:
    """I a B(a, b) / (x^a y^b), by the even part of the continued fraction, summed backwards.

    This is the form of DiDonato and Morris, whose terms do not cancel for a large a or b. Each
    level is scaled by 1 / (a + 1), which leaves one division and nothing to overflow.
    """
    unit, lead = 1 / (a + 1), a * y - b * x + 1

    def step(m: Array, deeper: Array) -> Array:
        w = m * (b - m) * (x * unit)
        above, below = 1 + 2 * m * unit, 1 + 2 * (m - 1) * unit
        outer = below * (1 + (m - 1) * unit)
        inner = lead + m * (1 + y) + (a + b + m) * x * deeper
        return w * above / ((m * below + w) * above + outer * inner)

    depth = _EFFORT[jnp.finfo(x.dtype).bits].depth
    return (a + 1) / (lead + (a + b) * x * _count_down(step, depth, x))


def _quadrature(a: Array, b: Array, x: Array, y: Array) -> Array:
    """The same ratio as `_fraction`, by integrating the density downwards from x."""
    effort = _EFFORT[jnp.finfo(x.dtype).bits]
    nodes, weights = np.polynomial.legendre.leggauss(effort.nodes)
    rule = jnp.asarray([(1 + nodes) / 2, weights / 2], x.dtype)
    # In terms of t = x - x y d, the log density falls by about slope d + curvature d^2 / 2.
    slope, curvature = (a - 1) * y - (b - 1) * x, a * y * y + b * x * x
    length = lax.stop_gradient(
        2 * effort.drop / (slope + jnp.sqrt(slope * slope + 2 * effort.drop * curvature))
    )

    def bent(z: Array) -> Array:
        """log(1 + z) - z. The series is too short only where the density is negligible."""
        s = z / (2 + z)
        return s * (s * s * polynomial([2 / (2 * k + 3) for k in range(effort.powers)], s * s) - z)

    def add(i: Array, total: Array) -> Array:
        d = length * rule[0, i]
        bend = (a - 1) * bent(-y * d) + (b - 1) * bent(x * d)
        return total + rule[1, i] * jnp.exp(bend - slope * d)

    return a * length * lax.fori_loop(0, effort.nodes, add, jnp.zeros_like(x))


def _series(a: Array, b: Array, x: Array) -> Array:
    """log(I (a + b) / b) for a < 1. Every term is a multiple of a, so 1 - I keeps its digits."""
    terms = _EFFORT[jnp.finfo(x.dtype).bits].terms
    total = _count_down(lambda n, rest: (n - b) * (x * (1 / n)) * (1 / (a + n) + rest), terms, x)
    steps = lgamma_step(jnp.stack([b + 1, jnp.ones_like(b)]), a[None])
    return a * log(x) + (steps[0] - steps[1]) + log1p(a * total)


def direct_tail(a: Array, b: Array, x: Array, y: Array) -> Tail:
    """The tail that can be computed directly, for flat arrays with 0 < x < 1 and a + b > 0."""
    from_zero = (a < 1) & (x <= y) & (b * x <= _SERIES_REACH)
    from_one = (b < 1) & (x > y) & (a * y <= _SERIES_REACH)
    series = decided_once(from_zero | from_one, x.dtype)
    upper = decided_once(jnp.where(series, x > y, (b + 1) * x > (a + 1) * y), x.dtype)
    a, b, x, y = (jnp.where(upper, *pair) for pair in ((b, a), (a, b), (y, x), (x, y)))
    s = a + b

    def patch(method: Any, wanted: Array, values: Array, *arrays: Array) -> Array:
        return revisit(lambda i, _: (method(*(pick(z, i) for z in arrays)), True), wanted, values)

    central = jnp.abs(a * y - b * x) < _CENTRAL * jnp.sqrt(a * y)
    large = jnp.minimum(a, b) > _LARGE
    wanted = decided_once(large & central, x.dtype)
    ratio = patch(_quadrature, wanted, _fraction(a, b, x, y), a, b, x, y)
    log_height, scale = log_kernel(a, b, x, y)
    exponent = patch(_series, series, log_height, a, b, x)
    factor = b / s * jnp.where(series, 1, scale * ratio)
    rest = jnp.where(series, a / s - factor * expm1(exponent), 1 - factor * jnp.exp(exponent))
    return Tail(upper, factor, exponent, rest, scale * a * (b / s), log_height)


def is_valid(a: Array, b: Array, x: Array, y: Array) -> Array:
    """Whether the arguments are in the domain, which includes the limits a or b = 0 or inf."""
    return (a >= 0) & (b >= 0) & (x >= 0) & (y >= 0)


def is_sharp(a: Array, b: Array) -> Array:
    """Whether the distribution is narrower than one rounding. Only then can a + b overflow."""
    return jnp.minimum(a, b) > float(jnp.finfo(a.dtype).eps) ** -3.5


def _lower_tail(a: Array, b: Array, x: Array, y: Array) -> list[Array]:
    vast = is_sharp(a, b) & (jnp.maximum(a, b) > jnp.finfo(a.dtype).max / 2**20)
    a, b = jnp.where(vast, a * 2.0**-20, a), jnp.where(vast, b * 2.0**-20, b)
    finite = (a < jnp.inf) & (b < jnp.inf)
    inside = (x > 0) & (y > 0)
    found = direct_tail(a, b, x, y)
    direct = found.factor * jnp.exp(found.exponent)
    # Both tails come from the smaller one, whose derivatives do not cancel.
    direct_is_smaller = direct < 0.5
    smaller = jnp.where(direct_is_smaller, direct, found.rest)
    value = jnp.where(direct_is_smaller == found.upper, 1 - smaller, smaller)
    limit = jnp.where(a == b, jnp.nan, (a < b).astype(x.dtype))
    value = jnp.where(inside, jnp.where(finite, value, limit), (x > 0).astype(x.dtype))
    return [value * jnp.where(is_valid(a, b, x, y), 1, jnp.nan)]


def _tiled(*arrays: Array) -> Array:
    return elementwise(_lower_tail, 1, *arrays)[0]


@jax.jit
def density(a: Array, b: Array, x: Array, y: Array) -> Array:
    """The density of Beta(a, b), with its limits at the ends."""
    inside = (x > 0) & (y > 0)
    near, far = jnp.where(x > 0, b, a), jnp.where(x > 0, a, b)
    end = jnp.where((near > 1) | (near == 0) | (far == 0), 0, jnp.where(near == 1, far, jnp.inf))
    valid = is_valid(a, b, x, y)
    x, y, s = jnp.where(inside, x, 0.5), jnp.where(inside, y, 0.5), a + b
    exponent, scale = log_kernel(a, b, x, y)
    value = jnp.exp(exponent - log(x * y)) * (scale * b * (a / s))
    value = jnp.where(jnp.isinf(s), 0, value)
    return jnp.where(inside, value, end) * jnp.where(valid, 1, jnp.nan)


@jax.custom_jvp
def lower_tail(a: Array, b: Array, x: Array, y: Array) -> Array:
    """I_x(a, b) for arrays of one shape and dtype."""
    return _tiled(a, b, x, y)


def along_parameters(arrays: tuple[Array, ...], da: Any, db: Any) -> tuple[Array, Array]:
    """`lower_tail` and its change along the tangents of a and b, which may be symbolic zeros."""
    return active_jvp(lambda a, b: _tiled(a, b, *arrays[2:]), arrays[:2], (da, db))


def _lower_tail_jvp(arrays: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value, change = along_parameters(arrays, *tangents[:2])
    if is_active(tangents[2]):  # y moves with x, so its tangent says nothing more
        change = change + density(*arrays) * tangents[2]
    return value, change


lower_tail.defjvp(_lower_tail_jvp, symbolic_zeros=True)


@jax.jit
def tail(a: Any, b: Any, x: Any, upper: Any) -> Array:
    """P(X > x) where `upper`, and P(X <= x) elsewhere. The arguments broadcast."""
    a, b, x, upper = jnp.broadcast_arrays(a, b, x, upper)
    pairs = (b, a), (a, b), (1 - x, x), (x, 1 - x)
    return lower_tail(*(jnp.where(upper, *pair) for pair in pairs))
