"""Lifetimes whose shape is uncertain."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks.harness import Options, Unavailable, Workload
from benchmarks.workloads.survival import BRAKE_CASES, BRAKE_PRIORS, brake_times, brakes
from jaxrel.numerics.random import nuts

SHAPES, AGE, LEVELS = (0.1, 10), 8000.0, np.array([0.05, 0.95])
NOW, FAILED = BRAKE_CASES["expected"]


def cages(options: Options) -> dict[str, Any]:
    if options.records is None:
        raise Unavailable("it needs --records, a directory with bearing-cage.csv")
    return dict(rel.read_lifetimes(Path(options.records) / "bearing-cage.csv"))


def log_likelihood(xp: Any, data: dict[str, Any]) -> Callable[[Any, Any], Any]:
    """Of the shape and the log of the cumulative hazard at 1,000, which the data keep apart."""
    failed = np.log(np.asarray(data["failures"]) / 1000)
    ages, counts = np.unique(np.r_[data["failures"], data["censored"]], return_counts=True)

    def value(shape: Any, load: Any) -> Any:
        exposure = xp.exp(shape[..., None] * np.log(ages / 1000)) @ counts.astype(float)
        own = len(failed) * (xp.log(shape) + load) + shape * failed.sum()
        return own - xp.exp(load) * exposure - xp.log(shape)  # the prior is even in log scale

    return value


def ours_cage(options: Options) -> Callable[[], Any]:
    data = cages(options)

    def run() -> Any:
        failing = rel.Weibull(rel.ShapePrior(*SHAPES)).update(**data).at(AGE)
        return failing.mean(), *np.asarray(failing.quantile(LEVELS))

    return run


def nuts_cage(draws: int, options: Options) -> Callable[[], Any]:
    likelihood = log_likelihood(jnp, cages(options))

    def unpacked(x: Any) -> tuple[Any, Any]:
        return SHAPES[0] * (SHAPES[1] / SHAPES[0]) ** jax.nn.sigmoid(x[..., 0]), x[..., 1] - 5

    def density(x: Any) -> Any:
        return likelihood(*unpacked(x)) + jax.nn.log_sigmoid(x[0]) + jax.nn.log_sigmoid(-x[0])

    @jax.jit
    def sample(key: Any) -> Any:
        settings: Any = {"chains": 4, "warmup": 500, "length": draws // 4, "target_acceptance": 0.8}
        shape, load = unpacked(nuts.sample(density, 2, key, **settings)[0])
        return -jnp.expm1(-jnp.exp(load) * (AGE / 1000) ** shape)

    def run() -> Any:
        failing = np.asarray(sample(jax.random.key(0)))
        return failing.mean(), *np.quantile(failing, LEVELS)

    return run


def cage_error(result: Any, options: Options) -> float:
    """Against a dense grid in log shape and log hazard."""
    shape, load = np.geomspace(*SHAPES, 3001)[:, None], np.linspace(-14, -2, 3001)
    weights = log_likelihood(np, cages(options))(shape, load)
    weights = np.exp(weights - weights.max()).ravel()
    failing = -np.expm1(-np.exp(load) * (AGE / 1000) ** shape).ravel()
    order = np.argsort(failing)
    ends = np.interp(LEVELS * weights.sum(), weights[order].cumsum(), failing[order])
    return np.abs(np.array(result) - [np.average(failing, weights=weights), *ends]).max()


def uncertain(sets: bool) -> dict[str, Any]:
    """The brakes, with each shape anywhere within a factor 1.5 of the stated one."""
    return {
        name: rel.WeibullSet(rel.ShapePrior(b / 1.5, b * 1.5), life, strength)
        if sets
        else rel.Weibull(rel.ShapePrior(b / 1.5, b * 1.5), life[0], strength[0])
        for name, (b, life, strength) in BRAKE_PRIORS.items()
    }


def ours_brakes(sets: bool, options: Options) -> Callable[[], Any]:
    analysis, times = (
        rel.survival_bounds if sets else rel.survival,
        brake_times(options, "expected"),
    )
    return functools.partial(analysis, brakes()[0], uncertain(sets), times, NOW, FAILED)


def by_grid(time: float, priors: dict[str, tuple[float, float]]) -> float:
    """Gauss points in each shape, over the closed form of the counts given that shape."""
    from scipy.special import comb, gamma, softmax

    system = brakes()[0]
    total = np.asarray(system.survival_signature(failed=list(FAILED)))
    places, rule = np.polynomial.legendre.leggauss(80)
    for name in reversed(system.types):
        b, (life, n) = BRAKE_PRIORS[name][0] * 1.5**places, priors[name]
        ages = np.array([FAILED[c] for c in system.members[name] if c in FAILED])
        c, order = len(system.members[name]) - len(ages), n + 1 + len(ages)
        before = n * (life / gamma(1 + 1 / b)) ** b
        after = before + (ages[:, None] ** b).sum(axis=0) + c * NOW**b
        seen = len(ages) * np.log(b) + b * np.log(ages).sum()
        weights = softmax(np.log(rule) + seen + (n + 1) * np.log(before) - order * np.log(after))
        j, k = np.arange(c + 1), np.arange(c + 1)[:, None]
        powers = (1 + k * (time**b - NOW**b) / after) ** -order @ weights
        total = total @ ((-1.0) ** (j - k) * comb(c, j) * comb(j, k) @ powers)
    return float(total)


def curve_error(result: Any, options: Options) -> float:
    priors = {name: (life[0], n[0]) for name, (_, life, n) in BRAKE_PRIORS.items()}
    wanted = [by_grid(time, priors) for time in brake_times(options, "expected")[::10]]
    return np.abs(np.asarray(result)[::10] - wanted).max()


def band_error(band: Any, options: Options) -> float:
    """At three times, against L-BFGS-B from three starts on all eight coordinates."""
    from scipy.optimize import minimize

    box = np.array([ends for prior in BRAKE_PRIORS.values() for ends in prior[1:]], float)
    times, errors = brake_times(options, "expected"), []
    for i in np.array([1, 2, 4]) * len(times) // 20:
        for sign, found in (1, band.lower[i]), (-1, band.upper[i]):

            def goal(x: np.ndarray, time: float = times[i], sign: int = sign) -> float:
                priors = dict(zip(BRAKE_PRIORS, x.reshape(-1, 2), strict=True))
                return sign * np.log(by_grid(time, priors))

            runs = (minimize(goal, x, bounds=box, tol=1e-12) for x in (*box.T, box.mean(axis=1)))
            errors.append(abs(np.exp(sign * min(run.fun for run in runs)) - found))
    return max(errors)


WORKLOADS = [
    Workload(
        "shape-bearing-cage",
        "from the data to the mean and 90% interval of failure by 8,000 hours, with no opinion",
        {
            "jaxrel": ours_cage,
            "NUTS, 4,000 draws": functools.partial(nuts_cage, 4000),
            "NUTS, 400,000 draws": functools.partial(nuts_cage, 400_000),
        },
        cage_error,
        "100 times NUTS at equal error",
    ),
    Workload(
        "shape-brakes",
        "survival at 301 times, with an uncertain shape for every type",
        {"jaxrel": functools.partial(ours_brakes, False)},
        curve_error,
        "under 0.2 s warm",
    ),
    Workload(
        "shape-brake-bounds",
        "its bounds",
        {"jaxrel": functools.partial(ours_brakes, True)},
        band_error,
        "under 5 s warm",
    ),
]
