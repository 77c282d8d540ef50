"""The shares of units that work and that fail: counted, and weighed where they are rare."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxrel.core.specialised import specialised
from jaxrel.core.table import Result, Table
from jaxrel.numerics import tiling
from jaxrel.numerics.random import tails
from jaxrel.numerics.random.sobol import Sobol
from jaxrel.numerics.runs import cut_tile, each_run
from jaxrel.structure.simulation.units import Units, in_chunks

RUNS = 16
_BLOCK = 512
_FEW = 16  # units of the rarer result, below which a count says too little
ENOUGH = 256  # and above which it needs no help
_RADII = (1.5, 9.0)  # in standard deviations: tails from 0.07 to 1e-19


class ReliabilityEstimate(Result):
    """The simulated reliability of a `Hierarchy` with given coefficients.

    Attributes:
        reliability, failure_probability: the shares of outputs inside and outside the limits.
        standard_error: of either, from 16 independent randomisations.
    """

    reliability: Array
    failure_probability: Array
    standard_error: Array

    def _table(self) -> Table:
        return Table({name: getattr(self, name) for name in self._fields[1:]})


class Shares(NamedTuple):
    """The shares of units that work and that fail, each with its own digits."""

    reliability: Array
    failure: Array
    error: Array
    unseen: Array  # a share that the simulation could have missed altogether


def _columns(rows: list[Array]) -> tuple[list[Array], tuple[int, ...]]:
    """Coefficients as (order + 1, batch), and the shape of the batch."""
    batch = np.broadcast_shapes(*(row.shape[:-1] for row in rows))
    whole = (jnp.broadcast_to(row, (*batch, row.shape[-1])) for row in rows)
    return [row.reshape(-1, row.shape[-1]).T for row in whole], batch


@specialised(keep=8)
def count_shares(
    system: Units,
    rows: list[Array],
    key: Array,
    directions: Array,
    *,
    points: int,
    mesh: Mesh | None,
) -> tuple[Shares, Array]:
    """The shares by plain counting, and whether any count is too small to use."""
    columns, batch = _columns(rows)
    each = points // RUNS
    block = min(each, _BLOCK)

    def run(sequence: Sobol) -> Array:
        def add_block(number: Array, total: Array) -> Array:
            xi = in_chunks(sequence.normal(number * block + jnp.arange(block)))
            count = functools.partial(system._failures, xi=xi)
            return total + tiling.sweep(count, columns, cost=block, mesh=mesh, axis=-1)

        return lax.fori_loop(0, each // block, add_block, jnp.zeros(columns[0].shape[1])) / each

    shares = lax.map(run, Sobol.runs(key, directions, RUNS)).reshape(RUNS, *batch)
    # Runs that happen to count the same number of failures do not make the count exact.
    error = jnp.sqrt(shares.var(axis=0, ddof=1) / RUNS + 1 / points**2)
    failure = shares.mean(axis=0)
    few = (jnp.minimum(failure, 1 - failure) * points < _FEW).any()
    return Shares(1 - failure, failure, error, jnp.zeros(batch)), few


@specialised(keep=8)
def weigh_shares(
    system: Units,
    rows: list[Array],
    counted: Shares,
    key: Array,
    directions: Array,
    *,
    points: int,
    mesh: Mesh | None,
) -> Shares:
    """The shares again, by importance sampling for those of the batch with small counts."""
    columns, batch = _columns(rows)
    failure, error = counted.failure.reshape(-1), counted.error.reshape(-1)
    size, working, rarer = len(failure), failure > 0.5, jnp.minimum(failure, 1 - failure)
    rare = rarer * points < min(ENOUGH, max(_FEW, points / 64))
    each = points // RUNS
    block = min(each, _BLOCK)
    width = min(size, tiling.tile_size(8 * block, mesh))
    (chosen,) = jnp.nonzero(rare, size=size + -size % width, fill_value=size)
    packed = jax.tree.map(lambda x: jnp.take(x, chosen, axis=-1, mode="clip"), (columns, working))
    # Steps of the golden ratio pair each part of the batch with the whole range of radii.
    leaders = (np.arange(tails.SEARCHES) * (5**0.5 - 1) / 2 % 1 * rare.sum()).astype(int)
    led, sides = jax.tree.map(lambda x: x[..., leaders], packed)
    mixture = system._tails(led, sides, _RADII, key)

    def run(item: tuple[Sobol, tails.Mixture]) -> Array:
        sequence, mixture = item

        def add_block(number: Array, sums: Array) -> Array:
            units = mixture.draw(sequence, number * block + jnp.arange(block))

            def add_tile(tile: Array, sums: Array) -> Array:
                so_far, (part, side) = cut_tile((sums, packed), tile, width)
                more = so_far + system._rare_weights(part, side, units)[0]
                return lax.dynamic_update_slice_in_dim(sums, more, tile * width, axis=0)

            return lax.fori_loop(0, -(-rare.sum() // width), add_tile, sums)

        return lax.fori_loop(0, each // block, add_block, jnp.zeros(len(chosen))) / each

    runs = each_run(run, (Sobol.runs(key, directions, RUNS), mixture.copies(RUNS)), mesh)
    share, spread = (
        jnp.zeros(size).at[chosen].set(x, mode="drop")
        for x in (runs.mean(axis=0), runs.std(axis=0, ddof=1) / RUNS**0.5)
    )
    # A count far above what the weights predict shows a region that the mixture passes over.
    counts, predicted = rarer * points, (share + 3 * spread) * points
    better = (
        rare & ((counts < _FEW) | (spread < error)) & ((counts == 0) | (counts < 200 * predicted))
    )
    unseen = jnp.where(better, system._unseen(mixture, working, points), 0.0)
    share, error = jnp.where(better, jnp.minimum(share, 1), rarer), jnp.where(better, spread, error)
    found = jnp.where(working, share, 1 - share), jnp.where(working, 1 - share, share), error
    return Shares(*(x.reshape(batch) for x in (*found, unseen)))


@jax.jit
def estimate(found: Shares, points: Array) -> ReliabilityEstimate:
    rarer = jnp.minimum(found.reliability, found.failure)
    # The searches serve a whole batch, so they prove nothing of one member that they find rough.
    error = tails.doubt(rarer, found.error, found.unseen)
    rough = tails.is_rough(rarer, found.error, found.unseen)
    return ReliabilityEstimate(
        reliability=found.reliability,
        failure_probability=found.failure,
        standard_error=jnp.where(rough, jnp.maximum(error, 1 / points), error),
    )
