"""Large circuits under one scan, so that the time to compile does not grow with their size.

The stages are cut into steps of equal width. A step gathers its operands from the rows of a
memory whose columns are a tile of the batch, and writes one block of rows.
"""

import functools
import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.tiling import sweep


@dataclass(frozen=True, eq=False)
class Schedule:
    """Step i computes a * b + c * d from the rows `table[i]`, into the rows from `starts[i]`."""

    table: np.ndarray  # (steps, 4, width)
    starts: np.ndarray
    result: int

    @property
    def width(self) -> int:
        return self.table.shape[2]

    @property
    def rows(self) -> int:
        return int(self.starts.max()) + self.width

    @property
    def cost(self) -> int:
        """Sizes a tile so that a step stays in the fastest cache and the memory stays modest."""
        return max(64 * min(self.width, 128), self.rows // 64)

    @functools.cached_property
    def compact(self) -> "Schedule":
        """The same steps, writing over blocks that are no longer needed."""
        base, steps = int(self.starts[0]), len(self.starts)
        last_read = np.arange(steps + 1)  # the extra entry takes the reads of inputs
        for step, rows in enumerate(self.table):
            last_read[np.maximum((rows - base) // self.width, -1)] = step
        last_read[max((self.result - base) // self.width, -1)] = steps
        starts = np.empty(steps, np.int32)
        taken: list[tuple[int, int]] = []
        for step in range(steps):
            free = taken and taken[0][0] <= step
            starts[step] = heapq.heappop(taken)[1] if free else base + len(taken) * self.width
            heapq.heappush(taken, (int(last_read[step]), int(starts[step])))
        blocks = starts[:, None] + np.arange(self.width)[None]
        row = np.r_[np.arange(base), blocks.ravel()].astype(np.int32)
        return Schedule(row[self.table], starts, int(row[self.result]))


def make_schedule(inputs: int, operands: np.ndarray, stage: np.ndarray, result: int) -> Schedule:
    """Cut a circuit's stages at the width that best trades padding against more steps."""
    base, sizes = 2 + inputs, np.bincount(stage)
    width = min((2**i for i in range(11)), key=lambda w: (-(-sizes // w)).sum() * (w + 4))
    padding = -sizes % width
    place = np.arange(len(stage)) + (np.cumsum(padding) - padding)[stage]
    row = np.r_[np.arange(base), base + place].astype(np.int32)
    table = np.zeros((4, len(stage) + padding.sum()), np.int32)
    table[:, place] = row[operands]
    table = table.reshape(4, -1, width).swapaxes(0, 1).copy()
    return Schedule(table, base + width * np.arange(len(table), dtype=np.int32), int(row[result]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def run_schedule(schedule: Schedule, x: Array) -> Array:
    """The result, for inputs of shape (inputs, batch)."""
    return _widened(functools.partial(_values, schedule.compact))(x)


@run_schedule.defjvp
def _run_jvp(schedule: Schedule, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # JAX's own derivative of the scan would copy the whole memory at every step.
    value, slopes = _with_slopes(schedule, *primals)
    return value, (slopes * tangents[0]).sum(0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(schedule: Schedule, x: Array) -> tuple[Array, Array]:
    return _widened(functools.partial(_slopes, schedule))(x)


@_with_slopes.defjvp
def _with_slopes_jvp(schedule: Schedule, primals: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(_slopes, schedule), primals, tangents)


def _widened(fn: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Make vmap lengthen the batch, which is tiled, and not multiply the memory."""
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
    def _(size: int, __: Any, x: Array) -> tuple[Any, Any]:
        _, inputs, batch = x.shape
        joined = wrapped(jnp.moveaxis(x, 0, 1).reshape(inputs, size * batch))
        split = jax.tree.map(
            lambda y: jnp.moveaxis(y.reshape(*y.shape[:-1], size, batch), -2, 0), joined
        )
        return split, jax.tree.map(lambda _: True, split)

    return wrapped


def _values(schedule: Schedule, x: Array) -> Array:
    def tile(x: Array) -> Array:
        return _memory(schedule, x)[schedule.result]

    return sweep(tile, x, cost=schedule.cost, axis=-1)


def _slopes(schedule: Schedule, x: Array) -> tuple[Array, Array]:
    """The result and its derivatives with respect to the inputs, by running the steps back."""

    def tile(x: Array) -> tuple[Array, Array]:
        memory = _memory(schedule, x)

        def step(state: tuple[Array, Array], item: Any) -> tuple[tuple[Array, Array], None]:
            (slope, own), (rows, next_start) = state, item
            partners = gather(memory, rows.reshape(2, 2, -1)[:, ::-1].reshape(rows.shape))
            slope = slope.at[rows].add(
                own[None] * partners, mode="promise_in_bounds", wrap_negative_indices=False
            )
            return (slope, lax.dynamic_slice_in_dim(slope, next_start, schedule.width)), None

        slope = jnp.zeros_like(memory).at[schedule.result].set(1)
        items = schedule.table, np.roll(schedule.starts, 1)
        slope = lax.scan(step, (slope, slope[-schedule.width :]), items, reverse=True)[0][0]
        return memory[schedule.result], slope[2 : 2 + len(x)]

    return sweep(tile, x, cost=schedule.cost, axis=-1)


def _memory(schedule: Schedule, x: Array) -> Array:
    """Every row after the last step."""

    def write(memory: Array, block: Array, start: Any) -> Array:
        return lax.dynamic_update_slice_in_dim(
            memory, block, start, 0, allow_negative_indices=False
        )

    # A step writes the block of the step before. Writing its own would make XLA copy the memory.
    def step(state: tuple[Array, Array], item: Any) -> tuple[tuple[Array, Array], None]:
        memory = write(*state, item[0])
        a, b, c, d = (gather(memory, rows) for rows in item[1])
        return (memory, a * b + c * d), None

    known = jnp.concatenate([jnp.ones_like(x[:1]), x])
    memory = jnp.pad(known, ((1, schedule.rows - 1 - len(known)), (0, 0)))
    block = jnp.zeros_like(memory[: schedule.width])
    state = lax.scan(step, (memory, block), (np.roll(schedule.starts, 1), schedule.table))[0]
    return write(*state, schedule.starts[-1])


def gather(memory: Array, rows: Array) -> Array:
    """The rows of an array, for indices known to be in range."""
    return memory.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
