"""The incomplete beta function, its inverse, beta draws and operating curves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrel as rel
from benchmarks.harness import Options, Workload

LIMIT, CONFIDENCE = 0.05, 0.8
PRIOR_MEAN, STRENGTH, TRUE_FAILURE = (0.035, 0.045), (80.0, 120.0), 0.04
CHECKED = 150  # elements compared with the reference

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]


def posteriors(options: Options, last: float) -> Arrays:
    """Beta posteriors after 10 to 2,000 trials with 5% failures, from strengths of 1 to 120."""
    rng, size = np.random.default_rng(0), options.sized(10**6)
    trials = rng.integers(10, 2001, size)
    failures = rng.binomial(trials, 0.05)
    strength, mean = rng.uniform(1, 120, size), rng.uniform(0.01, 0.1, size)
    return strength * mean + failures, strength * (1 - mean) + trials - failures, np.array(last)


def with_one_hard(options: Options) -> Arrays:
    a, b, x = posteriors(options, LIMIT)
    a[0], b[0] = 5e7, 9.5e8
    return a, b, x


def every_region(options: Options, inverse: bool) -> Arrays:
    """Parameters from 1e-3 to 1e9, at points in the bulk and in the tails of each distribution."""
    rng, size = np.random.default_rng(1), options.sized(200_000 if inverse else 10**6)
    a, b = 10 ** rng.uniform(-3, 9, (2, size))
    if inverse:
        return (
            a,
            b,
            np.where(rng.random(size) < 0.5, rng.random(size), 10 ** rng.uniform(-30, 0, size)),
        )
    spread = np.sqrt(1 / (a + 0.1) + 1 / (b + 0.1))
    log_odds = np.log((a + 0.1) / (b + 0.1)) + 2 * spread * rng.standard_normal(size)
    return a, b, 1 / (1 + np.exp(-np.clip(log_odds, -100, 30)))


def on_device(fn: Callable[[], Any], inputs: Callable[[Options], Arrays]) -> Any:
    def contender(options: Options) -> Callable[[], Any]:
        call, arrays = fn(), jax.device_put(inputs(options))
        return lambda: call(*arrays)

    return contender


def with_scipy(name: str, inputs: Callable[[Options], Arrays]) -> Any:
    def contender(options: Options) -> Callable[[], Any]:
        from scipy import special

        arrays = inputs(options)
        return lambda: getattr(special, name)(*arrays)

    return contender


def precise_tail(a: float, b: float, x: float) -> Any:
    """I_x(a, b) in 50 digits, by Lentz's method on the classical continued fraction."""
    import mpmath

    from benchmarks.reference import exact_tails

    with mpmath.workdps(50):
        return exact_tails(a, b, x)[0]


def tail_error(inputs: Callable[[Options], Arrays]) -> Any:
    def error(result: Any, options: Options) -> float:
        rows = (x[:CHECKED] for x in np.broadcast_arrays(*inputs(options), np.asarray(result)))
        pairs = [(precise_tail(a, b, x), value) for a, b, x, value in zip(*rows, strict=True)]
        return max(abs(value / true - 1) for true, value in pairs if true > 1e-100)

    return error


def quantile_error(inputs: Callable[[Options], Arrays]) -> Any:
    """The relative change in x that one Newton step in 50 digits would make."""

    def error(result: Any, options: Options) -> float:
        import mpmath

        rows = (x[:CHECKED] for x in np.broadcast_arrays(*inputs(options), np.asarray(result)))
        worst = 0.0
        for row in zip(*rows, strict=True):
            if 1e-300 < row[3] < 1 - 1e-12:
                with mpmath.workdps(50):
                    a, b, p, x = map(mpmath.mpf, row)
                    slope = x**a * (1 - x) ** (b - 1) / mpmath.beta(a, b)
                    worst = max(worst, abs(precise_tail(a, b, x) - p) / slope)
        return worst

    return error


def kernel(
    name: str, function: str, description: str, inputs: Any, target: str = "", **peers: Any
) -> Workload:
    contenders = {
        "jaxrel": on_device(lambda: getattr(rel.special, function), inputs),
        "scipy": with_scipy(function, inputs),
    }
    error = tail_error if function == "betainc" else quantile_error
    return Workload(name, description, contenders | peers, error(inputs), target)


def sampler(make: Callable[[], Any]) -> Any:
    def contender(options: Options) -> Callable[[], Any]:
        draw, key = make(), jax.random.key(0)
        a, b, _ = jax.device_put(posteriors(options, LIMIT))
        return lambda: draw(key, a, b)

    return contender


def numpy_draws(options: Options) -> Callable[[], Any]:
    (a, b, _), rng = posteriors(options, LIMIT), np.random.default_rng(0)
    return lambda: rng.beta(a, b)


def draws_error(result: Any, options: Options) -> float:
    """Kolmogorov's distance of the draws' ranks from uniform; about 1 / sqrt(size) if exact."""
    from scipy import special, stats

    a, b, _ = posteriors(options, LIMIT)
    return stats.ks_1samp(special.betainc(a, b, np.asarray(result)), lambda u: u).statistic


def curve_sizes(options: Options) -> np.ndarray:
    return np.arange(1, options.sized(2000) + 1)


def jaxrel_curves(options: Options) -> Callable[[], Any]:
    priors, sizes = rel.BetaSet(PRIOR_MEAN, STRENGTH), curve_sizes(options)

    def run() -> Any:
        curve = rel.operating_characteristic(priors, sizes, TRUE_FAILURE, LIMIT, CONFIDENCE)
        return curve.accept, curve.reject

    return run


def all_outcomes(sizes: np.ndarray, strengths: Any, most: float = np.inf) -> Any:
    """Judge every outcome of every size by SciPy, with the extreme means at each strength."""
    from scipy import special, stats

    counts = np.minimum(sizes, most).astype(int) + 1
    row = np.repeat(np.arange(len(sizes)), counts)
    n, m = sizes[row], np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    low, high = (
        np.array([special.betainc(s * t + m, s * (1 - t) + n - m, LIMIT) for s in strengths])
        for t in PRIOR_MEAN[::-1]
    )
    accepted = np.bincount(row, low.min(axis=0) >= CONFIDENCE)
    kept = np.bincount(row, high.max(axis=0) >= CONFIDENCE)
    outcomes = stats.binom(sizes, TRUE_FAILURE)
    return outcomes.cdf(accepted - 1), outcomes.sf(kept - 1)


def scipy_curves(options: Options) -> Callable[[], Any]:
    from scipy import stats  # noqa: F401 (imported before the clock starts)

    return lambda: all_outcomes(curve_sizes(options), STRENGTH)


def curves_error(result: Any, options: Options) -> float:
    sizes = curve_sizes(options)[::10]
    reference = all_outcomes(sizes, np.linspace(*STRENGTH, 21), most=LIMIT * sizes + 20)
    return np.abs(np.asarray(result)[:, ::10] - reference).max()


def _jax_betainc() -> Any:
    return jax.jit(lambda *arrays: jax.scipy.special.betainc(*jnp.broadcast_arrays(*arrays)))


WORKLOADS = [
    kernel(
        "betainc-posteriors",
        "betainc",
        "P(q <= 0.05) for a million posteriors",
        lambda options: posteriors(options, LIMIT),
        "8 times faster than SciPy",
        jax=on_device(_jax_betainc, lambda options: posteriors(options, LIMIT)),
    ),
    kernel("betainc-one-hard", "betainc", "The same, with one of strength 1e9", with_one_hard),
    kernel(
        "betainc-mixed",
        "betainc",
        "A million points with a and b from 1e-3 to 1e9",
        lambda options: every_region(options, inverse=False),
    ),
    kernel(
        "betaincinv-posteriors",
        "betaincinv",
        "The 95% quantile of a million posteriors",
        lambda options: posteriors(options, 0.95),
        "5 times faster than SciPy",
    ),
    kernel(
        "betaincinv-mixed",
        "betaincinv",
        "200,000 quantiles with a and b from 1e-3 to 1e9",
        lambda options: every_region(options, inverse=True),
    ),
    Workload(
        "beta-draws",
        "One draw from each of a million posteriors",
        {
            "jaxrel": sampler(lambda: rel.special.beta_draws),
            "jax": sampler(lambda: jax.jit(jax.random.beta)),
            "numpy": numpy_draws,
        },
        draws_error,
        "10 times faster than jax.random.beta",
    ),
    Workload(
        "operating-curves",
        "Chances of each verdict for 1 to 2,000 trials under a BetaSet",
        {"jaxrel": jaxrel_curves, "scipy": scipy_curves},
        curves_error,
        "20 times faster than SciPy on all outcomes; time in proportion to the size",
    ),
]
