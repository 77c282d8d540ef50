"""Importance sampling of rare events in independent standard normals.

Points come from an even mixture of normals and carry the weights that make every mean unbiased.
Most members are centred where a search found the function to be extreme. Some are wide, to catch
what the search missed, and some are the standard normal itself, so no weight is above 8.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core import checks
from jaxrel.core.checks import Values
from jaxrel.core.frozen import Frozen
from jaxrel.numerics import tiling
from jaxrel.numerics.random import draws
from jaxrel.numerics.random.sobol import Sobol, normal_quantile
from jaxrel.numerics.special.normal_tail import normal_tail

SEARCHES = 192
_PLAIN = _WIDE = 32
_MEMBERS = _PLAIN + _WIDE + SEARCHES
_STEPS = 24
_PROBE = 0.25  # differences this wide see across a kink, and need no derivative


class Weighted(NamedTuple):
    """Points of a `Mixture`."""

    normals: Array  # (dimensions, points)
    weights: Array
    plain: Array  # whether each came from the standard normal


class Mixture(Frozen):
    """Normals with the same scale in every dimension, each as likely as the others."""

    centres: Array  # (dimensions, members)
    scales: Array
    guided: Array  # whether most searches found a slope to follow

    @staticmethod
    def towards_extremes(
        function: Callable[[Any, Array], Array],
        settings: Any,
        signs: Array,
        radii: tuple[Any, Any],
        dimensions: int,
        key: Array,
    ) -> "Mixture":
        """Centre the members where a function is locally extreme on spheres around the origin.

        Args:
            function: from one search's settings, and (dimensions, points), to values.
            settings: a pytree with the `SEARCHES` on its last axis.
            signs: for each search, 1 to go up, -1 to go down, or 0 to go on as its start does.
            radii: those of the least sphere and the greatest.
        """
        order = np.arange(SEARCHES)
        radius = radii[0] + (radii[1] - radii[0]) * (order + 0.5) / SEARCHES
        # Every other search starts on an axis, because one variable alone often makes a tail.
        axis = (np.arange(dimensions)[:, None] == (order // 4 % dimensions)[None]) * 1.0
        starts = jnp.where(
            (order % 2 == 0)[None],
            axis * (1 - order % 4)[None],
            draws.normal(key, (dimensions, SEARCHES)),
        )

        def climb(tile: Any) -> tuple[Array, Array]:
            return jax.vmap(lambda *x: _climb(function, *x), -1, -1)(*tile)

        items = settings, starts, radius, signs
        centres, sloped = tiling.sweep(climb, items, cost=2 * dimensions**2, axis=-1)
        # A search that found no slope gives a wide member instead.
        wide = jnp.sqrt(1 + radius**2 / dimensions)
        centres, scales = centres * sloped[None], jnp.where(sloped, 1.0, wide)
        # Like members lie side by side, which keeps much of the evenness of Sobol points.
        rank = jnp.argsort(centres[jnp.argmax(jnp.abs(centres).sum(axis=1))])
        return Mixture(
            centres=jnp.pad(centres[:, rank], [(0, 0), (_PLAIN + _WIDE, 0)]),
            scales=jnp.concatenate([jnp.ones(_PLAIN), wide[:: SEARCHES // _WIDE], scales[rank]]),
            guided=sloped.mean() > 0.9,
        )

    def copies(self, runs: int) -> "Mixture":
        """One for each run, on a first axis: a run on a mesh can index only what it is handed."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (runs, *x.shape)), self)

    def draw(self, sequence: Sobol, index: Array) -> Weighted:
        """Points from a sequence with one dimension more, the first, which picks the member."""
        u = sequence.uniform(index)
        member = (u[0] * _MEMBERS).astype(int)
        x = self.centres[:, member] + self.scales[member][None] * normal_quantile(u[1:])
        x = lax.optimization_barrier(x)
        precision, square = self.scales**-2, (x**2).sum(axis=0)
        offset = len(x) * jnp.log(self.scales) + (self.centres**2).sum(axis=0) / 2
        exponent = jnp.matmul(self.centres.T, x, precision="highest") - offset[:, None]
        exponent = exponent + (1 - precision)[:, None] * square[None] / 2
        # Five digits of a weight are plenty, and one too small for single precision becomes 0.
        weights = 1 / jnp.exp(exponent.astype(jnp.float32)).mean(axis=0).astype(float)
        return Weighted(x, weights, member < _PLAIN)

    def blind_spot(self, points: Any, thin: Array) -> Array:
        """The probability of an event that no search found, and that these points might miss.

        It is taken to be a half-space, unless it may be a `thin` slice.
        """
        wide, count = self.scales[_PLAIN + _WIDE // 2], (self.scales > 1).sum()
        reach = -normal_quantile(jnp.minimum(4.0 * _MEMBERS / (points * count), 0.5))
        anywhere = _MEMBERS / (points * _PLAIN)
        return jnp.where(thin, anywhere, jnp.minimum(normal_tail(wide * reach), anywhere))


def is_rough(estimate: Values, error: Values, unseen: Values) -> Values:
    """Whether so few points make up an estimate that its standard error is itself unsure."""
    return (4 * error >= estimate) | (unseen > estimate)


def doubt(estimate: Values, error: Values, unseen: Values) -> Values:
    """The standard error, or for a rough estimate a generous allowance that includes `unseen`."""
    xp = checks.namespace(estimate, error, unseen)
    return xp.where(is_rough(estimate, error, unseen), 3 * error + unseen, error)


def _climb(
    function: Callable[[Any, Array], Array], setting: Any, start: Array, radius: Array, sign: Array
) -> tuple[Array, Array]:
    """The best point met on a sphere, in shrinking steps up the slope, and if there was one."""
    size = len(start)
    probes = _PROBE * jnp.concatenate([jnp.eye(size), -jnp.eye(size), jnp.zeros((size, 1))], axis=1)

    def unit(x: Array) -> Array:
        x = x / jnp.maximum(jnp.abs(x).max(), 1e-300)
        return x / jnp.maximum(jnp.linalg.norm(x), 1.0)

    def step(number: Array, state: Any) -> Any:
        direction, sign, best, record, slopes = state
        points = jnp.pad(radius * direction[:, None] + probes, [(0, 0), (0, 1)])
        values = function(setting, points)
        here, origin = values[-2], values[-1]
        sign = jnp.where(sign != 0, sign, jnp.where(here >= origin, 1.0, -1.0))
        slope = sign * (values[:size] - values[size:-2])
        slope = jnp.where(jnp.isfinite(slope), slope, 0.0)
        better = sign * here > record
        best, record = jnp.where(better, direction, best), jnp.where(better, sign * here, record)
        moved = unit(direction + 3 / (number + 2) * unit(slope))
        # In one dimension a step of 1 against the direction would leave none.
        moved = jnp.where((moved != 0).any(), moved, -direction)
        return moved, sign, best, record, slopes + (slope != 0).any()

    first = unit(start)
    state = first, sign, first, jnp.asarray(-jnp.inf), jnp.asarray(0)
    _, _, best, _, slopes = lax.fori_loop(0, _STEPS, step, state)
    return radius * best, slopes > 0
