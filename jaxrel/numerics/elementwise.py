"""Make a kernel on flat arrays into a JAX primitive that tiles, batches and differentiates.

A kernel with loops fares badly under JAX's own rules: `vmap` makes every element take every
path, reverse mode needs loops of fixed length, and each transformation traces it again. As a
primitive it is traced once, when it is compiled; `vmap` only makes its arrays longer; and its
partial derivatives, of any order, come from a forward pass that stores none of the steps.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrel.numerics.tiling import tile_size

Kernel = Callable[..., Sequence[Array]]

_COST = 4  # numbers per element, for the size of a tile

_primitive = Primitive("jaxrel_elementwise")
_primitive.multiple_results = True


def elementwise(kernel: Kernel, outputs: int, *arrays: Array) -> Sequence[Array]:
    """Apply `kernel` to arrays of one shape and dtype. Each of its outputs is of that kind too."""
    return _primitive.bind(*arrays, kernel=kernel, outputs=outputs)


def is_active(tangent: Any) -> bool:
    """Whether a JVP rule is being asked to differentiate in this argument."""
    return not _is_zero(tangent)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero | ad.Zero)


def active_jvp(fn: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    """`jax.jvp` that leaves out the arguments with a symbolic zero for a tangent.

    Their slopes would cost time, and an infinite one would turn the result into NaN.
    """
    leaves, tree = jax.tree.flatten(tuple(primals))
    moving = {
        i: t for i, t in enumerate(jax.tree.leaves(tangents, is_leaf=_is_zero)) if is_active(t)
    }

    def varied(moved: dict[int, Array]) -> Array:
        return fn(*jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(varied, ({i: leaves[i] for i in moving},), (moving,))


def decided_once(flag: Array, dtype: Any) -> Array:
    """`flag`, with one value for all its users.

    XLA copies cheap operations into each loop that needs them, and may round a multiply-add
    differently in each copy, so a comparison near a tie could go both ways. It does not copy a
    square root.
    """
    return jnp.sqrt(flag.astype(dtype)) > 0


def _run(*arrays: Array, kernel: Kernel, outputs: int) -> list[Array]:
    shape, size = arrays[0].shape, arrays[0].size
    tiles = -(-size // tile_size(_COST))
    if size == 0:
        return [arrays[0]] * outputs
    if tiles == 1:
        # The branch is always taken. It makes XLA store the arguments, where it would otherwise
        # copy the caller's broadcasts into each loop of the kernel and fail to vectorise them.
        first = arrays[0][(0,) * len(shape)]
        return lax.cond(
            (first >= 0) | ~(first > 0),
            lambda *stored: [x.reshape(shape) for x in kernel(*map(jnp.ravel, stored))],
            lambda *stored: [stored[0]] * outputs,
            *arrays,
        )
    flat = [array.ravel() for array in arrays]
    # Not `sweep`, whose padded copies of the arguments cost a third as much as these kernels.
    # The last tile overlaps the one before it instead.
    width = 256 * -(-size // (256 * tiles))

    def fill(tile: Array, results: list[Array]) -> list[Array]:
        start = jnp.minimum(tile * width, size - width)
        parts = kernel(*(lax.dynamic_slice_in_dim(x, start, width) for x in flat))
        pairs = zip(results, parts, strict=True)
        return [lax.dynamic_update_slice_in_dim(x, part, start, 0) for x, part in pairs]

    results = lax.fori_loop(0, tiles, fill, [jnp.zeros_like(flat[0])] * outputs)
    return [x.reshape(shape) for x in results]


@cache
def _with_partials(kernel: Kernel, active: tuple[int, ...]) -> Kernel:
    """A kernel that gives the outputs, then their slopes in each active argument in turn."""

    def extended(*arrays: Array) -> list[Array]:
        def varied(*moved: Array) -> Sequence[Array]:
            replaced = dict(zip(active, moved, strict=True))
            return kernel(*(replaced.get(i, array) for i, array in enumerate(arrays)))

        def along(direction: Array) -> Any:
            tangents = [jnp.full_like(arrays[0], step) for step in direction]
            return jax.jvp(varied, [arrays[i] for i in active], tangents)

        basis = jnp.eye(len(active), dtype=arrays[0].dtype)
        values, slopes = jax.vmap(along, out_axes=(None, 0))(basis)
        return [*values, *(slope[k] for k in range(len(active)) for slope in slopes)]

    return extended


def _jvp(arrays: Any, tangents: Any, *, kernel: Kernel, outputs: int) -> tuple[Any, Any]:
    active = tuple(i for i, tangent in enumerate(tangents) if is_active(tangent))
    results = elementwise(_with_partials(kernel, active), outputs * (1 + len(active)), *arrays)
    changes = [
        sum(results[outputs * (1 + k) + j] * tangents[i] for k, i in enumerate(active))
        for j in range(outputs)
    ]
    return results[:outputs], changes


def _batch(arrays: Any, axes: Any, *, kernel: Kernel, outputs: int) -> tuple[Any, list[int]]:
    pairs = list(zip(arrays, axes, strict=True))
    moved = [
        jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs
    ]
    return elementwise(kernel, outputs, *jnp.broadcast_arrays(*moved)), [0] * outputs


_primitive.def_impl(partial(jax.jit, static_argnames=("kernel", "outputs"))(_run))
_primitive.def_abstract_eval(lambda *avals, kernel, outputs: [avals[0]] * outputs)
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
