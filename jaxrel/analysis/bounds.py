"""Bounds of any function of precise models."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.core.bounds import Bounds
from jaxrel.core.checks import is_concrete, require_float64, warn_unless
from jaxrel.models.protocols import (
    Model,
)
from jaxrel.numerics.search.optimise import extremes
from jaxrel.numerics.tiling import sweep


def bounds(
    fn: Callable[[dict[str, Any]], Any], models: Mapping[str, Any], *, mesh: Mesh | None = None
) -> Bounds:
    """The lowest and highest value of `fn(precise models)` as each model ranges over its set.

    Each element of an array-valued `fn` has its own search, and each search evaluates all of
    `fn`. For long arrays, `vmap` over a scalar `fn` or use an analysis's own `_bounds` form.
    The search is compiled at every call, as `fn` may have changed; wrap the call in `jax.jit` to
    reuse it.

    Args:
        fn: a differentiable JAX function of a dict like `models`, with each set replaced by one
            of its members.
        models: sets and precise models, by name.
        mesh: devices to share the elements among.

    Example:
        >>> pumps = {"pump": rel.WeibullSet(shape=1, mean_life=(9, 11), strength=(2, 5))}
        >>> band = rel.bounds(lambda m: m["pump"].reliability(3.0) ** 2, pumps)
        >>> print(f"{band.lower:.4f} {band.upper:.4f}")
        0.3966 0.5287
    """
    require_float64("bounds")
    if not isinstance(models, Mapping):
        raise ValueError(f"models must be a dict from names to models; got {models!r}")
    sets = {name: m for name, m in models.items() if isinstance(m, Model) and m._axes()}
    axes = tuple(axis for model in sets.values() for axis in model._axes())

    def members(position: Array) -> dict[str, Any]:
        parts = jnp.split(position, np.cumsum([0, *(len(m._axes()) for m in sets.values())])[1:])
        return {**models, **{n: sets[n]._member(x) for n, x in zip(sets, parts, strict=False)}}

    def value(position: Array) -> Array:
        result = fn(members(position))
        if not isinstance(result, jax.Array | np.ndarray | float | int | list | tuple):
            raise ValueError(f"fn must return a number or an array, not {type(result).__name__}")
        return jnp.asarray(result, dtype=float)

    @jax.jit
    def solve() -> Bounds:
        closed, captured = jax.closure_convert(value, jnp.zeros(len(axes)))
        output = jax.eval_shape(closed, jnp.zeros(len(axes)), *captured)

        def search(element: Array) -> Any:
            def scalar(position: Array) -> Array:
                return closed(position, *captured).ravel()[element]

            ends = extremes(scalar, axes, cost=64 * output.size)
            position = jnp.stack([end.position for end in ends])
            undefined = 0 * jnp.sum(position)
            found = jax.vmap(scalar)(position) + undefined
            return found, jax.vmap(members)(position), ends[0].converged & ends[1].converged

        found, priors, converged = sweep(jax.vmap(search), output.size, cost=4096, mesh=mesh)

        def side(tree: Any, end: int) -> Any:
            return jax.tree.map(lambda x: x[:, end].reshape(output.shape + x.shape[2:]), tree)

        return Bounds(
            lower=side(found, 0),
            upper=side(found, 1),
            lower_prior=side(priors, 0),
            upper_prior=side(priors, 1),
            converged=converged.reshape(output.shape),
        )

    result = solve()
    for doubt in result._doubts() if is_concrete(result) else ():
        warn_unless(False, doubt.replace("The quantity is", "fn gave"))
    return result
