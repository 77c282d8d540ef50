"""Test planning: the sweep over priors and outcomes, and the choice of a plan."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import Options, Workload

TESTS = 15
OUTCOMES = TESTS + 1
RANGES = {"A": (0.15, 0.20, 10, 12), "B": (0.15, 0.55, 2, 5), "C": (0.15, 0.20, 10, 12)}


def priors(options: Options, one_strength: bool) -> np.ndarray:
    """Alpha and beta, with shape (2, components, priors). The cells grow with the scale.

    Priors of one strength all lie on their convex hull, so jaxrel can rule none of them out.
    """
    count = max(2, round(32 * options.scale ** (1 / 3)))
    random = np.random.default_rng(0)
    mean = np.array([random.uniform(*ends[:2], count) for ends in RANGES.values()])
    strength = np.array([random.uniform(*ends[2:], count) for ends in RANGES.values()])
    strength = strength[:, :1] if one_strength else strength
    return np.stack([mean * strength, (1 - mean) * strength])


def posteriors(alpha: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, with shape (components, outcomes, priors)."""
    strength = (alpha + beta + TESTS)[:, None]
    mean = (alpha[:, None] + np.arange(OUTCOMES)[None, :, None]) / strength
    return mean, mean * (1 - mean) / (strength + 1)


def sweep_jaxrel(alphas: np.ndarray, betas: np.ndarray, jit: bool = False) -> Callable[[], Any]:
    import jax

    import jaxrel as rel

    system = rel.System(rel.series("A", rel.parallel("B", "C")))
    models = {
        k: rel.FiniteSet(rel.Beta(a, b)) for k, a, b in zip("ABC", alphas, betas, strict=True)
    }

    def run(models: Any) -> Any:
        result = rel.preposterior_bounds(system, models, dict.fromkeys("ABC", TESTS))
        return result.mean.lower, result.mean.upper, result.variance.lower, result.variance.upper

    return functools.partial(jax.jit(run) if jit else run, models)


def _pair(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of B x C, with shape (pairs of outcomes, pairs of priors)."""

    def outer(x: np.ndarray) -> np.ndarray:
        return (x[1][:, None, :, None] * x[2][None, :, None, :]).reshape(OUTCOMES**2, -1)

    return outer(mean), outer(mean**2 + variance) - outer(mean) ** 2


def sweep_numpy(alphas: np.ndarray, betas: np.ndarray) -> Callable[[], Any]:
    """Formulas for this one system, broadcast over everything but the outcome of A."""

    def run() -> Any:
        means, variances = posteriors(alphas, betas)
        pair, var_pair = _pair(means, variances)
        works, found = (1 - pair) ** 2, []
        for a, var_a in zip(means[0][..., None, None], variances[0][..., None, None], strict=True):
            mean = a + (1 - a) * pair
            variance = var_a * works + ((1 - a) ** 2 + var_a) * var_pair
            found.append([end(x, (0, 2)) for x in (mean, variance) for end in (np.min, np.max)])
        return np.swapaxes(found, 0, 1).reshape(4, *[OUTCOMES] * 3)

    return run


def sweep_numpy_tuned(alphas: np.ndarray, betas: np.ndarray) -> Callable[[], Any]:
    """The variance in blocks that fit in the cache, and the mean from the extreme priors alone."""

    def run() -> Any:
        means, variances = posteriors(alphas, betas)
        pair, var_pair = _pair(means, variances)
        works, carried = (1 - pair) ** 2, (1 - means[0]) ** 2 + variances[0]
        found = np.empty((4, OUTCOMES, OUTCOMES**2))
        for side, end in enumerate((np.min, np.max)):
            a = end(means[0], 1)[:, None]
            found[side] = a + (1 - a) * end(pair, 1)
        for i, k in np.ndindex(OUTCOMES, OUTCOMES**2):
            variance = variances[0, i][:, None] * works[k]
            variance += carried[i][:, None] * var_pair[k]
            found[2:, i, k] = variance.min(), variance.max()
        return found.reshape(4, *[OUTCOMES] * 3)

    return run


def sweep_numba(alphas: np.ndarray, betas: np.ndarray) -> Callable[[], Any]:
    """A loop for this one system on two threads, with A's priors and outcomes in SIMD lanes.

    The mean comes from the extreme priors alone. The loop is compiled before the clock starts.
    """
    import numba

    numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]

    @numba.njit(parallel=True, fastmath=True)
    def loop(own: Any, carried: Any, pair: Any, var_pair: Any, low: Any, high: Any) -> None:
        last = pair.shape[1] - 1
        for k in numba.prange(len(pair)):
            least, most = low[k], high[k]
            for q in range(0, last + 1, 4):
                r, s, t = min(q + 1, last), min(q + 2, last), min(q + 3, last)
                w0, w1 = (1 - pair[k, q]) ** 2, (1 - pair[k, r]) ** 2
                w2, w3 = (1 - pair[k, s]) ** 2, (1 - pair[k, t]) ** 2
                v0, v1, v2, v3 = var_pair[k, q], var_pair[k, r], var_pair[k, s], var_pair[k, t]
                for p in range(len(own)):
                    x, y = own[p], carried[p]
                    a, b, c, d = x * w0 + y * v0, x * w1 + y * v1, x * w2 + y * v2, x * w3 + y * v3
                    least[p] = min(least[p], min(min(a, b), min(c, d)))
                    most[p] = max(most[p], max(max(a, b), max(c, d)))

    def run() -> Any:
        means, variances = posteriors(alphas, betas)
        pair, var_pair = _pair(means, variances)
        a, var_a = means[0], variances[0]
        low, high = np.ones((len(pair), a.size)), np.zeros((len(pair), a.size))
        loop(var_a.ravel(), ((1 - a) ** 2 + var_a).ravel(), pair, var_pair, low, high)
        ends = (np.min, np.max)
        found = [end(a, 1)[:, None] + (1 - end(a, 1)[:, None]) * end(pair, 1) for end in ends]
        found += [
            end(x.reshape(-1, *a.shape), 2).T for end, x in zip(ends, (low, high), strict=True)
        ]
        return np.reshape(found, (4, *[OUTCOMES] * 3))

    run()
    return run


def sweep_workload(name: str, description: str, one_strength: bool, target: str) -> Workload:
    def error(found: Any, options: Options) -> float:
        """The largest relative error at 12 outcomes, from the paper's equations 2 to 4."""
        listed = priors(options, one_strength)
        mean, variance = (x.astype(np.longdouble) for x in posteriors(*listed))
        errors = []
        for outcome in np.random.default_rng(1).integers(OUTCOMES, size=(12, 3)):
            a, b, c = np.ix_(*mean[[0, 1, 2], outcome])
            aa, bb, cc = np.ix_(*(mean**2 + variance)[[0, 1, 2], outcome])
            first = a + b * c - a * b * c
            spread = aa + 2 * (a - aa) * b * c + (1 - 2 * a + aa) * bb * cc - first**2
            exact = np.array([first.min(), first.max(), spread.min(), spread.max()])
            errors.append(np.abs(np.asarray(found)[:, *outcome] / exact - 1).max())
        return float(max(errors))

    def prepared(contender: Any, options: Options) -> Callable[[], Any]:
        return contender(*priors(options, one_strength))

    contenders = {
        "jaxrel": sweep_jaxrel,
        "jaxrel, under jit": functools.partial(sweep_jaxrel, jit=True),
        "numpy": sweep_numpy,
        "numpy, tuned": sweep_numpy_tuned,
        "numba, 2 threads": sweep_numba,
    }
    ready = {label: functools.partial(prepared, one) for label, one in contenders.items()}
    return Workload(name, description, ready, error, target)


def stages(options: Options) -> tuple[np.ndarray, np.ndarray, int]:
    """Means and strengths for five redundant pairs in series, and the budget."""
    random = np.random.default_rng(2)
    return random.uniform(0.05, 0.3, 10), random.uniform(2, 12, 10), options.sized(50)


def choice_jaxrel(options: Options) -> Callable[[], Any]:
    import jaxrel as rel

    mean, strength, budget = stages(options)
    names = [f"T{k}" for k in range(10)]
    system = rel.System(rel.series(*(rel.parallel(*names[k : k + 2]) for k in range(0, 10, 2))))
    models = dict(zip(names, map(rel.Beta.from_mean, mean, strength), strict=True))
    return lambda: rel.best_plan(system, models, budget=budget).value


def choice_error(value: float, options: Options) -> float:
    """The relative gap to the optimum, which for stages in series has a dynamic programme."""
    mean, strength, budget = stages(options)
    variance, n = mean * (1 - mean) / (strength + 1), np.arange(budget + 1)
    square = mean[:, None] ** 2 + variance[:, None] * n / (strength[:, None] + n)
    best, whole = np.ones(budget + 1), 1.0  # E[(posterior mean reliability)^2], E[reliability^2]
    for k in range(0, 10, 2):
        base = 1 - 2 * mean[k] * mean[k + 1]
        stage = np.array([base + np.max(square[k, : b + 1] * square[k + 1, b::-1]) for b in n])
        best = np.array([np.max(best[: b + 1] * stage[b::-1]) for b in n])
        whole *= base + np.prod(mean[k : k + 2] ** 2 + variance[k : k + 2])
    return abs(value / (whole - best[-1]) - 1)


WORKLOADS = [
    sweep_workload(
        "prior-sweep",
        "Bounds of mean and variance for each of 4,096 outcomes over 32^3 priors (134M cells)",
        False,
        "10 times NumPy; ten times the cells in at most 12 times as long, under 1 GB",
    ),
    sweep_workload(
        "prior-sweep-hard",
        "The same with priors of one strength, none of which can be skipped",
        True,
        "within 3 times of Numba, also under jit",
    ),
    Workload(
        "best-plan",
        "The plan of least expected variance for 10 types and 50 tests, with its budget curve",
        {"jaxrel": choice_jaxrel},
        choice_error,
        "under 30 s",
    ),
]
