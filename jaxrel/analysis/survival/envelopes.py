"""Count distributions that are more extreme than those of a whole range of priors.

A type's range of settings is cut into cells, which are the leaves of a binary tree: node 1 is the
whole range, and node i has halves 2i and 2i + 1. Each node holds the worst case of its leaves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrel.analysis.survival.search import gather
from jaxrel.models.forecast import Forecast
from jaxrel.numerics.search.cells import enclose, highest_odds


class Envelopes(NamedTuple):
    """For one stack of types. Arrays end in (types, nodes or cell ends, cases)."""

    tree: Array
    settings: Array
    counts: Array
    favourable: Array
    ordered: bool  # whether the states are a single count, not one per cohort

    @property
    def leaves(self) -> int:
        return self.settings.shape[1] - 1

    def worst(self, node: Array) -> Array:
        """The envelope's count distribution at nodes (types, boxes, cases)."""
        if len(self.counts) == 1:  # no component of these types is left
            return jnp.ones((1, *node.shape))
        rows = gather(self.tree, node)
        return _facing(_from_odds(rows) if self.ordered else _from_ranges(rows), self.favourable)

    def landmarks(self, node: Array) -> Array:
        """The cell ends at the start, middle and end of nodes, on a new first axis."""
        width = self.leaves >> (31 - lax.clz(node))
        start = node * width - self.leaves
        return jnp.stack([start, start + width // 2, start + width])


def envelopes(forecast: Forecast, favourable: Array, leaves: int) -> Envelopes:
    """The tree of a forecast whose arrays are (types, 1, cases)."""
    cells = forecast.cells(leaves, favourable[None, None])
    count, ordered = cells.size, len(forecast.sizes) == 1
    first = None if cells.first is None else _facing(cells.first, favourable)
    faced = cells._replace(values=_facing(cells.values, favourable), first=first)
    if ordered:
        rows = lax.cummax(highest_odds(faced), axis=0)
    else:
        low, high = enclose(faced.values, faced)
        rows = jnp.concatenate([high, -low])
    levels = [rows]
    while levels[0].shape[2] > 1:
        levels.insert(0, jnp.maximum(levels[0][:, :, ::2], levels[0][:, :, 1::2]))
    tree = jnp.concatenate([levels[0], *levels], axis=2)
    ends = slice(count + 1)
    return Envelopes(tree, cells.settings[:, ends], cells.values[:, :, ends], favourable, ordered)


def _facing(counts: Array, favourable: Array) -> Array:
    """Order the states so that the extreme that is sought comes first; or order them back."""
    return jnp.where(favourable[None, None, None], counts[::-1], counts)


def _from_odds(odds: Array) -> Array:
    """The distribution with these cumulative odds, keeping the digits of both tails."""
    before = jnp.concatenate([jnp.zeros_like(odds[:1]), odds])
    beyond = 1 / (1 + before)
    return jnp.concatenate([(odds - before[:-1]) * beyond[1:] * beyond[:-1], beyond[-1:]])


def _from_ranges(rows: Array) -> Array:
    """A distribution reached from any within the ranges by moving mass towards the first state.

    Either all states but the last take their most, from the last; or all but the first keep
    their least, and the first takes the rest. Each suits the tail in which it moves little.
    """
    high, low = jnp.split(rows, 2)
    taken = jnp.sum(high[:-1], axis=0, keepdims=True)
    raised = jnp.concatenate([high[:-1], 1 - taken])
    lowered = jnp.concatenate([1 + jnp.sum(low[1:], axis=0, keepdims=True), -low[1:]])
    return jnp.where(taken < 0.5, raised, lowered)
