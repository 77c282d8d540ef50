"""Randomised Sobol points, computed from their indices so that any part can be had alone."""

import functools
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, check_key, require_memory, static_int
from jaxrel.core.frozen import Frozen
from jaxrel.numerics.random import draws
from jaxrel.numerics.special.elementary import log_positive, polynomial

MAX_DIMENSIONS = 21201
MAX_POINTS = 2**26
_ROUNDS = 3
_CENTRE = 2.88  # of the radii that 32 binary digits can reach, which start at 1


class Sobol(Frozen):
    """One randomisation of the Sobol sequence.

    Each coordinate is scrambled by a random map in which a binary digit is flipped or not
    according to the digits before it (a nested scramble, by hashing). Every point is then
    uniform on the unit cube, and every aligned block of 2^m points is as even as before.
    """

    directions: Array  # (bits, dimensions), with the leading binary digit in the lowest bit
    words: Array  # (1 + 3 * _ROUNDS, dimensions) random integers

    @staticmethod
    def scrambled(key: Array, directions: Array, first: Any = 0, total: Any = None) -> "Sobol":
        """Randomise the coordinates given by some columns of `direction_numbers`.

        They may be only those from `first` on, of `total`, and get the same randomisation.
        """
        count, words = directions.shape[1], 1 + 3 * _ROUNDS
        rows = np.arange(2 * words).reshape(2, words, 1) * (count if total is None else total)
        places = jnp.asarray(rows + first + np.arange(count)[None, None], jnp.uint32)
        halves = draws.uniform_at(key, places) * 2**16
        high, low = halves.astype(jnp.uint32)
        return Sobol(directions=directions, words=(high << 16) | low)

    @staticmethod
    def runs(key: Array, directions: Array, count: int) -> "Sobol":
        """Independent randomisations, stacked on a first axis for a loop to go through."""
        joined = Sobol.scrambled(key, jnp.tile(directions, (1, count)))
        return jax.tree.map(lambda x: x.reshape(len(x), count, -1).swapaxes(0, 1), joined)

    def uniform(self, index: Array) -> Array:
        """The points of a vector of indices, as (dimensions, points), strictly inside (0, 1)."""
        index = index.astype(jnp.uint32)[None, :]
        words = self.words[:, :, None]
        x = words[0]
        for bit in range(self.directions.shape[0]):
            x = x ^ (((index >> bit) & 1) * self.directions[bit][:, None])
        # Sums and products carry only upwards, from leading digits to later ones.
        for add, odd, even in words[1:].reshape(_ROUNDS, 3, -1, 1):
            x = (x + add) * (odd | 1)
            x = x ^ (x * (even << 1))
        dtype = jnp.result_type(float)
        digits = min(32, jnp.finfo(dtype).nmant)
        return ((_reversed_bits(x) >> (32 - digits)).astype(dtype) + 0.5) * 2.0**-digits

    def normal(self, index: Array) -> Array:
        """The same points carried to independent standard normals."""
        return normal_quantile(self.uniform(index))


def normal_quantile(u: Array) -> Array:
    """The normal quantile of a Sobol coordinate, to 1e-8, in a form that vectorises."""
    radius = jnp.sqrt(1 - log_positive(4 * u * (1 - u)))
    return (2 * u - 1) * polynomial(_quantile_series(), (radius - _CENTRE) / (_CENTRE - 1))


@functools.cache
def _quantile_series() -> list[float]:
    """The quantile over 2u - 1, interpolated as a polynomial in the scaled radius."""
    from scipy.special import ndtri

    def ratio(scaled: Values) -> Values:
        log_product = 1 - (_CENTRE + scaled * (_CENTRE - 1)) ** 2
        distance = np.sqrt(-np.expm1(log_product))
        return -ndtri(np.exp(log_product) / (2 + 2 * distance)) / distance

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(ratio, 22)).tolist()


def sobol(key: Array, points: int, dimensions: int) -> Array:
    """Randomised Sobol points in the open unit cube, with shape (points, dimensions).

    The mean of a function over the points is an unbiased estimate of its integral. Different
    keys give independent estimates, whose spread is the error bar. A power of two is the best
    number of points. Both sizes are static under `jit`.

    >>> u = rel.sobol(jax.random.key(0), 1024, 3)
    >>> print(f"{u.prod(axis=1).mean():.3f}")
    0.125
    """
    points = static_int("sobol: points", points, 1)
    dimensions = static_int("sobol: dimensions", dimensions, 1)
    require_memory("sobol", 24 * points * dimensions, "Take fewer points.")
    return _points(check_key("sobol", key), direction_numbers(dimensions, points), points)


@functools.partial(jax.jit, static_argnames="points")
def _points(key: Array, directions: Array, points: int) -> Array:
    return Sobol.scrambled(key, directions).uniform(jnp.arange(points)).T


def power_of_two(label: str, value: int, low: int) -> int:
    """Check a number of points: Sobol points are even only in powers of two."""
    count = static_int(label, value, low)
    if count & (count - 1):
        raise ValueError(
            f"{label} must be a power of two, such as {2 ** count.bit_length()}; got {count}"
        )
    return count


def direction_numbers(dimensions: int, points: int) -> np.ndarray:
    """The table, of shape (bits, dimensions), that generates the first `points` points."""
    if dimensions > MAX_DIMENSIONS:
        raise ValueError(f"Sobol points have at most {MAX_DIMENSIONS} dimensions; got {dimensions}")
    if points > MAX_POINTS:
        raise ValueError(f"A Sobol sequence has at most {MAX_POINTS} points here; got {points}")
    return _direction_numbers(dimensions, max(1, (points - 1).bit_length()))


def with_index_coordinate(directions: np.ndarray, points: int) -> np.ndarray:
    """Add a last coordinate, index / points, that is valid for the first `points` points only.

    Over those it pairs as evenly as is possible with every one of the other coordinates.
    """
    bits = points.bit_length() - 1
    column = [1 << (bits - 1 - bit) if bit < bits else 0 for bit in range(len(directions))]
    return np.column_stack([directions, np.array(column, np.uint32)])


@functools.lru_cache(maxsize=64)
def _direction_numbers(dimensions: int, bits: int) -> np.ndarray:
    try:
        return _from_table(dimensions, bits)
    except (OSError, KeyError):
        return _from_engine(dimensions, bits)


def _from_table(dimensions: int, bits: int) -> np.ndarray:
    """From SciPy's file of Joe and Kuo's numbers: importing its engine takes most of a second."""
    file = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with file.open("rb") as stream, np.load(stream) as table:
        polynomials, first = table["poly"][:dimensions], table["vinit"][:dimensions]
    degree, columns = np.frexp(polynomials)[1] - 1, np.arange(dimensions)
    odd = np.ones((bits, dimensions), np.int64)
    for bit in range(bits):
        new = odd[np.maximum(bit - degree, 0), columns]
        for back in range(1, bit + 1):
            used = (back <= degree) * (polynomials >> np.maximum(degree - back, 0)) & 1
            new = new ^ (used * odd[bit - back] << back)
        odd[bit, 1:] = np.where(bit < degree, first[:, min(bit, first.shape[1] - 1)], new)[1:]
    return np.asarray(_reversed_bits((odd << (31 - np.arange(bits))[:, None]).astype(np.uint32)))


def _from_engine(dimensions: int, bits: int) -> np.ndarray:
    """The same through SciPy's public interface, in case that file moves."""
    from scipy.stats import qmc

    # SciPy lists points in Gray-code order, where point 2^(k+1) - 1 is the kth direction number.
    engine = qmc.Sobol(dimensions, scramble=False)
    engine.random(1)
    rows = []
    for bit in range(bits):
        engine.fast_forward(2**bit - 1)
        rows.append(engine.random(1)[0])
    return np.asarray(_reversed_bits((np.array(rows) * 2.0**32).astype(np.uint32)))


def _reversed_bits(x: Array | np.ndarray) -> Array | np.ndarray:
    for shift, mask in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)
