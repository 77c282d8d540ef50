"""Second stage of the box optimiser: projected L-BFGS, for many problems in step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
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
    import optax

    problems = start.shape[1]
    lbfgs = optax.scale_by_lbfgs(memory_size=pairs)
    shared = optax.ScaleByLBFGSState(None, -1, -1, -1, -1, -1)
    precondition = jax.vmap(lbfgs.update, in_axes=(-1, shared, -1), out_axes=(-1, shared))

    # Counting from one skips Optax's cap on the first step; the preconditioner has sized it.
    blank = jax.vmap(lbfgs.init, in_axes=-1, out_axes=shared)(start)._replace(count=np.int32(1))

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
        # Optax takes its curvature pair as differences from the state's last point.
        memory = (old.memory or blank)._replace(
            params=jnp.where(convex[None], -move, 0.0),
            updates=gradient * free - jnp.where(convex[None], change, 0.0),
        )
        direction, memory = precondition(gradient * free, memory, jnp.zeros_like(point))
        memory = memory if pairs > 1 else None  # a single pair is replaced at every turn
        grown = jnp.where(convex, jnp.minimum(4 * old.length, 1.0), 4 * old.length)
        length = jnp.where(keep, grown, old.length / 4)
        trial = optax.projections.projection_hypercube(
            optax.apply_updates(point, -length[None] * free * direction)
        )
        converged = jnp.where(old.active, converged | jnp.isinf(best), old.converged)
        active = old.active & ~converged & (length > 1e-12) & ~jnp.isnan(promise + best)
        trial = jnp.where(active[None], trial, point)
        return _State(old.turn + 1, trial, point, best, gradient, length, memory, active, converged)

    first = _State(
        turn=jnp.asarray(0),
        trial=start,
        point=start,
        value=jnp.full(problems, jnp.inf),
        slope=jnp.zeros_like(start),
        length=jnp.full(problems, 0.25),
        memory=blank if pairs > 1 else None,
        active=jnp.ones(problems, dtype=bool),
        converged=jnp.zeros(problems, dtype=bool),
    )
    last = lax.while_loop(lambda s: (s.turn < MAX_STEPS) & jnp.any(s.active), step, first)
    return last.point, last.value, last.converged
