"""Bounds of a precise model's method over a set, element by element."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxrel.core.bounds import NOT_CONVERGED, Bounds
from jaxrel.core.checks import require_float64, warn_unless
from jaxrel.numerics.search.optimise import extremes
from jaxrel.numerics.tiling import sweep


def elementwise_bounds(
    fn: Callable[..., Array], prior_set: Any, *args: Any, near: Any = None
) -> Bounds:
    """Bound `fn(member, *args)`, broadcasting the set's own arrays against `args`.

    `fn` is a static argument of a compiled kernel: pass a module-level function, not a closure.
    `near` stands in for the first argument in the search, where all members would tie.
    """
    require_float64(f"{type(prior_set).__name__}")
    prior_set, *given, first = prior_set._aligned(*args, 0.0 if near is None else near)
    result = _search(fn, prior_set, given, given if near is None else [first, *given[1:]])
    warn_unless(result.converged, NOT_CONVERGED)
    return result


def _kernel(fn: Callable[..., Array], prior_set: Any, args: Any, sought: Any) -> Bounds:
    shape = prior_set._shape
    items = jax.tree.map(
        lambda x: x.reshape(math.prod(shape), *x.shape[len(shape) :]), (prior_set, sought)
    )

    def search(one: Any, values: tuple[Any, ...]) -> Any:
        return extremes(lambda x: fn(one._member(x), *values), one._axes())

    found = sweep(lambda tile: jax.vmap(search)(*tile), jax.lax.stop_gradient(items), cost=512)
    low, high = (prior_set._member(end.position.T.reshape(-1, *shape)) for end in found)
    return Bounds(
        lower=fn(low, *args),
        upper=fn(high, *args),
        lower_prior=low,
        upper_prior=high,
        converged=(found[0].converged & found[1].converged).reshape(shape),
    )


_search = jax.jit(_kernel, static_argnums=0)
