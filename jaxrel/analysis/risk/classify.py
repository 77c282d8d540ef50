"""Which parameter points of a Hierarchy meet the required reliability.

Each needs a simulation of its own, but most lie far from the requirement and are settled by a
few hundred units. The sample doubles for those still in doubt, up to a limit. Each run simulates
its own units, so the error that remains shows in the spread between runs.

For a rare level the units are sent into the tails and weighted, since too few would get there.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.sharding import Mesh

from jaxrel.core.specialised import specialised
from jaxrel.numerics import tiling
from jaxrel.numerics.random import tails
from jaxrel.numerics.random.sobol import Sobol
from jaxrel.numerics.runs import cut_tile, each_run
from jaxrel.structure.hierarchy import Hierarchy
from jaxrel.structure.simulation.units import in_chunks

BLOCK = 512
"""Units simulated at a time."""

_SETTLED = 3.0  # binomial standard errors; Sobol points err less than that allows for
_FIRST_WEIGHED = 2048  # a few for each member of the mixture


@specialised(keep=8)
def classify(
    system: Hierarchy,
    coefficients: Sequence[Array],
    required: Array,
    key: Array,
    directions: Array,
    *,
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

            def simulate(index: Array) -> Callable[[Any], Array]:
                return functools.partial(system._failures, xi=in_chunks(sequence.normal(index)))

            more = _add_units(simulate, columns, failures, open_, done, units, width)
            # A settled point keeps its share of failures as the sample grows.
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


@specialised(keep=8)
def classify_rare(
    system: Hierarchy,
    coefficients: Sequence[Array],
    required: Array,
    precision: Array,
    key: Array,
    directions: Array,
    *,
    mesh: Mesh | None,
) -> tuple[Array, Array]:
    """The same for a `required` near 1 or 0, from `directions` with one dimension more.

    A point gets no more units once the relative error of its rarer share is below `precision`.
    """
    _, runs, points = coefficients[0].shape
    most = 2 ** len(directions)
    width = min(points, tiling.tile_size(8 * BLOCK, mesh))
    working, level = required < 0.5, jnp.minimum(required, 1 - required)
    searches, radius = jnp.arange(tails.SEARCHES), -ndtri(level)
    leaders = [c[:, searches % runs, searches // runs % points] for c in coefficients]
    mixture = system._tails(leaders, jnp.full(tails.SEARCHES, working), (radius, radius + 1), key)

    def run(item: tuple[Sequence[Array], Sobol, tails.Mixture]) -> tuple[Array, Array]:
        columns, sequence, mixture = item

        def simulate(index: Array) -> Callable[[Any], Array]:
            units = mixture.draw(sequence, index)
            return lambda part: system._rare_weights(part, jnp.full(width, working), units)

        def double(state: Any) -> Any:
            done, sums, open_, before = state
            units = jnp.maximum(min(most, _FIRST_WEIGHED), 2 * done)
            sums = _add_units(simulate, columns, sums, open_, done, units, width)
            share, error = sums[0] / units, jnp.sqrt(sums[1]) / units
            unseen = system._unseen(mixture, working, units)
            doubt, distance = tails.doubt(share, error, unseen), jnp.abs(share - level)
            # Rough estimates err the same way in every run, so far fewer of them can be allowed.
            close = (distance < doubt) * jnp.where(tails.is_rough(share, error, unseen), 20.0, 1.0)
            found = jnp.where(open_[None], jnp.stack([share, close]), before)
            return (
                units,
                sums,
                open_ & (distance < _SETTLED * doubt) & (doubt > precision * level),
                found,
            )

        start = (
            jnp.asarray(0),
            jnp.zeros((2, points)),
            jnp.ones(points, bool),
            jnp.zeros((2, points)),
        )
        share, close = lax.while_loop(lambda s: (s[0] < most) & s[2].any(), double, start)[3]
        acceptable = jnp.where(working, share >= level, share <= level)
        return jnp.where(jnp.isnan(share), jnp.nan, acceptable), close.mean()

    by_run = [jnp.moveaxis(c, 1, 0) for c in coefficients]
    items = by_run, Sobol.runs(key, directions, runs), mixture.copies(runs)
    acceptable, doubtful = each_run(run, items, mesh)
    return acceptable, doubtful.mean()


def _add_units(
    simulate: Callable[[Array], Callable[[Any], Array]],
    columns: Sequence[Array],
    sums: Array,
    open_: Array,
    done: Array,
    units: Array,
    width: int,
) -> Array:
    """Add the units from `done` to `units` to the sums of the open points, on the last axis.

    `simulate` maps the indices of a block of units to their sums for a tile of coefficients.
    """
    (chosen,) = jnp.nonzero(open_, size=len(open_), fill_value=len(open_))
    packed = [list(jnp.take(c, chosen, axis=1, mode="clip")) for c in columns]
    tiles = -(-open_.sum() // width)

    def add_block(block: Array, added: Array) -> Array:
        total = simulate(block * BLOCK + jnp.arange(BLOCK))

        def add_tile(tile: Array, added: Array) -> Array:
            so_far, part = cut_tile((added, packed), tile, width)
            more = so_far + total(part)
            return lax.dynamic_update_slice_in_dim(added, more, tile * width, axis=added.ndim - 1)

        return lax.fori_loop(0, tiles, add_tile, added)

    added = lax.fori_loop(done // BLOCK, units // BLOCK, add_block, jnp.zeros_like(sums))
    return sums.at[..., chosen].add(added, mode="drop")
