"""Branch and bound over the settings of all types, for many cases in step.

A box is one tree node per type. Its bound is the system's reliability with every type at its
envelope. Boxes wait in a queue; one whose bound is within the tolerance of the best value known
is closed, and any other is halved along the type whose envelope is furthest from its members.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxrel.analysis.survival.cases import Outlook, each_case
from jaxrel.analysis.survival.envelopes import envelopes
from jaxrel.analysis.survival.search import TINY, gather, priced
from jaxrel.core.checks import Values
from jaxrel.core.enclosure import NEGLIGIBLE, outwards
from jaxrel.numerics.search.screen import first_minimum, pick
from jaxrel.numerics.tiling import tile_size

BOXES_PER_STEP = 32


class Effort(NamedTuple):
    tolerance: float
    relative: bool
    leaves: tuple[int, ...]  # per stack
    max_boxes: int


class Proof(NamedTuple):
    """Scores are log odds of working, negated for favourable cases, so that all are minimised."""

    best: Values  # the score of a member
    settings: Values
    bounds: Values  # on P(fails) and on P(works), rounded outwards
    converged: Values


class _State(NamedTuple):
    boxes: Array  # (types, queue, cases)
    head: Array
    tail: Array
    best: Array
    settings: Array
    bound: Array  # the lowest of the closed boxes' bounds


def score(fails: Array, works: Array, favourable: Array) -> Array:
    sign = jnp.where(favourable, -1.0, 1.0).reshape(*[1] * (fails.ndim - 1), -1)
    return sign * (jnp.log(works + TINY) - jnp.log(fails + TINY))


def prove(
    outlook: Outlook,
    favourable: Values,
    chances: Values,
    settings: Values,
    effort: Effort,
    mesh: Mesh | None,
) -> Proof:
    """Bound every case, starting from the best settings known and their two chances."""
    cost = max(effort.leaves) * outlook.cost + effort.max_boxes * len(settings)
    items, tiles = (favourable, chances, settings), 8 if tile_size(cost) == 1 else 1
    return each_case(_prove, outlook, *items, cost=cost, mesh=mesh, static=(effort,), tiles=tiles)


def _close_enough(best: Array, effort: Effort) -> Array:
    """The lowest bound that is within the tolerance of the best score."""
    chance, rest = jax.nn.sigmoid(best), jax.nn.sigmoid(-best)
    allowed = 0.999 * effort.tolerance * (jnp.minimum(chance, rest) if effort.relative else 1.0)
    allowed = jnp.maximum(allowed, NEGLIGIBLE)
    return jnp.log(jnp.maximum(chance - allowed, 0.0)) - jnp.log(rest + allowed)


def _prove(
    outlook: Outlook, favourable: Array, chances: Array, settings: Array, effort: Effort
) -> Proof:
    trees = [
        envelopes(forecast, favourable, leaves)
        for forecast, leaves in zip(outlook.widened(), effort.leaves, strict=True)
    ]
    types, cases = settings.shape
    leaves = np.repeat([tree.leaves for tree in trees], outlook.heights)
    kind, slot, case = np.indices((types, BOXES_PER_STEP, cases), np.int32, sparse=True)

    def examine(box: Array) -> tuple[Array, Array, Array, Array]:
        """Each box's bound, the type to halve (or -1), and a member's score and settings."""
        nodes = list(zip(trees, outlook.split(box), strict=True))
        worst = [tree.worst(node) for tree, node in nodes]
        marks = [tree.landmarks(node) for tree, node in nodes]
        tables = [
            jnp.stack([envelope, *(gather(tree.counts, mark) for mark in three)], axis=1)
            for tree, envelope, three in zip(trees, worst, marks, strict=True)
        ]
        chance = priced(outlook, worst, tables)
        scores = score(chance[:, :, 0], chance[:, :, 1], favourable)
        nearest, which = first_minimum(scores[1:])
        divisible = box < leaves[:, None, None]
        slack, widest = first_minimum(jnp.where(divisible, -nearest, jnp.inf))
        ends = outlook.split(pick(jnp.concatenate(marks, axis=1), which, kind, slot, case))
        chosen = list(zip(trees, ends, strict=True))
        member = outlook.signature.chances([gather(tree.counts, end) for tree, end in chosen])
        setting = jnp.concatenate([gather(tree.settings[None], end)[0] for tree, end in chosen])
        halve = jnp.where(slack < jnp.inf, widest, -1)
        return scores[0, 0], halve, score(member[0], member[1], favourable), setting

    def step(old: _State) -> _State:
        place = old.head[None] + slot[0]
        waiting = place < old.tail[None]
        place = jnp.where(waiting, place, 0)
        box = pick(old.boxes, kind, place[None], case)
        bound, halve, attained, setting = examine(box)

        lowest, where = first_minimum(attained)
        better = lowest < old.best - 1e-10
        best = jnp.where(better, lowest, old.best)
        setting = pick(setting, kind[:, 0], where[None], case[0])

        split = waiting & (bound < _close_enough(best, effort)[None]) & (halve >= 0)
        end = old.tail[None] + 2 * jnp.cumsum(split, axis=0, dtype=np.int32)
        split &= end <= effort.max_boxes
        closed = jnp.where(waiting & ~split, bound, jnp.inf)
        halves = [jnp.where(kind == halve[None], 2 * box + side, box) for side in (0, 1)]
        target = jnp.concatenate(
            [jnp.where(split, end - back, effort.max_boxes) for back in (2, 1)]
        )
        return _State(
            boxes=old.boxes.at[kind, target[None], case].set(
                jnp.concatenate(halves, 1), mode="drop"
            ),
            head=jnp.minimum(old.head + BOXES_PER_STEP, old.tail),
            tail=old.tail + 2 * jnp.sum(split, axis=0, dtype=np.int32),
            best=best,
            settings=jnp.where(better[None], setting, old.settings),
            bound=jnp.minimum(old.bound, jnp.min(closed, axis=0)),
        )

    first = _State(
        boxes=jnp.ones((types, effort.max_boxes, cases), np.int32),
        head=jnp.zeros(cases, np.int32),
        tail=jnp.ones(cases, np.int32),
        best=score(chances[0], chances[1], favourable),
        settings=settings,
        bound=jnp.full(cases, jnp.inf),
    )
    last = lax.while_loop(lambda state: jnp.any(state.head < state.tail), step, first)
    bound = jnp.minimum(last.bound, last.best) * outlook.defined()
    up = jnp.stack([~favourable, favourable])
    bounds = outwards(jnp.where(up, -bound[None], bound[None]), up)
    return Proof(last.best, last.settings, bounds, bound >= _close_enough(last.best, effort))
