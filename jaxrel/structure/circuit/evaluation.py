"""Checking a user's probabilities, and choosing the quickest way to put them through a circuit."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core import checks
from jaxrel.core.compiling import is_eager
from jaxrel.core.specialised import specialised
from jaxrel.structure.circuit.probability import HOST_WORK, Circuit

SHARED_WORK = 2**20
"""Up to this many operations, the circuit is data. Beyond, it gets a kernel of its own."""

CHUNK = 2**13
"""A scanned circuit copies its inputs several times, so it takes a long batch this much at once."""

MANY_INPUTS = 64
"""More concrete arrays than this go to the kernel as one, which compiles faster."""


def checked_probability(label: str, value: Any) -> Any:
    """A checked value in its own dtype; a Python number stays one, and adapts to the others."""
    if type(value) is float and 0 <= value <= 1:
        return value
    if not checks.is_concrete(value):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    typed = isinstance(value, np.ndarray | np.generic | Array)
    if typed and jnp.issubdtype(value.dtype, jnp.floating):
        host = np.asarray(value)
        if host.size == 0 or (host.min() >= 0 and host.max() <= 1):
            return value
    checked = checks.number(label, value, 0, 1)
    return checked if checked.ndim else float(checked)


def _alike(values: Sequence[Any]) -> list[Array]:
    """The values with one shape and one floating-point dtype."""
    dtype = jnp.result_type(*values, 1.0)
    return list(jnp.broadcast_arrays(*(jnp.asarray(value, dtype) for value in values)))


def stacked(values: Sequence[Any]) -> Any:
    """The values broadcast into one array; in NumPy, and so at no cost, if they are concrete."""
    if not checks.is_concrete(values):
        return jnp.stack(_alike(values))
    rows = np.empty((len(values), *_shape(values)))
    for index, value in enumerate(values):
        rows[index] = value
    return rows


def evaluate(circuit: Circuit, works: bool, values: list[Any]) -> Array:
    """Run a circuit on every type's q or, if it is the circuit of `works`, on every type's r."""
    if not checks.is_concrete(values):
        return _kernel(circuit, values, works=works)
    shape, dtype = _shape(values), jnp.result_type(*values, 1.0)
    batch = math.prod(shape)
    on_host = batch == 1 or batch * circuit.cost <= HOST_WORK
    movable = on_host or (is_eager() and not any(getattr(x, "committed", 0) for x in values))
    if on_host or (movable and batch * circuit.cost <= SHARED_WORK):
        x = stacked(values)
        x = np.concatenate([1 - x, x] if works else [x, 1 - x])
        result = circuit.evaluate_on_host(x) if on_host else circuit.evaluate(x)
        return jax.device_put(np.asarray(np.minimum(result, 1), dtype))

    def run(values: list[Any]) -> Array:
        given = stacked(values).astype(dtype, copy=False) if len(values) > MANY_INPUTS else values
        return _kernel(circuit, given, works=works)

    if circuit.is_small or batch <= CHUNK or not movable:
        return run(values)
    flat = [np.broadcast_to(np.asarray(x, dtype), shape).reshape(-1) for x in values]
    result = np.empty(batch, dtype)
    for start in [*range(0, batch - CHUNK, CHUNK), batch - CHUNK]:
        result[start : start + CHUNK] = run([x[start : start + CHUNK] for x in flat])
    return jax.device_put(result.reshape(shape))


def _shape(values: Sequence[Any]) -> tuple[int, ...]:
    return np.broadcast_shapes(*{getattr(value, "shape", ()) for value in values})


@specialised(keep=32)
def _kernel(circuit: Circuit, values: list[Any] | Array, *, works: bool) -> Array:
    given = _alike(values) if isinstance(values, list) else values
    if circuit.is_small:
        other = [1 - x for x in given]
        result = circuit.evaluate([*other, *given] if works else [*given, *other])
        ok = functools.reduce(jnp.logical_and, [(x >= 0) & (x <= 1) for x in given])
    else:
        x = jnp.asarray(given)
        result = circuit.evaluate(jnp.concatenate([1 - x, x] if works else [x, 1 - x]))
        ok = ((x >= 0) & (x <= 1)).all(0)
    # Rounding can pass 1 by a few units in the last place. Take them off, but keep the slope.
    result -= jax.lax.stop_gradient(jnp.maximum(result - 1, 0))
    return result * jnp.where(ok, 1, jnp.nan).astype(result.dtype)
