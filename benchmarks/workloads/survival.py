"""Reliability bounds of a running system."""

import functools
import itertools
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from benchmarks.brute_force import brute_force
from benchmarks.harness import Options, Workload

# shape, mean life, strength
BRAKE_PRIORS = {
    "M": (2.5, (5, 8), (2, 5)),
    "H": (1.2, (2, 20), (1, 10)),
    "C": (2.0, (8, 10), (1, 5)),
    "P": (1.5, (3, 4), (1, 10)),
}
# now, failure times
BRAKE_CASES = {
    "prior": (0.0, {}),
    "expected": (8.0, {"C2": 6, "C3": 7, "P2": 3, "P3": 4}),
    "early": (2.0, {"C2": 1, "C3": 2, "P2": 0.25, "P3": 0.5}),
    "late": (12.0, {"C2": 11, "C3": 12, "P2": 8, "P3": 9}),
}


def brakes() -> tuple[Any, dict[str, Any]]:
    edges = [("s", "M"), ("s", "H"), ("H", "P3"), ("H", "P4")]
    for i in "1234":
        edges += [("M", f"C{i}"), (f"C{i}", f"P{i}"), (f"P{i}", "t")]
    types = {"M": ["M"], "H": ["H"]} | {k: [k + i for i in "1234"] for k in "CP"}
    models = {name: rel.WeibullSet(*prior) for name, prior in BRAKE_PRIORS.items()}
    return rel.System(rel.network(edges), types), models


def brake_times(options: Options, case: str, count: int = 301) -> np.ndarray:
    return BRAKE_CASES[case][0] + np.linspace(0, 15, options.sized(count))


def ours(case: str, options: Options) -> Callable[[], Any]:
    (system, models), times, bounds = brakes(), brake_times(options, case), rel.survival_bounds

    def run() -> Any:
        band = bounds(system, models, times, *BRAKE_CASES[case])
        return band.lower, band.upper

    return run


class ClosedForm:
    """The alternating closed form of the count probabilities, as one matrix product per type."""

    def __init__(self, now: float, failed: dict[str, float]) -> None:
        system, self.now = brakes()[0], now
        self.signature = np.asarray(system.survival_signature(failed=list(failed)))
        self.types = []
        for name, (shape, lives, _) in BRAKE_PRIORS.items():
            ages = [failed[c] for c in system.members[name] if c in failed]
            c = len(system.members[name]) - len(ages)
            matrix = np.array(
                [
                    [(-1) ** (j - k) * math.comb(c, j) * math.comb(j, k) for j in range(c + 1)]
                    for k in range(c + 1)
                ]
            )
            guesses = [(life / math.gamma(1 + 1 / shape)) ** shape for life in lives]
            exposure = sum(age**shape for age in ages) + c * self.now**shape
            self.types.append((shape, guesses, len(ages), exposure, matrix, np.arange(c + 1.0)))

    def counts(self, matrix: np.ndarray, j: np.ndarray, z: float, a: float) -> np.ndarray:
        return matrix @ (1 + j * z) ** -a

    def reliability(self, strengths: np.ndarray, time: float, end: int) -> float:
        total = self.signature
        for n, (shape, y, e, exposure, matrix, j) in zip(
            strengths[::-1], self.types[::-1], strict=True
        ):
            z = (time**shape - self.now**shape) / (n * y[end] + exposure)
            total = total @ self.counts(matrix, j, z, n + e + 1)
        return float(total)

    def bounds(self, times: np.ndarray, starts: list[np.ndarray], **stop: float) -> np.ndarray:
        from scipy.optimize import minimize

        box = [prior[2] for prior in BRAKE_PRIORS.values()]

        def extreme(time: float, end: int) -> float:
            def goal(n: np.ndarray) -> float:
                return (1 - 2 * end) * math.log(self.reliability(n, time, end))

            runs = (minimize(goal, x, method="L-BFGS-B", bounds=box, options=stop) for x in starts)
            return math.exp((1 - 2 * end) * min(run.fun for run in runs))

        return np.array([[extreme(time, end) for time in times] for end in (0, 1)])


class AsPrinted(ClosedForm):
    """The same, with each count's alternating sum taken on its own, as the equation is printed."""

    def counts(self, matrix: np.ndarray, j: np.ndarray, z: float, a: float) -> np.ndarray:
        return np.array([np.sum(row[k:] * (1 + j[k:] * z) ** -a) for k, row in enumerate(matrix)])


STRENGTHS = np.array([prior[2] for prior in BRAKE_PRIORS.values()], dtype=float)


def published(
    form: type[ClosedForm], starts: int, case: str, options: Options
) -> Callable[[], Any]:
    """L-BFGS-B at each time, on the logarithm so that small bounds converge."""
    import scipy.optimize  # noqa: F401

    model, times = form(*BRAKE_CASES[case]), brake_times(options, case)
    points = [STRENGTHS.mean(axis=1), *STRENGTHS.T][:starts]
    return lambda: model.bounds(times, points, ftol=1e-12, gtol=1e-7)


def history_error(result: Any, times: np.ndarray, history: Any, checked: int = 30) -> float:
    """The largest error at about `checked` of the times, against tight runs from all corners."""
    step = max(1, len(times) // checked)
    starts = [*map(np.array, itertools.product(*STRENGTHS)), STRENGTHS.mean(axis=1)]
    reference = ClosedForm(*history).bounds(times[::step], starts, ftol=1e-15, gtol=1e-9)
    return np.abs(np.asarray(result)[:, ::step] - reference).max()


def brake_error(case: str, result: Any, options: Options) -> float:
    return history_error(result, brake_times(options, case), BRAKE_CASES[case])


FAILURES = {"P2": 3.0, "P3": 4.0, "C2": 6.0, "C3": 7.0, "H": 7.5}


def questions(count: int, options: Options) -> list[tuple[np.ndarray, tuple[Any, ...], Any]]:
    """Times, history and replacements: three time axes, five failures and two replacements."""
    axes = (10, 11), (10, 101), (15, 301)
    asked = [(np.linspace(0, end, options.sized(n)), (0.0, {}), None) for end, n in axes]
    ahead = np.linspace(0, 10, options.sized(41))
    for now in FAILURES.values():
        asked.append((now + ahead, (now, {c: t for c, t in FAILURES.items() if t <= now}), None))
    asked += [(8 + ahead, (8.0, FAILURES), new) for new in ({"P2": 8.0}, {"P2": 5.0, "C3": 7.5})]
    return asked[:count]


def ours_watching(count: int, options: Options) -> Callable[[], Any]:
    (system, models), asked, bounds = brakes(), questions(count, options), rel.survival_bounds
    return lambda: [
        bounds(system, models, times, *history, replaced=new) for times, history, new in asked
    ]


def ours_watching_again(count: int, options: Options) -> Callable[[], Any]:
    """After another process has asked the same, and kept its compiled code on disk."""
    folder, run = tempfile.TemporaryDirectory(), ours_watching(count, options)
    code = (
        f"from {__name__} import *; rel.setup(); "
        f"jax.config.update('jax_default_device', jax.devices({options.device!r})[0]); "
        f"ours_watching({count}, {options!r})()"
    )
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder.name}
    subprocess.run([sys.executable, "-c", code], env=variables, check=True)
    jax.config.update("jax_compilation_cache_dir", folder.name)
    rel.setup()
    return lambda _kept=folder: run()


def published_watching(form: type[ClosedForm], options: Options) -> Callable[[], Any]:
    import scipy.optimize  # noqa: F401

    asked = [(form(*history), times) for times, history, _ in questions(8, options)]
    start = [STRENGTHS.mean(axis=1)]
    return lambda: [model.bounds(times, start, ftol=1e-12, gtol=1e-7) for model, times in asked]


def watching_error(results: list[Any], options: Options) -> float:
    """With replacements, against a sum over all states at the priors found."""

    def works(up: set[str]) -> bool:
        wheels = any({"M", f"C{i}", f"P{i}"} <= up for i in "1234")
        return wheels or ("H" in up and bool({"P3", "P4"} & up))

    errors, members = [], brakes()[0].members
    for got, (times, history, new) in zip(results, questions(len(results), options), strict=True):
        ends = got if isinstance(got, np.ndarray) else (got.lower, got.upper)
        if new is None:
            errors.append(history_error(ends, times, history, 3))
            continue
        for value, priors in zip(ends, (got.lower_prior, got.upper_prior), strict=True):
            found = {k: (BRAKE_PRIORS[k][0], p.mean_life, p.strength) for k, p in priors.items()}
            exact = brute_force(works, members, found, times, *history, new)
            errors.append(np.abs(np.asarray(value) - exact).max())
    return max(errors)


def eight_types() -> tuple[Any, dict[str, Any]]:
    """Three lines of eight stages, two of which must work; a stage's three parts are one type."""
    types = {f"T{k}": [f"T{k}.{line}" for line in range(3)] for k in range(8)}
    lines = [rel.series(*parts) for parts in zip(*types.values(), strict=True)]
    models = {
        name: rel.WeibullSet(1 + k / 4, (20 + k, 30 + 2 * k), (1, 10))
        for k, name in enumerate(types)
    }
    return rel.System(rel.k_of_n(2, *lines), types), models


def ours_eight(options: Options) -> Callable[[], Any]:
    (system, models), times = eight_types(), np.linspace(0.1, 20, options.sized(100))
    return lambda: rel.survival_bounds(system, models, times)


def eight_error(band: Any, _: Options) -> float:
    """Against 3 P(two given lines work) - 2 P(all three work), at the priors found."""

    def exact(priors: dict[str, Any]) -> np.ndarray:
        def lines(count: int) -> np.ndarray:
            total = np.ones_like(band.times)
            for p in priors.values():
                guess = (p.mean_life / math.gamma(1 + 1 / p.shape[0])) ** p.shape
                total *= (1 + count * band.times**p.shape / (p.strength * guess)) ** -(
                    p.strength + 1
                )
            return total

        return 3 * lines(2) - 2 * lines(3)

    pairs = (band.lower, band.lower_prior), (band.upper, band.upper_prior)
    return max(np.abs(value - exact(priors)).max() for value, priors in pairs)


def ours_enclosure(case: str, options: Options) -> Callable[[], Any]:
    (system, models), times = brakes(), brake_times(options, case, 100)
    return lambda: rel.survival_enclosure(system, models, times, *BRAKE_CASES[case])


WORKLOADS = [
    Workload(
        "survival-brakes",
        "both bounds at 301 times, for the new system",
        {
            "jaxrel": functools.partial(ours, "prior"),
            "as printed": functools.partial(published, AsPrinted, 1, "prior"),
            "tuned NumPy": functools.partial(published, ClosedForm, 1, "prior"),
            "tuned, 3 starts": functools.partial(published, ClosedForm, 3, "prior"),
        },
        functools.partial(brake_error, "prior"),
        "100 times the printed method warm; the first call no slower",
    ),
    Workload(
        "survival-watching",
        "eight questions on the brakes, each asked once: three time axes and five failures",
        {
            "jaxrel": functools.partial(ours_watching, 8),
            "jaxrel, cached": functools.partial(ours_watching_again, 8),
            "as printed": functools.partial(published_watching, AsPrinted),
            "tuned NumPy": functools.partial(published_watching, ClosedForm),
        },
        watching_error,
        "the first call 1.5 times as fast as the printed method, and 4 times when cached",
    ),
    Workload(
        "survival-replacing",
        "the eight questions of survival-watching, and then two on replacements",
        {
            "jaxrel": functools.partial(ours_watching, 10),
            "jaxrel, cached": functools.partial(ours_watching_again, 10),
        },
        watching_error,
    ),
    *(
        Workload(
            f"enclosure-{case}",
            f"proved bounds at 100 times for the brakes, case {case!r}; the error is the gap",
            {"jaxrel": functools.partial(ours_enclosure, case)},
            lambda proof, _: proof.gap.max(),
            "a gap of 1e-3 in under 10 s warm",
        )
        for case in BRAKE_CASES
    ),
    Workload(
        "survival-eight-types",
        "both bounds at 100 times, eight types of three components",
        {"jaxrel": ours_eight},
        eight_error,
        "under 2 GB",
    ),
]
