"""The user's models, checked and stacked for the recursion."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.inputs import check_models
from jaxrel.analysis.joint.default_priors import check_defaults
from jaxrel.analysis.moments.count_moments import Belief, Table
from jaxrel.analysis.moments.recursion import Beliefs
from jaxrel.analysis.moments.tabled import tabled
from jaxrel.analysis.moments.transitions import markov_chain
from jaxrel.core import checks
from jaxrel.core.compiling import is_eager
from jaxrel.core.frozen import Frozen
from jaxrel.models.known import as_model
from jaxrel.structure.system import System

Beta = Any
"""What a model's `_conjugate` gives."""


class Priors(Frozen, static=("system", "set_types", "fitted")):
    """Every type's model, in the order of `system.types`.

    Attributes:
        chain: a Chain, or its Tabled form.
        precise: a Beta with the types on its first axis. A known probability q is held as
            Beta(q, 1 - q). The rows of sets are placeholders.
        known: for each type, whether its failure probability is known.
        fitted: for each type, whether its row only has the mean and variance of another model.
        tables: by type, the further moments of such a model where components share it.
        sets, set_types: the sets of priors, and the index of each one's type.
    """

    system: System
    chain: Any
    precise: Beta
    known: checks.Values
    fitted: tuple[bool, ...]
    tables: dict[int, Table]
    sets: tuple[Any, ...]
    set_types: tuple[int, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.system.types

    @property
    def single(self) -> np.ndarray:
        """For each type, whether it has just one component."""
        return np.array([len(members) == 1 for members in self.system.members.values()])

    def nameless(self) -> "Priors":
        """What a kernel needs, without the labels that would select compiled code."""
        return self._replace(system=None, fitted=())

    def suits_table(self, evaluations: float, limit: float, mesh: Mesh | None, *more: Any) -> bool:
        """Whether so many evaluations run now, and take at most `limit` operations if tabled."""
        if mesh is not None or not 0 < evaluations <= limit or not is_eager(self, more):
            return False
        table = tabled(self.chain)
        return table is not None and evaluations * table.work <= limit

    def as_table(self) -> "Priors":
        """`nameless`, with a tabled chain. Its rows are those of `in_table_order`."""
        never = as_model("", 0.0)._conjugate()
        return self.nameless()._replace(
            chain=self._table.reordered(self._table_order),
            precise=jax.tree.map(self.in_table_order, self.precise, never),
            known=self.in_table_order(self.known, True),
            tables=self._table.stacked(self.tables),
            set_types=tuple(range(len(self.sets))),
        )

    def in_table_order(self, by_type: Any, padding: Any = 0) -> np.ndarray:
        """The rows of the sets, then of the other types, and then padding."""
        rows = np.asarray(by_type)[self._table_order]
        extra = len(self._table.rows) - len(rows)
        return np.concatenate([rows, np.full((extra, *rows.shape[1:]), padding, rows.dtype)])

    @property
    def _table(self) -> Any:
        return tabled(self.chain)

    @property
    def _table_order(self) -> np.ndarray:
        return np.argsort([k not in self.set_types for k in range(len(self.known))], kind="stable")

    def members(self, position: Array) -> list[Beta]:
        """Each set's member at a position in the box of all their coordinates."""
        ends = np.cumsum([0, *(len(one._axes()) for one in self.sets)])
        return [one._member(position[ends[i] : ends[i + 1]]) for i, one in enumerate(self.sets)]

    def beliefs(self, of_sets: Sequence[Belief] = (), *data: Array | None) -> Beliefs:
        """All types' beliefs, given those of the sets' members.

        `data` are the arguments of `belief_of` that follow the model, with types on the first axis.
        """
        unit = (~self.known).astype(float)
        if self.chain.straight:
            given = dict(zip(self.set_types, of_sets, strict=True))
            return [
                given.get(k) or belief_of(*row((self.precise, unit, *data), k))
                for k in range(len(unit))
            ]
        rank = max(np.ndim(x) for x in jax.tree.leaves((self.precise, data)))
        precise, unit = jax.tree.map(lambda x: _padded(x, rank), (self.precise, unit))
        stacked = belief_of(precise, unit, *data)
        if not of_sets:
            return stacked
        batches = [np.shape(x) for x in jax.tree.leaves(of_sets)]
        batch = np.broadcast_shapes(stacked.mean.shape[1:], *batches)

        def merged(whole: Array, *parts: Array) -> Array:
            rows = jnp.stack([jnp.broadcast_to(part, batch) for part in parts])
            whole = jnp.broadcast_to(whole, (len(unit), *batch))
            if self.set_types == tuple(range(len(parts))):
                return jnp.concatenate([rows, whole[len(parts) :]])
            return whole.at[np.array(self.set_types)].set(rows)

        return jax.tree.map(merged, stacked, *of_sets)

    def fixed(self, members: Sequence[Beta]) -> "Priors":
        """The precise priors that have one concrete member in place of each set."""

        def filled(whole: np.ndarray, *parts: np.ndarray) -> np.ndarray:
            whole = np.array(whole)
            whole[list(self.set_types)] = parts
            return whole

        precise = jax.tree.map(filled, self.precise, *members)
        return self._replace(precise=precise, sets=(), set_types=())

    def flat(self) -> tuple[Beta, dict[int, Table]]:
        """`precise` and `tables`, with their batch on one last axis."""
        batch = self.precise.alpha.shape[1:]
        return jax.tree.map(
            lambda x: x.reshape(*x.shape[: x.ndim - len(batch)], math.prod(batch)),
            (self.precise, self.tables),
        )

    def spread_to(self, batch: tuple[int, ...]) -> "Priors":
        """With the batch of precise models broadcast to a shape."""

        def widened(x: Any) -> Any:
            lifted = x.reshape(len(x), *[1] * (1 + len(batch) - x.ndim), *x.shape[1:])
            return checks.namespace(x).broadcast_to(lifted, (len(x), *batch))

        tables = {k: table.spread_to(batch) for k, table in self.tables.items()}
        return self._replace(precise=jax.tree.map(widened, self.precise), tables=tables)

    def validity(self) -> Array:
        """1, or NaN if any model holds a NaN, even one that cannot affect the system."""
        bad = jnp.isnan(self.precise.strength).any(axis=0)
        for leaf in jax.tree.leaves(self.sets):
            bad = bad | jnp.isnan(leaf).any()
        return jnp.where(bad, jnp.nan, 1.0)

    def check_testable(self, label: str, tests: Any) -> None:
        for name, known, fitted, count in zip(
            self.names, self.known, self.fitted, tests, strict=True
        ):
            if fitted and (not checks.is_concrete(count) or np.any(count)):
                raise ValueError(
                    f"{label} works out the tests of beta priors only, and {name!r} has another "
                    "model. Leave it out of the plan or the costs, or plan by Bayes risk."
                )
            if known and checks.is_concrete(count) and np.any(count):
                raise ValueError(
                    f"{label}: the plan tests {name!r}, whose failure probability is given as "
                    "known, so no test can change it. Give it a Beta, or leave it out of the plan."
                )


def belief_of(
    model: Beta, unit: Any, failures: Any = None, trials: Any = None, tests: Any = None
) -> Belief:
    """The belief after `failures` in `trials`, with `tests` more still to be made."""
    if trials is not None:
        model = model._add(failures, trials)
    mean, complement = model._shares()
    strength = model.strength
    return Belief(
        mean, complement, mean * complement * (unit / (strength + 1)), strength, unit, tests
    )


def row(tree: Any, index: Any) -> Any:
    """Index every array of a tree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def check_priors(label: str, system: Any, models: Any, **options: Any) -> Priors:
    """Check the models against the system, with the options of `admit`."""
    return priors_of(label, system, check_models(label, system, models, **options))


def priors_of(label: str, system: System, checked: Mapping[str, Any]) -> Priors:
    check_defaults(label, system, checked)
    blank = as_model(label, 0.5)._conjugate()
    sets, rows, tables, fitted = {}, [], {}, []
    for k, (model, members) in enumerate(
        zip(checked.values(), system.members.values(), strict=True)
    ):
        if model._axes():
            sets[k] = model._posterior() or model
        beta = blank if model._axes() else model._conjugate()
        fitted.append(beta is None)
        rows.append(beta or blank._like(model._failure()))
        if beta is None and len(members) > 1:
            tables[k] = Table.of(model._failure()._count_moments(len(members)), rows[-1])

    def stacked(*leaves: Any) -> Any:
        alike = checks.broadcast(f"{label}: the models' parameters", *leaves)
        return checks.namespace(alike).stack(alike)

    precise = jax.tree.map(stacked, *rows)
    return Priors(
        system=system,
        chain=markov_chain(label, system),
        precise=precise,
        known=np.array([model._certain for model in checked.values()]),
        fitted=tuple(fitted),
        tables={k: table.spread_to(precise.alpha.shape[1:]) for k, table in tables.items()},
        sets=tuple(sets.values()),
        set_types=tuple(sets),
    )


def _padded(x: Any, rank: int) -> Any:
    return x.reshape(*x.shape, *[1] * (rank - x.ndim))
