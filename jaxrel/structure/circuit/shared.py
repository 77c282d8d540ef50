"""Circuits as data, so that all of like size share one kernel."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.core.compiling import kernel
from jaxrel.structure.circuit.schedule import Schedule, slopes_of, values_of

NARROW_INPUTS = 64
"""The least room for inputs in a narrow batch, where padding costs next to nothing."""

_LENGTHS = 32, 1024, 8192  # of the batch in one call
_LARGE = 4096  # rows, above which padding costs more than compiling again
_MOST_PADDING = 4


def room_for(count: int, least: int) -> int:
    """The bucket that holds `count`: `least` times a power of four, or of two if it is large."""
    while least < count:
        least *= 4 if least < 256 else 2
    return least


class Shared(Schedule):
    """A schedule that is padded to bucketed sizes, to be the argument of a kernel."""

    @classmethod
    def of(cls, schedule: Schedule, inputs: int) -> "Shared":
        steps = np.minimum(np.arange(room_for(schedule.steps, 256)), schedule.steps - 1)
        return cls(
            table=schedule.table[steps],
            starts=schedule.starts[steps],
            steps=np.int32(schedule.steps),
            result=np.int32(schedule.result),
            rows=2 + room_for(max(schedule.rows - 2, inputs), NARROW_INPUTS),
        )

    @functools.cached_property
    def narrow(self) -> "Shared":
        """For a narrow batch: with so much room that all small circuits are alike."""
        return self._replace(rows=max(self.rows, 2 + 256))

    def evaluate(self, x: Array) -> Array:
        """Inside a kernel, the result for (inputs, batch). Spare rows of `x` must be 0."""
        return _run(self, x)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The result for concrete (inputs, batch)."""
        return self._in_chunks(_values, x)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Its derivatives with respect to the inputs."""
        return self._in_chunks(_slopes, x)[: len(x)]

    def _in_chunks(self, fn: Callable[..., Array], x: np.ndarray) -> np.ndarray:
        inputs, batch = x.shape
        lengths = _LENGTHS if self.rows <= _LARGE else (1, *_LENGTHS)
        length = max(n for n in lengths if n <= _MOST_PADDING * batch or n == lengths[0])
        wide = length > _LENGTHS[0]
        schedule, room = (self, 16) if wide else (self.narrow, NARROW_INPUTS)
        work = np.inf if wide or self.width > 1 else 0  # such calls are long, and many
        parts = []
        for start in range(0, max(batch, 1), length):
            chunk = np.zeros((room_for(inputs, room), length), x.dtype)
            chunk[:inputs, : batch - start] = x[:, start : start + length]
            parts.append(fn(schedule, chunk, work=work))
        return np.concatenate(parts, axis=-1)[..., :batch]


_values = kernel()(values_of)


@kernel()
def _slopes(schedule: Shared, x: Array) -> Array:
    return slopes_of(schedule, x)[1]


@jax.custom_jvp
def _run(schedule: Shared, x: Array) -> Array:
    return values_of(schedule, x)


@_run.defjvp
def _run_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    value, slopes = slopes_of(*primals)
    return value, (slopes * tangents[1]).sum(0)
