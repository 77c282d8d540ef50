"""The greatest Bayes risk over sets of priors, as the objective of a plan."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.analysis.risk.pass_fail import PassFailPoints, sobol_uniforms
from jaxrel.analysis.risk.points import Estimate, Points, Question, Sizes
from jaxrel.analysis.risk.priors import axes_of, candidates, each_prior
from jaxrel.analysis.risk.problem import Problem


class WorstPoints(Points):
    """The points of a few priors, each of them the worst for some plan that has been looked at."""

    def __init__(
        self, problem: Problem, question: Question, sizes: Sizes, priors: Any = ()
    ) -> None:
        super().__init__(question, sizes)
        self._problem, self.priors, self._each = problem, list[Any](), list[Points]()
        self._seen: set[tuple[int, ...]] = set()
        self.uncertain, self.doubts = True, {}
        for prior in priors:
            self._add(prior)

    @property
    def prior(self) -> Estimate:  # type: ignore[override]
        return max((points.prior for points in self._each), key=lambda found: found.risk)

    @property
    def acceptable(self) -> Any:  # type: ignore[override]
        return max(self._each, key=lambda points: points.prior.risk).acceptable

    def estimate(self, tests: Sequence[int]) -> Estimate:
        return max((points.estimate(tests) for points in self._each), key=lambda found: found.risk)

    def include(self, plans: Sequence[tuple[int, ...]]) -> bool:
        """Add the worst prior for each plan, and say whether any was clearly worse than known."""
        problem, grew = self._problem, False
        for plan in (plan for plan in plans if plan not in self._seen):
            self._seen.add(plan)
            asked = self.question, (plan,), self.sizes
            listed = candidates(problem.label, problem.system, problem.models, *asked, signs=(1.0,))
            uniforms = sobol_uniforms(problem.models, self.question.key, self.sizes)
            found = jax.device_get(each_prior(problem.system, listed, uniforms, *asked)[1])
            worst = int(found.risk[:, 0].argmax())
            known = self.estimate(plan).risk if self._each else -np.inf
            if found.risk[worst, 0] > known + found.standard_error[worst, 0] / 4:
                self._add(jax.device_get(listed).prior(worst))
                grew = True
        return grew

    def _add(self, prior: list[Any]) -> None:
        self.priors.append(prior)
        self._each.append(
            PassFailPoints.from_models(self._problem.system, prior, self.question, self.sizes)
        )


def has_sets(problem: Problem) -> bool:
    return any(axes_of(problem.models))
