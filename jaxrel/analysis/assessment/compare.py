"""Assessments side by side."""

from collections.abc import Mapping

import numpy as np

from jaxrel.analysis.assessment.classical import Classical
from jaxrel.analysis.assessment.posterior import Posterior
from jaxrel.core.checks import Values
from jaxrel.core.table import Result, Table

_NUMBERS = "estimate", "lower", "upper", "confidence", "trusted"


class Comparison(Result, static=("labels", "methods")):
    """One row per assessment: its estimate or median, its interval, and whether to trust it."""

    labels: tuple[str, ...]
    methods: tuple[str, ...]
    estimate: Values
    lower: Values
    upper: Values
    confidence: Values
    trusted: Values

    def _table(self) -> Table:
        columns = {"assessment": self.labels, "method": self.methods}
        return Table(columns | {n: getattr(self, n) for n in _NUMBERS}, "Reliability")


def compare(results: Mapping[str, Classical | Posterior]) -> Comparison:
    """A table of results from `classical` and `posterior`, each under a label.

    >>> system, models = rel.System("A"), {"A": rel.Trials(failures=10, trials=200)}
    >>> levels = {f"{c:.0%}": rel.classical(system, models, c) for c in (0.8, 0.95)}
    >>> rel.compare(levels).lower.round(3)
    array([0.924, 0.91 ])
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError("compare takes a dict from labels to results of classical or posterior")
    rows = []
    for label, result in results.items():
        if not isinstance(result, Classical | Posterior):
            kind = type(result).__name__
            raise ValueError(f"compare: {label!r} is a {kind}, not from classical or posterior")
        if np.ndim(result.confidence):
            raise ValueError(f"compare: {label!r} holds many results; give each its own label")
        method = "classical" if isinstance(result, Classical) else "Bayesian"
        trusted = not result.doubts
        rows.append(
            (method, result.estimate, result.lower, result.upper, result.confidence, trusted)
        )
    methods, *columns = zip(*rows, strict=True)
    numbers: dict[str, Values] = dict(zip(_NUMBERS, map(np.array, columns), strict=True))
    return Comparison(labels=tuple(map(str, results)), methods=methods, **numbers)
