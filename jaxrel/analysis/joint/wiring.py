"""Evidence as a kernel takes it: with no names, and if need be with its structures as data."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.analysis.joint.steps import AGE, SYSTEM, Batch, Named, Step, in_series
from jaxrel.core.frozen import Frozen
from jaxrel.models.protocols import is_counted
from jaxrel.structure.circuit.schedule import gather
from jaxrel.structure.circuit.shared import NARROW_INPUTS, Shared, room_for

_LEAST_SOURCES = 8


class Wiring:
    """Batches and steps in which each name is replaced by the number of its row in `Named.table`.

    With `shared`, the batches are padded to bucketed sizes with copies that nothing reads, and the
    steps are data, so that designs of like size share a kernel. Their leaves must be concrete.

    Attributes:
        rows: the row of each name.
        counted, counted_rows: the place of each pass/fail source among those alone, and how many
            places there are.
    """

    def __init__(
        self, batches: Sequence[Batch], steps: Sequence[Step], shared: bool = False
    ) -> None:
        self.shared = shared
        if shared:
            batches = sorted(batches, key=lambda batch: str(jax.tree.structure(batch.source)))
        self.rows, count, self.batches = {AGE: 0}, 1, tuple[Batch, ...]()
        self.counted, self.counted_rows = dict[str, int](), 0
        for batch in batches:
            source, size = batch.source, len(batch.outputs)
            if shared:
                kept = np.minimum(np.arange(room_for(size, _LEAST_SOURCES)), size - 1)
                source, size = jax.tree.map(lambda x, i=kept: np.asarray(x)[i], source), len(kept)
            rows = count + np.arange(size * len(batch.outputs[0])).reshape(-1, size).T
            for names, own in zip(batch.outputs, rows.tolist(), strict=False):
                self.rows.update(zip(names, own, strict=True))
            outputs = tuple(tuple(map(str, own)) for own in rows.tolist())
            self.batches += (Batch(source=source, outputs=outputs),)
            count += rows.size
            if is_counted(source):
                self.counted |= {n: i for i, n in enumerate(batch.names, self.counted_rows)}
                self.counted_rows += size
        self.rows |= {step.name: row for row, step in enumerate(steps, count)}
        self.steps: tuple[Any, ...] = tuple(map(self._as_data if shared else self.step, steps))

    def label(self, name: str) -> str:
        """What a name has become."""
        return name if name == SYSTEM or not self.rows[name] else str(self.rows[name])

    def places(self, names: Sequence[str], labels: Sequence[str]) -> np.ndarray:
        """Where each of these names is in a list of labels."""
        place = {label: i for i, label in enumerate(labels)}
        return np.array([place[self.label(name)] for name in names], int)

    def step(self, step: Step) -> Step:
        inputs = tuple(map(self.label, step.inputs))
        return Step(self.label(step.name), inputs, step.circuit or step.rule, step.title)

    def _as_data(self, step: Step) -> "_SharedStep":
        rows, name = np.array([self.rows[n] for n in step.inputs]), str(self.rows[step.name])
        if step.circuit is None:
            return _SharedStep(name=name, rows=rows, sign=None, circuit=None)
        place = np.arange(room_for(2 * len(rows), NARROW_INPUTS))
        sign = np.select([place < len(rows), place < 2 * len(rows)], [1.0, -1.0])[:, None]
        return _SharedStep(
            name=name, rows=rows[place % len(rows)], sign=sign, circuit=step.circuit.shared
        )


def can_share(steps: Sequence[Step]) -> bool:
    """Whether these blocks can be data. A user's function cannot."""
    return not any(callable(step.rule) for step in steps)


class _SharedStep(Frozen, static=("name",)):
    """A structure of the `rows`, or with no circuit their series.

    `sign` is 1 for an input that is a row, -1 for its complement, and 0 for a spare one.
    """

    name: str
    rows: Any
    sign: Any
    circuit: Shared | None

    is_reversible = True

    @property
    def cost(self) -> int:
        return len(self.rows) if self.circuit is None else self.circuit.rows

    def value(self, named: Named) -> Array:
        q = gather(named.table(), self.rows)
        if self.circuit is None:
            return in_series(q)
        return self.circuit.evaluate((self.sign < 0) + self.sign * q)
