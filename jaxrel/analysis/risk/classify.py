"""Which parameter points of a Hierarchy meet the required reliability.

Each needs a simulation of its own, but most lie far from the requirement and are settled by a
few hundred units. The sample doubles for those still in doubt, up to a limit. Each run simulates
its own units, so the error that remains shows in the spread between runs.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxrel.numerics import tiling
from jaxrel.numerics.random.sobol import Sobol
from jaxrel.numerics.runs import cut_tile, each_run
from jaxrel.structure.hierarchy import Hierarchy

BLOCK = 512
"""Units simulated at a time."""

_SETTLED = 3.0  # binomial standard errors; Sobol points err less than that allows for


@functools.partial(jax.jit, static_argnames="mesh")
def classify(
    system: Hierarchy,
    coefficients: Sequence[Array],
    required: Array,
    key: Array,
    directions: Array,
    mesh: Mesh | None,
) -> tuple[Array, Array]:
    """1, 0 or NaN for each (run, point), and the share of points too close to call.

    `coefficients` are (order + 1, runs, points) by leaf, and `directions` fixes the most units.
    """
    _, runs, points = coefficients[0].shape
    most = 2 ** len(directions)
    width = min(points, tiling.tile_size(8 * BLOCK, mesh))
    allowed = 1 - required

    def margin(failures: Array, units: Array) -> Array:
        """Failures beyond those allowed, in standard errors, with room for small counts."""
        return (failures - allowed * units) / (jnp.sqrt(units * allowed * required) + 0.7)

    def run(item: tuple[Sequence[Array], Sobol, Array]) -> tuple[Array, Array]:
        columns, sequence, number = item

        def double(state: Any) -> Any:
            done, failures, open_ = state
            units = jnp.maximum(BLOCK, 2 * done)
            (chosen,) = jnp.nonzero(open_, size=points, fill_value=points)
            packed = [list(jnp.take(c, chosen, axis=1, mode="clip")) for c in columns]
            tiles = -(-open_.sum() // width)

            def add_block(block: Array, counts: Array) -> Array:
                xi = list(sequence.normal(block * BLOCK + jnp.arange(BLOCK)))

                def add_tile(tile: Array, counts: Array) -> Array:
                    so_far, part = cut_tile((counts, packed), tile, width)
                    more = so_far + system._failures(part, xi)
                    return lax.dynamic_update_slice_in_dim(counts, more, tile * width, axis=0)

                return lax.fori_loop(0, tiles, add_tile, counts)

            counts = lax.fori_loop(done // BLOCK, units // BLOCK, add_block, jnp.zeros(points))
            # A settled point keeps its share of failures as the sample grows.
            more = failures.at[chosen].add(counts, mode="drop")
            failures = jnp.where(open_, more, 2 * failures)
            return units, failures, open_ & (jnp.abs(margin(failures, units)) < _SETTLED)

        start = jnp.asarray(0), jnp.zeros(points), jnp.ones(points, bool)
        units, failures, _ = lax.while_loop(lambda s: (s[0] < most) & s[2].any(), double, start)
        # Counts are whole, so a threshold that shifts from run to run leaves them unbiased.
        excess = failures + (number + 0.5) / runs - 0.5 - allowed * units
        acceptable = jnp.where(jnp.isnan(excess), jnp.nan, excess <= 0)
        return acceptable, (jnp.abs(margin(failures, units)) < 1).mean()

    by_run = [jnp.moveaxis(c, 1, 0) for c in coefficients]
    items = by_run, Sobol.runs(key, directions, runs), jnp.arange(runs)
    acceptable, doubtful = each_run(run, items, mesh)
    return acceptable, doubtful.mean()
