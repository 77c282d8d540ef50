"""Whether to believe Markov chains: rank-normalised split R-hat and bulk effective sample size.

These run in NumPy when they can, because compiling them takes longer than sampling does.
"""

import jax
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, namespace
from jaxrel.core.table import Result, Table

LARGEST_R_HAT = 1.01
SMALLEST_EFFECTIVE_SIZE = 400


class Diagnostics(Result):
    """How well the chains mixed.

    Attributes:
        r_hat: the largest rank-normalised split R-hat of any coordinate.
        effective_size: the smallest bulk effective sample size.
        divergences: the number after warm-up.
        converged: whether R-hat is at most 1.01, the size at least 400, and nothing diverged.
    """

    r_hat: Array
    effective_size: Array
    divergences: Array
    converged: Array

    def _table(self) -> Table:
        return Table({name: getattr(self, name) for name in self._fields[1:]})

    def _doubts(self) -> list[str]:
        return [
            f"NUTS did not converge: {self._summary()}. Raise chain_length and warmup, or "
            "target_acceptance if there are divergences, and look for conflict between the levels."
        ] * (not np.all(self.converged))

    def _summary(self) -> str:
        return (
            f"R-hat {np.max(self.r_hat):.3f}, effective sample size "
            f"{np.min(self.effective_size):.0f}, {np.max(self.divergences)} divergences"
        )


def diagnose(positions: Values, divergences: Values) -> Diagnostics:
    """The worst values over the coordinates, for positions of shape (chains, length, size)."""
    xp = namespace(positions, divergences)
    x = xp.moveaxis(xp.asarray(positions), -1, 0)
    half = x.shape[2] // 2
    x = x[:, :, : 2 * half].reshape(len(x), -1, half)
    bulk = _normal_scores(x)
    tails = _normal_scores(xp.abs(x - xp.median(x, axis=(1, 2), keepdims=True)))
    poison = 0 * x.sum()  # ranks would hide a NaN
    r_hat = xp.maximum(_r_hat(bulk), _r_hat(tails)).max() + poison
    size = _effective_size(bulk).min() + poison
    good = (r_hat <= LARGEST_R_HAT) & (size >= SMALLEST_EFFECTIVE_SIZE)
    return Diagnostics(
        r_hat=r_hat,
        effective_size=size,
        divergences=divergences,
        converged=good & (xp.asarray(divergences) == 0),
    )


def _normal_scores(x: Values) -> Values:
    """Each coordinate's ranks as normal quantiles. Ties go in order, so a stuck chain shows."""
    from scipy.special import ndtri

    xp, count = namespace(x), x[0].size
    scores = xp.asarray(ndtri((np.arange(count) + 0.625) / (count + 0.25)))
    ranks = xp.argsort(xp.argsort(x.reshape(-1, count), axis=1, stable=True), axis=1)
    return scores[ranks].reshape(x.shape)


def _variances(x: Values) -> tuple[Values, Values]:
    """The variance within chains, and the estimate that adds the variance between them."""
    within = x.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / x.shape[2]) + x.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(x: Values) -> Values:
    within, total = _variances(x)
    return (total / within) ** 0.5


def _effective_size(x: Values) -> Values:
    """From autocorrelations summed in pairs, while those stay positive and are kept falling."""
    xp, length, count = namespace(x), x.shape[2], x[0].size
    spectrum = xp.fft.rfft(x - x.mean(axis=2, keepdims=True), 2 * length)
    covariance = xp.fft.irfft(xp.abs(spectrum) ** 2)[:, :, :length].mean(axis=1) / length
    correlation = 1 - (covariance[:, :1] - covariance) / _variances(x)[1][:, None]
    pairs = correlation[:, : length - length % 2].reshape(len(x), -1, 2).sum(axis=2)
    falling = np.minimum.accumulate(pairs, axis=1) if xp is np else jax.lax.cummin(pairs, axis=1)
    time = 2 * xp.maximum(falling, 0).sum(axis=1) - 1
    return count / xp.maximum(time, 1 / np.log10(count))
