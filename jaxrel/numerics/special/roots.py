"""Real roots of many polynomials at once, with no eigensolver and no division.

Between two neighbouring roots of its derivative a polynomial is monotone, so bisection finds the
one point where it can cross a level. The derivative's own roots come the same way. Only roots
inside a window are sought: one that runs off to infinity as the leading coefficient vanishes
simply leaves the window.

Coefficients are a sequence of arrays, constant term first, that share one number of axes.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.numerics.special.elementary import polynomial

_UNROLLED = 8


def derivative(coefficients: Sequence[Array]) -> list[Array]:
    """The coefficients of the derivative."""
    return [power * c for power, c in enumerate(coefficients)][1:]


def monotone_pieces(coefficients: Sequence[Array], window: float, steps: int) -> Array:
    """Ascending ends, on a new first axis, of `degree` monotone pieces that cover +-window.

    Pieces are empty, or split needlessly, where there are fewer turning points than the most.
    """
    edge = jnp.full_like(coefficients[-1], window)[None]
    if len(coefficients) <= 2:
        return jnp.concatenate([-edge, edge])
    slope = derivative(coefficients)
    turns, _ = crossings(slope, monotone_pieces(slope, window, steps), edge[0] * 0, steps)
    return jnp.concatenate([-edge, turns, edge])


def crossings(
    coefficients: Sequence[Array], ends: Array, level: Array, steps: int
) -> tuple[Array, Array]:
    """Where each monotone piece crosses a level, and which of the ends are not above it.

    A piece that does not cross gives the end that comes nearest. The error is at most the
    piece's length over 2^steps. `level` has as many axes as the coefficients. No gradient.
    """
    ends, level, padded = lax.stop_gradient((ends, level[None], [c[None] for c in coefficients]))
    # At a turning value every use must see the same rounding, so this is computed only once.
    values = lax.optimization_barrier(polynomial(padded, ends))
    length = ends[1:] - ends[:-1]
    uphill = jnp.where(values[1:] >= values[:-1], length, -length)
    below = values <= level

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, fraction = state
        for _ in range(_UNROLLED):
            x = x + jnp.where(polynomial(padded, x) <= level, fraction, -fraction) * uphill
            fraction = fraction / 2
        return x, fraction

    middle = jnp.broadcast_to(ends[:-1] + length / 2, below[1:].shape)
    start = middle, jnp.asarray(0.25, middle.dtype)
    return lax.fori_loop(0, -(-steps // _UNROLLED), halve, start)[0], below
