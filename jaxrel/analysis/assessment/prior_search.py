"""Which member of each set makes a quantile of the system failure probability least or greatest.

Each set offers a list of candidates, all drawn from the same random numbers. To move a quantile is
to move the share of draws that lie below it, and that share is priced for every candidate of every
set at once. Where a type has one component the system is linear in it, so one reverse pass does.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.analysis.joint.draws import Joint, sources_drawn
from jaxrel.analysis.joint.steps import SYSTEM
from jaxrel.core.specialised import specialised
from jaxrel.structure.system import System

_MOST_STEPS = 25
_SETTLED = 0.05  # of the share's Monte Carlo error: the gain that may be left


class Target(NamedTuple):
    """Vectors, with an element for each search."""

    high: Any  # whether to raise the failure probability
    level: Any  # of the quantile
    limit: Any  # if not NaN, move the share within this instead
    start: Any  # the position along every list, from 0 to 1


def best_candidates(
    joint: Joint,
    age: Array,
    stacks: Sequence[Any],
    targets: Target,
    *,
    names: tuple[tuple[str, ...], ...],
    draws: int,
) -> tuple[Array, Array]:
    """Indices (searches, sets), and whether each search settled.

    Args:
        stacks: candidates of one form, with leaves (sets, low and high, candidates).
        names: those of the sets in each stack.
    """
    top = next(step.rule for step in joint.steps if step.name == SYSTEM)
    assert isinstance(top, System)
    every = [name for own in names for name in own]
    linear = tuple(len(joint.steps) == 1 and len(top.members[name]) == 1 for name in every)
    joint, label = joint.anonymous()
    labels = tuple(tuple(map(label, own)) for own in names)
    return _search(joint, age, stacks, targets, names=labels, is_linear=linear, draws=draws)


@specialised(keep=4)
def _search(
    joint: Joint,
    age: Array,
    stacks: Sequence[Any],
    targets: Target,
    *,
    names: tuple[tuple[str, ...], ...],
    is_linear: tuple[bool, ...],
    draws: int,
) -> tuple[Array, Array]:
    every, linear = [name for own in names for name in own], np.array(is_linear)
    keys = jax.random.split(jax.random.fold_in(joint.key, 2**31 - 1), len(stacks))
    tables = [_drawn(stack, key, age, draws) for stack, key in zip(stacks, keys, strict=True)]
    starts = np.cumsum([0, *map(len, names)])

    def system(rows: Array) -> Array:
        named = sources_drawn(joint, age, joint.swap_of(()), 0, draws, draws, draws)
        named.add(every, rows)
        return named.after(joint.steps)[SYSTEM]

    lengths = np.repeat([table.shape[2] for table in tables], np.diff(starts))

    def search(target: Target) -> tuple[Array, Array]:
        own = [table[:, target.high.astype(int)] for table in tables]

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, choice, single, (point, width, promised), _ = state
            parts = jnp.split(choice, starts[1:-1])
            rows = jnp.concatenate(
                [t[np.arange(len(t)), i] for t, i in zip(own, parts, strict=True)]
            )
            if linear.any():
                values, back = jax.vjp(system, rows)
                (slopes,) = back(jnp.ones(draws))
            else:
                values, slopes = system(rows), jnp.zeros_like(rows)

            def score(values: Array, point: Array, width: Array) -> Array:
                share = jnp.clip((point - values) / width + 0.5, 0, 1).mean(axis=-1)
                return jnp.where(target.high, -share, share)

            # All sets moved at once. If one alone would have done better, take that instead.
            overshot = score(values, point, width) < promised - 1e-12
            level, point, width = _window(values, target)

            def price(i: Array, table: Array) -> Array:
                def exactly() -> Array:
                    return lax.map(
                        lambda row: score(system(rows.at[i].set(row)), point, width), table
                    )

                def by_slope() -> Array:
                    return score(
                        values[None] + slopes[i][None] * (table - rows[i][None]), point, width
                    )

                if linear.all() or not linear.any():
                    return by_slope() if linear.all() else exactly()
                return lax.cond(jnp.asarray(linear)[i], by_slope, exactly)

            prices = [
                lax.map(lambda item: price(*item), (first + jnp.arange(len(table)), table))
                for first, table in zip(starts, own, strict=False)
            ]
            here = score(values, point, width)
            gains = jnp.concatenate([p.max(axis=1) for p in prices]) - here
            best = jnp.concatenate([p.argmax(axis=1) for p in prices])
            enough = _SETTLED * jnp.sqrt(level * (1 - level) / draws)
            moving = overshot | (gains.sum() > enough)
            best = jnp.where(gains > 1e-12, best, choice)
            one = jnp.where(jnp.arange(len(every)) == gains.argmax(), best, choice)
            marks = jnp.stack([point, width, jnp.where(overshot, -jnp.inf, here + gains.max())])
            return count + 1, jnp.where(overshot, single, best), one, marks, moving

        first = jnp.rint(target.start * (lengths - 1)).astype(int)
        state: Any = jnp.array(0), first, first, jnp.array([0.0, 1.0, -jnp.inf]), jnp.array(True)
        _, choice, _, _, moving = lax.while_loop(lambda s: s[4] & (s[0] < _MOST_STEPS), step, state)
        return choice, ~moving

    return lax.map(search, targets)


def _drawn(stack: Any, key: Array, age: Array, draws: int) -> Array:
    """(sets, 2, candidates, draws); a set's candidates share their random numbers."""

    def one_set(item: tuple[Any, Array]) -> Array:
        def one(member: Any) -> Array:
            return member._random(item[1], draws, age)

        return lax.map(lambda side: lax.map(one, side), item[0])

    return lax.map(one_set, (stack, jax.random.split(key, len(jax.tree.leaves(stack)[0]))))


def _window(values: Array, target: Target) -> tuple[Array, Array, Array]:
    """The level, the point at which the share is counted, and the width that smooths the count."""
    size = len(values)
    reached = jnp.clip((values <= target.limit).mean(), 40 / size, 1 - 40 / size)
    level = jnp.where(jnp.isnan(target.limit), target.level, reached)
    half = jnp.maximum(jnp.minimum(level, 1 - level) / 8, 4 / size)
    levels = jnp.clip(level + half * np.array([-1.0, 0.0, 1.0]), 0, 1)
    low, point, high = jnp.quantile(values, levels)
    return level, point, jnp.maximum(high - low, 1e-14 * point + 1e-300)
