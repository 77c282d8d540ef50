"""What a test plan may show, before it is run: every outcome, and the posterior after each."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, overload

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.moments.batches import TABLED_WORK, batched_spread, tabled_batch
from jaxrel.analysis.moments.cases import check_outcomes, grid_types
from jaxrel.analysis.moments.priors import Beta, Priors, check_priors, row
from jaxrel.analysis.moments.recursion import spread
from jaxrel.analysis.plans import check_plan, describe
from jaxrel.core import checks
from jaxrel.core.compiling import is_eager, kernel
from jaxrel.core.progress import in_batches, progress_bar
from jaxrel.core.table import Result, Table
from jaxrel.numerics.buckets import as_arrays, rounded_up
from jaxrel.numerics.special.beta_binomial import beta_binomial
from jaxrel.numerics.tiling import device_count, sweep
from jaxrel.structure.system import System

Plan = Mapping[str, int]

_BATCH_WORK = 2e8  # arithmetic operations between two steps of the progress bar


class Outcomes(Result, static=("types", "_tests")):
    """A grid of outcomes. Index i on an axis means that i of that type's tests fail.

    Attributes:
        types: the type on each axis. These are `system.types`, except that a system of more than
            32 types has axes for the tested ones only.
    """

    types: tuple[str, ...]
    _tests: tuple[int, ...]

    @property
    def plan(self) -> dict[str, int]:
        """The number of tests of each type."""
        return dict(zip(self.types, self._tests, strict=True))

    def _failure_columns(self) -> dict[str, Any]:
        grids = np.indices([tests + 1 for tests in self._tests], sparse=True)
        tested = zip(self.types, self._tests, grids, strict=True)
        return {f"{name} failures": grid for name, tests, grid in tested if tests}

    def _title(self) -> str:
        return f"Outcomes of the plan ({self._described()})"

    def _described(self) -> str:
        return describe(self.types, self._tests)


class Preposterior(Outcomes):
    """The outcomes of a plan, with one axis for each type.

    Attributes:
        probability: the chance of each outcome under the priors.
        mean, variance: of the system failure probability after each outcome.
        expected_mean, expected_variance: their averages over the outcomes. The first of these is
            always the prior mean.
        prior_variance: the variance with no tests.
    """

    probability: Array
    mean: Array
    variance: Array
    expected_mean: Array
    expected_variance: Array
    prior_variance: Array

    def _table(self) -> Table:
        columns = {"probability": self.probability, "mean": self.mean, "variance": self.variance}
        note = (
            f"Expected mean {float(self.expected_mean):.6g}; expected variance "
            f"{float(self.expected_variance):.6g}, from {float(self.prior_variance):.6g} now."
        )
        return Table(self._failure_columns() | columns, self._title(), [note])

    def _summary(self) -> dict[str, float]:
        mean, variance = np.asarray(self.mean), np.asarray(self.variance)
        return {
            "least mean": mean.min(),
            "greatest mean": mean.max(),
            "least variance": variance.min(),
            "greatest variance": variance.max(),
            "expected variance": float(self.expected_variance),
        }


class PlanComparison(Result):
    """The results for a list of plans. Index it for one plan's; it prints a row for each."""

    _results: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self._results)

    def __getitem__(self, index: int) -> Any:
        return self._results[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def _table(self) -> Table:
        rows = [{"plan": one._described()} | one._summary() for one in self]
        return Table(
            {heading: [row[heading] for row in rows] for heading in rows[0]},
            "System failure probability after each plan, over its outcomes",
        )


@overload
def preposterior(
    system: System,
    models: Mapping[str, Any],
    plan: Plan,
    *,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Preposterior: ...
@overload
def preposterior(
    system: System,
    models: Mapping[str, Any],
    plan: Sequence[Plan],
    *,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> PlanComparison: ...
@checks.keeps_warnings
def preposterior(
    system: System,
    models: Mapping[str, Any],
    plan: Plan | Sequence[Plan],
    *,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Preposterior | PlanComparison:
    """Every outcome of a test plan, with its probability and the posterior mean and variance.

    If x of n tests of a type fail, its Beta(a, b) becomes Beta(a + x, b + n - x), and x is
    beta-binomial beforehand. The moments are those of `moments`, for the updated models.

    Args:
        models: for each type, any precise model. Those that are tested must be Beta or Trials.
        plan: the number of tests by type (the paper's T); types left out are not tested. A list
            of plans gives a comparison, which prints as one table and can be indexed.
        mesh: devices to share the outcomes among.
        progress: whether to show a progress bar. By default, only on long work in a terminal.

    Example:
        >>> system = rel.System(rel.series("A", "B"))
        >>> result = rel.preposterior(system, {"A": rel.Beta(1, 3), "B": 0.0}, {"A": 1})
        >>> print(result.probability.ravel().round(6), result.mean.ravel().round(6))
        [0.75 0.25] [0.2 0.4]
        >>> print(f"{result.prior_variance:.4f} {result.expected_variance:.4f}")
        0.0375 0.0300
    """
    label = "preposterior"
    priors = check_priors(label, system, models)
    plans = check_plans(label, priors, plan)
    check_outcomes(label, plans, 3, "expected_variance")
    total = sum(math.prod(tests + 1 for tests in one) for one in plans)
    with progress_bar(progress, total, label, "outcomes") as advance:
        results = [_one_plan(priors, one, mesh, advance) for one in plans]
    return results[0] if isinstance(plan, Mapping) else PlanComparison(_results=tuple(results))


def expected_variance(
    system: System, models: Mapping[str, Any], plan: Mapping[str, Any], *, mesh: Mesh | None = None
) -> Array:
    """The variance of the system failure probability after a plan, averaged over its outcomes.

    This is `preposterior(...).expected_variance`, but the outcomes are not listed, so the cost
    does not depend on the number of tests. For one component of strength s, n tests leave the
    share s / (s + n) of the variance.

    Args:
        models: for each type, any precise model. Those that are tested must be Beta or Trials.
        plan: the number of tests by type. These may be arrays, which broadcast with each other
            and with the models. Fractions interpolate, so the result can be differentiated in them.
        mesh: devices to share an array of plans among.

    Example:
        >>> plans = {"A": np.array([0, 4, 1_000_000])}
        >>> variance = rel.expected_variance(rel.System("A"), {"A": rel.Beta(1, 3)}, plans)
        >>> print(*(f"{v:.4g}" for v in variance))
        0.0375 0.01875 1.5e-07
    """
    label = "expected_variance"
    priors = check_priors(label, system, models, arrays=True)
    check_plan(label, dict.fromkeys(plan, 0) if isinstance(plan, Mapping) else plan, priors.names)
    tests = [checks.number(f"{label}: plan[{n!r}]", plan.get(n, 0), 0) for n in priors.names]
    priors.check_testable(label, tests)
    *tests, _ = checks.broadcast(
        f"{label}: the plan and the models", *tests, priors.precise.alpha[0]
    )
    return as_arrays(expected_variances(priors, checks.namespace(tests).stack(tests), mesh))


def check_plans(label: str, priors: Priors, plan: Any) -> list[tuple[int, ...]]:
    """One plan or a list of them, each as numbers of tests in the order of the types."""
    several = isinstance(plan, list | tuple) and all(isinstance(one, Mapping) for one in plan)
    if several and not plan:
        raise ValueError(f"{label}: the list of plans is empty")
    plans = [check_plan(label, one, priors.names) for one in (plan if several else [plan])]
    for tests in plans:
        priors.check_testable(label, tests)
    return plans


def grid_of(priors: Priors, plan: Sequence[int]) -> tuple[dict[str, Any], tuple[int, ...]]:
    """The fields of `Outcomes` for a plan, and the shape of its grid."""
    axes = grid_types(plan)
    fields = {"types": tuple(priors.names[k] for k in axes), "_tests": tuple(plan[k] for k in axes)}
    return fields, tuple(plan[k] + 1 for k in axes)


def expected_variances(
    priors: Priors, tests: Any, mesh: Mesh | None, total: float | None = None
) -> Any:
    """`expected_variance` for tests of shape (types, *batch), among `total` plans."""
    return batched_spread(priors.spread_to(tests.shape[1:]), tests, mesh, total).within


def _one_plan(
    priors: Priors, plan: tuple[int, ...], mesh: Mesh | None, advance: Callable[[int], Any]
) -> Preposterior:
    fields, shape = grid_of(priors, plan)
    count, tests = math.prod(shape), np.array(plan)
    mean, between, within = batched_spread(priors, tests.astype(float), None)
    # Sizes are rounded up, so that most plans reuse a kernel that is already compiled.
    size, work, eager = count, count * priors.chain.work, is_eager(priors)
    if priors.suits_table(count, TABLED_WORK, mesh):
        priors, tests = priors.as_table(), priors.in_table_order(tests)
        size, work = tabled_batch(priors), 0
    elif eager:
        largest = device_count(mesh) * max(1, int(_BATCH_WORK / priors.chain.work))
        size = min(largest, rounded_up(count, min(512, 1 + largest // 256)))
    rows = sum(plan) + len(tests)
    rows = rounded_up(rows, 1024) if eager else rows
    chances = _chances(priors.precise, tests, rows, work=500 * rows)
    parts = in_batches(
        lambda index: _after(priors.nameless(), tests, chances, index, mesh, work=5 * work),
        np.arange(count, dtype=np.int32),
        size,
        advance,
    )
    probability, means, variances = as_arrays([part.reshape(shape) for part in parts])
    before = checks.namespace(between).add(between, within)
    mean, before, within = as_arrays((mean, before, within))
    return Preposterior(
        **fields,
        probability=probability,
        mean=means,
        variance=variances,
        expected_mean=mean,
        expected_variance=within,
        prior_variance=before,
    )


@kernel(static_argnames="rows")
def _chances(precise: Beta, tests: Array, rows: int) -> Array:
    """Each type's chances of 0, 1, ... failures, end to end."""
    ends = jnp.cumsum(tests + 1)
    index = jnp.minimum(jnp.arange(rows), ends[-1] - 1)
    owner = jnp.searchsorted(ends, index, side="right", method="compare_all")
    prior, trials = row(precise, owner), tests[owner].astype(float)
    failures = trials + 1 - (ends[owner] - index)
    return beta_binomial(failures, trials, prior.alpha, prior.beta, *prior._shares())


@kernel(static_argnames="mesh")
def _after(
    priors: Priors, tests: Array, chances: Array, index: Array, mesh: Mesh | None
) -> tuple[Array, Array, Array]:
    """The probability, mean and variance of the outcomes with these flat indices."""
    levels = (tests + 1).astype(np.int32)[:, None]
    strides = jnp.cumprod(levels[::-1], axis=0)[::-1] // levels
    starts = jnp.cumsum(levels, axis=0) - levels

    def tile(index: Array) -> tuple[Array, Array, Array]:
        # Division of floats is vectorised, and exact here.
        above = jnp.floor((index[None] + 0.5) / strides)
        failures = above - levels * jnp.floor((above + 0.5) / levels)
        trials = jnp.broadcast_to(levels - 1.0, failures.shape)
        mean, variance, _ = spread(
            priors.chain, priors.beliefs((), failures, trials), priors.tables
        )
        probability = chances[starts + failures.astype(np.int32)].prod(axis=0)
        valid = priors.validity()
        return probability * valid, mean * valid, variance * valid

    return sweep(tile, index, cost=priors.chain.cost, mesh=mesh)
