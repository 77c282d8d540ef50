"""Weibull posteriors by brute force: a fine grid in log shape and log scale, in NumPy."""

import numpy as np
from scipy import special

FAILURES = [134.9, 152.1, 133.7, 114.8, 110.0, 129.0, 78.7, 72.8, 132.2, 91.8]
CENSORED = [70.0, 159.5, 98.5, 167.2, 66.8, 95.3, 80.9, 83.2]
"""From Bousquet and Celeux."""


class Grid:
    """`shapes` is (low, high) or a list. Without a mean life the prior is even in log scale."""

    def __init__(self, shapes, mean_life=None, strength=None, scales=(1, 1e8), size=1500, **data):
        weights = 1.0
        if isinstance(shapes, tuple):
            x, weights = np.polynomial.legendre.leggauss(300)
            shapes = shapes[0] * (shapes[1] / shapes[0]) ** ((1 + x) / 2)
        self.b = b = np.array(shapes, float)[:, None]
        self.scale = np.geomspace(*scales, size)[None]
        total = np.log(weights).reshape(-1, 1) + 0 * b + 0 * self.scale
        if mean_life is not None:
            load = strength * self.hazard(mean_life / special.gamma(1 + 1 / b))
            total = total + np.log(b) + (strength + 1) * np.log(load) - load
        for field, term in (
            ("failures", lambda t: np.log(b * self.hazard(t)) - self.hazard(t)),
            ("censored", lambda t: -self.hazard(t)),
            ("entries", self.hazard),
            ("intervals", self._within),
        ):
            name = {"entries": "entry", "censored": "censored"}.get(field, field[:-1]) + "_counts"
            ages = data.get(field, [])
            for age, count in zip(ages, data.get(name, np.ones(len(ages))), strict=True):
                total = total + count * term(age)
        self.weights = special.softmax(total)

    def hazard(self, time):
        return (time / self.scale) ** self.b

    def _within(self, pair):
        after, by = map(self.hazard, pair)
        return np.log(-np.expm1(after - by) + 1e-300) - after

    def mean(self, values):
        return (self.weights * values).sum()

    def failing(self, time):
        return -np.expm1(-self.hazard(time))

    def quantile(self, values, p):
        order = np.argsort(values, axis=None)
        weights = self.weights.ravel()[order]
        return np.interp(p, weights.cumsum() - weights / 2, values.ravel()[order])
