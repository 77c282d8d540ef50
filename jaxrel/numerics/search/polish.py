"""Second stage of the box optimiser: projected L-BFGS, for many problems in step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MAX_STEPS = 300
TOLERANCE = 1e-13
"""Stop when a Newton step promises less than this, in units of the objective's scale."""

STALLED = 1e-9
"""Where rounding hides all further progress, a promise this small still counts as converged."""


class _State(NamedTuple):
    turn: Array
    trial: Array
    point: Array
    value: Array
    slope: Array
    length: Array
    memory: Any
    active: Array
    converged: Array


def polish(
    objective: Callable[[Array], tuple[Array, Array]],
    start: Array,
    curvature: Array,
    movable: np.ndarray,
    scale: Callable[[Array], Array],
    pairs: int,
) -> tuple[Array, Array, Array]:
    """Descend from each start to a local minimum in the unit box.

    There is no inner line search: each turn of the loop evaluates the objective once, keeps or
    rejects that trial, and learns curvature from it either way. No problem waits for another's
    line search, and the objective is compiled once.

    Args:
        objective: from positions (coordinates, problems) to values (problems,) and gradients.
        start: positions (coordinates, problems).
        curvature: a rough second derivative along each coordinate, as the preconditioner.
        movable: per coordinate, whether it is continuous.
        scale: from the objective's values to the size against which progress is judged.
        pairs: how many curvature pairs L-BFGS keeps.

    Returns:
        The positions, their values, and whether each converged.
    """
    problems = start.shape[1]

    def step(old: _State) -> _State:
        value, slope = objective(old.trial)
        slope = jnp.where(movable[:, None], slope, 0.0)
        # A slope may well be undefined on a face of the box. The lattice has looked inwards.
        on_face = (old.trial == 0) | (old.trial == 1)
        slope = jnp.where(on_face & ~jnp.isfinite(slope), 0.0, slope)
        keep = old.active & ((value < old.value) | (old.turn == 0))
        point = jnp.where(keep[None], old.trial, old.point)
        best = jnp.where(keep, value, old.value)
        gradient = jnp.where(keep[None], slope, old.slope)

        room = jnp.where(gradient > 0, point, 1 - point)
        unit = scale(best)
        stiffness = jnp.maximum(curvature, 1e-10 * unit[None])
        promise = jnp.sum(jnp.abs(gradient) * jnp.minimum(room, jnp.abs(gradient) / stiffness), 0)
        converged = promise <= jnp.where(keep, TOLERANCE, STALLED) * unit

        root = jnp.sqrt(stiffness)
        free = jnp.where(room > 0, 1 / root, 0.0)
        move, change = (old.trial - old.point) * root, (slope - old.slope) * free
        convex = (jnp.sum(move * change, axis=0) > 0) & jnp.isfinite(value)
        memory = [jnp.where(convex[None], x, 0.0)[None] for x in (move, change)]
        if pairs > 1:
            memory = [jnp.concatenate([x, y[:-1]]) for x, y in zip(memory, old.memory, strict=True)]
        direction = _newton_direction(gradient * free, *memory)
        grown = jnp.where(convex, jnp.minimum(4 * old.length, 1.0), 4 * old.length)
        length = jnp.where(keep, grown, old.length / 4)
        trial = jnp.clip(point - length[None] * free * direction, 0.0, 1.0)
        converged = jnp.where(old.active, converged | jnp.isinf(best), old.converged)
        active = old.active & ~converged & (length > 1e-12) & ~jnp.isnan(promise + best)
        trial = jnp.where(active[None], trial, point)
        kept = memory if pairs > 1 else None  # a single pair is replaced at every turn
        return _State(old.turn + 1, trial, point, best, gradient, length, kept, active, converged)

    first = _State(
        turn=jnp.asarray(0),
        trial=start,
        point=start,
        value=jnp.full(problems, jnp.inf),
        slope=jnp.zeros_like(start),
        length=jnp.full(problems, 0.25),
        memory=[jnp.zeros((pairs, *start.shape))] * 2 if pairs > 1 else None,
        active=jnp.ones(problems, dtype=bool),
        converged=jnp.zeros(problems, dtype=bool),
    )
    last = lax.while_loop(lambda s: (s.turn < MAX_STEPS) & jnp.any(s.active), step, first)
    return last.point, last.value, last.converged


def _newton_direction(gradient: Array, moves: Array, changes: Array) -> Array:
    """L-BFGS's two loops over pairs (pairs, coordinates, problems), newest first; 0 is no pair."""

    def ratio(a: Array, b: Array, pair: tuple[Array, Array], blank: float = 0.0) -> Array:
        below = jnp.sum(pair[0] * pair[1], axis=0, keepdims=True)
        return jnp.where(below > 0, jnp.sum(a * b, axis=0, keepdims=True) / below, blank)

    def remove(rest: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        share = ratio(pair[0], rest, pair)
        return rest - share * pair[1], share

    def restore(found: Array, item: Any) -> tuple[Array, None]:
        pair, share = item
        return found + (share - ratio(pair[1], found, pair)) * pair[0], None

    rest, shares = lax.scan(remove, gradient, (moves, changes))
    scaled = rest * ratio(moves[0], changes[0], (changes[0], changes[0]), 1.0)
    return lax.scan(restore, scaled, ((moves, changes), shares), reverse=True)[0]
