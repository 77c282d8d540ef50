"""The least and greatest Bayes risk of a pass/fail plan over listed priors."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxrel.analysis.plans import check_plan, describe
from jaxrel.analysis.risk import pass_fail
from jaxrel.analysis.risk.points import (
    POINTS,
    RANDOMISATIONS,
    Estimate,
    Question,
    Sizes,
    check_question,
    check_sizes,
    judge,
)
from jaxrel.analysis.risk.problem import listed_plans
from jaxrel.core import checks
from jaxrel.core.bounds import Bounds
from jaxrel.core.table import Result, Table, format_cell
from jaxrel.numerics.runs import each_run
from jaxrel.structure.system import System

MAX_PRIORS = 4096
"""Combinations of one member from each set."""

_LABEL = "bayes_risk_bounds"


class BayesRiskBounds(Result, static=("_names", "_plans")):
    """The range of the Bayes risk over a set of priors. A list of plans adds an axis.

    Attributes:
        risk, prior_risk: `Bounds` after the plan and with no testing. `converged` is false where
            a warning applies to any prior.
        standard_error: the larger of those of the two ends of `risk`.
    """

    risk: Bounds
    prior_risk: Bounds
    standard_error: Array
    _names: tuple[str, ...]
    _plans: tuple[tuple[int, ...], ...]

    def _table(self) -> Table:
        columns = {
            "plan": [describe(self._names, tests) for tests in self._plans],
            "lower": self.risk.lower,
            "upper": self.risk.upper,
            "standard error": self.standard_error,
        }
        if not np.all(np.asarray(self.risk.converged)):
            columns["trusted"] = self.risk.converged
        low, high = (format_cell(float(x)) for x in (self.prior_risk.lower, self.prior_risk.upper))
        note = f"With no testing the risk is from {low} to {high}."
        return Table(columns, "Bayes risk over the set of priors", [note])


@checks.keeps_warnings
def bayes_risk_bounds(
    system: System,
    models: Mapping[str, Any],
    plan: Mapping[str, int] | Sequence[Mapping[str, int]],
    required: ArrayLike,
    *,
    key: Array,
    losses: Any = (1.0, 1.0),
    points: int = POINTS,
    outcomes: int | None = None,
    randomisations: int = RANDOMISATIONS,
    mesh: Mesh | None = None,
) -> BayesRiskBounds:
    """Bounds of `bayes_risk` for a System, with a `FiniteSet` of priors for some types.

    Every combination of one member from each set is assessed, with its own best verdict and with
    the same Sobol points. There may be up to 4096 combinations. The arguments are those of
    `bayes_risk`.

    >>> models = {"valve": rel.FiniteSet(rel.Beta([1.1, 1.0], [25, 60]))}
    >>> key = jax.random.key(0)
    >>> result = rel.bayes_risk_bounds(rel.System("valve"), models, {"valve": 50}, 0.95, key=key)
    >>> print(f"{result.risk.lower:.2f} to {result.risk.upper:.2f}")
    0.04 to 0.17
    """
    question = check_question(_LABEL, required, losses, key)
    sizes = check_sizes(_LABEL, points, outcomes, randomisations, mesh)
    checked = pass_fail.check_types(_LABEL, system, models)
    given, several = listed_plans(_LABEL, plan)
    plans = tuple(check_plan(_LABEL, each, system.types) for each in given)
    count = math.prod(_size(model) for model in checked)
    if count > MAX_PRIORS:
        raise ValueError(
            f"{_LABEL}: the sets give {count:,} combinations of priors, and at most "
            f"{MAX_PRIORS:,} can be assessed. List fewer members."
        )
    members = sum(map(_size, checked))
    what = f"{_LABEL} with {sizes.points:,} points for each of {members:,} priors"
    checks.require_memory(what, 8 * members * sizes.points, "Lower points.")
    uniforms = pass_fail.sobol_uniforms(checked, question.key, sizes)
    prior, found = _every_prior(system, checked, uniforms, question, plans, sizes)
    trusted, warnings = judge(_LABEL, found, {})
    checks.warn_unless(not warnings, " ".join(warnings))
    risk, untested, error = _extremes(system, checked, prior, found, trusted, several)
    return BayesRiskBounds(
        risk=risk, prior_risk=untested, standard_error=error, _names=system.types, _plans=plans
    )


def _size(model: Any) -> int:
    return len(model) if hasattr(model, "members") else 1


def _members(models: Sequence[Any], combination: Array) -> list[Array]:
    """For each type, the index of its member in a numbered combination."""
    indices = []
    for model in models:
        combination, index = jnp.divmod(combination, _size(model))
        indices.append(index)
    return indices


@functools.partial(jax.jit, static_argnames=("system", "plans", "sizes"))
def _every_prior(
    system: System,
    models: Sequence[Any],
    uniforms: Array,
    question: Question,
    plans: tuple[tuple[int, ...], ...],
    sizes: Sizes,
) -> tuple[Estimate, Estimate]:
    """With no testing, (combinations,), and with each plan, (combinations, plans)."""
    tables = list(models)
    for row, i in enumerate(pass_fail.uncertain_types(models)):
        draw = functools.partial(pass_fail.draw, uniforms=uniforms[row])
        model = models[i]
        is_set = hasattr(model, "members")
        tables[i] = jax.lax.map(draw, model.members) if is_set else draw(model)

    def assess(combination: Array) -> tuple[Estimate, Estimate]:
        drawn = [
            table[index] if hasattr(model, "members") else table
            for model, table, index in zip(
                models, tables, _members(models, combination), strict=True
            )
        ]
        alone = sizes._replace(mesh=None)
        sample = pass_fail.PassFailPoints(system, drawn, uniforms, question, alone)
        return sample.prior, sample.estimates(plans)

    return each_run(assess, jnp.arange(math.prod(map(_size, models))), sizes.mesh)


@functools.partial(jax.jit, static_argnames=("system", "several"))
def _extremes(
    system: System,
    models: Sequence[Any],
    prior: Estimate,
    found: Estimate,
    trusted: Array,
    several: bool,
) -> tuple[Bounds, Bounds, Array]:
    def priors(combination: Array) -> dict[str, Any]:
        return {
            name: model._take(index)
            if hasattr(model, "members")
            else jax.tree.map(lambda x: jnp.broadcast_to(x, combination.shape), model)
            for name, model, index in zip(
                system.types, models, _members(models, combination), strict=True
            )
        }

    def bounds(risk: Array, trusted: Array) -> Bounds:
        return Bounds(
            lower=risk.min(axis=0),
            upper=risk.max(axis=0),
            lower_prior=priors(risk.argmin(axis=0)),
            upper_prior=priors(risk.argmax(axis=0)),
            converged=trusted.all(axis=0),
        )

    if not several:
        found, trusted = jax.tree.map(lambda x: x[:, 0], (found, trusted))
    ends = jnp.stack([found.risk.argmin(axis=0), found.risk.argmax(axis=0)])
    error = jnp.take_along_axis(found.standard_error, ends, axis=0).max(axis=0)
    return bounds(found.risk, trusted), bounds(prior.risk, ~jnp.isnan(prior.risk)), error
