"""Elementary functions built only from operations that XLA vectorises on a CPU.

XLA calls the C library once per element for `log`, `log1p` and `gammaln`. These versions follow
their input's dtype, float32 or float64, and can be differentiated any number of times.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)

# (log(1 + f) - f) / f^2, interpolated at Chebyshev points of sqrt(1/2) <= 1 + f <= sqrt(2). The
# usual series in f / (2 + f) is shorter, but XLA ends a fused loop at a shared division.
_LOG_DOUBLE = (
    -0.5, 0.3333333333333337, -0.24999999999999434, 0.19999999999975535,
    -0.16666666666809152, 0.14285714290226392, -0.12499999988229632, 0.1111111072996344,
    -0.10000000293648051, 0.09090926519529235, -0.08333341859605121, 0.07691846251495121,
    -0.07142178144931366, 0.06673746435165462, -0.06266871141028912, 0.05825070238646302,
    -0.053492389973253424, 0.054081381753003616, -0.06207496038793952, 0.05647814073538777,
    -0.02432617491821441,
)  # fmt: skip
_LOG_SINGLE = (
    -0.4999999764977098, 0.33333330028354796, -0.25000781239812697, 0.20001234461093456,
    -0.16626645629127462, 0.14204855952571013, -0.1312755565128765, 0.1272267278801096,
    -0.07673641501674025,
)  # fmt: skip

# 12 x stirling_error(x) as a ratio of polynomials in 1 / x: a least-squares fit at Chebyshev
# points of x >= 1, with relative error 1e-16.
_BINET_NUMERATOR = (
    1.0, 5.314547838234054, 15.584312162687473, 26.10869884782263, 26.916546329955192,
    15.679545832791284, 4.441659713226878, 0.26091437089726344, -4.957550313401764e-05,
)  # fmt: skip
_BINET_DENOMINATOR = (
    1.0, 5.314547838234115, 15.617645496008567, 26.285850443281102, 27.42761067361973,
    16.505126741040588, 5.214307930286815, 0.5987910850623082, 0.0133907120260465,
)  # fmt: skip


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Horner's rule; the constant term comes first."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _with_slope(
    slope: Callable[[Array, Array], Array],
) -> Callable[[Callable[[Array], Array]], Callable[[ArrayLike], Array]]:
    """Give a function of one array its derivative, `slope(x, value)`, and trace it only once."""

    def decorate(fn: Callable[[Array], Array]) -> Callable[[ArrayLike], Array]:
        inner = jax.custom_jvp(jax.jit(fn))
        inner.defjvps(lambda tangent, value, x: tangent * slope(x, value))

        def outer(x: ArrayLike) -> Array:
            return inner(jnp.asarray(x, dtype=jnp.result_type(x, float)))

        outer.__name__, outer.__doc__ = fn.__name__, fn.__doc__
        return outer

    return decorate


def _split(x: Array) -> tuple[Array, Array]:
    """(f, e) with x = (1 + f) 2^e and 1 + f between sqrt(1/2) and sqrt(2), for a normal x > 0."""
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.asarray(math.sqrt(0.5), x.dtype).view(integer)) >> info.nmant
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    return mantissa - 1, exponent.astype(np.int32).astype(x.dtype)


def _log1pmx_near_zero(f: Array) -> Array:
    """log(1 + f) - f for the f of `_split`. Even and odd terms form two independent chains."""
    terms = _LOG_DOUBLE if f.dtype == np.float64 else _LOG_SINGLE
    square = f * f
    return square * (polynomial(terms[::2], square) + f * polynomial(terms[1::2], square))


def _log_edges(x: Array, value: Array) -> Array:
    edge = jnp.where(x > 0, x, jnp.where(x == 0, -jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, edge)


def log_positive(x: Array) -> Array:
    """The logarithm of a positive normal number: no edge cases and no derivative."""
    f, exponent = _split(x)
    return exponent * math.log(2) + (f + _log1pmx_near_zero(f))


@_with_slope(lambda x, _: 1 / x)
def log(x: Array) -> Array:
    """The natural logarithm."""
    subnormal = x < jnp.finfo(x.dtype).tiny
    f, exponent = _split(jnp.where(subnormal, x * 2.0**60, x))
    exponent = jnp.where(subnormal, exponent - 60, exponent)
    return _log_edges(x, exponent * math.log(2) + (f + _log1pmx_near_zero(f)))


@_with_slope(lambda x, _: 1 / (1 + x))
def log1p(x: Array) -> Array:
    """log(1 + x), accurate for small x."""
    f, exponent = _split(1 + x)
    f = jnp.where(exponent == 0, x, f)
    return _log_edges(1 + x, exponent * math.log(2) + (f + _log1pmx_near_zero(f)))


@jax.custom_jvp
@jax.jit
def log1pmx(x: Array, one_plus_x: Array) -> Array:
    """log(1 + x) - x, accurate for small x and, as the caller supplies 1 + x > 0, near -1."""
    f, exponent = _split(one_plus_x)
    near = exponent == 0
    return _log1pmx_near_zero(jnp.where(near, x, f)) + jnp.where(
        near, 0, exponent * math.log(2) + (f - x)
    )


log1pmx.defjvps(None, lambda tangent, _, x, one_plus_x: -tangent * x / one_plus_x)


@_with_slope(lambda x, _: jnp.exp(x))
def expm1(x: Array) -> Array:
    """exp(x) - 1, accurate for small x."""
    terms = 14 if x.dtype == np.float64 else 8
    series = x * polynomial([1 / math.factorial(k + 1) for k in range(terms)], x)
    return jnp.where(jnp.abs(x) < 0.5, series, jnp.exp(x) - 1)


def stirling_error_from_one(x: Array) -> Array:
    """`stirling_error` for x >= 1, where it needs no logarithm."""
    t = 1 / x
    return t * polynomial(_BINET_NUMERATOR, t) / (12 * polynomial(_BINET_DENOMINATOR, t))


def _stirling_error(x: Array) -> Array:
    small = x < 1
    low = jnp.where(small, x, 1)
    step = jnp.where(small, (low + 0.5) * log((low + 1) / low) - 1, 0)
    return jnp.where(x < 0, jnp.nan, stirling_error_from_one(jnp.where(small, x + 1, x)) + step)


@jax.jit
def _stirling_error_slope(x: Array) -> Array:
    return jax.jvp(_stirling_error, (x,), (jnp.ones_like(x),))[1]


@_with_slope(lambda x, _: _stirling_error_slope(x))
def stirling_error(x: Array) -> Array:
    """log Gamma(x) - ((x - 1/2) log x - x + log(2 pi) / 2) for x >= 0; about 1 / (12 x)."""
    return _stirling_error(x)


def digamma(x: Array) -> Array:
    """The derivative of `lgamma`, for x >= 0."""
    return jnp.where(x == 0, -jnp.inf, log(x) - 0.5 / x + _stirling_error_slope(x))


@_with_slope(lambda x, _: digamma(x))
def lgamma(x: Array) -> Array:
    """log Gamma(x) for x >= 0. Near its zeros at 1 and 2 the error is absolute, a few eps."""
    value = (x - 0.5) * (log(x) - 1) + (HALF_LOG_TWO_PI - 0.5) + _stirling_error(x)
    return jnp.where((x == 1) | (x == 2), 0, value)


def lgamma_step(x: Array, step: Array) -> Array:
    """lgamma(x + step) - lgamma(x) for x >= 1, with an error that shrinks with the step."""
    s, t = 1 / x, 1 / (x + step)

    def with_difference(coefficients: Sequence[float]) -> tuple[Any, Any]:
        """p(s) and (p(t) - p(s)) / (t - s), by Horner's rule."""
        value: Any = coefficients[-1]
        difference: Any = 0.0
        for coefficient in coefficients[-2::-1]:
            value, difference = value * s + coefficient, difference * t + value
        return value, difference

    (p, dp), (q, dq) = map(with_difference, ((0.0, *_BINET_NUMERATOR), _BINET_DENOMINATOR))
    apart = -step * s * t
    error = apart * (dp * q - p * dq) / (12 * q * (q + apart * dq))
    ratio = step * s  # it may underflow, so it is divided out where it is small
    grown = jnp.where(
        ratio < 1e-8, step * (1 + ratio - s / 2) * (1 - ratio / 2), (x + step - 0.5) * log1p(ratio)
    )
    return grown + step * (log(x) - 1) + error
