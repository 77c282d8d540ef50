"""Lower and upper reliability of a running system over time, under sets of priors."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.survival.outlook import Question, Replaced, ask
from jaxrel.analysis.survival.precise import shaped, survival
from jaxrel.analysis.survival.search import Found, extreme_priors
from jaxrel.core.bounds import NOT_CONVERGED, Bounds
from jaxrel.core.checks import is_concrete, keeps_warnings, namespace, warn_unless
from jaxrel.core.table import Result, Table
from jaxrel.structure.system import System


class Conflicts(Result):
    """Where the data lie outside all that the expert expected.

    A Weibull type conflicts when exposure / failures, the data's own estimate of lambda, lies
    outside the prior range; with no failure yet, when the exposure alone is above that range. A
    nonparametric type conflicts at times when the share of items that survived is outside it.

    Attributes:
        early, late: per type, at each time, whether items failed sooner or later than expected.
        size: how far outside, in standard errors of the data. Chance alone often gives up to 2.
    """

    _signed: dict[str, Array]

    @property
    def early(self) -> dict[str, Array]:
        return {name: surprise > 0 for name, surprise in self._signed.items()}

    @property
    def late(self) -> dict[str, Array]:
        return {name: surprise < 0 for name, surprise in self._signed.items()}

    @property
    def size(self) -> dict[str, Array]:
        return {name: abs(surprise) for name, surprise in self._signed.items()}

    @property
    def types(self) -> tuple[str, ...]:
        """The names of the types in conflict, in alphabetical order."""
        return tuple(name for name in sorted(self.early) if self._verdict(name) != "no")

    def _verdict(self, name: str) -> str:
        sides = {"earlier": self.early[name], "later": self.late[name]}
        found = [side for side, where in sides.items() if np.any(where)]
        return f"failures {' and '.join(found)} than expected" if found else "no"

    def _note(self, name: str) -> str:
        size = float(np.max(self.size[name]))
        weight = "as chance could explain" if size < 2 else "more than chance explains"
        return (
            f"Conflict for {name}: {self._verdict(name)}, by {size:.1f} standard errors, {weight}."
        )

    def _table(self) -> Table:
        names = sorted(self.early)
        verdicts = [self._verdict(name) for name in names]
        sizes = [float(np.max(self.size[name])) for name in names]
        return Table({"type": names, "conflict": verdicts, "size": sizes}, "Prior-data conflict")


class SurvivalBounds(Bounds, static=("complement",)):
    """`Bounds` on reliability over time.

    Attributes:
        times: the times since start-up, in the shape of the bounds.
        now: how long the system has run.
        conflicts: which types' data conflict with their priors.
        complement: whether the bounds are on the failure probability instead.
    """

    times: Array
    now: Array
    conflicts: Conflicts
    complement: bool

    @property
    def _quantity(self) -> str:
        return "System failure probability" if self.complement else "System reliability"

    def _table(self) -> Table:
        leading = {"time": self.times}
        if np.any(np.asarray(self.now) > 0):
            leading["from now"] = np.asarray(self.times) - np.asarray(self.now)
        table = self._table_with(leading, self._quantity)
        conflicts = self.conflicts
        notes = [conflicts._note(name) for name in conflicts.types]
        return Table(table.columns, table.title, [*table.notes, *notes])


@keeps_warnings
def survival_bounds(
    system: System,
    models: Mapping[str, Any],
    times: Any,
    now: Any = 0.0,
    failed: Mapping[str, Any] | None = None,
    *,
    replaced: Replaced = None,
    timescale: str = "elapsed",
    complement: bool = False,
    mesh: Mesh | None = None,
    installed: Mapping[str, Any] | None = None,
) -> SurvivalBounds:
    """The lowest and highest `survival` that the sets of priors allow, at each time.

    The arguments are those of `survival`; models may also be sets: `WeibullSet`, `Nonparametric`,
    `BetaSet` or `FiniteSet`. Each bound is attained: `survival` with `lower_prior` in place
    of `models` gives `lower`. `survival_enclosure` proves that no prior does much worse.

    Example:
        >>> pumps = rel.System(rel.parallel("A", "B"), types={"pump": ["A", "B"]})
        >>> models = {"pump": rel.WeibullSet(shape=2, mean_life=(9, 11), strength=(2, 5))}
        >>> rel.survival_bounds(pumps, models, [6, 8], now=5, failed={"A": 4})
        System reliability
        time  from now     lower     upper  imprecision
           6         1  0.840211  0.910036    0.0698256
           8         3  0.556644  0.719891     0.163247
        Conflict for pump: failures earlier than expected, by 0.8 standard errors, as chance...
    """
    question = ask(
        "survival_bounds", system, models, times, now, failed, replaced, timescale, installed
    )
    result = report(system, models, question, extreme_priors(question.outlook, mesh), complement)
    if question.outlook.refinements:
        options: Any = {
            "replaced": replaced,
            "timescale": timescale,
            "installed": installed,
            "mesh": mesh,
        }
        ends = [
            survival(system, prior, times, now, failed, complement=complement, **options)
            for prior in (result.lower_prior, result.upper_prior)
        ]
        result = _evaluated(result, *ends)
    warn_unless(result.converged, NOT_CONVERGED)
    return result


def _evaluated(found: SurvivalBounds, lower: Array, upper: Array) -> SurvivalBounds:
    """The exact values at the priors found. A search that was far off may have missed."""
    xp, converged = namespace(found, lower, upper), found.converged
    for rough, exact in (found.lower, lower), (found.upper, upper):
        rough, exact = xp.asarray(rough), xp.asarray(exact)
        converged = xp.asarray(converged) & (
            abs(rough - exact) <= 5e-3 * xp.minimum(exact, 1 - exact) + 1e-7 * exact + 1e-250
        )
    return found._replace(lower=lower, upper=upper, converged=jax.device_put(converged))


def report(
    system: System, models: Mapping[str, Any], question: Question, found: Found, complement: bool
) -> SurvivalBounds:
    """Give the kernel's flat arrays their names and shapes; on the host, so nothing compiles."""
    outlook, shape = question.outlook, question.times.shape
    found = jax.device_get(found) if is_concrete(found) else found
    chances, settings, converged = (x.reshape(*x.shape[:-1], 2, outlook.cases) for x in found)
    row = {system.types[index]: i for i, index in enumerate(question.order)}

    def prior(favourable: bool) -> dict[str, Any]:
        chosen = settings[:, int(favourable)].reshape(len(row), *shape)
        return {
            n: m._extreme(chosen[row[n], ...], favourable) if hasattr(m, "_extreme") else m
            for n, m in ((n, models[n]) for n in system.types)
        }

    def by_type(side: str) -> dict[str, Array]:
        rows = [x for forecast in outlook.forecasts for x in getattr(forecast, side)]
        return {name: rows[row[name]].reshape(shape) for name in system.types}

    values = chances[int(not complement)]
    return SurvivalBounds(
        lower=shaped(values, int(complement), shape),
        upper=shaped(values, int(not complement), shape),
        lower_prior=prior(bool(complement)),
        upper_prior=prior(not complement),
        converged=shaped(converged[0] & converged[1], ..., shape),
        times=question.times,
        now=question.now,
        conflicts=Conflicts(_signed=by_type("surprise")),
        complement=bool(complement),
    )
