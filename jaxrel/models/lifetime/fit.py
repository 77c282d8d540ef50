"""Whether data contradict a stated Weibull shape: a likelihood-ratio test, on the host."""

import math

import numpy as np

from jaxrel.core.checks import Values, is_concrete
from jaxrel.models.lifetime.base import LifeData

_CONTRADICTED = 10.83  # twice the log of the likelihood ratio that chance exceeds once in 1,000
_SEARCHED = 0.02, 50.0


def misfit(data: LifeData, low: Values, high: Values) -> Values:
    """The likeliest shape where the data contradict every shape from low to high, and else 0."""
    none = np.zeros(np.shape(low))
    if not is_concrete(data, low, high) or any(ages.times.ndim > 1 for ages in data):
        return none
    failed = data.failures.counts.sum() + data.by.counts.sum()
    if failed < 3 or not data.failures.times.all() or none.size > 256:
        return none
    start, stop = map(math.log, _SEARCHED)
    for _ in range(9):
        grid = np.linspace(start, stop, 5)
        values = [_profile(data, math.exp(x)) for x in grid[1:-1]]
        i = int(np.argmax(values))
        start, stop, best, most = grid[i], grid[i + 2], math.exp(grid[i + 1]), values[i]
    nearest = np.clip(best, low, high)
    loss = most - np.reshape([_profile(data, shape) for shape in np.ravel(nearest)], none.shape)
    return np.where(2 * loss > _CONTRADICTED, best, 0.0)


def misfit_doubts(fitted: Values) -> list[str]:
    if not is_concrete(fitted) or not np.all(fitted):
        return []
    return [
        f"the data contradict the stated shape: they fit a shape near {np.mean(fitted):.2g} far "
        "better. Let them choose it, as with Weibull(shape=ShapePrior(0.1, 10))."
    ]


def _profile(data: LifeData, shape: float) -> float:
    """The log likelihood of a shape, at its own likeliest scale."""
    unit = max(ages.times.max(initial=0) for ages in data)
    exposure = sum(sign * a.counts @ (a.times / unit) ** shape for sign, a in data.watched())
    gaps = (data.by.times / unit) ** shape - (data.after.times / unit) ** shape
    exposure, gaps = max(exposure, 1e-100), np.maximum(gaps, 1e-200)
    exact, within = data.failures.counts.sum(), data.by.counts
    rate = (exact + within.sum()) / exposure
    for step in 128 * 0.5 ** np.arange(28 if len(gaps) else 0):
        loads = np.clip(rate * gaps, 1e-200, 700)
        rising = exact + within @ (loads / np.expm1(loads)) > rate * exposure
        rate *= math.exp(step if rising else -step)
    ages = data.failures.counts @ np.log(data.failures.times / unit)
    fit = exact * math.log(shape * rate) + shape * ages - rate * exposure
    return fit + within @ np.log(-np.expm1(-rate * gaps) + 1e-300)
