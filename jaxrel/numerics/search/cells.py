"""Proved bounds on a probability between three points of a line in an exponential family.

Along such a line, log P(n) = f(n) - A(n), where both f and the log normaliser A are convex. On a
cell with midpoint m, let D bound A's second difference over the three points. Then

    |log P(n) - log P(m)| <= max(log P at the two ends) + D - log P(m)

throughout the cell. The bounds exceed P's true range by a factor that is quadratic in the
cell's width. docs/guarantees.md has the proof.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

ROUNDING = 4e-9
"""Allowance for three evaluations, each with a relative error of up to 1e-9."""

UNDERFLOW = 1e-280
"""Smaller probabilities are not trusted to have their digits."""


class Cells(NamedTuple):
    """A range of a setting, cut into cells. The points lie on the axis before the last.

    Attributes:
        settings: the cells' ends, followed by their midpoints.
        values: probabilities at the settings, on an extra first axis.
        bend: per cell, the D above. None if the ends are all that there is.
        first: values that are more extreme than any in the first cell, where D may be infinite.
    """

    settings: Array
    values: Array
    bend: Array | None = None
    first: Array | None = None

    @property
    def size(self) -> int:
        return self.values.shape[-2] - 1 if self.bend is None else self.bend.shape[-2]


def with_midpoints(ends: Array) -> tuple[Array, Array, Array]:
    """The settings of `Cells`, each cell's left end, and half of its width."""
    left, right = ends[..., :-1, :], ends[..., 1:, :]
    return jnp.concatenate([ends, (left + right) / 2], axis=-2), left, (right - left) / 2


def in_ratio(low: Array, high: Array, count: int) -> Array:
    """count + 1 ends in geometric progression, the first and last exactly `low` and `high`."""
    step = np.linspace(0, 1, count + 1).reshape(*[1] * (low.ndim - 2), -1, 1)
    inner = low * jnp.exp(step * jnp.log(jnp.where(high > low, high / low, 1.0)))
    return jnp.where(step == 1, high, jnp.minimum(inner, high))


def enclose(values: Array, cells: Cells) -> tuple[Array, Array]:
    """Lower and upper bounds over each cell, of probabilities given at the cells' settings."""
    count = cells.size
    if cells.bend is None:
        low = high = values[..., :count, :]
    else:
        middle, growth = values[..., count + 1 :, :], jnp.exp(cells.bend)[None]
        ends = jnp.maximum(values[..., :count, :], values[..., 1 : count + 1, :])
        high = jnp.maximum(jnp.maximum(ends, UNDERFLOW) * growth, middle)
        low = middle * (middle / high)
    return low * (1 - ROUNDING), jnp.maximum(high, UNDERFLOW) * (1 + ROUNDING)


def highest_odds(cells: Cells) -> Array:
    """Per cell, an upper bound on the odds of being at or below each state but the last."""
    states = len(cells.values)
    below = np.tri(states - 1, states)

    def tails(values: Array) -> tuple[Array, Array]:
        return jnp.tensordot(below, values, 1), jnp.tensordot(1 - below, values, 1)

    lower_tail, upper_tail = tails(cells.values)
    odds = enclose(lower_tail, cells)[1] / enclose(upper_tail, cells)[0]
    if cells.first is not None:
        lower_tail, upper_tail = tails(cells.first)
        first = jnp.maximum(lower_tail, UNDERFLOW) / upper_tail * (1 + ROUNDING)
        odds = odds.at[..., :1, :].min(first)
    return jnp.minimum(odds, 1 / UNDERFLOW)
