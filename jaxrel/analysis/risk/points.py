"""What every Bayes-risk analysis shares: its settings, and points classified once for all plans."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.risk.estimate import Bracket, untested
from jaxrel.core import checks
from jaxrel.core.checks import Values, check_key
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.numerics.random.sobol import MAX_POINTS, Sobol, power_of_two

POINTS = 2**15
RANDOMISATIONS = 16
BINS = 64

FEWEST_EFFECTIVE = 20
"""Below this the two biases of the estimate no longer cancel."""

_MOST_OUTCOMES = 2**12  # by default


class Question(NamedTuple):
    """The checked numbers that define the verdict, and the key."""

    required: Values
    losses: Values
    key: Array


class Sizes(NamedTuple):
    """The checked settings that fix the shapes of arrays."""

    points: int
    outcomes: int
    runs: int
    mesh: Mesh | None


class Estimate(NamedTuple):
    """The risk of one plan, or of several along leading axes."""

    risk: Values
    standard_error: Values
    effective_points: Values
    crowding: Values  # of the worst binned leaf that is tested


def check_question(label: str, required: Any, losses: Any, key: Array) -> Question:
    checks.require_float64(label)
    required = checks.number(f"{label}: required", required, 0, 1, open_low=True, open_high=True)
    losses = checks.number(f"{label}: losses", losses, 0, open_low=True)
    if required.ndim:
        raise ValueError(f"{label}: required must be one number; use jax.vmap for several")
    if losses.shape != (2,):
        raise ValueError(f"{label}: losses must be a pair (wrong acceptance, wrong rejection)")
    required, losses = refuse_gradient(label, (required, losses))
    return Question(required, losses, check_key(label, key))


def check_sizes(
    label: str, points: int, outcomes: int | None, randomisations: int, mesh: Mesh | None
) -> Sizes:
    runs = power_of_two(f"{label}: randomisations", randomisations, 2)
    points = power_of_two(f"{label}: points", points, 16 * runs)
    if points > MAX_POINTS // 16:
        raise ValueError(f"{label}: points must be at most 2**22; got {points}")
    if outcomes is None:
        outcomes = max(16 * runs, min(_MOST_OUTCOMES, points // 8), points // 32)
    outcomes = power_of_two(f"{label}: outcomes", outcomes, 4 * runs)
    if outcomes > points:
        raise ValueError(f"{label}: outcomes must be at most points ({points}); got {outcomes}")
    return Sizes(points, outcomes, runs, mesh)


class Points:
    """Parameter points from the prior, in independent runs, each known to be acceptable or not."""

    acceptable: Array  # (runs, points in each): 1, 0, or NaN after bad traced input
    uncertain: Any  # whether the points differ at all
    doubts: Mapping[str, Any]  # warnings that concern every plan, and whether each applies

    def __init__(self, question: Question, sizes: Sizes) -> None:
        self.question, self.sizes = question, sizes

    def _brackets(self, tests: Sequence[int]) -> tuple[Bracket, Bracket | None, Any] | None:
        """A plan's bracket, the same with coarser bins, and their crowding. None if it is idle."""
        raise NotImplementedError

    @functools.cached_property
    def prior(self) -> Estimate:
        """The risk with no testing."""
        losses = self.question.losses
        found = self._summary(untested(self.acceptable, losses), None, 0.0)
        worst = losses.prod() / losses.sum()  # where the two verdicts tie
        return found._replace(risk=checks.namespace(found).minimum(found.risk, worst))

    def estimate(self, tests: Sequence[int]) -> Estimate:
        """The risk of a plan, which information can only lower."""
        brackets = self._brackets(tests)
        if brackets is None:
            return self.prior
        found = self._summary(*brackets)
        xp = checks.namespace(found, self.prior)
        return found._replace(risk=xp.minimum(found.risk, self.prior.risk))

    def estimates(self, plans: Sequence[Sequence[int]]) -> Estimate:
        """The risks of several plans, along a first axis."""
        found = [self.estimate(tests) for tests in plans]
        xp = checks.namespace(found)
        return Estimate(*(xp.stack(column) for column in zip(*found, strict=True)))

    def _summary(self, fine: Bracket, coarse: Bracket | None, crowding: Any) -> Estimate:
        xp = checks.namespace(fine, coarse, self.question.losses, self.uncertain)
        lower, upper, effective = map(xp.asarray, fine)
        if coarse is not None:
            # Halving the bins loses at least as much again as binning did in the first place.
            lost = (xp.asarray(coarse.lower) + xp.asarray(coarse.upper) - lower - upper) / 2
            lower = lower - lost
        middle = (lower + upper) / 2
        # The truth may lie anywhere in the bracket, and no count can resolve half a point.
        grain = xp.asarray(self.uncertain) * self.question.losses.max() / (2 * self.sizes.points)
        variance = middle.var(ddof=1) / len(middle) + (upper - lower).mean() ** 2 / 12 + grain**2
        return Estimate(
            xp.maximum(middle.mean(), 0.0), xp.sqrt(variance), effective, xp.asarray(crowding)
        )


@functools.partial(jax.jit, static_argnames=("runs", "normal"))
def sobol_runs(key: Array, directions: Array, runs: int, normal: bool) -> Array:
    """Independent randomisations of all the points of a table: (dimensions, runs, points)."""
    dimensions = directions.shape[1]
    sequence = Sobol.scrambled(key, jnp.repeat(directions, runs, axis=1))
    index = jnp.arange(2 ** len(directions))
    points = sequence.normal(index) if normal else sequence.uniform(index)
    return points.reshape(dimensions, runs, len(index))


@functools.partial(jax.jit, static_argnames="count")
def split_key(key: Array, count: int) -> tuple[Array, ...]:
    """Independent keys, from one compilation and one call."""
    return tuple(jax.random.split(key, count))


def judge(label: str, found: Estimate, doubts: Mapping[str, Any]) -> tuple[Values, list[str]]:
    """Whether each estimate can be trusted, and the reasons why any cannot."""
    xp = checks.namespace(found, list(doubts.values()))
    reasons = dict(doubts)
    reasons[
        f"the effective sample is under {FEWEST_EFFECTIVE} points, too small to trust: the tests "
        "say more than the points can resolve. Raise points, or test fewer things at once."
    ] = found.effective_points < FEWEST_EFFECTIVE
    reasons[
        "the bins are wide beside the scatter of a tested leaf, so the risk may be too high. "
        "Raise bins."
    ] = found.crowding > 0.4
    trusted = ~xp.isnan(found.risk)
    for applies in reasons.values():
        trusted = trusted & ~xp.asarray(applies)
    if not checks.is_concrete(trusted):
        return trusted, []
    return trusted, [f"{label}: {text}" for text, applies in reasons.items() if np.any(applies)]
