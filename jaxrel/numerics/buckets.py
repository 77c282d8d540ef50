"""Share one compilation among small concrete calls of many shapes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrel.core.checks import is_concrete

LENGTHS = 32, 256, 2048


def bucketed(fn: Callable[..., Any], *trees: Any) -> Any:
    """Call a compiled function that works element by element on leaves that broadcast.

    Compiling takes about a second and a small call takes microseconds, so small concrete
    arguments are padded on the host to one of a few lengths. Others are passed as they are.
    """
    leaves, tree = jax.tree.flatten(trees)
    shape = np.broadcast_shapes(*map(np.shape, leaves))
    size = math.prod(shape)
    if not is_concrete(leaves) or not 0 < size <= LENGTHS[-1] or any(map(_placed, leaves)):
        return fn(*trees)
    length = next(length for length in LENGTHS if length >= size)
    index = np.minimum(np.arange(length), size - 1)
    result = fn(
        *jax.tree.unflatten(tree, [np.broadcast_to(leaf, shape).ravel()[index] for leaf in leaves])
    )
    if not is_concrete(result):  # concrete arguments, but inside the caller's jit
        return jax.tree.map(lambda x: x[:size].reshape(shape), result)
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[:size].reshape(shape), result))


def _placed(leaf: Any) -> bool:
    """Whether the caller chose this array's devices, which a trip through the host would undo."""
    return isinstance(leaf, jax.Array) and leaf.committed
