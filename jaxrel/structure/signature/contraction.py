"""Multiplying out a chain's cores, in the way that suits their size."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.structure.circuit.schedule import gather
from jaxrel.structure.signature.cores import Core, edge_count

STRAIGHT_LINE = 160
"""Chains of up to this many edges are traced one edge at a time."""

UNROLLED_CORES = 12
"""Longer chains run under a scan."""


def contract(cores: Sequence[Core], counts: Sequence[Array], works: bool | Array) -> Array:
    """The product of the cores, each weighted by its type's counts, from the last to the first."""
    batch = jnp.broadcast_shapes(*(count.shape[1:] for count in counts), jnp.shape(works))
    dtype = jnp.result_type(*counts, 1.0)

    def spread(count: Array) -> Array:
        aligned = jnp.expand_dims(count, tuple(range(1, len(batch) + 2 - count.ndim)))
        return jnp.broadcast_to(aligned, (len(count), *batch)).astype(dtype)

    def end() -> list[Array]:
        chosen = jnp.broadcast_to(works, batch).astype(dtype)
        return [1 - chosen, chosen]

    ordered = [counts[core.type_index] for core in cores]
    ordered = [c if (c.shape[1:], c.dtype) == (batch, dtype) else spread(c) for c in ordered]
    if edge_count(cores) <= STRAIGHT_LINE:
        values: list[Any] = [int(not works), int(works)] if isinstance(works, bool) else end()
        for core, count in zip(reversed(cores), reversed(ordered), strict=True):
            values = _straight(core, jnp.unstack(count), values)
        return jnp.broadcast_to(jnp.asarray(values[0], dtype), batch)
    value = jnp.stack(end()).reshape(2, math.prod(batch))
    if len(cores) <= UNROLLED_CORES:
        for core, count in zip(reversed(cores), reversed(ordered), strict=True):
            value = _product(core, count.reshape(len(count), value.shape[1]), value)
    else:
        lengths = np.array([len(core.coefficient) for core in cores])
        for run in reversed(_runs(lengths, 0, len(cores), depth=3)):
            value = _scanned(cores[run], ordered[run], value)
    return value.reshape(batch)


def _straight(core: Core, count: Sequence[Array], values: list[Any]) -> list[Any]:
    """One core in scalar operations. The integers 0 and 1 among `values` cost nothing."""

    def times(a: Any, b: Any) -> Any:
        return b if isinstance(a, int | float) and a == 1 else a * b

    terms: dict[tuple[int, int], list[Array]] = {}
    for source, number, target, coefficient in zip(*(x.tolist() for x in core[3:]), strict=True):
        if not (isinstance(values[target], int) and values[target] == 0):
            terms.setdefault((source, target), []).append(times(coefficient, count[number]))
    sums: list[list[Array]] = [[] for _ in range(core.states_in)]
    for (source, target), weights in terms.items():
        sums[source].append(times(values[target], functools.reduce(jnp.add, weights)))
    return [functools.reduce(jnp.add, parts) if parts else 0 for parts in sums]


def _product(core: Core, count: Array, value: Array) -> Array:
    """One core as a dense product, or edge by edge if it is very sparse."""
    shape = (core.states_in, len(count), core.states_out)
    if math.prod(shape) > 32 * len(core.coefficient):
        return _sparse(core[3:], core.states_in, count, value)
    matrix = np.zeros(shape, value.dtype)
    matrix[core.state_in, core.count, core.state_out] = core.coefficient
    return (jnp.tensordot(matrix, value, 1, precision="highest") * count[None]).sum(1)


def _sparse(edges: Sequence[Any], states: int, count: Array, value: Array) -> Array:
    source, number, target, coefficient = edges
    terms = coefficient.astype(value.dtype)[:, None] * gather(count, number) * gather(value, target)
    return jax.ops.segment_sum(
        terms, source, states, indices_are_sorted=True, mode="promise_in_bounds"
    )


def _runs(lengths: np.ndarray, start: int, stop: int, depth: int) -> list[slice]:
    """Cut the cores into a few runs, wherever that saves much padding."""
    part = lengths[start:stop]
    if depth and len(part) > 1:
        number = np.arange(1, len(part))
        before, after = (np.maximum.accumulate(x)[:-1] * number for x in (part, part[::-1]))
        padded = before + after[::-1]
        if part.max() * len(part) - padded.min() > lengths.sum() / 4 + 2000:
            cut = start + 1 + int(padded.argmin())
            return _runs(lengths, start, cut, depth - 1) + _runs(lengths, cut, stop, depth - 1)
    return [slice(start, stop)]


def _scanned(cores: Sequence[Core], counts: Sequence[Array], value: Array) -> Array:
    """A run of cores under one scan, each padded to the size of the largest."""
    states = max(max(core.states_in, core.states_out) for core in cores)
    length = max(len(core.coefficient) for core in cores)
    sizes = np.array([len(count) for count in counts])
    size = int(sizes.max())
    stacked = jnp.concatenate(counts).reshape(sizes.sum(), value.shape[1])
    if sizes.min() < size:  # the padding repeats a count, which no edge then reads
        rows = np.minimum(np.arange(size)[None], sizes[:, None] - 1)
        stacked = stacked[(np.cumsum(sizes) - sizes)[:, None] + rows]
    stacked = stacked.reshape(len(cores), size, value.shape[1])

    start = jnp.pad(value, ((0, states - len(value)), (0, 0)))
    table = np.zeros((3, len(cores), length), np.int32)
    table[0] = states - 1
    coefficient = np.zeros((len(cores), length), value.dtype)
    for index, core in enumerate(cores):
        used = len(core.coefficient)
        table[:, index, :used] = core.state_in, core.count, core.state_out
        coefficient[index, :used] = core.coefficient

    @functools.partial(jax.checkpoint, prevent_cse=False)  # a gradient keeps states, not edges
    def step(value: Array, item: Any) -> tuple[Array, None]:
        return _sparse(item[0], states, item[1], value), None

    ends = lax.scan(step, start, ((*table, coefficient), stacked), reverse=True)[0]
    return ends[: cores[0].states_in]
