"""Which components matter most to a system's failure probability."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.core import checks
from jaxrel.core.table import Result, Table
from jaxrel.structure.circuit.criticality import build_criticality
from jaxrel.structure.circuit.evaluation import stacked
from jaxrel.structure.circuit.probability import Circuit, build_circuit
from jaxrel.structure.diagram.arrays import TooLarge
from jaxrel.structure.system import System

MAX_PAIRS = 4_000_000
"""Beyond this many pairs of nodes, Birnbaum's measure comes from the plain gradient."""

RESOLUTION = 1e-9
"""A plain gradient below this share of the terms it is a difference of has under six digits."""

MEASURES = ("birnbaum", "criticality", "risk_achievement_worth", "risk_reduction_worth")


class Importance(Result, static=("components",)):
    """The four measures, each a dict by component; it prints in order of criticality.

    `resolved` is false for a component whose Birnbaum and criticality measures are too small to
    have six correct digits, which happens only in very large diagrams.
    """

    components: tuple[str, ...]
    failure_probability: Array
    birnbaum: dict[str, Array]
    criticality: dict[str, Array]
    risk_achievement_worth: dict[str, Array]
    risk_reduction_worth: dict[str, Array]
    resolved: dict[str, Array]

    def _table(self) -> Table:
        def column(name: str) -> np.ndarray:
            rows = [np.ravel(getattr(self, name)[component]) for component in self.components]
            return np.array(rows).T

        order = np.argsort(-np.abs(column("criticality")), axis=1, kind="stable")
        shown = [*MEASURES, *["resolved"] * (not column("resolved").all())]
        columns = {"component": np.array(self.components, object)[order]}
        columns |= {name: np.take_along_axis(column(name), order, 1) for name in shown}
        if len(order) != 1:
            return Table({"case": np.arange(len(order))[:, None], **columns}, "Importance")
        failure = np.asarray(self.failure_probability).item()
        return Table(columns, f"Importance, at a system failure probability of {failure:.6g}")


@checks.keeps_warnings
def importance(system: System, probabilities: Mapping[str, ArrayLike]) -> Importance:
    """Importance measures of every component, from each type's failure probability.

    With Q the system's failure probability, q a component's, and Q1 and Q0 the system's when
    that one component has failed and works:

    - `birnbaum` is Q1 - Q0, the derivative of Q with respect to q;
    - `criticality` is birnbaum * q / Q;
    - `risk_achievement_worth` is Q1 / Q;
    - `risk_reduction_worth` is Q / Q0, and infinite if the system cannot fail without it.

    Arrays broadcast. The system need not be monotone.

    >>> system = rel.System(rel.and_gate("A", rel.or_gate("B", "C")))
    >>> rel.importance(system, {"A": 0.1, "B": 0.5, "C": 0.2})
    Importance, at a system failure probability of 0.06
    component  birnbaum  criticality  risk_achievement_worth  risk_reduction_worth
    A               0.6            1                      10                   inf
    B              0.08     0.666667                 1.66667                     3
    C              0.05     0.166667                 1.66667                   1.2
    """
    checks.require_float64("importance")
    if not isinstance(system, System):
        raise ValueError(f"importance: system must be a System; got {system!r}")
    failure, *arrays = _measures(system, stacked(system._checked("importance", probabilities)))
    if checks.is_concrete(failure):  # splitting on the host compiles nothing
        rows: Any = jax.device_put([list(np.asarray(array)) for array in arrays])
    else:
        rows = map(jnp.unstack, arrays)
    fields: Any = (dict(zip(system.components, row, strict=True)) for row in rows)
    checks.warn_unless(
        checks.namespace(failure).asarray(failure) != 0,
        "importance: the system's failure probability is 0, so the ratios to it are inf or NaN",
    )
    checks.warn_unless(
        arrays[-1],
        "importance: in a diagram this large, the smallest Birnbaum and criticality measures "
        "have fewer than six digits; `resolved` is false for those components",
    )
    return Importance(
        components=system.components,
        failure_probability=failure,
        **dict(zip([*MEASURES, "resolved"], fields, strict=True)),
    )


@functools.lru_cache(maxsize=8)
def _circuits(system: System) -> tuple[Circuit, Circuit | None]:
    count = len(system.components)
    failing = build_circuit(system._modules, range(count), count, False)
    try:
        return failing, build_criticality(system._modules, count, MAX_PAIRS)
    except TooLarge:
        return failing, None


@jax.jit
def _measures(system: System, by_type: Array) -> tuple[Array, ...]:
    failing, critical = _circuits(system)
    valid = ((by_type >= 0) & (by_type <= 1)).all(0, keepdims=True)
    poison = jnp.where(valid, 1.0, jnp.nan)
    q = by_type[np.array(system._type_index)].astype(float)
    count, x = len(q), jnp.concatenate([q, 1 - q])
    failure = failing.evaluate(x)[None] * poison
    if critical is None:
        by_q, by_r = jnp.split(jax.grad(lambda x: failing.evaluate(x).sum())(x), 2)
        birnbaum = by_q - by_r
        resolved = ~(jnp.abs(birnbaum) < RESOLUTION * by_q)
    else:

        def change(step: Array) -> Array:
            return critical.evaluate(jnp.concatenate([x, step, -jnp.ones_like(q[:1])])).sum()

        birnbaum, resolved = jax.grad(change)(jnp.zeros_like(q)), jnp.ones(q.shape, bool)
    birnbaum *= poison

    # Of Q1 = Q + (1 - q) B and Q0 = Q - q B, one is a difference. Where it cancels, evaluate it.
    falls = birnbaum < 0
    larger = failure + jnp.where(falls, -q, 1 - q) * birnbaum
    smaller = failure - jnp.where(falls, q - 1, q) * birnbaum
    cancels = smaller < failure / 64

    def redo(index: Array) -> Array:
        held = falls[index].astype(float)
        return failing.evaluate(x.at[index].set(held).at[count + index].set(1 - held))

    def if_needed(index: Array) -> Array:
        return lax.cond(cancels[index].any(), redo, lambda _: failure[0], index)

    smaller = jnp.where(cancels, lax.map(if_needed, jnp.arange(count)), smaller)
    failed, working = jnp.where(falls, smaller, larger), jnp.where(falls, larger, smaller)
    never = (working == 0) & (failure > 0)  # kept out of the division, so gradients stay finite
    reduction = jnp.where(never, jnp.inf, failure / jnp.where(never, 1, working))
    return failure[0], birnbaum, birnbaum * q / failure, failed / failure, reduction, resolved
