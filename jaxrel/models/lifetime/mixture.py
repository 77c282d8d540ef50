"""Lifetimes as a finite mixture of Weibull distributions, which is how quadrature sees them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, broadcast, is_concrete, namespace, number, static_int
from jaxrel.models.at_age import Aged
from jaxrel.models.distribution import Distribution, Nodes, each
from jaxrel.models.forecast import MAX_STATES, Forecast, Service, Tabulated
from jaxrel.models.lifetime.ageing import ageing
from jaxrel.numerics.buckets import rounded_up
from jaxrel.numerics.special.binomial import working_counts
from jaxrel.numerics.special.elementary import expm1
from jaxrel.numerics.tiling import sweep


class Mixture(NamedTuple):
    """Member (i, k) has the cumulative hazard multiples[i, k] (t / units[i])^shapes[i]."""

    shapes: Array
    units: Array
    multiples: Array
    weights: Array
    surprise: Array  # see `Forecast.surprise`

    def chances(self, age: Array, horizon: Array) -> tuple[Array, Array]:
        """Of failing, and of working, for `horizon` more from `age`; with the members flat."""
        load = jnp.minimum(ageing(age / self.units, horizon / self.units, self.shapes), 1e200)
        hazard = (self.multiples * load[:, None]).ravel()
        return -expm1(-hazard), jnp.exp(-hazard)


class History(NamedTuple):
    """Ages seen in service, and how many components failed at each and were watched until it."""

    ages: Array
    failed: Array
    watched: Array


class Mixed(Aged, Distribution):
    """A precise lifetime model that can give itself as a `Mixture`."""

    def reliability(self, times: Any, age: Any = 0.0) -> Array:
        """The predictive chance that an item works for `times` more, having reached `age`.

        The item's own survival to `age` is not used as data; `update` does that.
        """
        return self.survivors(1, times, age)[..., 1]

    def density(self, times: Any) -> Array:
        """The predictive density of a new item's lifetime."""
        return each(_density, self._proper(type(self).__name__, 0), number("times", times, 0))

    def survivors(self, count: int, times: Any, age: Any = 0.0) -> Array:
        """P(0, 1, ..., `count` items work for `times` more), on a new last axis."""
        sizes, model = (checked_count(count),), self._proper(type(self).__name__, 0)
        times, age = broadcast("times and age", number("times", times, 0), number("age", age, 0))
        return jnp.moveaxis(_counts(model, _history([], [], ()), times, [age], sizes)[0], 0, -1)

    def _mixture(self, history: History, fineness: int) -> Mixture:
        """For a single model, with more nodes the greater the `fineness`, which is at least 1."""
        raise NotImplementedError

    def _proper(self, label: str, failures: Values, watched: Values = 0.0) -> Any:
        """Itself, if with these further failures and running time its data make a distribution."""
        return self

    def _nodes(self, age: Array) -> Nodes:
        mixture = self._mixture(_history([], [], ()), 3)
        return Nodes(*mixture.chances(jnp.zeros(()), age), mixture.weights.ravel())

    def _forecast(self, horizon: Values, service: Service) -> Forecast:
        history = _history(service.failures, service.ages, service.sizes)
        model = self._proper(service.label, history.failed.sum(), history.watched @ history.ages)
        chances, surprise = _counts(model, history, horizon, service.ages, service.sizes)
        return Tabulated.of(chances, horizon, service, surprise)


def checked_count(count: Any) -> int:
    count = static_int("survivors: count", count)
    if count >= MAX_STATES:
        raise ValueError(f"survivors: count must be below {MAX_STATES:,}; got {count:,}")
    return count


def _history(failures: Any, ages: Any, sizes: Any) -> History:
    rows = [
        *((age, 1.0, 1.0) for age in failures),
        *((a, 0.0, n) for a, n in zip(ages, sizes, strict=True)),
    ]
    rows += [(1.0, 0.0, 0.0)] * (rounded_up(len(rows), 16, 2) - len(rows))
    return History(*namespace(rows).asarray(rows, dtype=float).T)


def _counts(
    model: Mixed, history: History, horizon: Values, ages: Any, sizes: tuple[int, ...]
) -> tuple[Array, Values]:
    """How many work, (states, *cases), and the surprise of each model in the batch."""
    batch = model._shape
    index = np.arange(math.prod(batch)).reshape(batch)
    index, *times = broadcast("The model and the times", index, horizon, *ages)
    shape, size = index.shape, index.size
    padded = _padded(size, 512)
    count, model = math.prod(batch), model._broadcast(batch)
    rows = _padded(count, 1 if count == 1 else 64)
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :])[rows], model)
    chances, surprise = _kernel(flat, history, [x.ravel()[padded] for x in (index, *times)], sizes)
    xp = namespace(chances)
    if is_concrete(chances) and np.isnan(chances).any():
        raise ValueError(f"{type(model).__name__}: the times are out of range; use another unit")
    return xp.asarray(chances)[:, :size].reshape(-1, *shape), xp.asarray(surprise)[:count].reshape(
        batch
    )


def _padded(size: int, least: int) -> np.ndarray:
    """Indices that fill one of a few lengths, so that most questions share their compiled code."""
    length = rounded_up(size, least, 2) if size < 2**13 else size
    return np.minimum(np.arange(length), size - 1)


@functools.partial(jax.jit, static_argnums=3)
def _kernel(models: Mixed, history: History, cases: list[Array], sizes: tuple[int, ...]) -> Any:
    fineness = math.ceil(math.sqrt(sum(sizes) / 5 + 1e-9))
    mixtures = sweep(jax.vmap(lambda model: model._mixture(history, fineness)), models, cost=2**15)

    def one(index: Array, horizon: Array, *ages: Array) -> Array:
        mixture = jax.tree.map(lambda x: x[index], mixtures)
        chances = [mixture.chances(age, horizon) for age in ages]
        return working_counts(chances, sizes) @ mixture.weights.ravel()

    cost = mixtures.weights[0].size * math.prod(size + 1 for size in sizes)
    return sweep(lambda tile: jax.vmap(one)(*tile), cases, cost=cost).T, mixtures.surprise


def _density(model: Mixed, time: Array) -> Array:
    shapes, units, multiples, weights, _ = model._mixture(_history([], [], ()), 3)
    load = jnp.minimum((time / units) ** shapes, 1e200)
    slope = jnp.where(shapes == 1, 1.0, (time / units) ** (shapes - 1)) * shapes / units
    terms = (weights * multiples * jnp.exp(-multiples * load[:, None])).sum(axis=1)
    return jnp.where(terms > 0, terms * slope, 0.0).sum()
