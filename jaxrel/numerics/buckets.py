"""Share one compilation among small concrete calls of many shapes."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel.core.checks import is_concrete
from jaxrel.core.compiling import SMALL_WORK, kernel

LENGTHS = 32, 256, 2048

_MOST_NUMBERS = 2**16  # in a padded leaf that has axes of its own


def rounded_up(count: int, least: int, factor: int = 4) -> int:
    """The first of least, factor x least, factor^2 x least, ... that is at least `count`."""
    while least < count:
        least *= factor
    return least


def length_for(shape: tuple[int, ...], each: int = 1) -> int:
    """The length that elements of `each` numbers are padded to, or 0 if they are not."""
    size = math.prod(shape)
    return next((n for n in LENGTHS if 0 < size <= n and n * each <= _MOST_NUMBERS), 0)


def bucketed(
    fn: Callable[..., Any], *trees: Any, shape: tuple[int, ...] | None = None, **static: Any
) -> Any:
    """Call a compiled function that works element by element on leaves that broadcast.

    Compiling takes about a second and a small call takes microseconds, so small concrete
    arguments are padded on the host to one of a few lengths. Others are passed as they are. If
    `fn` is jitted, it is optimised for the longest length only.

    Args:
        shape: that of the elements, if some leaves have axes of their own before it.
        static: the static arguments of `fn`.
    """
    leaves, tree = jax.tree.flatten(trees)
    whole = np.broadcast_shapes(*map(np.shape, leaves))
    shape = whole if shape is None else shape
    size, each = math.prod(shape), math.prod(whole[: len(whole) - len(shape)])
    length = length_for(shape, each)
    if not is_concrete(leaves) or any(map(_placed, leaves)):
        return fn(*trees, **static)
    if hasattr(fn, "lower"):
        work = SMALL_WORK * (length or math.inf) * max(1, each // LENGTHS[0]) / LENGTHS[-1]
        fn = functools.partial(_as_kernel(fn, tuple(static)), work=work)
    if not length:
        return fn(*trees, **static)
    index = np.minimum(np.arange(length), size - 1)

    def padded(leaf: Any) -> np.ndarray:
        own = np.shape(leaf)[: max(0, np.ndim(leaf) - len(shape))]
        return np.broadcast_to(leaf, own + shape).reshape(*own, size)[..., index]

    result = fn(*jax.tree.unflatten(tree, map(padded, leaves)), **static)
    if not is_concrete(result):  # concrete arguments, but inside the caller's jit
        return jax.tree.map(lambda x: x[:size].reshape(shape), result)
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[:size].reshape(shape), result))


@functools.lru_cache(maxsize=256)
def _as_kernel(fn: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return kernel(wide=True, static_argnames=static)(fn)


def cycled(listed: Any) -> Any:
    """Concrete members, along each leaf's first axis, repeated up to one of a few lengths."""
    count = len(jax.tree.leaves(listed)[0])
    index = np.arange(rounded_up(count, LENGTHS[0])) % count
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], listed)


def as_arrays(tree: Any) -> Any:
    """A tree with JAX arrays for its NumPy leaves. Unlike `jnp.asarray`, this compiles nothing."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), tree)


def _placed(leaf: Any) -> bool:
    """Whether the caller chose this array's devices, which a trip through the host would undo."""
    return isinstance(leaf, jax.Array) and leaf.committed
