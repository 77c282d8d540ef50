"""The distribution of a Hermite series, sum of c[i] He_i(xi), in a standard normal xi.

He_i are the probabilists' polynomials: 1, xi, xi^2 - 1, xi^3 - 3 xi, ..., with E[He_i^2] = i!.
The coefficients lie along the first axis. Other arguments have one axis fewer, and broadcast.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrel.numerics.special.elementary import polynomial
from jaxrel.numerics.special.roots import crossings, derivative, monotone_pieces

WINDOW = 40.0
"""The normal density underflows before xi gets this far, so roots beyond it do not count."""

_FULL_PRECISION = 64
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def basis(xi: Array, order: int) -> list[Array]:
    """He_0(xi) to He_order(xi)."""
    values = [jnp.ones_like(xi), xi]
    for i in range(1, order):
        values.append(xi * values[i] - i * values[i - 1])
    return values[: order + 1]


def evaluate(coefficients: Array | Sequence[Array], xi: Array) -> Array:
    """The value of the series."""
    terms = zip(coefficients, basis(xi, len(coefficients) - 1), strict=True)
    first, *rest = (c * he for c, he in terms)
    return sum(rest, first)


def density(coefficients: Array, x: Array, steps: int = _FULL_PRECISION) -> Array:
    """The sum of phi(xi) / |slope at xi| over the real roots xi of series = x."""
    powers, _, xi, below = _solve(coefficients, x, WINDOW, steps)
    found = below[1:] != below[:-1]
    xi = _with_gradient(powers, x - coefficients[0], xi, found)
    slope = jnp.where(found, polynomial([c[None] for c in derivative(powers)], xi), 1.0)
    terms = jnp.where(found, jnp.exp(-0.5 * xi**2 - _LOG_ROOT_TWO_PI) / jnp.abs(slope), 0.0)
    return terms.sum(axis=0) + _nan_from(coefficients, x)


def cdf(coefficients: Array, x: Array) -> Array:
    """P(series <= x)."""
    powers, ends, xi, below = _solve(coefficients, x, WINDOW, _FULL_PRECISION)
    found, starts_below = below[1:] != below[:-1], below[:-1]
    xi = _with_gradient(powers, x - coefficients[0], xi, found)
    low = jnp.where(found & ~starts_below, xi, ends[:-1])
    high = jnp.where(found & starts_below, xi, ends[1:])
    mass = jnp.where(found | starts_below, _normal_mass(low, high), 0.0)
    return mass.sum(axis=0) + _nan_from(coefficients, x)


def bin_probabilities(coefficients: Array, edges: Array, window: float, steps: int) -> Array:
    """The probability between neighbouring edges, which ascend along their first axis."""
    xi = _solve(coefficients[:, None], edges, window, steps)[2]
    tail = _tail(xi)
    return _mass_from_tails(xi[:, :-1], xi[:, 1:], tail[:, :-1], tail[:, 1:]).sum(axis=0)


def project(sample: Array, order: int) -> Array:
    """The series nearest, in mean square, to the increasing map from xi to a sample's values.

    That map is a staircase, so integrating it by parts against each He_i leaves a plain sum.
    """
    steps = jnp.diff(jnp.sort(sample))
    xi = ndtri(jnp.arange(1.0, sample.size) / sample.size)
    weights = steps * jnp.exp(-0.5 * xi**2 - _LOG_ROOT_TWO_PI)
    rest = [weights @ he / math.factorial(i + 1) for i, he in enumerate(basis(xi, order - 1))]
    return jnp.stack([sample.mean(), *rest])


def _solve(
    coefficients: Array, x: Array, window: float, steps: int
) -> tuple[list[Array], Array, Array, Array]:
    """The series less its mean in powers of xi, its monotone pieces, and their crossings of x."""
    powers = [jnp.zeros_like(coefficients[0]) for _ in coefficients]
    for i in range(1, len(coefficients)):
        for power, factor in enumerate(np.polynomial.hermite_e.herme2poly([0] * i + [1])):
            if factor:
                powers[power] = powers[power] + float(factor) * coefficients[i]
    ends = monotone_pieces(powers, window, steps)
    return powers, ends, *crossings(powers, ends, x - coefficients[0], steps)


def _with_gradient(powers: list[Array], level: Array, xi: Array, found: Array) -> Array:
    """The same roots, with the first derivative that the implicit function theorem gives."""
    padded = [c[None] for c in powers]
    residual = polynomial(padded, xi) - jnp.where(found, level[None], 0.0)
    slope = lax.stop_gradient(polynomial(derivative(padded), xi))
    slope = jnp.where(found & (slope != 0), slope, jnp.inf)
    return xi - (residual - lax.stop_gradient(residual)) / slope


def _tail(xi: Array) -> Array:
    return 0.5 * lax.erfc(jnp.where(xi < 0, -xi, xi) * math.sqrt(0.5))


def _normal_mass(a: Array, b: Array) -> Array:
    return _mass_from_tails(a, b, _tail(a), _tail(b))


def _mass_from_tails(a: Array, b: Array, tail_a: Array, tail_b: Array) -> Array:
    """The normal probability between two points, in either order, with its digits in a tail."""
    return jnp.where((a < 0) == (b < 0), jnp.abs(tail_a - tail_b), 1 - tail_a - tail_b)


def _nan_from(coefficients: Array, x: Array) -> Array:
    """Zero, or NaN where a comparison would have hidden one."""
    return jnp.where(jnp.isnan(x) | ~jnp.isfinite(coefficients).all(axis=0), jnp.nan, 0.0)
