"""First stage of the box optimiser: coordinate descent on a lattice, from many starts.

Each step looks along the whole of every coordinate, so it crosses the ridges that stop a
gradient method, at a cost linear in the number of coordinates. Arrays hold the problems on their
last axis, where the compiler vectorises.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

LEVELS = 17
"""Lattice points along a continuous coordinate."""

Lines = Callable[[Array], Array]
"""From lattice indices (coordinates, starts, problems) to the objective along every coordinate
through those points, (levels, coordinates, starts, problems). A coordinate with fewer levels
than another repeats its last."""


def last_levels(axes: tuple[int, ...]) -> np.ndarray:
    """The highest lattice index of each coordinate."""
    return np.array([(count or LEVELS) - 1 for count in axes], dtype=np.int32)


def positions(index: Array, axes: tuple[int, ...]) -> Array:
    """Where lattice indices (coordinates, ...) lie in the unit box."""
    last = last_levels(axes).reshape(-1, *[1] * (index.ndim - 1))
    return jnp.minimum(index, last).astype(float) / np.maximum(last, 1.0)


def spread(axes: tuple[int, ...], count: int) -> np.ndarray:
    """Up to `count` indices (coordinates, points): the whole lattice if it is that small.

    Otherwise the centre, corners (opposite pairs of them if they are many) and a Latin hypercube.
    """
    size, last = len(axes), last_levels(axes)
    if math.prod(int(n) + 1 for n in last) <= count:
        return np.array(list(np.ndindex(*(last + 1))), dtype=np.int32).T
    if count == 1:
        return last[:, None] // 2
    random = np.random.RandomState(0)  # the one generator whose stream NumPy never changes
    if 2**size <= count // 2:
        corners = np.array(list(itertools.product((0, 1), repeat=size)))
    else:
        half = np.vstack([np.zeros(size), random.randint(2, size=(count // 4, size))])
        corners = np.vstack([half, 1 - half])
    rest = count - 1 - len(corners)
    strata = (np.argsort(random.rand(rest, size), axis=0) + 0.5) / max(rest, 1)
    return np.rint(np.vstack([np.full(size, 0.5), corners, strata]) * last).astype(np.int32).T


def first_minimum(values: Array, axes: int = 1) -> tuple[Array, Array]:
    """The minimum over the leading axes and its flat index, in one pass. NaN counts as lowest."""
    values = values.reshape(-1, *values.shape[axes:])

    def lower(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = lax.lt(a[0], b[0]) | lax.ne(a[0], a[0]) | lax.eq(a[0], b[0]) & lax.lt(a[1], b[1])
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    rank = lax.broadcasted_iota(np.int32, values.shape, 0)
    return lax.reduce((values, rank), (np.float64(np.inf), np.int32(len(values) - 1)), lower, (0,))


def descend(lines: Lines, starts: Array, levels: int) -> tuple[Array, Array, Array]:
    """Move each start to a point that no change of one coordinate improves.

    Every coordinate jumps to its best level at once. If that does worse than the best single
    jump would have, the next step takes that single jump instead, so no cycle can form.
    Gains below 1e-13 of the objective's size count as rounding.

    Returns:
        The indices, the lines through them, and per problem whether all starts came to rest.
    """
    size = len(starts)
    coordinate = np.arange(size, dtype=np.int32)[:, None, None]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, index, single, promised, *_ = state
        values = lines(index)
        here = pick(values, index[:1], 0, *np.indices((1, *index.shape[1:]), dtype=np.int32)[1:])
        best, level = first_minimum(values)
        slack = jnp.where(jnp.isfinite(here), 1e-13 * jnp.abs(here), 0.0)
        target = jnp.where(best < here - slack, level, index)
        promise, which = first_minimum(best)
        worse = (here - slack)[0] > promised
        return (
            count + 1,
            jnp.where(worse[None], single, target),
            jnp.where(coordinate == which[None], target, index),
            jnp.where(worse, jnp.inf, promise),
            values,
            worse | (promise < (here - slack)[0]),
        )

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[0] < 40 + 6 * size) & jnp.any(state[-1])

    far, moving = np.full(starts.shape[1:], np.inf), np.ones(starts.shape[1:], dtype=bool)
    state: Any = (0, starts, starts, far, jnp.zeros((levels, *starts.shape)), moving)
    _, index, _, _, values, moving = lax.while_loop(unfinished, step, state)
    return index, values, ~jnp.any(moving, axis=0)


def candidates(
    index: Array, values: Array, axes: tuple[int, ...], count: int
) -> tuple[Array, Array, Array]:
    """The best lattice point and its most promising rivals, for the polish to start from.

    A rival is any other local minimum along one of the lines. It is ranked by how low a parabola
    through its neighbours could dip between lattice points.

    Returns:
        Indices (coordinates, count, problems), the second difference of the objective along each
        coordinate near them, and the lowest value on the lattice.
    """
    levels, size, starts, problems = values.shape
    smooth = np.array([axis == 0 for axis in axes])[None, :, None, None]
    before = jnp.concatenate([values[:1], values[:-1]])
    after = jnp.concatenate([values[1:], values[-1:]])
    bend = jnp.abs(before - 2 * values + after)
    bend = jnp.where(smooth & jnp.isfinite(bend), bend, 0.0)
    hope = jnp.where(values <= jnp.minimum(before, after), values - bend / 8, jnp.inf)
    problem = np.arange(problems, dtype=np.int32)
    lowest, where = first_minimum(values, 3)
    value, chosen = lowest, [where]
    for _ in range(count - 1):
        # Equal values are one point seen along several lines, or its mirror image.
        value = value[None, None, None]
        hope = jnp.where(jnp.abs(values - value) <= 1e-12 * jnp.abs(value), jnp.inf, hope)
        promise, where = first_minimum(hope, 3)
        value = pick(values.reshape(-1, problems), where, problem)
        chosen.append(jnp.where(promise < jnp.inf, where, chosen[0]))
    flat = jnp.stack(chosen)[None]
    start, line = lax.rem(flat, np.int32(starts)), lax.div(flat, np.int32(starts))
    coordinate = np.arange(size, dtype=np.int32)[:, None, None]
    point = jnp.where(
        coordinate == lax.rem(line, np.int32(size)),
        lax.div(line, np.int32(size)),
        pick(index, coordinate, start, problem[None, None]),
    )
    inner = jnp.clip(point, 1, max(1, min(LEVELS, levels) - 2))
    return point, pick(bend, inner, coordinate, start, problem[None, None]), lowest


def pick(array: Array, *indices: Any) -> Array:
    """`array[indices]` for one valid index array per axis, with less code to compile."""
    flat = indices[0]
    for length, index in zip(array.shape[1:], indices[1:], strict=True):
        flat = flat * length + index
    return array.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
