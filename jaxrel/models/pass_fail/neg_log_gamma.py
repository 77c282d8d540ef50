"""The negative log-gamma prior, which can be shared out among the parts of a series block."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import expm1, log, log1p

from jaxrel.core.checks import Values, broadcast, number, require, require_float64, single
from jaxrel.models.pass_fail.counts import counts, probability
from jaxrel.models.pass_fail.tally import Tally
from jaxrel.models.protocols import (
    Distribution,
)
from jaxrel.numerics.random.inversion import LARGEST_SHAPE, SMALLEST_SHAPE
from jaxrel.numerics.random.tilted_gamma import TiltedGamma
from jaxrel.numerics.random.variates import LogTilted, Variate
from jaxrel.numerics.special import elementary
from jaxrel.numerics.tiling import sweep

_FAR = 100.0


class NegLogGamma(Distribution):
    """A prior under which -log(reliability) is Gamma(alpha, 1), with any pass/fail data.

    The logarithms of parts in series add, so parts whose alphas sum to 1 give their block a
    uniform prior. With x = -log(reliability), the posterior density is proportional to

        x^(alpha - 1) exp(-(1 + successes) x) (1 - exp(-x))^failures.

    As for `Beta`, the methods describe the failure probability.

    >>> model = rel.NegLogGamma(1 / 13).update(failures=0, trials=106)
    >>> print(f"{model.quantile(0.975):.4f}")
    0.0075
    """

    alpha: Values
    failures: Values
    trials: Values

    def __init__(self, alpha: Any = 1.0) -> None:
        alpha = number("NegLogGamma: alpha", alpha, SMALLEST_SHAPE, LARGEST_SHAPE)
        self._set(alpha=alpha, failures=np.zeros(alpha.shape), trials=np.zeros(alpha.shape))

    def update(self, failures: Any, trials: Any) -> Self:
        """The posterior after `failures` of `trials` items failed."""
        return self._add(*counts("NegLogGamma.update", failures, trials))

    def _add(self, failures: Values, trials: Values) -> Self:
        alpha, before, tried, failures, trials = broadcast(
            "NegLogGamma.update: the prior and the counts",
            *(self.alpha, self.failures, self.trials, failures, trials),
        )
        return self._unchecked(alpha=alpha, failures=before + failures, trials=tried + trials)

    def split(self, shares: Mapping[str, Any] | Iterable[str]) -> dict[str, Self]:
        """Independent priors for parts in series, which give their block this prior.

        `shares` lists the parts, or maps them to weights. To update the block as a whole, use
        `Assembly`.

        >>> priors = rel.NegLogGamma(1).split({"valve": 3, "seal": 1})
        >>> print(priors["valve"].alpha, priors["seal"].alpha)
        0.75 0.25
        """
        message = "NegLogGamma.split divides a prior, not a posterior; use Assembly for joint tests"
        alpha = require(self.trials == 0, self.alpha, message)
        fractions = normalised("NegLogGamma.split: shares", shares)
        return {name: type(self)(alpha * share) for name, share in fractions.items()}

    def mean(self) -> Array:
        """The expected failure probability."""
        return self._apply(_mean)

    def variance(self) -> Array:
        """The variance of the failure probability."""
        return self._apply(_variance)

    def cdf(self, x: Any) -> Array:
        """The probability that the failure probability is at most `x`."""
        return self._apply(_cdf, probability("NegLogGamma.cdf: x", x))

    def quantile(self, p: Any) -> Array:
        """The failure probability at which `cdf` reaches `p`."""
        return self._apply(_quantile, probability("NegLogGamma.quantile: p", p))

    def _classical(self, label: str) -> Tally:
        return Tally.of(label, self.failures, self.trials)

    def _variates(self) -> tuple[Variate, ...]:
        return (LogTilted(*self._law()),)

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return (-elementary.expm1(-jnp.exp(values[0])),)

    def _divisible(self, label: str) -> Values:
        """The alpha to share out among parts."""
        message = f"{label} must hold no trials; give tests of the whole system as BlockTrials"
        return require(self.trials == 0, single(label, self.alpha), message)

    def _law(self) -> TiltedGamma:
        """The distribution of -log(reliability)."""
        return TiltedGamma(self.alpha, 1 + (self.trials - self.failures), self.failures)

    def _apply(self, fn: Callable[..., Array], *arguments: Values) -> Array:
        require_float64("NegLogGamma")
        return _each(fn, broadcast("NegLogGamma and its argument", *self._law(), *arguments))


def normalised(label: str, shares: Mapping[str, Any] | Iterable[str]) -> dict[str, Values]:
    """Fractions that sum to 1, from names with positive weights or from names alone."""
    if isinstance(shares, str) or not isinstance(shares, Iterable):
        raise ValueError(f"{label} must list names, or map them to weights; got {shares!r}")
    names = list(shares)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{label} must name at least one part, each by a string; got {names!r}")
    if len(set(names)) < len(names):
        raise ValueError(f"{label} names a part twice: {names!r}")
    given = shares if isinstance(shares, Mapping) else dict.fromkeys(names, 1.0)
    weights = {n: number(f"{label}[{n!r}]", given[n], 0, open_low=True) for n in names}
    total = sum(weights.values())
    return {name: weight / total for name, weight in weights.items()}


@functools.partial(jax.jit, static_argnums=0)
def _each(fn: Callable[..., Array], arrays: tuple[Array, ...]) -> Array:
    one = jax.vmap(lambda item: fn(TiltedGamma(*item[:3]), *item[3:]))
    return sweep(one, [array.ravel() for array in arrays], cost=1000).reshape(arrays[0].shape)


def _mean(law: TiltedGamma) -> Array:
    t, weights = law.whole_rule()
    return weights @ -expm1(-jnp.exp(t))


def _variance(law: TiltedGamma) -> Array:
    t, weights = law.whole_rule()
    x = jnp.exp(t)
    smaller = jnp.where(weights @ x < 1, expm1(-x), jnp.exp(-x))
    return weights @ (smaller - weights @ smaller) ** 2


def _cdf(law: TiltedGamma, x: Array) -> Array:
    end = (x == 0) | (x == 1)
    hazard = jnp.where(x == 1, _FAR, -log1p(-jnp.where(end, math.exp(-_FAR), x)))
    log_odds = law.log_odds(log(hazard)[None], law.centre())[0][0]
    value, rest = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)
    return jnp.where(end, _end(x, jnp.where(x == 0, value, rest)), value)


def _quantile(law: TiltedGamma, p: Array) -> Array:
    end = (p == 0) | (p == 1)
    inside = jnp.where(end, 0.5, p)
    log_odds = jnp.where(end, jnp.where(p == 0, -_FAR, _FAR), log(inside) - log1p(-inside))
    hazard = jnp.exp(law.quantile(log_odds[None])[0])
    value = -expm1(-hazard)
    return jnp.where(end, _end(p, jnp.where(p == 0, value, jnp.exp(-hazard))), value)


def _end(x: Array, rise: Array) -> Array:
    """An x of 0 or 1, with the slope of a function that moves by `rise` within e^-_FAR of it."""
    end, rise = jax.lax.stop_gradient((x, rise))
    return end + (x - end) * (rise * math.exp(_FAR))
