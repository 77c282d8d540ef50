"""How often the 90% intervals of `classical` and `posterior` hold the true reliability.

Run `python -m benchmarks.coverage [REPEATS]`. All the data is simulated, from a fixed seed.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

import jaxrel as rel
from jaxrel.core.table import Table

NAMES = ("A", "B", "C", "D")
BLOCKS = rel.System(rel.series("A", "B", rel.parallel("C", "D")))
SINGLE = rel.System("A")
DRAWS = 2048
CLASSICAL = "likelihood", "moments"


@dataclass(frozen=True)
class Case:
    """Simulated data sets, one per row, the truth behind each, and how to describe one."""

    label: str
    system: Any
    truth: Any
    data: Any
    models: Callable[..., dict[str, Any]]
    methods: tuple[str, ...]


def counted(data: Any) -> dict[str, Any]:
    return {n: rel.Trials(data[0][i], data[1][i]) for i, n in enumerate(NAMES)}


def measured(data: Any) -> dict[str, Any]:
    count, mean, sd = data
    return {"A": rel.Measurements(count=count, mean=mean, sd=sd, limits=(0.0, None))}


def aged(data: Any) -> dict[str, Any]:
    return {"A": rel.Ageing(*data, threshold=1.0)}


def counts_case(label: str, q: Any, trials: int, repeats: int, rng: Any) -> Case:
    q = np.broadcast_to(q, (repeats, len(NAMES)))
    truth = (1 - q[:, 0]) * (1 - q[:, 1]) * (1 - q[:, 2] * q[:, 3])
    data = rng.binomial(trials, q).astype(float), np.full(q.shape, float(trials))
    return Case(label, BLOCKS, truth, data, counted, ("likelihood", "moments", "uniform", "shared"))


def cases(repeats: int, rng: Any) -> Iterator[Case]:
    for label, q, trials in [
        ("ample counts", [0.02, 0.01, 0.1, 0.1], 1000),
        ("scarce counts", [0.02, 0.01, 0.1, 0.1], 30),
        ("mostly no failures", [0.001, 0.001, 0.01, 0.01], 100),
        ("redundant pair dominates", [0.0001, 0.0001, 0.2, 0.2], 100),
        ("truth from the uniform prior", rng.random((repeats, 4)), 30),
    ]:
        yield counts_case(label, q, trials, repeats, rng)
    for count in (400, 100, 15):
        values = rng.normal(2.5, 1, (repeats, count))
        data = np.full(repeats, float(count)), values.mean(axis=1), values.std(axis=1, ddof=1)
        yield Case(f"{count} measurements", SINGLE, ndtr(2.5), data, measured, ("moments", "flat"))
    ages = rng.gamma(1.4, 1 / 0.27, (repeats, 400))
    values = np.exp(rng.normal(2.5 * 0.18 - 0.12 * (ages - 130), 0.18))
    yield Case("ageing, far ahead", SINGLE, ndtr(2.5), (ages, values), aged, ("moments", "flat"))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def intervals(system: Any, models: Callable[..., Any], method: str, data: Any) -> Any:
    """For each data set: the lower limit, the upper limit, and whether it was trusted."""

    def one(item: Any) -> Any:
        row, key = item
        if method in CLASSICAL:
            result = rel.classical(system, models(row), age=130, method=method)
            return result.lower, result.upper, result.trusted
        prior = rel.NegLogGamma(1) if method == "shared" else None
        result = rel.posterior(
            system, models(row), key=key, draws=DRAWS, age=130, system_prior=prior
        )
        return *result.quantile(np.array([0.05, 0.95])), jnp.logical_not(result.prior_sensitive)

    return jax.lax.map(one, (data, jax.random.split(jax.random.key(0), len(data[0]))))


def coverage(case: Case, method: str) -> dict[str, Any]:
    lower, upper, trusted = map(np.asarray, intervals(case.system, case.models, method, case.data))
    inside = (lower <= case.truth) & (case.truth <= upper)
    return {
        "case": case.label,
        "method": method if method in CLASSICAL else f"posterior, {method} priors",
        "covered": inside.mean(),
        "too hopeful": np.mean(case.truth < lower),
        "too gloomy": np.mean(case.truth > upper),
        "warned": 1 - trusted.mean(),
        "missed unwarned": np.mean(trusted & ~inside),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    simulated = cases(repeats, np.random.default_rng(0))
    rows = [coverage(case, method) for case in simulated for method in case.methods]
    title = f"Coverage of 90% intervals in {repeats} simulated data sets each"
    print(Table({name: [row[name] for row in rows] for name in rows[0]}, title))


if __name__ == "__main__":
    main()
