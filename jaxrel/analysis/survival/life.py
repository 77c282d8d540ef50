"""How long a system will last: quantiles such as B10, and the mean remaining life."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.analysis.survival.curve import Curve
from jaxrel.analysis.survival.life_draws import life_draws
from jaxrel.analysis.survival.outlook import Replaced
from jaxrel.core import checks
from jaxrel.core.bounds import Bounds, Interval
from jaxrel.core.checks import Values, namespace
from jaxrel.core.table import Result, Table
from jaxrel.structure.system import System

_MARKS = np.array([0.05, 0.5, 0.95])
_NO_MEAN = (
    "{}: the mean life is infinite, or rests on a tail too long to sum: the models allow very "
    "long lives, as a small shape or strength does. Use the median, at fraction 0.5."
)


class _Life(Result):
    fractions: Values
    now: Values

    def _rows(self) -> dict[str, Any]:
        return {"life": [*(f"B{100 * x:g}" for x in np.ravel(self.fractions)), "mean"]}

    def _title(self) -> str:
        return f"Remaining life from time {float(self.now):g}" if self.now > 0 else "Life"


class Life(_Life):
    """Times from now. B10 is the quantile at the fraction 0.1.

    Attributes:
        quantile: by when the system has failed with each chance in `fractions`, all told.
        mean: its expected remaining life.
        quantile_interval, mean_interval: credible intervals at `confidence` for the true values
            of the two, which endless data would reveal. They are None without a key.
    """

    quantile: Array
    mean: Array
    confidence: Values
    quantile_interval: Interval | None
    mean_interval: Interval | None

    def _table(self) -> Table:
        columns = self._rows() | {"predicted": np.append(self.quantile, self.mean)}
        if self.quantile_interval is None or self.mean_interval is None:
            return Table(columns, self._title(), self.doubts)
        for i, side in enumerate(("lower", "upper")):
            columns[side] = np.append(self.quantile_interval[i], self.mean_interval[i])
        note = f"The limits are {100 * float(self.confidence):g}% credible ones on the true value."
        return Table(columns, self._title(), [note, *self.doubts])


class LifeBounds(_Life):
    """Times from now, over sets of priors.

    Attributes:
        quantile: `Bounds` on that of `Life`, with the priors that attain them.
        mean: `.lower` and `.upper`, the areas under the bounds on survival. As the extreme prior
            changes with time, they can be a little wider than any one prior's.
    """

    quantile: Bounds
    mean: Interval

    def _table(self) -> Table:
        sides = {
            s: np.append(getattr(self.quantile, s), getattr(self.mean, s))
            for s in ("lower", "upper")
        }
        return Table(self._rows() | sides, self._title(), self.doubts)


@checks.keeps_warnings
def life(
    system: System,
    models: Mapping[str, Any],
    fractions: Any = 0.1,
    now: Any = 0.0,
    failed: Mapping[str, Any] | None = None,
    *,
    replaced: Replaced = None,
    installed: Mapping[str, Any] | None = None,
    key: Array | None = None,
    draws: int = 4000,
    confidence: Any = 0.9,
) -> Life:
    """Quantiles and the mean of a system's remaining life. For one part, pass `System(name)`.

    Args:
        fractions: chances of having failed; 0.1 gives the B10 life.
        key, draws, confidence: for credible intervals, which need a key.

    The other arguments are those of `survival`.

    >>> models = {"pump": rel.Rate.known(mtbf=1000)}
    >>> rel.life(rel.System("pump"), models, [0.1, 0.5])
    Life
    life  predicted
    B10     105.361
    B50     693.147
    mean       1000
    """
    level = checks.single("life: confidence", confidence, 0, 1, open_low=True, open_high=True)
    service = {"failed": failed, "replaced": replaced, "installed": installed}
    curve = Curve("life", system, models, now, **service)
    if curve.has_sets:
        raise ValueError("life: the models include a set of priors. Use life_bounds.")
    fractions, quantiles, means = _summaries("life", curve, fractions)
    intervals: Any = None, None
    if key is not None:
        draws = checks.static_int("life: draws", draws, 100)
        found = life_draws(curve, fractions.ravel(), checks.check_key("life", key), draws)
        xp = namespace(found, level)
        ranks = xp.rint((draws - 1) * (1 + np.array([-1, 1]) * level) / 2).astype(int)
        low, high = xp.sort(xp.asarray(found), axis=-1)[:, ranks].T
        intervals = (
            Interval(
                lower=low[:-1].reshape(fractions.shape), upper=high[:-1].reshape(fractions.shape)
            ),
            Interval(lower=low[-1], upper=high[-1]),
        )
    values = jax.device_put((quantiles[0], means[0], *intervals))
    names = "quantile", "mean", "quantile_interval", "mean_interval"
    fields = dict(zip(names, values, strict=True))
    return Life(fractions=fractions, now=curve.now, confidence=level, **fields)


@checks.keeps_warnings
def life_bounds(
    system: System,
    models: Mapping[str, Any],
    fractions: Any = 0.1,
    now: Any = 0.0,
    failed: Mapping[str, Any] | None = None,
    *,
    replaced: Replaced = None,
    installed: Mapping[str, Any] | None = None,
) -> LifeBounds:
    """The least and greatest predictions of `life` that sets of priors allow.

    >>> models = {"pump": rel.WeibullSet(shape=2, mean_life=(9, 11), strength=(2, 5))}
    >>> b10 = rel.life_bounds(rel.System("pump"), models).quantile
    >>> print(f"{b10.lower:.2f} to {b10.upper:.2f}")
    2.72 to 3.69
    """
    service = {"failed": failed, "replaced": replaced, "installed": installed}
    curve = Curve("life_bounds", system, models, now, **service)
    fractions, quantiles, means = _summaries("life_bounds", curve, fractions)
    xp = namespace(quantiles)
    shortest, longest = (
        curve.bounds(xp.where(xp.isinf(x), 0, x)) for x in (quantiles[0], quantiles[-1])
    )
    low, high, least, most = jax.device_put((quantiles[0], quantiles[-1], means[0], means[-1]))
    quantile = Bounds(
        lower=low,
        upper=high,
        lower_prior=shortest.upper_prior,
        upper_prior=longest.lower_prior,
        converged=xp.asarray(shortest.converged) & xp.asarray(longest.converged),
    )
    mean = Interval(lower=least, upper=most)
    return LifeBounds(fractions=fractions, now=curve.now, quantile=quantile, mean=mean)


def _summaries(label: str, curve: Curve, fractions: Any) -> tuple[Values, Values, Values]:
    """The checked fractions; and for each of the curve's sides, the quantiles and the mean."""
    fractions = checks.number(f"{label}: fractions", fractions, 0, 1, open_low=True, open_high=True)
    working = curve.sides(np.zeros(1), complement=False)[0, 0]
    xp = namespace(fractions, working)
    found = curve.crossings(xp.concatenate([fractions.ravel(), 1 - working * (1 - _MARKS)]), 3)
    quantiles, marks = found[:, :-3].reshape(-1, *fractions.shape), found[:, -3:]
    means = [_mean(curve, side, own) for side, own in enumerate(marks)]
    means = namespace(means).stack(means)
    checks.warn_unless(~namespace(means).isinf(means), _NO_MEAN.format(label))
    return fractions, quantiles, means


def _mean(curve: Curve, side: int, marks: Values) -> Values:
    """The area under the survival curve, in log time, on nodes that spread from its median."""
    xp = namespace(marks)
    early, centre, late = xp.log(
        xp.clip(marks if xp is np else jax.lax.stop_gradient(marks), 1e-12, 1e15)
    )
    scale = xp.clip(xp.minimum(centre - early, late - centre), 0.01, 1)
    low, high = xp.arcsinh(-25 / scale), xp.arcsinh(30 / scale)
    s = low + (high - low) * np.linspace(0, 1, 256)
    times = xp.exp(centre + scale * xp.sinh(s))
    heights = curve.sides(times, complement=False)[side] * times
    xp = namespace(heights)
    area = (heights * scale * xp.cosh(s)).sum() * (high - low) / 255
    # What lies beyond the last node falls as a power of time, if it falls at all.
    fall = -xp.diff(xp.log(heights[-2:] + 1e-300))[0] / xp.log(times[-1] / times[-2])
    beyond = heights[-1] / xp.maximum(fall, 1e-9)
    return xp.where(beyond <= 1e-3 * area + 1e-300, area + beyond, np.inf + 0 * area)
