"""The structure as a Markov chain that takes one step for each type.

A state holds what the types so far mean for the rest of the system. Given how many components of
the next type fail, it moves to a new state with known probabilities, and it ends in "failed" or
"works". These are the cores of `jaxrel.structure.signature.cores`, in an order that keeps each
type's components together, which is what makes their rows probabilities.
"""

import contextlib
import functools
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxrel.structure.diagram.arrays import TooLarge
from jaxrel.structure.signature.cores import Core, cores_from_diagram, cores_from_signature
from jaxrel.structure.signature.dense import dense_signature
from jaxrel.structure.system import System, axes_of

MAX_PAIRS = 2**28
"""Pairs of states, times counts of failures, summed over the steps."""

MAX_STEP_PAIRS = 2**25
"""The same for one step."""

MAX_SHARED = 300
"""Components of one type."""

STRAIGHT_LINE = 900
"""Chains of up to about this many products are traced one number at a time."""

_OWN_PRODUCTS = 40  # what a type's own moments add to the code, however simple its step
_DENSE_ENTRIES = 2**18
_STATES = 2**20


class Step(NamedTuple):
    """One type's moves: from `source`, with `failed` of its `size` components down, to `target`."""

    type_index: int
    size: int
    states_in: int
    states_out: int
    source: np.ndarray
    failed: np.ndarray
    target: np.ndarray
    chance: np.ndarray

    @property
    def pairs(self) -> int:
        return (self.size + 1) * self.states_in * max(self.states_in, self.states_out)

    @property
    def products(self) -> int:
        return len(self.chance) ** 2 + ((self.size + 1) * self.states_in) ** 2 * self.size


@jax.tree_util.register_static
@dataclass(frozen=True)
class Chain:
    """The steps in order. The first starts from one state; the last ends in (failed, works).

    Chains with the same steps are equal, and so share compiled code, whatever their parts' names.
    """

    digest: bytes
    steps: tuple[Step, ...] = field(compare=False, repr=False)
    straight: bool

    @functools.cached_property
    def cost(self) -> int:
        """About how many numbers one evaluation works on at once."""
        if self.straight:
            return sum(2 * step.states_in + 2 * step.size**2 for step in self.steps)
        return max(4 * step.pairs + 4 * step.size**2 for step in self.steps) + 5 * len(self.steps)

    @functools.cached_property
    def work(self) -> int:
        """About how many arithmetic operations one evaluation takes."""
        shared = sum(30 * step.size**3 for step in self.steps if step.size > 1)
        if self.straight:
            return shared + sum(10 + step.products // 4 for step in self.steps)
        widest = max(step.pairs for step in self.steps)
        return shared + sum((10 + 2 * step.size) * (step.pairs + widest) for step in self.steps)


def markov_chain(label: str, system: System, first: int | None = None) -> Chain:
    """The chain of a system, starting with the type of index `first` if that is given."""
    for name, members in system.members.items():
        if len(members) > MAX_SHARED:
            raise ValueError(
                f"{label}: type {name!r} has {len(members)} components, and exact variances are "
                f"limited to {MAX_SHARED} of one type. `posterior` samples a system of any size."
            )
    steps = _steps(system, first)
    if not steps:
        raise ValueError(
            f"{label}: this system is too wide for exact variances, which follow every pair of "
            f"states of its diagram (the limit is {MAX_PAIRS:,} pairs). Analyse its parts "
            "separately, or sample it with `posterior`."
        )
    straight = sum(step.products + _OWN_PRODUCTS for step in steps) <= STRAIGHT_LINE
    return Chain(_digest(system, first), steps, straight)


@functools.lru_cache(maxsize=64)
def _digest(system: System, first: int | None) -> bytes:
    digest = hashlib.sha256()
    for step in _steps(system, first):
        digest.update(np.concatenate([(*step[:4], len(step.chance)), *step[4:]]).tobytes())
    return digest.digest()


@functools.lru_cache(maxsize=64)
def _steps(system: System, first: int | None) -> tuple[Step, ...]:
    """The cheaper of two factorisations, by diagram or by signature; none if both are too large."""
    groups = list(system.members.values())
    sizes = [len(group) for group in groups]
    type_of = dict(zip(system.components, system._type_index, strict=True))
    types = list(dict.fromkeys(type_of[name] for name in system._order))
    types.sort(key=lambda k: k != first)
    rank = {k: place for place, k in enumerate(types)}
    order = tuple(sorted(system._order, key=lambda name: rank[type_of[name]]))
    dense = max(sizes) > 1 and math.prod(size + 1 for size in sizes) <= _DENSE_ENTRIES
    found = []
    if dense:
        with contextlib.suppress(TooLarge):
            diagram, levels = system._flat
            axis_of = axes_of(levels, groups)
            fails, works = (
                dense_signature(diagram, axis_of, len(groups), s) for s in (False, True)
            )
            found.append(cores_from_signature(fails, works, types))
    with contextlib.suppress(TooLarge):
        limit = 2**14 if found else _STATES
        diagram = system._flattened(order, limit)
        alone = [[k] for k in range(len(groups))]
        found.append(cores_from_diagram(diagram, axes_of(order, groups), alone, limit))
    chains = [_normalised(cores, sizes) for cores in found]
    fitting = [
        steps
        for steps in chains
        if sum(s.pairs for s in steps) <= MAX_PAIRS
        and max(s.pairs for s in steps) <= MAX_STEP_PAIRS
    ]
    return min(fitting, key=lambda steps: sum(step.products for step in steps), default=())


def _normalised(cores: Sequence[Core], sizes: Sequence[int]) -> tuple[Step, ...]:
    """Rescale the states, some of which are sums of others, so that each row adds up to 1."""
    mass: np.ndarray = np.ones(2)
    steps = []
    for core in reversed(cores):
        size = sizes[core.type_index]
        flow = core.coefficient * mass[core.state_out]
        row = core.state_in.astype(np.int64) * (size + 1) + core.count
        total = np.bincount(row, flow)
        mass = total[:: size + 1]
        moves = core.state_in, size - core.count, core.state_out, flow / total[row]
        steps.append(Step(core.type_index, size, core.states_in, core.states_out, *moves))
    return tuple(reversed(steps))
