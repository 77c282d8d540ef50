"""Limits that cut off a given share of the outputs of a hierarchy."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxrel.core.specialised import specialised
from jaxrel.numerics import tiling
from jaxrel.numerics.random import tails
from jaxrel.numerics.random.sobol import Sobol
from jaxrel.numerics.special import hermite
from jaxrel.structure.simulation.units import Units


@specialised(keep=8)
def simulate_outputs(system: Units, rows: list[Array], key: Array, directions: Array) -> Array:
    sequence = Sobol.scrambled(key, directions)

    def outputs(index: Array) -> Array:
        pairs = zip(rows, sequence.normal(index), strict=True)
        return system._root([hermite.evaluate(row, xi) for row, xi in pairs])

    return tiling.sweep(outputs, 2 ** len(directions), cost=len(rows))


@jax.jit
def quantile_limits(outputs: Array, required: Array, low: Array, high: Array) -> tuple[Array, ...]:
    tail = (1 - required) / jnp.where(low == high, 2, 1)
    lower, upper = jnp.quantile(outputs, jnp.stack([tail, 1 - tail]))
    return jnp.where(high & ~low, -jnp.inf, lower), jnp.where(low & ~high, jnp.inf, upper)


@specialised(keep=4)
def tail_limits(
    system: Units,
    rows: list[Array],
    key: Array,
    directions: Array,
    tail: Array,
    working: Array,
    low: Array,
    high: Array,
) -> tuple[tuple[Array, ...], Array]:
    """Limits that cut off `tail`, of units that fail or are `working`, and if they are sure."""
    columns = [jnp.broadcast_to(row[:, None], (len(row), tails.SEARCHES)) for row in rows]
    radius = -ndtri(tail)
    mixture = system._tails(columns, jnp.zeros(tails.SEARCHES, bool), (radius, radius + 1), key)
    sequence, points = Sobol.scrambled(key, directions), 2 ** len(directions)

    def simulate(index: Array) -> tuple[Array, Array]:
        xi, weights, _ = mixture.draw(sequence, index)
        root = system._root([hermite.evaluate(c, z) for c, z in zip(rows, xi, strict=True)])
        return root, weights / points

    outputs, weights = tiling.sweep(simulate, points, cost=tails.SEARCHES + len(rows))
    lost = jnp.isnan(outputs)
    broken = jnp.where(lost, weights, 0.0).sum() > tail / 100
    outputs, weights = lax.sort((outputs, jnp.where(lost, 0.0, weights)), num_keys=1)

    def cut(outputs: Array, weights: Array) -> tuple[Array, Array]:
        inside = jnp.cumsum(weights) < tail
        last = inside.sum()
        error = jnp.sqrt(jnp.where(inside, weights**2, 0.0).sum() + weights[last] ** 2)
        return jnp.where(broken, jnp.nan, outputs[last]), error < tail / 10

    ends, sure = jax.vmap(cut)(*(jnp.stack([x, x[::-1]]) for x in (outputs, weights)))
    ends, sure = jnp.where(working, ends[::-1], ends), jnp.where(working, sure[::-1], sure)
    unused = jnp.stack([high & ~low, low & ~high])
    ends = jnp.where(unused, jnp.array([-jnp.inf, jnp.inf]), ends)
    return (ends[0], ends[1]), (sure | unused).all()
