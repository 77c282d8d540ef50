"""The survival signature in factorised form, for any distribution of how many components work.

    Phi(l_1, ..., l_K) = M_1[l_1] M_2[l_2] ... M_K[l_K] e,

where each M is a sparse non-negative matrix, and e picks "works" or "failed" from the last two
states. Summing over l_k needs only the k-th factor, so the cost grows with the width of the
structure and not with the product of the types' sizes.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxrel.structure.diagram.arrays import TooLarge
from jaxrel.structure.signature.cores import (
    Core,
    cores_from_diagram,
    cores_from_signature,
    edge_count,
)
from jaxrel.structure.signature.dense import dense_signature
from jaxrel.structure.system import System, axes_of

MAX_EDGES = 2**21
"""The most coefficients that a chain may have."""

QUICK_SWEEP = 2**14
"""The size up to which a sweep is tried before anything else."""

DENSE_ENTRIES = 2**18
"""Signatures up to this size may be factorised from their dense form."""


class Chain(NamedTuple):
    """The cores in the order of their product. `sizes` is in the order of `system.types`."""

    sizes: tuple[int, ...]
    cores: tuple[Core, ...]


def count_chain(
    system: System, down: frozenset[str] = frozenset(), cohorts: tuple[tuple[str, ...], ...] = ()
) -> Chain:
    """The chain of a system whose components in `down` have failed.

    Each cohort is a group of living components of one type that is counted separately. The count
    of such a type is the C-order flattening of (working among the rest, in its first cohort, ...).
    """
    return _count_chain(system, system._known("failed", down), tuple(map(tuple, cohorts)))


@functools.lru_cache(maxsize=64)
def _count_chain(
    system: System, down: frozenset[str], cohorts: tuple[tuple[str, ...], ...]
) -> Chain:
    apart = [name for cohort in cohorts for name in cohort]
    taken = down | system._known("cohorts", apart)
    groups: list[Sequence[str]] = []
    axes_by_type = []
    for members in system.members.values():
        own = [cohort for cohort in cohorts if cohort and set(cohort) <= set(members)]
        axes_by_type.append(range(len(groups), len(groups) + 1 + len(own)))
        groups += [[name for name in members if name not in taken], *own]
    if len(taken) != len(down) + len(apart) or sum(map(len, groups)) + len(down) != len(
        system.components
    ):
        raise ValueError(f"each cohort must hold its own living components of one type: {cohorts}")
    sizes = tuple(math.prod(len(groups[axis]) + 1 for axis in axes) for axes in axes_by_type)
    cores = _cheapest(system, groups, axes_by_type, sizes) if max(sizes) <= MAX_EDGES else None
    if cores is None:
        raise ValueError(
            f"The survival signature of this system is too large even in factorised form (more "
            f"than {MAX_EDGES:,} coefficients): its diagram is very wide, or many of its "
            f"{len(sizes)} types have components spread all over it."
        )
    return Chain(sizes, tuple(cores))


def _cheapest(
    system: System,
    groups: Sequence[Sequence[str]],
    axes_by_type: Sequence[range],
    sizes: tuple[int, ...],
) -> list[Core] | None:
    """The smallest of three factorisations: dense, in the diagram's order, and type by type."""
    type_of = dict(zip(system.components, system._type_index, strict=True))
    types = list(dict.fromkeys(type_of[name] for name in system._order))
    rank = {k: position for position, k in enumerate(types)}
    by_type = tuple(sorted(system._order, key=lambda name: rank[type_of[name]]))
    found: list[list[Core]] = []

    def sweep(limit: int) -> None:
        for order in dict.fromkeys([by_type, system._order]):
            with contextlib.suppress(TooLarge):
                diagram = system._flattened(order, limit)
                found.append(
                    cores_from_diagram(diagram, axes_of(order, groups), axes_by_type, limit)
                )

    # A sweep needs about two edges for each node, so the modules tell when it is hopeless.
    nodes = sum(module.diagram.size for module in system._modules.values())
    if nodes <= QUICK_SWEEP:
        sweep(QUICK_SWEEP)
    if math.prod(sizes) <= DENSE_ENTRIES and len(sizes) < 32:
        with contextlib.suppress(TooLarge):
            diagram, order = system._flat
            axis_of, work = axes_of(order, groups), 2**24 if found else math.inf
            fails, works = (
                dense_signature(diagram, axis_of, len(groups), side, work).reshape(sizes)
                for side in (False, True)
            )
            found.append(cores_from_signature(fails, works, types))
    if not found and nodes <= MAX_EDGES // 2:
        sweep(MAX_EDGES)
    small = (cores for cores in found if edge_count(cores) <= MAX_EDGES)
    return min(small, key=edge_count, default=None)
