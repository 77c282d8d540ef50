"""Weibull lifetimes beyond the conjugate case: an uncertain shape, no opinion, or intervals.

`Weibull` and `WeibullSet` turn into these where they must. The data are kept as a few sums, with
the sum of age^shape at a fixed list of shapes, so only distinct intervals add to a model's size.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrel.core.checks import Values, broadcast, is_concrete, namespace, require, warn_unless
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.models.distribution import Distribution, each
from jaxrel.models.lifetime.base import Ages, LifeData, Lifetime
from jaxrel.models.lifetime.fit import misfit, misfit_doubts
from jaxrel.models.lifetime.mixture import History, Mixed, Mixture
from jaxrel.models.lifetime.shape_prior import ShapePosterior, ShapePrior
from jaxrel.models.lifetime.surface import SCORES, Surface
from jaxrel.numerics.buckets import rounded_up
from jaxrel.numerics.random.variates import Normal, Variate
from jaxrel.numerics.search.bisection import root
from jaxrel.numerics.special.elementary import expm1

MOST_INTERVALS = 1024
_NOTHING = -1e4  # the logarithm of no exposure
_TABLES = "shape", "_log_exposure", "_intervals"  # the fields whose arrays have one axis more


class Field(Lifetime):
    """A prior, or a set of them, with its data."""

    _listable: ClassVar[bool] = False

    shape: ShapePrior
    mean_life: Any
    strength: Any
    failure_count: Values  # at exact ages
    _log_times: Values  # the sum of their logarithms
    _watched: Values  # the sum of the ages
    _fitted: Values
    _log_exposure: Values
    _intervals: tuple[Values, Values, Values]  # after, by and count

    @classmethod
    def _new(cls, shape: ShapePrior, mean_life: Any, strength: Any, **fields: Any) -> Self:
        blank = dict.fromkeys(("failure_count", "_log_times", "_watched", "_fitted"), 0.0)
        tables = {
            "_log_exposure": np.full(shape._stored().shape[-1], _NOTHING),
            "_intervals": (np.zeros(0),) * 3,
        }
        prior = {"shape": shape, "mean_life": mean_life, "strength": strength}
        return cls._unchecked(**blank | tables | prior | fields)._aligned()

    @classmethod
    def _from_sums(cls, model: Any, **fields: Any) -> Self:
        """From a conjugate model."""
        xp = namespace(model)
        log_exposure = xp.log(xp.maximum(model.exposure, 1e-300))[..., None]
        return cls._new(
            ShapePrior._known(model.shape),
            model.mean_life,
            model.strength,
            failure_count=model.failure_count,
            _fitted=model._fitted,
            _log_exposure=log_exposure,
            **fields,
        )

    def _parts(self) -> tuple[dict[str, Any], dict[str, Any]]:
        plain = [name for name in self._fields if name not in (*_TABLES, *self._static)]
        return tuple({n: getattr(self, n) for n in own} for own in (plain, _TABLES))  # type: ignore[return-value]

    @property
    def _shape(self) -> tuple[int, ...]:
        plain, tables = map(jax.tree.leaves, self._parts())
        likes = [np.broadcast_to(0.0, x.shape[:-1]) for x in tables]
        return broadcast("Weibull: the prior and the data sets", *plain, *likes)[0].shape

    def _broadcast(self, shape: tuple[int, ...]) -> Self:
        plain, tables = self._parts()
        return self._replace(
            **jax.tree.map(lambda x: namespace(x).broadcast_to(x, shape), plain),
            **jax.tree.map(lambda x: namespace(x).broadcast_to(x, (*shape, x.shape[-1])), tables),
        )

    def _learn(self, label: str, data: LifeData) -> Self:
        xp = namespace(self, data)
        times, counts = data.failures
        if not self.shape._certain:
            message = (
                f"{label}: a failure at age 0 leaves the shape undefined. Give it as an interval, "
                "as in intervals=[(0, 1)], or as a part that fails on demand."
            )
            times = require((times > 0) | (counts == 0), times, message)
        fitted = misfit(data, self.shape.shapes.min(axis=-1), self.shape.shapes.max(axis=-1))
        for doubt in misfit_doubts(fitted):
            warn_unless(False, f"{label}: {doubt}")

        def plus(old: Values, new: Values) -> Values:
            return sum(broadcast(f"{label}: the data sets", old, new))

        watched = sum(
            broadcast(label, *(sign * (a.times * a.counts).sum(-1) for sign, a in data.watched()))
        )
        added = _log_exposure(data, self.shape._stored())
        return self._replace(
            failure_count=plus(self.failure_count, counts.sum(axis=-1)),
            _log_times=plus(
                self._log_times, (counts * xp.log(xp.where(times == 0, 1, times))).sum(-1)
            ),
            _watched=plus(self._watched, watched),
            _fitted=xp.where(fitted > 0, fitted, self._fitted),
            _log_exposure=xp.logaddexp(*broadcast(label, self._log_exposure, added)),
            _intervals=_joined(label, self._intervals, data),
        )._aligned()

    def _doubts(self) -> list[str]:
        return misfit_doubts(self._fitted)


class FieldWeibull(Field, Mixed):
    def shape_posterior(self) -> ShapePosterior:
        """The distribution of the shape, given the data. For a batch, its axes come last."""
        shapes, probabilities = each(_shapes, self._proper("Weibull", 0))
        return ShapePosterior(
            continuous=self.shape.continuous, shapes=shapes, probabilities=probabilities
        )

    def _failed(self) -> Values:
        return self.failure_count + self._intervals[2].sum(axis=-1)

    def _proper(self, label: str, failures: Values, watched: Values = 0.0) -> Self:
        if self.strength is not None:
            return self
        message = (
            f"{label}: the data are too few for a Weibull with no opinion, which needs at least "
            "one failure, and some time for which items were seen to work. Give it a mean_life and "
            "a strength, or use Rate with Jeffreys' prior."
        )
        enough = (self._failed() + failures > 0) & (self._watched + watched > 0)
        return self._replace(failure_count=require(enough, self.failure_count, message))

    def _doubts(self) -> list[str]:
        failed = self._failed()
        few = self.strength is None and not self.shape._certain and is_concrete(failed)
        return super()._doubts() + [
            "one or two failures are too few for the data to choose both shape and scale, so the "
            "answer rests on the ends of the ShapePrior. Narrow those, or give a mean_life."
        ] * bool(few and np.any((failed > 0) & (failed < 3)))

    def at(self, time: Any) -> Any:
        return Lifetime.at(self._proper("Weibull", 0), time)

    def _mixture(self, history: History, fineness: int) -> Mixture:
        return Surface(self, history).mixture(fineness)

    def _log_odds(self, log_hazard: Array, age: Array) -> Array:
        return Surface(self).log_odds(age)(log_hazard)

    def _log_hazard(self, log_odds: Array, age: Array) -> Array:
        odds = Surface(self).log_odds(age)
        return root(lambda t: odds(t) - log_odds, jnp.array(-700.0), jnp.array(6.0), 44)

    def _drawable(self, label: str) -> Any:
        """Tables from which to draw. `each` puts the batch last, and it goes back to the front."""
        rank = len(self._shape)
        tables = each(_tables, self._proper(label, 0))
        xp = namespace(tables)
        tables = [xp.moveaxis(xp.asarray(x), 0, rank) for x in tables]
        if not self.shape.continuous and not self.shape._certain:
            reason = (
                "its draws jump between listed shapes. Use at(age).quantile, or a range of shapes."
            )
            tables[2] = refuse_gradient(label, tables[2], reason)
        return _Tables(continuous=self.shape.continuous, tables=tuple(tables))

    def _variates(self) -> tuple[Variate, ...]:
        return (Normal(0 * self.failure_count),) * 2

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return self._drawable("Weibull")._drawn(values, age)


class _Tables(Distribution, static=("continuous",)):
    """On a last axis: shapes, their log rates, the share below each, and u's quantiles by shape."""

    _needs_age: ClassVar[bool] = True

    continuous: bool
    tables: tuple[Values, ...]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.tables[0].shape[:-1]

    def _broadcast(self, shape: tuple[int, ...]) -> Self:
        return jax.tree.map(lambda x: namespace(x).broadcast_to(x, (*shape, x.shape[-1])), self)

    def _variates(self) -> tuple[Variate, ...]:
        return (Normal(0 * self.tables[0][..., 0]),) * 2

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        shapes, log_rates, below, quantiles = (x[:, 0] for x in self.tables)
        rows, steps = shapes.shape[1], len(SCORES)

        def pick(table: Array, index: Array) -> Array:
            return jnp.take_along_axis(table, index, axis=1, mode="promise_in_bounds")

        def blend(table: Array, index: Array, stride: int, part: Array) -> Array:
            first = pick(table, index)
            return first + part * (pick(table, index + stride) - first)

        share, row = ndtr(values[0]), jnp.zeros(values[0].shape, np.int32)
        for bit in reversed(range(math.ceil(math.log2(rows - self.continuous)))):
            further = jnp.minimum(row + 2**bit, rows - 1 - self.continuous)
            row = jnp.where(pick(below, further) <= share, further, row)
        part = 0 * below[:, :1]  # a NaN, and a gradient that must be refused, come through here
        if self.continuous:
            start = pick(below, row)
            part = jnp.clip((share - start) / (pick(below, row + 1) - start + 1e-300), 0, 1)
        place = (jnp.clip(values[1], SCORES[0], SCORES[-1]) - SCORES[0]) / (SCORES[1] - SCORES[0])
        step = jnp.minimum(place.astype(np.int32), steps - 2)
        if quantiles.shape[1] == steps:
            u = blend(quantiles, step, 1, place - step)
        else:
            u, beyond = (
                blend(quantiles, (row + i) * steps + step, 1, place - step)
                for i in (0, int(self.continuous))
            )
            u = u + part * (beyond - u)
        shape, log_rate = (blend(x, row, int(self.continuous), part) for x in (shapes, log_rates))
        hazard = jnp.exp(u + shape * jnp.log(jnp.where(age == 0, 1.0, age)) - log_rate)
        return (jnp.where(age == 0, 0.0, -expm1(-jnp.minimum(hazard, 1e3))),)


def _shapes(model: FieldWeibull) -> tuple[Array, Array]:
    rows, probabilities = Surface(model).grid()
    return rows.shapes, probabilities


def _tables(model: FieldWeibull) -> tuple[Array, ...]:
    surface = Surface(model)
    rows, shares = surface.grid()
    if model.shape.continuous:  # the mass of each cell between two rows
        density = shares.at[np.array([0, -1])].multiply(2)
        shares = jnp.append((density[:-1] + density[1:]) / 2, 0)
    return rows.shapes, rows.log_rates, jnp.cumsum(shares) - shares, surface.quantiles(rows).ravel()


def _log_exposure(data: LifeData, shapes: Values) -> Values:
    """The logarithm of the sum of age^shape over the time watched, for shapes on a last axis."""
    xp = namespace(data, shapes)
    parts = [(sign, _distinct(ages)) for sign, ages in data.watched() if ages.times.shape[-1]]
    if not parts:
        return np.full(1, _NOTHING)
    longest = broadcast("the data sets", *(ages.times.max(axis=-1) for _, ages in parts))
    unit = xp.stack(longest).max(axis=0)[..., None]
    unit = xp.where(unit > 0, unit, 1.0)

    def total(ages: Ages) -> Values:
        times, counts, scale = broadcast("the data sets", *ages, unit)
        ratios, found = times / scale, 0.0
        for start in range(0, times.shape[-1], 2**12 if xp is np else times.shape[-1]):
            part = np.s_[..., None, start : start + 2**12 if xp is np else None]
            x, n, b = broadcast("the data sets", ratios[part], counts[part], shapes[..., None])
            found = found + (n * xp.where(x == 0, 0, xp.where(x == 0, 1, x) ** b)).sum(axis=-1)
        return found

    signed = (sign * total(ages) for sign, ages in parts)
    *sums, shapes, unit = broadcast("the data sets", *signed, shapes, unit)
    net, gross = xp.stack(sums).sum(axis=0), abs(xp.stack(sums)).sum(axis=0)
    found = xp.log(xp.maximum(net, 1e-13 * gross + 1e-300)) + shapes * xp.log(unit)
    return xp.where(gross.max(axis=-1, keepdims=True) == 0, _NOTHING, found)


def _distinct(ages: Ages) -> Ages:
    if not is_concrete(ages) or ages.times.ndim > 1:
        return ages
    times, index = np.unique(ages.times, return_inverse=True)
    counts = np.bincount(index, ages.counts)
    return Ages(times[counts > 0], counts[counts > 0]) if counts.any() else ages


def _joined(label: str, old: tuple[Values, ...], data: LifeData) -> tuple[Values, ...]:
    """All the intervals so far, with equal ones merged, padded to one of a few lengths."""
    if not data.has_intervals:
        return old
    xp = namespace(old, data)
    new = broadcast(label, data.after.times, data.by.times, data.by.counts)
    batch = np.broadcast_shapes(old[0].shape[:-1], new[0].shape[:-1])
    rows = xp.concatenate(
        [
            xp.stack([xp.broadcast_to(x, (*batch, x.shape[-1])) for x in part])
            for part in (old, new)
        ],
        axis=-1,
    )
    if (
        xp is np
        and (
            rows == rows.reshape(3, -1, rows.shape[-1])[:, :1].reshape(3, *[1] * len(batch), -1)
        ).all()
    ):
        rows = rows.reshape(3, -1, rows.shape[-1])[:, 0]
        pairs, index = np.unique(rows[:2], axis=1, return_inverse=True)
        rows = np.vstack([pairs, np.bincount(index.ravel(), rows[2])])
    size = rows.shape[-1]
    if size > MOST_INTERVALS:
        raise ValueError(
            f"{label}: there are {size:,} distinct intervals, and the limit is {MOST_INTERVALS:,}. "
            "Round their ends, or give the narrow ones as exact ages."
        )
    index = np.arange(rounded_up(size, 4, 2))
    after, by, counts = rows[..., np.minimum(index, size - 1)]
    return after, by, counts * (index < size).reshape(*[1] * (counts.ndim - 1), -1)
