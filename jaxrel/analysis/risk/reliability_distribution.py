"""What is believed about the reliability of a Hierarchy before any further test."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxrel.analysis.risk.hierarchy import LeafDraws, check_leaves, check_time
from jaxrel.analysis.risk.points import RANDOMISATIONS, check_sizes, split_key
from jaxrel.core import checks
from jaxrel.core.checks import check_key
from jaxrel.core.table import Result, Table
from jaxrel.numerics.random.sobol import power_of_two
from jaxrel.structure.hierarchy import Hierarchy

_LABEL = "reliability_distribution"


class ReliabilityDistribution(Result):
    """Draws of a Hierarchy's reliability, one for each draw of its leaves' coefficients.

    Attributes:
        reliability: the draws.
        mean, standard_error: their mean, and its simulation error with the inner error included.
        inner_error: the root-mean-square error in the reliability of one draw.
        trusted: false if a warning applies.
    """

    reliability: Array
    mean: Array
    standard_error: Array
    inner_error: Array
    trusted: Array

    def quantile(self, p: ArrayLike) -> Array:
        """The reliability below which a share `p` of the draws lie."""
        return jnp.quantile(self.reliability, checks.number("quantile: p", p, 0, 1), axis=-1)

    def acceptable(self, required: ArrayLike) -> Array:
        """The probability that the reliability is at least `required`."""
        level = checks.number("acceptable: required", required, 0, 1)
        draws, level = jnp.broadcast_arrays(self.reliability, level[..., None])
        return jnp.where(jnp.isnan(draws + level), jnp.nan, draws >= level).mean(axis=-1)

    def _table(self) -> Table:
        low, median, high = np.quantile(self.reliability, [0.05, 0.5, 0.95], axis=-1)
        columns = {"mean": self.mean, "standard error": self.standard_error}
        columns |= {"5%": low, "median": median, "95%": high}
        if not np.all(np.asarray(self.trusted)):
            columns["trusted"] = self.trusted
        return Table(columns, "Distribution of the reliability")


def reliability_distribution(
    system: Hierarchy,
    models: Mapping[str, Any],
    *,
    key: Array,
    time: ArrayLike = 0.0,
    points: int = 2**12,
    inner_points: int = 2**14,
    mesh: Mesh | None = None,
) -> ReliabilityDistribution:
    """The distribution of R(theta) under the leaves' priors, or their posteriors after `update`.

    Args:
        system, models: a `Hierarchy`, and a `Chaos` for each leaf.
        key: a random key.
        time: when the reliability is judged.
        points: draws of the coefficients, a power of two.
        inner_points: units simulated for each draw, likewise.
        mesh: devices to share the draws among.

    >>> system = rel.Hierarchy({"top": (jnp.negative, ("a",))}, root="top", limits=(0, np.inf))
    >>> models = {"a": rel.Chaos(mean=0.0, mean_sd=1.0, variance=1.0)}
    >>> result = rel.reliability_distribution(system, models, key=jax.random.key(0))
    >>> print(f"{result.mean:.2f} {result.acceptable(0.8):.2f}")  # R = Phi(-mean) is uniform
    0.50 0.20
    """
    checks.require_float64(_LABEL)
    if not isinstance(system, Hierarchy):
        raise ValueError(
            f"{_LABEL}: system must be a Hierarchy; got {type(system).__name__}. "
            "For a System, use posterior."
        )
    leaves = check_leaves(_LABEL, system, models)
    sizes = check_sizes(_LABEL, points, None, RANDOMISATIONS, mesh)
    units = power_of_two(f"{_LABEL}: inner_points", inner_points, 16)
    inner, *outer = split_key(check_key(_LABEL, key), 2 + len(leaves))
    when = check_time(f"{_LABEL}: time", time)
    draws = LeafDraws(leaves, (when, when), outer, sizes)
    xp = checks.namespace(draws.at_time, system)
    rows = (xp.moveaxis(xp.asarray(c), 0, -1) for c in draws.at_time[0])
    coefficients = dict(zip(system.leaves, rows, strict=True))
    found = system.reliability(coefficients, key=inner, points=units, mesh=mesh)
    values, errors = xp.asarray(found.reliability), xp.asarray(found.standard_error)
    # The draws share their units, so at worst their errors add up rather than average out.
    variance = values.mean(axis=1).var(ddof=1) / sizes.runs + errors.mean() ** 2
    inner_error = xp.sqrt((errors**2).mean())
    doubts = draws.doubts(system.leaves)
    if not all(leaf._is_known() for leaf in leaves):
        blurred = "the reliability varies less than it can be resolved. Raise inner_points."
        doubts[blurred] = 3 * inner_error > values.std()
    trusted = ~xp.isnan(variance)
    for text, applies in doubts.items():
        checks.warn_unless(~xp.asarray(applies), f"{_LABEL}: {text}")
        trusted = trusted & ~xp.asarray(applies)
    return ReliabilityDistribution(
        reliability=jnp.asarray(values.reshape(-1)),
        mean=jnp.asarray(values.mean()),
        standard_error=jnp.asarray(xp.sqrt(variance)),
        inner_error=jnp.asarray(inner_error),
        trusted=jnp.asarray(trusted),
    )
