"""The one way to work through a large grid: tile by tile, on one device or a mesh of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel.core.compiling import platform

CPU_TILE = 2**17
"""Numbers a tile may work on: a megabyte of float64, which stays in a core's cache."""

ACCELERATOR_TILE = 2**25
"""An accelerator needs wide tiles to fill its threads and to hide each kernel's launch."""

_AXIS = "sweep"


def device_count(mesh: Mesh | None) -> int:
    """How many devices share the work."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}")
    return 1 if mesh is None else mesh.size


def tile_size(cost: int, mesh: Mesh | None = None) -> int:
    """Items per tile, when each item works on about `cost` numbers."""
    on_cpu = platform(None if mesh is None else mesh.devices.flat[0]) == "cpu"
    return max(1, (CPU_TILE if on_cpu else ACCELERATOR_TILE) // max(1, cost))


def sweep(
    fn: Callable[[Any], Any], items: Any, *, cost: int, mesh: Mesh | None = None, axis: int = 0
) -> Any:
    """Apply a batched function to many independent items, a tile at a time.

    Args:
        fn: maps a tile of items to a pytree of arrays with the tile on `axis`.
        items: a pytree of arrays with the items on `axis`, or a count. For a count, `fn` gets
            the indices of its tile.
        cost: about how many numbers one item works on at once.
        mesh: devices to share the items among; their number need not divide the count.
        axis: 0 or -1.
    """
    size, devices, steps, width = _layout(items, cost, mesh, axis)
    if size == 0 or devices * steps == 1:
        return fn(jnp.arange(size) if isinstance(items, int) else items)
    take, tiles = _tiles(_whole(items, mesh), size, devices * steps, width, axis)
    run = _shared(lambda part: lax.map(lambda tile: fn(take(tile)[0]), part), mesh)

    def join(x: Array) -> Array:
        if axis == 0:
            return x.reshape(devices * steps * width, *x.shape[2:])[:size]
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], devices * steps * width)[..., :size]

    return _whole(jax.tree.map(join, run(tiles)), mesh)


def sweep_reduce(
    fn: Callable[[Any, Array], Any],
    items: Any,
    combine: Callable[[Any, Any], Any],
    identity: Any,
    *,
    cost: int,
    mesh: Mesh | None = None,
    axis: int = 0,
) -> Any:
    """Like `sweep`, but keep only a running summary.

    `fn(tile, valid)` summarises one tile. The last tiles are padded with copies of the last
    item, for which `valid` is false. `combine` is associative, and `identity` is neutral in it.
    """
    size, devices, steps, width = _layout(items, cost, mesh, axis)
    if size == 0:
        return identity
    take, tiles = _tiles(_whole(items, mesh), size, devices * steps, width, axis)

    def fold(summarise: Callable[[Any], Any], parts: Any) -> Any:
        return lax.scan(lambda t, part: (combine(t, summarise(part)), None), identity, parts)[0]

    def local(part: Any) -> Any:
        return fold(lambda tile: fn(*take(tile)), part)

    if devices == 1:
        return local(tiles)
    partials = _shared(lambda part: jax.tree.map(lambda x: x[None], local(part)), mesh)(tiles)
    return _whole(fold(lambda partial: partial, partials), mesh)


def _layout(items: Any, cost: int, mesh: Mesh | None, axis: int) -> tuple[int, int, int, int]:
    """The number of items, of devices, of tiles on each device, and of items in each tile."""
    size = items if isinstance(items, int) else jax.tree.leaves(items)[0].shape[axis]
    devices = device_count(mesh)
    share = max(1, -(-size // devices))
    steps = -(-share // tile_size(cost, mesh))
    width = -(-share // steps)
    if width > 32:  # whole SIMD vectors
        width += -width % 8
    return size, devices, steps, width


def _tiles(
    items: Any, size: int, count: int, width: int, axis: int
) -> tuple[Callable[[Any], tuple[Any, Array]], Any]:
    """The tiles stacked on a new first axis, and a function from one to (items, valid)."""

    def split(x: Array) -> Array:
        padding = [(0, 0)] * x.ndim
        padding[axis] = (0, count * width - size)
        x = jnp.pad(x, padding, mode="edge")
        if axis == 0:
            return x.reshape(count, width, *x.shape[1:])
        return jnp.moveaxis(x.reshape(*x.shape[:-1], count, width), -2, 0)

    def take(tile: Any) -> tuple[Any, Array]:
        position, part = tile
        index = position * width + jnp.arange(width)
        return jnp.minimum(index, size - 1) if isinstance(items, int) else part, index < size

    return take, (jnp.arange(count), None if isinstance(items, int) else jax.tree.map(split, items))


def _shared(fn: Callable[[Any], Any], mesh: Mesh | None) -> Callable[[Any], Any]:
    """Run `fn` on each device's part of the first axis, whatever axes the caller's mesh has."""
    if mesh is None or mesh.size == 1:
        return fn
    spec = PartitionSpec(_AXIS)
    return jax.shard_map(fn, mesh=_line(mesh), in_specs=(spec,), out_specs=spec, check_vma=False)


def _line(mesh: Mesh) -> Mesh:
    return Mesh(np.ravel(mesh.devices), (_AXIS,), axis_types=(jax.sharding.AxisType.Auto,))


def _whole(arrays: Any, mesh: Mesh | None) -> Any:
    """Across hosts, each keeps a sweep's input and answer whole: it can read only its own part."""
    if mesh is None or not mesh.is_multi_process or isinstance(arrays, int):
        return arrays
    return lax.with_sharding_constraint(arrays, NamedSharding(_line(mesh), PartitionSpec()))
