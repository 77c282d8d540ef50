"""A loop over many designs, and first calls on a small one. Here `first_s` is the figure."""

import functools
import itertools
import math
import random
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import special

import jaxrel as rel
from benchmarks.harness import Options, Workload

DESIGNS, DRAWS = 2000, 1000
MOST_MAPS = 5000  # of the 65,530 that Linux allows a process


def _block(rng: random.Random, names: list[str]) -> tuple[Any, Callable[[Any], float]]:
    """Random votes of votes, and their failure probability by counting failures."""
    if len(names) == 1:
        return names[0], lambda q: q[names[0]]
    cuts = sorted(rng.sample(range(1, len(names)), rng.randint(1, min(3, len(names) - 1))))
    parts = [_block(rng, names[a:b]) for a, b in itertools.pairwise([0, *cuts, len(names)])]
    needed = rng.randint(1, len(parts))

    def failure(q: Any) -> float:
        chances = [(x := part(q), 1 - x) for _, part in parts]
        return functools.reduce(np.convolve, chances)[:needed].sum()

    return rel.k_of_n(needed, *(block for block, _ in parts)), failure


def _designs(count: int) -> Iterator[tuple[Any, ...]]:
    """Each has its own names, structure and data, with 3 to 10 parts of mixed evidence."""
    rng = random.Random(0)
    for number in range(count):
        names = [f"design {number}, part {i}" for i in range(rng.randint(3, 10))]
        models, means = {}, {}
        for name in names:
            a, b, kind = rng.randint(1, 9), rng.randint(40, 2000), rng.randrange(3)
            means[name] = a / (a + b)
            models[name] = (rel.Beta(a, b), rel.Trials(a - 1, a + b - 2), means[name])[kind]
        yield *_block(rng, names), models, means


def _maps() -> int:
    maps = Path("/proc/self/maps")
    return maps.read_bytes().count(b"\n") if maps.exists() else 0


def _loop(options: Options) -> Callable[[], Any]:
    designs, key = list(_designs(options.sized(DESIGNS))), jax.random.key(0)

    def run() -> np.ndarray:
        rows = []
        for block, failure, models, means in designs:
            system = rel.System(block)
            with warnings.catch_warnings(action="ignore", category=rel.AccuracyWarning):
                exact = float(rel.importance(system, models).failure_probability)
                drawn = rel.posterior(system, models, key=key, draws=DRAWS)
            rows.append((failure(means), exact, 1 - drawn.mean, drawn.variance))
        if _maps() > MOST_MAPS:
            raise RuntimeError(f"the loop kept {_maps():,} memory maps")
        return np.array(rows)

    return run


def _loop_error(rows: np.ndarray, _: Options) -> float:
    """The worst relative error of the exact means; infinite if the draws are far from them."""
    expected, exact, drawn, variance = rows.T
    far = np.abs(drawn - expected) > 4 * np.sqrt(variance / DRAWS) + 1e-15
    return math.inf if far.mean() > 0.01 else np.abs(exact / expected - 1).max()


def _three_parts() -> Any:
    return rel.System(rel.series("A", "B", "C"))


def _risk(_: Options) -> Callable[[], Any]:
    system, keys = _three_parts(), [jax.random.key(seed) for seed in range(20)]
    models = dict.fromkeys(system.types, rel.Beta(1, 40))
    return lambda: rel.bayes_risk(system, models, {"A": 20}, 0.93, key=keys.pop()).risk


def _risk_error(risk: Any, _: Options) -> float:
    """Given A's failure probability, the hazard of the other two has a gamma distribution."""
    q = (np.arange(200_000) + 0.5) / 200_000
    good = special.gammainc(2, 40 * np.maximum(np.log((1 - q) / 0.93), 0))
    k = np.arange(21)[:, None]
    joint = special.comb(20, k) * q**k * (1 - q) ** (20 - k) * 40 * (1 - q) ** 39 / len(q)
    return abs(float(risk) - np.minimum(joint @ good, joint @ (1 - good)).sum())


def _classical(others: Any, method: str | None, _: Options) -> Callable[[], Any]:
    system, models = _three_parts(), {"A": rel.Trials(20, 1000), "B": others, "C": others}
    return lambda: rel.classical(system, models, method=method)


def _classical_error(result: Any, _: Options) -> float:
    return abs(float(result.estimate) / 0.98**3 - 1)


WORKLOADS = [
    Workload(
        "many-designs",
        "2,000 different small designs through importance and a posterior of 1,000 draws",
        {"jaxrel": _loop},
        _loop_error,
        "a first run under 120 s, in steady memory",
    ),
    Workload(
        "first-bayes-risk",
        "Bayes risk of 20 tests of one of three parts; each later call has a new key",
        {"jaxrel": _risk},
        _risk_error,
        "a first call under 2.5 s",
    ),
    Workload(
        "first-classical",
        "a confidence interval for three parts",
        {
            "jaxrel": functools.partial(_classical, rel.Trials(20, 1000), None),
            "jaxrel, moments": functools.partial(_classical, rel.Trials(20, 1000), "moments"),
            "jaxrel, one count": functools.partial(_classical, 0.02, None),
        },
        _classical_error,
        "a first call under 1.35 s",
    ),
]
