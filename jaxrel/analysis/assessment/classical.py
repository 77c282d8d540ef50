"""A confidence interval for system reliability, by propagating the moments of estimators."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.assessment.evidence import Evidence, not_a_probability, single
from jaxrel.analysis.assessment.propagation import (
    at_the_limits,
    interval,
    propagate,
    uncertain_names,
)
from jaxrel.analysis.assessment.steps import SYSTEM, Batch, Step
from jaxrel.core.checks import is_concrete, match_names, namespace, require_float64, warn_unless
from jaxrel.core.table import Result, Table, format_cell
from jaxrel.models.evidence.sources import classical_source
from jaxrel.models.pass_fail.trials import Trials
from jaxrel.structure.system import System

_POOR = (
    "The moment expansion is poor here: curvature that it leaves out, or its bias correction, is "
    "large against the spread. Do not rely on this interval; compare it with `posterior`."
)
_NO_VARIANCE = (
    "The estimator has no variance, so there is no equivalent binomial. The interval puts every "
    "pass/fail source at its own confidence limit; known constants stay as they are."
)


class Classical(Result, static=("sources", "notes")):
    """A classical assessment of system reliability.

    Attributes:
        estimate, lower, upper: the reliability, and its two-sided interval at `confidence`.
        failure_probability, failure_lower, failure_upper: the same for failure, with all digits.
        mean, variance: of the estimator of reliability.
        bias: mean - estimate, by which the interval is shifted.
        zero_failure_bias: the other estimate of bias: the estimate less what it would be if no
            failures meant a failure probability of 0.
        omitted_bias: the second-order term of the measurements, which `mean` leaves out.
        equivalent_trials, equivalent_successes: the matching binomial; infinite if no variance.
        trusted: false if the expansion is poor, or tests had to be left out.
    """

    failure_probability: Array
    failure_lower: Array
    failure_upper: Array
    estimate: Array
    lower: Array
    upper: Array
    confidence: Array
    mean: Array
    variance: Array
    bias: Array
    zero_failure_bias: Array
    omitted_bias: Array
    equivalent_trials: Array
    equivalent_successes: Array
    trusted: Array
    sources: tuple[str, ...]
    notes: tuple[str, ...]
    _estimates: Array
    _contributions: Array
    _expansion_holds: Array

    @property
    def shares(self) -> dict[str, Array]:
        """Each uncertain source's fraction of the variance; all 0 if there is none."""
        xp = namespace(self)
        total = xp.where(self.variance == 0, 1, self.variance)
        parts = xp.asarray(self._contributions)
        return {name: parts[..., i] / total for i, name in enumerate(self.sources)}

    def _table(self) -> Table:
        def show(value: Array) -> str:
            return format_cell(float(value))

        order = np.argsort(-np.asarray(self._contributions), kind="stable")
        shares = self.shares
        columns = {
            "source": [self.sources[i] for i in order],
            "failure probability": np.asarray(self._estimates)[order],
            "variance": np.asarray(self._contributions)[order],
            "share": [float(shares[self.sources[i]]) for i in order],
        }
        title = (
            f"Reliability {show(self.estimate)}, {100 * float(self.confidence):g}% confidence "
            f"interval {show(self.lower)} to {show(self.upper)}"
        )
        summary = (
            f"Mean {show(self.mean)}, variance {show(self.variance)}, bias {show(self.bias)} "
            f"({show(self.zero_failure_bias)} from the zero-failure values). Equivalent to "
            f"{show(self.equivalent_successes)} successes in {show(self.equivalent_trials)} trials."
        )
        notes = [_NO_VARIANCE if float(self.variance) == 0 else summary, *self.notes]
        return Table(columns, title, notes if self._expansion_holds else [*notes, _POOR])


def classical(
    system: System,
    models: Mapping[str, Any],
    confidence: Any = 0.9,
    *,
    age: Any = None,
    block: str | None = None,
    mesh: Mesh | None = None,
) -> Classical:
    """Estimate system reliability R, with a confidence interval from an equivalent binomial.

    R is a function of independent estimators Y. With derivatives taken at their means,

        mean = R + sum of R'' V(Y) / 2,    variance = sum of R'^2 V(Y),

    where the mean's second-order term is taken for pass/fail counts and not for measurements.
    The interval is Clopper and Pearson's, for n = mean (1 - mean) / variance trials with
    (estimate - bias) n successes. It is approximate, and warns where the expansion is poor.

    Args:
        models: evidence by name, as for `posterior`. Priors are set aside.
        confidence: two-sided.
        age: needed if any evidence depends on it.
        block: the name of a block to assess in place of the system.

    >>> system = rel.System(rel.series("A", "B"))
    >>> result = rel.classical(system, {"A": rel.Trials(2, 200), "B": rel.Trials(0, 300)})
    >>> print(f"{result.estimate:.4f} {result.lower:.4f} {result.upper:.4f}")
    0.9877 0.9736 0.9969
    """
    require_float64("classical")
    evidence = Evidence("classical", system, models)
    confidence = single("classical: confidence", confidence, 0, 1, open_low=True, open_high=True)
    root = SYSTEM if block is None else block
    match_names("classical", [root], evidence.failure_names(), "block", complete=False)

    used = evidence.upstream([root], stop=evidence.tests)
    counted = {name: test for name, test in evidence.tests.items() if name in used}
    sources = {name: model for name, model in evidence.sources.items() if name in used}
    sources |= {n: Trials(t.failures, t.trials, t.zero_failure) for n, t in counted.items()}
    batches = evidence.batches(sources, classical_source)
    age = evidence.checked_age(age, used, "pass age=")
    steps = evidence.steps_for(used - set(counted))
    if aged := [n for n in counted if evidence.ages(evidence.upstream([n]))]:
        raise ValueError(
            f"classical: the counts of {aged[0]!r} cannot stand in for parts that age. "
            "Use `posterior`, or leave those tests out."
        )

    covered = evidence.upstream([root])
    left_out = [
        f"The classical method cannot use the tests {name!r}, and leaves them out; "
        "`posterior` uses them."
        for name in evidence.tests
        if name not in covered and covered & evidence.upstream([name])
    ]
    replaced = [
        f"{n!r} rests on its own counts, not on the evidence of its parts." for n in counted
    ]
    moments, names = propagate(batches, age, steps, root, mesh), uncertain_names(batches)
    result = Classical(
        **interval(*moments[:5], confidence, not left_out),
        sources=names,
        notes=(*replaced, *left_out),
        _estimates=moments.estimates,
        _contributions=moments.contributions,
    )
    if not is_concrete(result) or not float(result.variance) > 0 or np.isnan(result.bias):
        result = _without_variance(result, batches, age, steps, root)
    warn_unless(result._expansion_holds, _POOR)
    warn_unless(not left_out, " ".join(left_out))
    return result


def _without_variance(
    result: Classical, batches: tuple[Batch, ...], age: Array, steps: tuple[Step, ...], root: str
) -> Classical:
    """Where there is no variance, take the interval from each count's own limits."""
    at = at_the_limits(batches, age, result.confidence, steps, root)
    for step in steps:
        if is_concrete(at) and np.isnan(np.asarray(at[step.name])[:2]).any():
            raise not_a_probability("classical", step.name)
    xp = namespace(result, at)
    certain, values = xp.asarray(result.variance) == 0, xp.asarray(at[root])
    low = jnp.asarray(xp.where(certain, values.min(), result.failure_lower))
    high = jnp.asarray(xp.where(certain, values.max(), result.failure_upper))
    return result._replace(failure_lower=low, failure_upper=high, lower=1 - high, upper=1 - low)
