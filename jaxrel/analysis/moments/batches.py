"""The moments of a batch of precise priors, by the kernel that suits the amount of work."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxrel.analysis.moments.priors import Priors
from jaxrel.analysis.moments.recursion import Spread, spread
from jaxrel.core.compiling import kernel
from jaxrel.core.progress import in_batches
from jaxrel.numerics.tiling import sweep

TABLED_WORK = 3e7
"""Operations on a tabled chain that take less time than compiling one design's own code."""

_BATCH_WORK = 2**17


def batched_spread(
    priors: Priors, tests: Any, mesh: Mesh | None, total: float | None = None
) -> Spread:
    """The moments for precise priors, and any tests to come, both of shape (types, *batch).

    `total` is the number of evaluations in this call and others like it. Results may be NumPy's.
    """
    types, *batch = priors.precise.alpha.shape
    count = math.prod(batch)
    total = total or count
    if not priors.suits_table(total, TABLED_WORK, mesh, tests):
        return _spread(priors.nameless(), tests, mesh, work=total * priors.chain.work)
    # Endless tests resolve the whole variance, so one kernel serves with tests and without.
    tests = np.full((types, count), np.inf) if tests is None else np.reshape(tests, (types, count))
    table = priors.as_table()
    items = jax.tree.map(np.transpose, (*table.flat(), priors.in_table_order(tests)))

    def run(part: Any) -> Spread:
        precise, tables, tests = jax.tree.map(np.transpose, part)
        return _spread(table._replace(precise=precise, tables=tables), tests, None, work=0)

    found = in_batches(run, items, tabled_batch(table))
    return jax.tree.map(lambda x: x.reshape(batch), found)


def tabled_batch(table: Priors) -> int:
    """Evaluations in one call of a tabled kernel: a millisecond's worth, however many there are."""
    return max(1, _BATCH_WORK // table.chain.work)


@kernel(static_argnames="mesh")
def _spread(priors: Priors, tests: Any, mesh: Mesh | None) -> Spread:
    types, *batch = priors.precise.alpha.shape

    def tile(items: tuple[Any, Any, Any]) -> Spread:
        part = priors._replace(precise=items[0], tables=items[1])
        result = spread(part.chain, part.beliefs((), None, None, items[2]), part.tables)
        valid = part.validity()
        if tests is not None:
            valid = jnp.where(jnp.isnan(items[2]).any(axis=0), jnp.nan, valid)
        return jax.tree.map(lambda x: x * valid, result)

    flat = *priors.flat(), None if tests is None else jnp.reshape(tests, (types, math.prod(batch)))
    result = sweep(tile, flat, cost=priors.chain.cost, mesh=mesh, axis=-1)
    return jax.tree.map(lambda x: x.reshape(batch), result)
