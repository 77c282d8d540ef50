"""Base classes for a model of your own, which then works in every analysis that it suits.

A model says what is unknown by a few independent standard normals, `z`, and gives its failure
probability or its chance of survival for each value of them. Its parameters are the annotated
attributes of the class. They are given by keyword, and may be arrays or traced.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxrel.core.checks import Values, match_names, number
from jaxrel.models.at_age import Aged
from jaxrel.models.distribution import Distribution, Nodes, Summarised, each
from jaxrel.models.forecast import Forecast, Service, Tabulated
from jaxrel.numerics.random.nodes import spreading
from jaxrel.numerics.random.variates import Normal, Variate
from jaxrel.numerics.search.bisection import root
from jaxrel.numerics.special.binomial import working_counts

__all__ = ["FailureModel", "LifetimeModel"]

_COUNTS = {1: (2049,), 2: (513, 65), 3: (129, 33, 33)}  # of nodes along each unknown
_REACH = 12.0
_AGREEMENT = 1e-4  # with every other node left out; the error of them all is about its square


class _Grid:
    """A product rule over the standard normals, about a centre."""

    def __init__(self, counts: Sequence[int], centre: Array, scale: Array) -> None:
        ends = jnp.array([-_REACH, _REACH])
        axes = [spreading(centre[i], 2 * scale[i], ends, n) for i, n in enumerate(counts)]
        z, spacing = (jnp.meshgrid(*x, indexing="ij") for x in zip(*axes, strict=True))
        self.z = [x.ravel() for x in z]
        self.log_weights: Any = sum(
            d.ravel() - x * x / 2 for x, d in zip(self.z, spacing, strict=True)
        )
        self._coarse = (np.indices(counts) % 2 == 0).all(axis=0).ravel()

    def checked(self, values: Array, weights: Array) -> Array:
        """The weights, or NaN if a coarser rule gives other means of these values."""
        fine, coarse = (values @ w / w.sum() for w in (weights, weights * self._coarse))
        return weights * jnp.where(
            (jnp.abs(fine - coarse) <= _AGREEMENT * fine + 1e-18).all(), 1, jnp.nan
        )


class _Custom(Distribution):
    unknowns: ClassVar[int] = 1

    _zero: Values = 0.0

    def __init__(self, **parameters: Any) -> None:
        name = type(self).__name__
        if self.unknowns not in _COUNTS:
            raise ValueError(f"{name}: unknowns must be 1, 2 or 3; got {self.unknowns!r}")
        match_names(name, parameters, [f for f in self._fields if f != "_zero"], "parameter")
        self._set(**{key: number(f"{name}: {key}", value) for key, value in parameters.items()})
        self._set(**vars(self._aligned()))

    def _chances(self, z: Sequence[Array], age: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _variates(self) -> tuple[Variate, ...]:
        return (Normal(self._zero),) * self.unknowns

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return self._chances(values, age)[:1]

    def _grid(self) -> _Grid:
        return _Grid(_COUNTS[self.unknowns], jnp.zeros(3), jnp.ones(3))

    def _nodes(self, age: Array) -> Nodes:
        grid = self._grid()
        q, r = self._chances(grid.z, age)
        return Nodes(q, r, grid.checked(jnp.stack([q, r]), jax.nn.softmax(grid.log_weights)))

    def _log_odds(self, log_hazard: Array, age: Array) -> Array:
        """Given the other unknowns, q is within x on one side of a value of the first."""
        rest = _Grid((3, *_COUNTS[self.unknowns][1:]), jnp.zeros(3), jnp.ones(3))
        size = len(rest.z[0]) // 3
        others, x = [z[:size] for z in rest.z[1:]], -jnp.expm1(-jnp.exp(log_hazard))

        def failing(first: Array) -> Array:
            return self._chances([first + jnp.zeros(size), *others], age)[0]

        along = lax.stop_gradient(jax.vmap(failing)(jnp.linspace(-8, 8, 65)))
        sign = jnp.where(along[-1] >= along[0], 1.0, -1.0)
        one_way = (jnp.diff(along, axis=0) * sign[None] >= -1e-12 * along[1:]).all()
        edge = root(lambda z: failing(sign * z) - x, jnp.full(size, -38.0), jnp.full(size, 38.0))
        below, above = (
            jax.nn.logsumexp(rest.log_weights[:size] + log_ndtr(z)) for z in (edge, -edge)
        )
        return jnp.where(one_way, below - above, jnp.nan)


class FailureModel(_Custom, Summarised):
    """A prior or a posterior for the chance that a component fails on demand.

    Define `failure_probability`. The model then has the summaries of `Beta`.

    >>> class LogitNormal(rel.extend.FailureModel):
    ...     centre: float
    ...     spread: float
    ...
    ...     def failure_probability(self, z):
    ...         return jax.nn.sigmoid(self.centre + self.spread * z)
    >>> print(f"{LogitNormal(centre=-3, spread=1).quantile(0.5):.4f}")
    0.0474
    """

    def failure_probability(self, *z: Array) -> Array:
        """Its value, element by element, for `unknowns` standard normals.

        It must be smooth in them, and move one way with the first.
        """
        raise NotImplementedError(f"{type(self).__name__} must define failure_probability")

    def _chances(self, z: Sequence[Array], age: Array) -> tuple[Array, Array]:
        q = self.failure_probability(*z) + 0 * z[0]
        q = q * jnp.where((q >= 0) & (q <= 1), 1, jnp.nan)
        return q, 1 - q


class LifetimeModel(Aged, _Custom):
    """A prior or a posterior for a lifetime. Define `log_survival`.

    In `survival`, the failures and the running time of the system's own components update it.
    """

    def log_survival(self, time: Array, *z: Array) -> Array:
        """log P(T > time), element by element, for a time above 0 and `unknowns` standard normals.

        It must be smooth in them, and move one way with the first.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_survival")

    def _log_survival(self, z: Sequence[Array], age: Array) -> Array:
        age = age + jnp.zeros_like(z[0])
        value = self.log_survival(jnp.where(age == 0, 1e-300, age), *z)
        return jnp.where(age == 0, 0.0, value * jnp.where(value <= 0, 1, jnp.nan))

    def _chances(self, z: Sequence[Array], age: Array) -> tuple[Array, Array]:
        return _pair(self._log_survival(z, age))

    def _forecast(self, horizon: Values, service: Service) -> Forecast:
        history = list(service.failures), list(service.ages)
        return Tabulated.of(
            each(_after, self, horizon, *history, static=(service.sizes,)), horizon, service
        )


def _pair(log_survival: Array) -> tuple[Array, Array]:
    return -jnp.expm1(log_survival), jnp.exp(log_survival)


def _after(
    model: LifetimeModel,
    horizon: Array,
    failures: list[Array],
    ages: list[Array],
    sizes: tuple[int, ...],
) -> Array:
    """The distribution of how many work, once the service has reweighted the unknowns."""

    def weights_on(grid: _Grid) -> Array:
        total = grid.log_weights
        for size, age in zip(sizes, ages, strict=True):
            total = total + (size * model._log_survival(grid.z, age) if size else 0)
        for age in failures:
            value, slope = jax.jvp(
                lambda t: model._log_survival(grid.z, t), (age,), (jnp.ones(()),)
            )
            total = total + jnp.where(
                slope < 0, value + jnp.log(-jnp.minimum(slope, -1e-300)), -jnp.inf
            )
        return jax.nn.softmax(total)

    def close_in(_: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
        grid = _Grid(counts, *place)
        z, weights = jnp.stack(grid.z), lax.stop_gradient(weights_on(grid))
        centre = z @ weights
        return centre, jnp.maximum(jnp.sqrt((z - centre[:, None]) ** 2 @ weights), place[1] / 8)

    counts = _COUNTS[model.unknowns]
    grid = _Grid(
        counts, *lax.fori_loop(0, 3, close_in, (jnp.zeros(len(counts)), jnp.ones(len(counts))))
    )
    chances = []
    for age in ages:
        before, later = (model._log_survival(grid.z, t) for t in (age, age + horizon))
        chances.append(_pair(jnp.minimum(later - jnp.maximum(before, -1e300), 0)))
    checked = grid.checked(jnp.stack([x for pair in chances for x in pair]), weights_on(grid))
    return working_counts(chances, sizes) @ checked
