"""Cells that cover the strengths of a beta prior, for proved bounds."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxrel.numerics.search.cells import Cells, in_ratio, with_midpoints

BetaParameters = tuple[Array, Array, Array, Array]


def beta_posterior(mean: Array, strength: Array, events: Array, others: Array) -> BetaParameters:
    """Beta(a, b) after the data, and each one's share of a + b: the prior's, if that is 0."""
    a, b = strength * mean + events, strength * (1 - mean) + others
    blank = a + b == 0
    total = jnp.where(blank, 1.0, a + b)
    return a, b, jnp.where(blank, mean, a / total), jnp.where(blank, 1 - mean, b / total)


def beta_cells(
    probabilities: Callable[[Array, Array, Array, Array], Array],
    mean: Array,
    strength: tuple[Array, Array],
    data: tuple[Array, Array],
    high: Array,
    count: int,
) -> Cells:
    """Cover a range of strengths. All arrays have an axis of length 1 before their last.

    Args:
        probabilities: from `BetaParameters` to probabilities on a new first axis.
        data: the counts that add to a and to b.
        high: whether `Cells.first` is to lie above the first cell's members, or below them.
    """
    weak, strong = strength
    # The normaliser has a pole at strength 0, so the progression starts just above that.
    start = jnp.maximum(weak, jnp.minimum(strong, 1.0) / count**2)
    ends = in_ratio(start, strong, count - 1)
    settings, left, half = with_midpoints(jnp.concatenate([weak, ends], axis=-2))
    a, b, share, rest = beta_posterior(mean, settings, *data)

    # 1/x < trigamma(x) < 1/x + 1/x^2 bounds the normaliser's curvature by terms that all fall
    # as the strength grows.
    a0, b0 = beta_posterior(mean, left, *data)[:2]
    discord = (mean * data[1] - (1 - mean) * data[0]) ** 2
    curvature = discord / (a0 * b0 * (a0 + b0)) + (mean / a0) ** 2 + ((1 - mean) / b0) ** 2
    constant = (half == 0) | (mean + data[0] == 0) | (1 - mean + data[1] == 0)
    bend = jnp.where(constant, 0.0, jnp.where(a0 * b0 == 0, jnp.inf, half**2 * curvature))

    # Beta(a, b) = share Beta(a + 1, b) + rest Beta(a, b + 1), and each part is monotone in a, in
    # b and in the share. Unlike Beta(a, b) itself, the parts are continuous at a = b = 0.
    def extreme(x: Array, largest: Array) -> Array:
        pair = x[..., :1, :], x[..., 1:2, :]
        return jnp.where(largest, jnp.maximum(*pair), jnp.minimum(*pair))

    far_a, far_b = extreme(a, high), extreme(b, ~high)
    parts_a = jnp.concatenate([far_a + 1, far_a], axis=-2)
    parts_b = jnp.concatenate([far_b, far_b + 1], axis=-2)
    parts = (parts_a, parts_b, parts_a / (parts_a + parts_b), parts_b / (parts_a + parts_b))
    values = probabilities(
        *(jnp.concatenate(pair, axis=-2) for pair in zip((a, b, share, rest), parts, strict=True))
    )
    first = extreme(share, high)[None] * values[..., -2:-1, :]
    first = first + extreme(rest, ~high)[None] * values[..., -1:, :]
    return Cells(settings, values[..., :-2, :], bend, first)
