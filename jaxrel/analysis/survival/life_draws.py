"""Draws of a system's true life quantiles and mean life, one for each draw of its parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.analysis.survival.curve import SPAN, Curve
from jaxrel.analysis.survival.outlook import service_of
from jaxrel.core.checks import Values, is_concrete, namespace, require_memory
from jaxrel.core.specialised import specialised
from jaxrel.numerics.search.bisection import root
from jaxrel.structure.system import System

_NODES = np.linspace(-1, 1, 97)


def life_draws(curve: Curve, fractions: Values, key: Array, draws: int) -> Array:
    """A row for each fraction, and then one for the mean."""
    system, service = curve.system, curve.service
    require_memory(
        "life", 80 * draws * len(system.components) * (len(fractions) + 3), "Take fewer draws."
    )
    history = service_of(
        "life", system, curve.now, service["failed"], service["replaced"], service["installed"]
    )
    sources = []
    for name, members in system.members.items():
        model = curve.checked[name]
        failures = [history.failures[m] for m in members if m in history.failures]
        ages = [history.ages[m] for m in members if m in history.ages]
        served = failures or not is_concrete(ages) or any(ages)
        if hasattr(model, "_served"):
            model = model._served(failures, ages)
        elif model._needs_age and served:
            raise ValueError(
                f"life: the model of {name!r} cannot be drawn in service. Leave out the key."
            )
        sources.append(model._failure()._drawable(f"life: {name!r}"))
    rows = [history.ages.get(name, np.nan) for name in system.components]
    ages, down = (
        namespace(rows).asarray(rows),
        np.array([n not in history.ages for n in system.components]),
    )
    ages = namespace(ages).where(down, 0.0, ages)
    return _lives(sources, ages, down, fractions, key, system=system, draws=draws)


@specialised(keep=8)
def _lives(
    sources: list[Any],
    ages: Array,
    down: Array,
    fractions: Array,
    key: Array,
    *,
    system: System,
    draws: int,
) -> Array:
    keys = jax.random.split(key, len(sources))
    drawn = [source._realised(own, draws) for source, own in zip(sources, keys, strict=True)]
    circuit = System(system._block, node_limit=system._node_limit)._circuit(False)

    def failing(log_time: Array) -> Array:
        rows = []
        for i, k in enumerate(system._type_index):
            q = drawn[k](ages[i] + jnp.exp(log_time)[None])
            if sources[k]._needs_age:
                before = drawn[k](ages[i])
                q = jnp.clip((q - before) / jnp.maximum(1 - before, 1e-300), 0, 1)
            rows.append(jnp.where(down[i], 1.0, q))
        return circuit.evaluate([*rows, *(1 - q for q in rows)])

    low, high = (jnp.full(draws, np.log(end)) for end in SPAN)
    start, end = failing(low), failing(high)

    def reaching(level: Array) -> Array:
        return root(lambda t: failing(t) - level, low, high, 36)

    marks = start[None] + (1 - start)[None] * np.array([[0.1], [0.5], [0.9]])
    levels = jnp.concatenate([jnp.broadcast_to(fractions[:, None], (len(fractions), draws)), marks])
    logs = lax.map(reaching, levels)
    early, centre, late = lax.stop_gradient(logs[-3:])
    scale = jnp.clip(jnp.minimum(centre - early, late - centre), 0.01, 1)
    ends = jnp.arcsinh(25 / scale)

    def add(total: Array, place: Any) -> tuple[Array, None]:
        log_time = centre + scale * jnp.sinh(ends * place)
        working = 1 - failing(log_time)
        return total + jnp.where(working > 1e-14, working, 0) * jnp.exp(log_time) * jnp.cosh(
            ends * place
        ), None

    mean = lax.scan(add, jnp.zeros(draws), _NODES)[0] * scale * ends * (_NODES[1] - _NODES[0])
    quantiles = jnp.where(
        start[None] >= levels, 0, jnp.where(end[None] < levels, jnp.inf, jnp.exp(logs))
    )
    return jnp.concatenate([quantiles[:-3], jnp.where(end < 0.999, jnp.inf, mean)[None]])
