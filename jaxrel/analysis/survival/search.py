"""The search for the priors that make a running system least and most reliable.

For a monotone system, each type's worse or better end of its expected life is known to be
extreme. That leaves one setting per type. Reliability is linear in each type's count
distribution, so one reverse pass through the structure prices every setting of every type.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxrel.analysis.survival.cases import Outlook, each_case
from jaxrel.analysis.survival.precise import evaluate
from jaxrel.core.checks import Values, is_concrete, namespace
from jaxrel.models.forecast import PRECISE
from jaxrel.numerics.search import screen
from jaxrel.numerics.search.optimise import Optimum, minimise
from jaxrel.structure.signature.contraction import weighted

TINY = 1e-300


def priced(outlook: Outlook, counts: list[Array], tables: list[Array]) -> Array:
    """P(fails) and P(works) when one type's counts at a time give way to its table's.

    Args:
        counts: per stack, (states, types, points, cases).
        tables: per stack, (states, entries, types, points or 1, cases).

    Returns:
        (entries, all types, 2, points, cases).
    """
    given = outlook.signature.given(counts)
    parts = [weighted(t[:, :, :, None], w[:, None]) for t, w in zip(tables, given, strict=True)]
    return jnp.concatenate(parts, axis=1)


def gather(table: Array, index: Array) -> Array:
    """From (rows, types, entries, cases) at index (types, points, cases)."""
    row, kind, _, case = np.indices((*table.shape[:2], 1, table.shape[3]), np.int32, sparse=True)
    return screen.pick(table, row, kind, index[None], case)


def search(outlook: Outlook, favourable: Array) -> Optimum:
    """The best positions (types, cases). Values are log odds of working, negated if favourable.

    On that scale both tails are searched to the same relative accuracy.
    """
    cases = outlook.cases
    stacks = list(zip(outlook.forecasts, outlook.heights, strict=True))
    axes = tuple(forecast.axis for forecast, height in stacks for _ in range(height))
    sign = jnp.where(favourable, -1.0, 1.0)[None, None]

    def counts_at(position: Array) -> list[Array]:
        return outlook.counts(outlook.settings(position), favourable)

    def value_and_slope(position: Array) -> tuple[Array, Array]:
        counts, slopes = jax.jvp(counts_at, (position,), (jnp.ones_like(position),))
        tables = [jnp.stack(pair, axis=1) for pair in zip(counts, slopes, strict=True)]
        chance, change = priced(outlook, counts, tables)
        fails, works = chance[:, 0] + TINY, chance[:, 1] + TINY
        value = sign[0] * jnp.log(works[0] / fails[0])
        return value, sign * (change[:, 1] / works - change[:, 0] / fails)

    grids = [np.linspace(0, 1, forecast.axis or screen.LEVELS) for forecast, _ in stacks]
    levels = max(map(len, grids))
    lattice = [
        forecast.setting(jnp.broadcast_to(grid[None, :, None], (height, len(grid), cases)))
        for forecast, grid, height in zip(outlook.widened(), grids, outlook.heights, strict=True)
    ]
    tables = [
        jnp.pad(table, [(0, 0), (0, 0), (0, levels - table.shape[2]), (0, 0)], mode="edge")
        if table.shape[2] < levels
        else table
        for table in outlook.counts(lattice, favourable)
    ]

    def lines(index: Array) -> Array:
        counts = [gather(*pair) for pair in zip(tables, outlook.split(index), strict=True)]
        chance = priced(outlook, counts, [jnp.moveaxis(t, 2, 1)[:, :, :, None] for t in tables])
        fails, works = jnp.unstack(chance + TINY, axis=2)
        return jnp.where(sign[None] < 0, fails, works) / jnp.where(sign[None] < 0, works, fails)

    searched = sum(axis != PRECISE for axis in axes)
    points = screen.spread(axes, 1 if searched <= 1 else 8 if searched <= 4 else 16)
    starts = jnp.broadcast_to(points[:, :, None], (*points.shape, cases))
    return minimise(value_and_slope, lines, starts, axes, rivals=1, logarithmic=True)


class Found(NamedTuple):
    """Arrays that end in the cases twice: with the least favourable priors, then the most."""

    chances: Values  # P(fails), P(works)
    settings: Values  # one per type, in the outlook's order
    converged: Values


def both_ends(outlook: Outlook) -> tuple[Outlook, np.ndarray]:
    """Every case twice, and whether each copy seeks the favourable extreme."""
    twice = jax.tree.map(lambda x: namespace(x).concatenate([x, x], axis=-1), outlook.forecasts)
    both = outlook._replace(forecasts=twice)
    return both, np.arange(both.cases) >= outlook.cases


def extreme_priors(outlook: Outlook, mesh: Mesh | None) -> Found:
    """Both extremes of every case. Gradients pass through the priors found, not the search."""
    both, favourable = both_ends(outlook)
    constant = both
    if not is_concrete(both):
        constant = lax.stop_gradient(
            both._replace(forecasts=tuple(f.untied() for f in both.forecasts))
        )
    run = functools.partial(each_case, cost=3 * outlook.cost, mesh=mesh)
    (position, value, converged), settings = run(_search, constant, favourable)
    for _ in range(outlook.refinements):
        extras = run(_refined, constant, favourable, settings)
        constant, both = constant.offering(extras), both.offering(extras)
        (position, value, converged), settings = run(_search, constant, favourable)
    if not is_concrete(value, both):
        chances, settings = evaluate(both, position, favourable, mesh)
        return Found(chances, settings, converged & ~jnp.isnan(chances[0]))
    # The search's own values are as exact, and they save compiling a second kernel.
    chances = chances_of(np.where(favourable, -1, 1) * np.asarray(value))
    return Found(chances, *jax.device_get((settings, converged)))


def chances_of(log_odds: Values) -> Values:
    """P(fails) and P(works) from the log odds of working, to which TINY was added."""
    xp = namespace(log_odds)
    odds = xp.exp(log_odds)
    chances = xp.stack([1 / (1 + odds), odds / (1 + odds)])
    return xp.where(chances < 1.5 * TINY, 0.0, chances)


def _search(outlook: Outlook, favourable: Array) -> tuple[Optimum, Array]:
    best = search(outlook, favourable)
    return best, jnp.concatenate(outlook.settings(best.position[:, None]))[:, 0]


def _refined(outlook: Outlook, favourable: Array, settings: Array) -> Array:
    """Each type's best setting while the others keep theirs, for forecasts that can find it."""
    own = outlook.split(settings)
    prices = outlook.signature.given(outlook.counts([x[:, None] for x in own], favourable))
    stacks = zip(outlook.forecasts, own, prices, strict=True)
    return jnp.concatenate(
        [f.best(w[..., 0, :], favourable) if f.refinements else x for f, x, w in stacks]
    )
