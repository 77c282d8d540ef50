"""The first call of the bounds on three parts, which is mostly compiling. Read `first_s`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import Options, Workload
from benchmarks.workloads.planning import RANGES

POINTS, TESTS = 5, 4
ANALYSES = "moment_bounds", "sensitivity_bounds", "preposterior_bounds"


def ask(analysis: str, grids: bool, options: Options) -> Callable[[], Any]:
    import jaxrel as rel

    system = rel.System(rel.series("A", rel.parallel("B", "C")))
    sets = {name: rel.BetaSet(ends[:2], ends[2:]) for name, ends in RANGES.items()}
    models = {name: one.grid(POINTS) if grids else one for name, one in sets.items()}
    plan = [dict.fromkeys(RANGES, TESTS)] if analysis == "preposterior_bounds" else []
    function = getattr(rel, analysis)

    def run() -> Any:
        result = function(system, models, *plan)
        bounds = result.first_order["A"] if analysis == "sensitivity_bounds" else result.variance
        return [np.asarray(end).item(0) for end in (bounds.lower, bounds.upper)]

    return run


def error(analysis: str, grids: bool, found: Any, options: Options) -> float:
    """Against this system's formulas on a lattice of priors, after tests in which none fails."""
    points, tests = POINTS if grids else 13, TESTS * (analysis == "preposterior_bounds")
    means, variances = [], []
    for ends in RANGES.values():
        mean, strength = np.meshgrid(*(np.linspace(*ends[i : i + 2], points) for i in (0, 2)))
        means.append((mean * strength / (strength + tests)).ravel())
        variances.append(means[-1] * (1 - means[-1]) / (strength.ravel() + tests + 1))
    (a, b, c), (var_a, var_b, var_c) = np.ix_(*means), np.ix_(*variances)
    own = var_a * (1 - b * c) ** 2
    whole = own + ((1 - a) ** 2 + var_a) * ((b**2 + var_b) * (c**2 + var_c) - (b * c) ** 2)
    values = own / whole if analysis == "sensitivity_bounds" else whole
    return float(np.abs(np.array(found) / [values.min(), values.max()] - 1).max())


WORKLOADS = [
    Workload(
        f"first-{analysis.replace('_', '-')}{'-grids' * grids}",
        f"{analysis} on three parts, with {'grids of 25 priors' if grids else 'BetaSets'}",
        {"jaxrel": functools.partial(ask, analysis, grids)},
        functools.partial(error, analysis, grids),
        "a first call of a few seconds",
    )
    for analysis in ANALYSES
    for grids in (False, True)
]
