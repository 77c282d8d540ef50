"""The forecast of any continuous set with up to two coordinates that must be searched.

The set's members are forecast exactly on a Chebyshev lattice, made finer until its series settles,
and interpolated between. The search sees a coarse grid and one more point, which a nested search
puts at the type's own extreme; nesting follows the narrow ridges that a grid would step over. Since
the values are interpolated, the priors that it finds must be evaluated afresh.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import Values, is_concrete, namespace
from jaxrel.models.forecast import Forecast, Service, least_surprise

_USUAL, _MOST = (17, 9), 33  # nodes: what most series are padded to, and the limit
_SETTLED = 5e-4  # the last coefficients, as a share of a chance
_GRID = 7
_STEPS = 2.0**20  # a setting holds two coordinates, each in so many steps


class Patch(Forecast, static=("terms",)):
    """Leaves have the cases last.

    Attributes:
        series: Chebyshev coefficients (first coordinate, second, unfavourable and favourable,
            states), of the logarithm of a chance where `logged`, and else of the chance itself.
        terms: the lengths of its first three axes.
        extra: the setting that is tried besides the grid.
    """

    refinements: ClassVar[int] = 2

    series: Values
    logged: Values
    extra: Values
    terms: tuple[int, ...]

    @classmethod
    def of(cls, model: Any, horizon: Values, service: Service) -> Self:
        plane = model._rising().count(0) > 1
        usual = (_USUAL[0], _USUAL[1] if plane else 1)
        known = is_concrete(model, horizon, service.ages)
        nodes: tuple[int, ...] = (9, usual[1]) if known else usual
        while True:
            series, logged, surprise, tails = _fitted(_lattice(model, horizon, service, nodes))
            if not is_concrete(tails):
                break
            rough = np.asarray(tails) > _SETTLED
            finer = tuple(np.where(rough, np.minimum(2 * np.array(nodes) - 1, _MOST), nodes))
            if finer == nodes:
                break
            nodes = tuple(map(int, finer))
        xp = namespace(series)
        series, logged, surprise = map(xp.asarray, (series, logged, surprise))
        spare = [(0, max(room - used, 0)) for room, used in zip(usual, nodes, strict=True)]
        series = xp.pad(series, spare + [(0, 0)] * (series.ndim - 2))
        return cls(
            axis=_GRID ** (1 + plane) + 1,
            sizes=service.sizes,
            surprise=surprise,
            series=series,
            logged=logged,
            extra=np.zeros(surprise.shape),
            terms=series.shape[:3],
        )

    @staticmethod
    def member(model: Any, setting: Values, favourable: bool) -> Any:
        """The precise model that a setting stands for."""
        first, second = _decoded(setting)
        side = float(favourable) + 0 * first
        return _members(model, _positions(model._rising(), first, second, side))

    def setting(self, position: Array) -> Array:
        index = jnp.rint(lax.stop_gradient(position) * (self.axis - 1))
        listed = _encoded(index % _GRID / (_GRID - 1), index // _GRID / (_GRID - 1))
        return jnp.where(index == self.axis - 1, self.extra, listed)

    def offering(self, setting: Values) -> Self:
        return self._replace(extra=setting)

    def counts(self, setting: Array, favourable: Array) -> Array:
        series, logged = self._side(favourable)
        first, second = _decoded(setting)
        inner = jnp.einsum("ijstc,jtpc->istpc", series[..., 0, :], _basis(second, self.terms[1]))
        chances = _chances(inner, first, logged)
        return chances / chances.sum(axis=0, keepdims=True)

    def best(self, prices: Array, favourable: Array) -> Array:
        series, logged = self._side(favourable)
        prices, shape = jnp.moveaxis(prices, 2, 0)[:, :, None, None], self.surprise.shape

        def profile(second: Array) -> tuple[Array, Array]:
            inner = jnp.einsum("ijstc,jptc->isptc", series, _basis(second, self.terms[1]))

            def merit(first: Array) -> tuple[Array, Array]:
                chances = _chances(inner[:, :, None], first, logged[:, None, None])
                fails, works = ((side * chances).sum(axis=0) + 1e-300 for side in prices)
                side = favourable[None, None, None]
                return jnp.where(side, works, fails) / jnp.where(side, fails, works), first

            return _peak(merit, second.shape, 13)[:2]

        if self.terms[1] == 1:
            return _encoded(profile(jnp.zeros((1, *shape)))[1][0], jnp.zeros(shape))
        return _encoded(*_peak(profile, shape, 9)[1:])

    def _side(self, favourable: Array) -> tuple[Array, Array]:
        favourable = jnp.broadcast_to(favourable, self.surprise.shape)
        return (
            jnp.where(favourable[None, None, None], self.series[:, :, -1], self.series[:, :, 0]),
            jnp.where(favourable[None], self.logged[-1], self.logged[0]),
        )


def _peak(
    fn: Callable[[Array], tuple[Array, Array]], shape: tuple[int, ...], count: int
) -> tuple[Array, Array, Array]:
    """The greatest of `fn`'s first result on [0, 1], its second result there, and the place."""
    steps = np.linspace(0, 1, count).reshape(-1, *[1] * len(shape))

    def narrow(_: Array, state: Any) -> Any:
        _, low, high = state
        places = low[None] + (high - low)[None] * steps
        values, others = fn(places)
        chosen = values.argmax(axis=0)[None]
        best = tuple(jnp.take_along_axis(x, chosen, axis=0)[0] for x in (values, others, places))
        reach = (high - low) / (count - 1)
        return best, jnp.maximum(best[2] - reach, 0), jnp.minimum(best[2] + reach, 1)

    blank = jnp.zeros(shape)
    return lax.fori_loop(0, 4, narrow, ((blank,) * 3, blank, blank + 1))[0]


def _chances(series: Array, place: Array, logged: Array) -> Array:
    """A Chebyshev series on the first axis, with the states next, by Clenshaw's recurrence."""
    x, last, before = 2 * place[None] - 1, series[-1], jnp.zeros(())
    for term in range(len(series) - 2, 0, -1):
        last, before = series[term] + 2 * x * last - before, last
    value = series[0] + x * last - before
    return jnp.where(logged, jnp.exp(value), jnp.maximum(value, 0))


def _basis(place: Array, count: int) -> Array:
    terms = [jnp.ones_like(place), 2 * place - 1]
    while len(terms) < count:
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    return jnp.stack(terms[:count])


def _encoded(first: Array, second: Array) -> Array:
    return 2 * _STEPS * jnp.rint(_STEPS * first) + jnp.rint(_STEPS * second)


def _decoded(setting: Values) -> tuple[Values, Values]:
    return setting // (2 * _STEPS) / _STEPS, setting % (2 * _STEPS) / _STEPS


def _positions(
    rising: tuple[int, ...], first: Values, second: Values, favourable: Values
) -> Values:
    """A coordinate that is proved monotone goes to the end that the side calls for."""
    free = [second, first]
    rows = [free.pop() if not way else favourable if way < 0 else 1 - favourable for way in rising]
    return namespace(rows).stack(rows)


@jax.jit
def _members(model: Any, positions: Array) -> Any:
    return model._member(positions)


def _nodes(count: int) -> np.ndarray:
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def _lattice(model: Any, horizon: Values, service: Service, nodes: tuple[int, ...]) -> Forecast:
    """A precise forecast whose cases start with the two coordinates and the side."""
    rising, rank = model._rising(), max(len(model._shape), np.ndim(horizon))
    sides = [0.0, 1.0] if any(rising) else [0.0]
    positions = _positions(rising, *np.meshgrid(*map(_nodes, nodes), sides, indexing="ij"))
    members = _members(model, positions.reshape(*positions.shape, *[1] * rank))
    members = jax.device_get(members) if namespace(members) is np else members
    return members._forecast(horizon, service)


@jax.jit
def _fitted(exact: Forecast) -> tuple[Array, Array, Array, Array]:
    """The series, which of them are logged, the surprise, and each coordinate's last terms."""
    blank = jnp.zeros(exact.surprise.shape)
    values = jnp.moveaxis(lax.stop_gradient(exact.counts(exact.setting(blank), blank > 0)), 0, 3)
    logged = (values > 1e-280).all(axis=(0, 1))
    values = jnp.where(logged[None, None], jnp.log(values), values)
    vander = np.polynomial.chebyshev.chebvander
    first, second = (np.linalg.inv(vander(2 * _nodes(n) - 1, n - 1)) for n in values.shape[:2])
    series = jnp.einsum("ia,jb,ab...->ij...", first, second, values)
    sizes = abs(series) / jnp.maximum(1, abs(series[:1, :1]) / 4)
    tails = jnp.stack([sizes[-2:].max(), sizes[:, -2:].max() * (len(second) > 1)])
    return series, logged, least_surprise(exact.surprise.reshape(-1, *blank.shape[3:])), tails
