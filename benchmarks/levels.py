"""How often each side of the 90% interval of `classical` misses, over many systems of counts.

Run `python -m benchmarks.levels [REPEATS]`. All the data is simulated, from a fixed seed.
"""

import functools
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrel as rel
from jaxrel.core.table import Table


def _names(count: int, stem: str = "P") -> list[str]:
    return [f"{stem}{i}" for i in range(count)]


def _groups(count: int, size: int, needed: int, shared: bool) -> Any:
    """Votes in series, each of one type or of as many types as it has parts."""
    groups = {f"G{i}": _names(size, f"G{i}.") for i in range(count)}
    block = rel.series(*(rel.k_of_n(needed, *parts) for parts in groups.values()))
    return rel.System(block, groups if shared else None)


def systems() -> dict[str, Any]:
    a, b, c, d, e = _names(5)
    paths = (a, d), (b, e), (a, c, e), (b, c, d)
    bridge = rel.parallel(*(rel.series(*path) for path in paths))
    either = rel.parallel(rel.series(a, rel.not_gate(b)), rel.series(rel.not_gate(a), b))
    return {
        "2 in series": rel.System(rel.series(a, b)),
        "5 in series": rel.System(rel.series(*_names(5))),
        "30 in series": rel.System(rel.series(*_names(30))),
        "2 in parallel": rel.System(rel.parallel(a, b)),
        "5 in parallel": rel.System(rel.parallel(*_names(5))),
        "2 of 3": rel.System(rel.k_of_n(2, a, b, c)),
        "3 of 5": rel.System(rel.k_of_n(3, *_names(5))),
        "2 of 3, one type": _groups(1, 3, 2, True),
        "a part and a pair": rel.System(rel.series(a, rel.parallel(b, c))),
        "a part and 3 of one type": rel.System(
            rel.series(a, rel.parallel(b, c, d)), {"T": [b, c, d]}
        ),
        "6 pairs in series": _groups(6, 2, 1, False),
        "12 pairs, a type each": _groups(12, 2, 1, True),
        "bridge": rel.System(bridge),
        "bridge, 3 types": rel.System(bridge, {"S": [a, b], "T": [d, e]}),
        "not monotone": rel.System(rel.series(rel.not_gate(either), c)),
    }


class Setting(NamedTuple):
    trials: np.ndarray
    truth: np.ndarray


def settings(size: int, rng: Any) -> Iterator[Setting]:
    """Equal parts, then unequal ones: 10 to 10,000 trials, and 0 to 30 expected failures."""
    for trials, expected in [(100, 0.1), (100, 0.5), (100, 1), (30, 3), (1000, 8), (300, 30)]:
        yield Setting(np.full(size, float(trials)), np.full(size, expected / trials))
    for most in (2, 2, 5, 5, 10, 10, 30, 30, 30, 30):
        trials = np.round(10 ** rng.uniform(1, 4, size))
        expected = most * 30 ** -rng.random(size) * (rng.random(size) > 0.1)
        yield Setting(trials, np.minimum(expected / trials, 0.6))


def interval(system: Any, failures: Any, trials: Any, method: str) -> tuple[float, float, bool]:
    """The limits on the failure probability, and whether they were trusted."""
    models = dict(zip(system.types, map(rel.Trials, failures, trials), strict=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rel.AccuracyWarning)
        result = rel.classical(system, models, method=method)
    return float(result.failure_lower), float(result.failure_upper), bool(result.trusted)


@functools.partial(jax.jit, static_argnums=(0, 3))
def intervals(system: Any, failures: Any, trials: Any, method: str) -> Any:
    """For each row of failures: the limits on the failure probability, and `trusted`."""

    def one(row: Any) -> Any:
        models = {name: rel.Trials(row[i], trials[i]) for i, name in enumerate(system.types)}
        result = rel.classical(system, models, method=method)
        return result.failure_lower, result.failure_upper, result.trusted

    return jax.lax.map(one, failures)


def misses(system: Any, setting: Setting, repeats: int, rng: Any, method: str) -> np.ndarray:
    """How often reliability is overstated and understated; and the same, counting only trusted."""
    trials, q = setting
    failures = rng.binomial(trials.astype(int), q, (repeats, len(q))).astype(float)
    low, high, trusted = map(np.asarray, intervals(system, failures, trials, method))
    truth = float(system.failure_probability(dict(zip(system.types, q, strict=True))))
    missed = np.array([~(truth <= high), ~(truth >= low)])
    return np.concatenate([missed, missed & trusted]).mean(axis=1)


def relative_width(system: Any) -> float:
    """Against the moment interval, with 30 failures in 1,000 trials of each type."""
    data = (30,) * len(system.types), (1000,) * len(system.types)
    ours, theirs = (np.diff(interval(system, *data, m)[:2]) for m in ("likelihood", "moments"))
    return float(ours[0] / theirs[0])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    rows = []
    for label, system in systems().items():
        rng = np.random.default_rng(0)
        cases = list(settings(len(system.types), rng))
        worst = np.max([misses(system, case, repeats, rng, "likelihood") for case in cases], 0)
        rows.append((label, *worst[:2], relative_width(system)))
    heads = "system", "too hopeful", "too gloomy", "width against moments"
    title = f"The worst of {len(cases)} settings, with {repeats} data sets each"
    print(Table(dict(zip(heads, zip(*rows, strict=True), strict=True)), title))


if __name__ == "__main__":
    main()
