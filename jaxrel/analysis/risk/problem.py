"""A checked system and its models, of either kind, ready to be sampled."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxrel.analysis.plans import check_plan
from jaxrel.analysis.risk import hierarchy as risk_hierarchy
from jaxrel.analysis.risk import pass_fail as risk_pass_fail
from jaxrel.analysis.risk.points import Points, Question, Sizes
from jaxrel.structure.hierarchy import Hierarchy
from jaxrel.structure.system import System


class Problem:
    """What `bayes_risk`, `rank_tests` and `best_plan` need to know of a Hierarchy or a System.

    Attributes:
        names, kind: the leaves or the types, and which of the two words fits.
        testable: the names that are not error nodes.
    """

    def __init__(self, label: str, system: Any, models: Any, **settings: Any) -> None:
        """`settings` are those that only a Hierarchy has; None stands for the default."""
        self.label, self.system, self.settings = label, system, settings
        self.models: list[Any]
        if isinstance(system, Hierarchy):
            self.names, self.kind = system.leaves, "leaf"
            self.models = risk_hierarchy.check_leaves(label, system, models)
            self.testable = tuple(name for name in self.names if models[name].measurable)
        elif isinstance(system, System):
            for name, value in settings.items():
                if value is not None:
                    raise ValueError(f"{label}: {name} applies to a Hierarchy, not to a System")
            self.names = self.testable = system.types
            self.kind = "type"
            self.models = risk_pass_fail.check_types(label, system, models)
        else:
            given = type(system).__name__
            raise ValueError(f"{label}: system must be a Hierarchy or a System; got {given}")

    def tests(self, plan: Any) -> tuple[int, ...]:
        """A checked plan, in the order of `names`."""
        if isinstance(self.system, System):
            return check_plan(self.label, plan, self.names)
        if isinstance(plan, Mapping):
            self.system._match(f"{self.label}: plan", plan, complete=False)
        tests = check_plan(self.label, plan, self.names, self.kind)
        for name, leaf, count in zip(self.names, self.models, tests, strict=True):
            risk_hierarchy.check_tests(self.label, name, leaf, count)
        return tests

    def points(self, question: Question, sizes: Sizes) -> Points:
        """Draw and classify the parameter points."""
        if isinstance(self.system, System):
            return risk_pass_fail.PassFailPoints.from_models(
                self.system, self.models, question, sizes
            )
        return risk_hierarchy.HierarchyPoints(
            self.label, self.system, self.models, question, sizes, **self.settings
        )


def listed_plans(label: str, plan: Any) -> tuple[Sequence[Any], bool]:
    """One plan or several as a sequence, and whether there were several."""
    several = isinstance(plan, list | tuple)
    if several and not plan:
        raise ValueError(f"{label}: the list of plans is empty")
    return plan if several else [plan], several
