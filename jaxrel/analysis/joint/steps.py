"""Evaluating named evidence inside a kernel: sources in batches, then blocks step by step."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import namespace
from jaxrel.core.frozen import Frozen
from jaxrel.structure.system import System

SYSTEM = "the system"
AGE = "age"
_ROUNDING = 1e-12  # how far outside [0, 1] a user's function may stray
_FEW = 32  # more inputs than this are gathered at once, since each slice costs compile time


class Batch(Frozen, static=("outputs",)):
    """Sources of one kind, stacked so that each leaf has shape (sources, 1)."""

    source: Any
    outputs: tuple[tuple[str, ...], ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(names[0] for names in self.outputs)


def stacked(sources: Iterable[Any]) -> Any:
    """Single models of one form as the source of a `Batch`."""
    return jax.tree.map(lambda *x: namespace(x).stack(x)[:, None], *sources)


class Named:
    """A vector of length `width` for each name, kept as rows of the batches' outputs."""

    def __init__(
        self, batches: Sequence[Batch], outputs: Sequence[Sequence[Array]], age: Array, width: int
    ) -> None:
        self._width = width
        self._arrays: list[Array] = []
        self._places: dict[str, tuple[int, int]] = {}
        self.add([AGE], age)
        for batch, arrays in zip(batches, outputs, strict=True):
            for names, array in zip(zip(*batch.outputs, strict=True), arrays, strict=True):
                self.add(names, array)

    def add(self, names: Sequence[str], array: Array) -> None:
        """Give these names, new or not, the rows of an array."""
        self._places |= {name: (len(self._arrays), row) for row, name in enumerate(names)}
        self._arrays.append(jnp.broadcast_to(array, (len(names), self._width)))

    def __getitem__(self, name: str) -> Array:
        array, row = self._places[name]
        return self._arrays[array][row]

    def rows(self, names: Sequence[str], which: Any = slice(None)) -> Array:
        """The vectors of these names as one array, or those at the positions `which`."""
        places = [self._places[name] for name in names]
        arrays = {i: self._arrays[i] for i, _ in places}
        starts = dict(zip(arrays, np.cumsum([0, *map(len, arrays.values())]), strict=False))
        index = jnp.asarray(np.array([starts[i] + row for i, row in places]))
        return jnp.concatenate(list(arrays.values()))[index[which]]

    def after(self, steps: Iterable["Step"]) -> "Named":
        """Add the values of these blocks, in order."""
        for step in steps:
            self.add([step.name], step.value(self))
        return self


@dataclasses.dataclass(frozen=True)
class Step:
    """A block's failure probability from its inputs: a System, a function, or None for series."""

    name: str
    inputs: tuple[str, ...]
    rule: System | Callable[..., Any] | None

    @property
    def cost(self) -> int:
        """About how many numbers one evaluation works on."""
        return self.rule._circuit(False).cost if isinstance(self.rule, System) else len(self.inputs)

    @property
    def is_unrolled(self) -> bool:
        """Whether it is a system of many inputs that is traced one operation at a time."""
        many = isinstance(self.rule, System) and len(self.inputs) > _FEW // 4
        return many and self.rule._circuit(False).is_small  # type: ignore[union-attr]

    def value(self, named: Named) -> Array:
        if isinstance(self.rule, System) and len(self.inputs) > _FEW:
            q = named.rows(self.inputs)
            return self.rule._circuit(False).evaluate(jnp.concatenate([q, 1 - q]))
        values = [named[name] for name in self.inputs]
        if isinstance(self.rule, System):
            return self.rule._circuit(False).evaluate([*values, *(1 - q for q in values)])
        if self.rule is None:
            return functools.reduce(lambda a, b: a + (1 - a) * b, values)
        q = jnp.asarray(jax.vmap(self.rule)(*values), dtype=float)
        if q.ndim != 1:
            raise ValueError(
                f"The function of {self.name!r} must return one number; got shape {q.shape[1:]}"
            )
        valid = (q > -_ROUNDING) & (q < 1 + _ROUNDING)
        return (q + lax.stop_gradient(jnp.clip(q, 0, 1) - q)) * jnp.where(valid, 1, jnp.nan)
