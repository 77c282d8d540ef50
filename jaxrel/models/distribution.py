"""The distribution of a failure probability q, and what follows from it in general.

A model gives independent random variables and q as a function of them, which is enough to draw it.
For the rest it gives a quadrature rule and its log odds, each for a single model and a single age.
A closed form may override anything that is built from those.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.bounds import Interval
from jaxrel.core.checks import Values, broadcast, is_concrete, require_float64
from jaxrel.models.forecast import Forecast, Service, Tabulated
from jaxrel.models.protocols import Model
from jaxrel.numerics.random.variates import Variate
from jaxrel.numerics.search.bisection import root
from jaxrel.numerics.special.binomial import working_counts
from jaxrel.numerics.tiling import sweep

UNRESOLVED = (
    "{} gave NaN. Its function must give a probability that is smooth in the unknowns, and that "
    "moves one way with the first of them. `posterior` needs only the probability."
)

_FAR = 100.0  # the slope at an end of the range is taken e^-100 inside it
_SURE = 600.0  # log odds


class Nodes(NamedTuple):
    """A quadrature rule: q and 1 - q, each with its own digits, and weights that sum to 1."""

    failing: Array
    working: Array
    weights: Array


class Distribution(Model):
    """Methods that take no age are for models that need none, such as what `at` gives."""

    def _posterior(self) -> Any:
        return self

    def _variates(self) -> tuple[Variate, ...]:
        raise NotImplementedError

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        """The outputs, given a value for each variate."""
        raise NotImplementedError

    def _nodes(self, age: Array) -> Nodes:
        raise NotImplementedError

    def _log_odds(self, log_hazard: Array, age: Array) -> Array:
        """log(P(q <= x) / P(q > x)), where `log_hazard` is log(-log(1 - x))."""
        raise NotImplementedError

    def _log_hazard(self, log_odds: Array, age: Array) -> Array:
        """The inverse of `_log_odds`."""
        return root(lambda t: self._log_odds(t, age) - log_odds, jnp.array(-700.0), jnp.array(6.0))

    def _drawable(self, label: str) -> Self:
        """Itself, once it is checked that its variates can be sampled."""
        return self

    def _sample(self, key: Array, uniforms: Array) -> Array:
        """Draws of a single model, one for each of `uniforms`, which a quick quantile would use."""
        return self._random(key, uniforms.size, jnp.zeros(())).reshape(uniforms.shape)

    def _random(self, key: Array, count: int, age: Array) -> Array:
        """Draws of a single model. They move smoothly with its parameters."""
        return self._realised(key, count)(age)

    def _realised(self, key: Array, count: int) -> Callable[[Array], Array]:
        """Draws of a single model's parameters, as a function from an age to the draws of q."""
        column = jax.tree.map(lambda leaf: jnp.reshape(leaf, (1, 1, *jnp.shape(leaf))), self)
        variates = column._variates()
        keys = jax.random.split(key, len(variates))
        values = [v.sampler().draw(k, count) for v, k in zip(variates, keys, strict=True)]
        return lambda age: jnp.broadcast_to(column._drawn(values, age)[0][0], (count,))

    def _shares(self) -> tuple[Values, Values]:
        """The mean failure probability and the mean reliability, each with its own digits."""
        return each(_moments, self)[:2]

    def _variance(self) -> Values:
        return each(_moments, self)[2]

    def _tail(self, x: Values, upper: Any) -> Array:
        """P(q > x) where `upper`, and P(q <= x) elsewhere."""
        return each(_tail, self, x, upper)

    def _quantile(self, p: Values, upper: Any) -> Array:
        """The inverse of `_tail`."""
        return each(_quantile, self, p, upper)

    def _tails(self, x: Values, upper: Any, method: str) -> tuple[Array, Array]:
        """The least and the greatest `_tail`, which differ only in a set."""
        tail = self._tail(x, upper)
        return tail, tail

    def _working(self, size: int, age: Values) -> Array:
        """P(0, 1, ..., `size` components work), on a new first axis."""
        return each(_working, self, age, static=(size,))

    def _count_moments(self, size: int) -> tuple[Array, Array]:
        """For l failures among `size`: the mean of P(l), and the covariances of P(more than l)."""
        return each(_count_moments, self, static=(size,))

    def _forecast(self, horizon: Values, service: Service) -> Forecast:
        """A part that works on demand, and of which running time says nothing."""
        if len(service.sizes) > 1:
            raise ValueError(
                f"{service.label} is judged at the system's age, so a new component cannot be "
                "told from an old one. Give the type model.at(age), or a lifetime."
            )
        age = service.ages[0] + horizon if self._needs_age else np.zeros(())
        return Tabulated.of(self._working(service.sizes[0], age), horizon, service)


class Summarised(Distribution):
    """A distribution with the public methods of `Beta`."""

    def mean(self) -> Array:
        """The expected failure probability."""
        return self._shares()[0]

    def variance(self) -> Array:
        """The variance of the failure probability."""
        return self._variance()

    def cdf(self, x: Any) -> Array:
        """The probability that the failure probability is at most `x`."""
        return self._tail(self._argument("cdf", "x", x), False)

    def quantile(self, p: Any) -> Array:
        """The failure probability at which `cdf` reaches `p`: a one-sided upper credible limit."""
        return self._quantile(self._argument("quantile", "p", p), False)

    def credible_interval(self, confidence: Any = 0.9) -> Interval:
        """The interval with probability `confidence` and equal tails, as (lower, upper)."""
        outside = (1 - self._argument("credible_interval", "confidence", confidence)) / 2
        return Interval(lower=self._quantile(outside, False), upper=self._quantile(outside, True))


def each(fn: Callable[..., Any], model: Model, *arguments: Any, static: Any = ()) -> Any:
    """`fn(one model, *single arguments, *static)` over their broadcast, whose axes come last."""
    name = type(getattr(model, "model", model)).__name__
    require_float64(name)
    leaves, tree = jax.tree.flatten(arguments)
    like, *leaves = broadcast(
        f"{name}: the model and its arguments", np.broadcast_to(0.0, model._shape), *leaves
    )
    arguments = jax.tree.unflatten(tree, leaves)
    found = _each(fn, static, like.shape, model._broadcast(like.shape), arguments)
    if is_concrete(found) and any(np.isnan(x).any() for x in jax.tree.leaves(found)):
        raise ValueError(UNRESOLVED.format(name))
    return found


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _each(fn: Any, static: Any, shape: tuple[int, ...], model: Model, arguments: Any) -> Any:
    size = math.prod(shape)
    flat = jax.tree.map(lambda x: x.reshape(size, *x.shape[len(shape) :]), (model, arguments))
    found = sweep(jax.vmap(lambda item: fn(item[0], *item[1], *static)), flat, cost=2**14)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape((*x.shape[1:], *shape)), found)


def _centred(small: Array, rest: Array, weights: Array) -> Array:
    """Values less their mean, taken from whichever of them and their complements has digits."""
    mean, other = (jnp.asarray(x @ weights)[..., None] for x in (small, rest))
    return jnp.where(mean < 0.5, small - mean, other - rest)


def _moments(model: Distribution) -> tuple[Array, Array, Array]:
    q, r, weights = model._nodes(jnp.zeros(()))
    return q @ weights, r @ weights, _centred(q, r, weights) ** 2 @ weights


def _working(model: Distribution, age: Array, size: int) -> Array:
    q, r, weights = model._nodes(age)
    return working_counts([(q, r)], (size,)) @ weights


def _count_moments(model: Distribution, size: int) -> tuple[Array, Array]:
    q, r, weights = model._nodes(jnp.zeros(()))
    failing = working_counts([(r, q)], (size,))
    at_most = jnp.asarray(np.tri(size, size + 1))
    more = _centred((1 - at_most) @ failing, at_most @ failing, weights)
    return failing @ weights, (more * weights[None]) @ more.T


def _tail(model: Distribution, x: Array, upper: Array) -> Array:
    end = (x == 0) | (x == 1)
    hazard = jnp.where(x == 1, _FAR, -jnp.log1p(-jnp.where(end, math.exp(-_FAR), x)))
    log_odds = model._log_odds(jnp.log(hazard), jnp.zeros(()))
    below, above = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)
    edge = _end(x, jnp.where(x == 0, below, above))
    end &= log_odds < _SURE  # or else all the mass is at 0
    return jnp.where(end, jnp.where(upper, 1 - edge, edge), jnp.where(upper, above, below))


def _quantile(model: Distribution, p: Array, upper: Array) -> Array:
    end, level = (p == 0) | (p == 1), jnp.where(upper, 1 - p, p)
    inside = jnp.where(end, 0.5, p)
    log_odds = jnp.where(end, (2 * p - 1) * _FAR, jnp.log(inside) - jnp.log1p(-inside))
    log_hazard = model._log_hazard(jnp.where(upper, -log_odds, log_odds), jnp.zeros(()))
    hazard = jnp.where(log_hazard < -699, 0.0, jnp.exp(log_hazard))
    value = -jnp.expm1(-hazard)
    edge = _end(level, jnp.where(level == 0, value, jnp.exp(-hazard)))
    return jnp.where(end & (hazard != 0), edge, value)


def _end(x: Array, rise: Array) -> Array:
    """An x of 0 or 1, with the slope of a function that moves by `rise` within e^-_FAR of it."""
    end, rise = lax.stop_gradient((x, rise))
    return end + (x - end) * (rise * math.exp(_FAR))
