"""Minimise along one coordinate, for functions whose derivative is costly to compile.

The box optimiser traces its function several times and its gradient once, which for the
incomplete beta function takes seconds. This search traces the function once and no derivative.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_POINTS = 9  # in each bracket, so a round narrows it four times
_ROUNDS = 12  # the last spacing is 1e-8, where a smooth minimum is flat to rounding

WIDTH = 2 * _POINTS
"""Points evaluated at once for each problem."""


def zoom(
    fn: Callable[[Array], Array], shape: tuple[int, ...], *, sign_only: bool = False
) -> tuple[Array, Array]:
    """The position in [0, 1] and the value of the minimum, for a batch of smooth functions.

    A lattice finds the two lowest basins, the ends included, and each is then narrowed.

    Args:
        fn: from positions (WIDTH, *shape) to values. It must carry no gradient.
        shape: of the batch.
        sign_only: stop once the sign of every minimum is plain.
    """

    rank = np.arange(WIDTH).reshape(-1, *[1] * len(shape))
    fraction = np.linspace(0, 1, _POINTS).reshape(1, -1, *[1] * len(shape))

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        points, _, _, _, count = state
        values = fn(points)
        best, position = _lowest(values, points)
        before = jnp.concatenate([values[:1], values[:-1]])
        after = jnp.concatenate([values[1:], values[-1:]])
        rival = (values <= before) & (values <= after) & (points != position[None])
        # The lattice offers its two lowest basins; after that each bracket keeps to itself.
        first = (count == 0) | (rank < _POINTS)
        second = jnp.where(count == 0, rival, rank >= _POINTS)
        offered = jnp.stack([jnp.where(mask, values, jnp.inf) for mask in (first, second)], axis=1)
        least, centre = _lowest(offered, jnp.broadcast_to(points[:, None], offered.shape))
        centre = jnp.where(least < jnp.inf, centre, position[None])[:, None]
        spacing = 0.25**count / (WIDTH - 1)
        low, high = jnp.maximum(centre - spacing, 0), jnp.minimum(centre + spacing, 1)
        narrower = ((1 - fraction) * low + fraction * high).reshape(points.shape)

        brackets = values.reshape(2, _POINTS, *shape)
        rises = jnp.diff(brackets, axis=1)
        # A bracket in which the function is nearly straight has its minimum at one end.
        settled = jnp.all(jnp.abs(jnp.diff(rises, axis=1)) <= jnp.abs(rises[:, 1:]) / 4, axis=1)
        if sign_only:  # within a bracket the function dips by less than it varies
            settled |= (best[None] < 0) | (2 * least >= brackets.max(axis=1))
        done = (count > 0) & jnp.all(settled | jnp.isnan(best[None]))
        return narrower, position, best, done, count + 1

    lattice = jnp.broadcast_to(rank / (WIDTH - 1), (WIDTH, *shape))
    start = lattice, jnp.zeros(shape), jnp.full(shape, jnp.inf), False, 0
    _, position, best, _, _ = lax.while_loop(lambda s: ~s[3] & (s[4] < _ROUNDS), step, start)
    return jnp.where(jnp.isnan(best), jnp.nan, position), best


def _lowest(values: Array, points: Array) -> tuple[Array, Array]:
    """The least value along the first axis, or NaN, and the least point that has it."""

    def better(one: Any, other: Any) -> tuple[Array, Array]:
        wins = (one[0] < other[0]) | ((one[0] == other[0]) & (one[1] < other[1]))
        return jnp.minimum(one[0], other[0]), jnp.where(wins, one[1], other[1])

    return lax.reduce((values, points), (jnp.array(jnp.inf, values.dtype),) * 2, better, (0,))
