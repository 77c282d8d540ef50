"""The survival signature as a product of sparse non-negative matrices, built on the host."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.structure.diagram.arrays import Diagram, TooLarge, unique_rows
from jaxrel.structure.signature.dense import DOWN


class Core(NamedTuple):
    """One type's matrices: M[count][state_in, state_out] = coefficient, edge by edge.

    Edges are distinct and sorted by state_in, then count, then state_out.
    """

    type_index: int
    states_in: int
    states_out: int
    state_in: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    state_out: np.ndarray
    coefficient: np.ndarray


def edge_count(cores: Sequence[Core]) -> int:
    return sum(len(core.coefficient) for core in cores)


def cores_from_diagram(
    diagram: Diagram, axis_of: Sequence[int], axes_by_type: Sequence[Sequence[int]], limit: int
) -> list[Core]:
    """Sweep down the diagram, and close a core at the last component of each type.

    A state is a node together with the number that work so far in each group of the open types.
    Its weight is the chance of reaching the node, given those numbers.
    """
    type_of = {axis: k for k, axes in enumerate(axes_by_type) for axis in axes}
    last = {type_of[axis]: level for level, axis in enumerate(axis_of) if axis != DOWN}
    down = {level for level, axis in enumerate(axis_of) if axis == DOWN}
    seen = dict.fromkeys(type_of, 0)
    column: list[int] = []  # the group that each column of `rows` after the first two counts
    rows, weight = np.array([[0, diagram.root]], np.int32), np.ones(1)  # state_in, node, ...
    cores: list[Core] = []
    states, work, edges = 1, 0, 0

    def follow(rows: np.ndarray, level: int, side: int) -> np.ndarray:
        rows = rows.copy()
        rows[:, 1] = diagram.children(rows[:, 1], level)[side]
        return rows

    end = max(last.values(), default=-1)
    for level, axis in enumerate(axis_of):
        if axis == DOWN:
            if level < end or end < 0:
                rows = follow(rows, level, 0)
            continue
        if axis not in column:
            column.append(axis)
            rows = np.pad(rows, ((0, 0), (0, 1)))
        place = 2 + column.index(axis)
        seen[axis] += 1
        low, high = follow(rows, level, 0), follow(rows, level, 1)
        high[:, place] += 1
        weight = np.r_[weight * (seen[axis] - low[:, place]), weight * high[:, place]]
        rows = np.concatenate([low, high])
        if level == end:
            for later in sorted(x for x in down if x > end):
                rows = follow(rows, later, 0)
        work += rows.size
        if len(rows) > limit or work > 32 * limit or edges > 2 * limit:
            raise TooLarge
        example, kind = unique_rows(rows)
        rows, weight = rows[example], np.bincount(kind, weight) / seen[axis]
        k = type_of[axis]
        if level == last[k]:
            count = np.zeros(len(rows), int)
            for own in axes_by_type[k]:
                if own in column:
                    count = count * (seen[own] + 1) + rows[:, 2 + column.index(own)]
            kept = [0, 1, *(2 + i for i, a in enumerate(column) if type_of[a] != k)]
            column = [a for a in column if type_of[a] != k]
            rows = rows[:, kept]
            example, kind = unique_rows(rows[:, 1:])
            target, width = (rows[:, 1], 2) if level == end else (kind, len(example))
            cores.append(_core(k, states, width, rows[:, 0], count, target, weight))
            edges += len(rows)
            rows, weight, states = rows[example], np.ones(len(example)), width
            rows[:, 0] = np.arange(len(rows))
    # A type with no living component has one count, and passes the state on.
    for k in range(len(axes_by_type)):
        if k not in last:
            zero, ends = np.zeros(1, int), not cores
            target = rows[:, 1] if ends else zero
            cores.insert(0, _core(k, 1, 1 + ends, zero, zero, target, np.ones(1)))
    return _merged(cores)


def cores_from_signature(fails: np.ndarray, works: np.ndarray, order: Sequence[int]) -> list[Core]:
    """Factorise a dense signature, one axis per type, by merging its equal slices."""
    table = np.stack([fails, works], axis=-1).transpose(*order, len(order))
    sizes = table.shape[:-1]
    cores = []
    for position, k in enumerate(order):
        states = math.prod(sizes[:position])
        if position < len(order) - 1:
            out = np.arange(states * sizes[position])
            edges = (*divmod(out, sizes[position]), out, np.ones(len(out)))
            cores.append(_core(k, states, len(out), *edges))
        else:
            last = table.reshape(states, sizes[-1], 2)
            cores.append(_core(k, states, 2, *np.nonzero(last), last[last != 0]))
    return _merged(cores)


def _core(k: int, states_in: int, states_out: int, *edges: np.ndarray) -> Core:
    """A core from edges in any order; the coefficients of repeated edges add up."""
    source, count, target, coefficient = edges
    size = int(count.max()) + 1
    code = (source.astype(np.int64) * size + count) * states_out + target
    code, index = np.unique(code, return_inverse=True)
    rest, target = divmod(code, states_out)
    source, count = divmod(rest, size)
    source, count, target = (x.astype(np.int32) for x in (source, count, target))
    return Core(k, states_in, states_out, source, count, target, np.bincount(index, coefficient))


def _merged(cores: list[Core]) -> list[Core]:
    """Merge states with the same future, then states with the same past."""
    cores = _merge_futures(cores)
    mirrored = _merge_futures([_mirror(core) for core in reversed(cores)])
    return [_mirror(core) for core in reversed(mirrored)]


def _mirror(core: Core) -> Core:
    edges = core.state_out, core.count, core.state_in, core.coefficient
    return _core(core.type_index, core.states_out, core.states_in, *edges)


def _merge_futures(cores: list[Core]) -> list[Core]:
    cores = list(cores)
    for position in range(len(cores) - 1, 0, -1):
        core, before = cores[position], cores[position - 1]
        degree = np.bincount(core.state_in, minlength=core.states_in)
        first = np.cumsum(degree) - degree
        label = core.count.astype(np.int64) * core.states_out + core.state_out
        kind, kept = np.empty(core.states_in, int), np.zeros(core.states_in, bool)
        kinds = 0
        for width in np.unique(degree):
            states = np.flatnonzero(degree == width)
            edges = first[states, None] + np.arange(width)
            rows = np.hstack([label[edges], core.coefficient[edges].view(np.int64)])
            example, own = unique_rows(rows)
            kind[states], kept[states[example]] = kinds + own, True
            kinds += len(example)
        if kinds < core.states_in:
            keep = kept[core.state_in]
            columns = (kind[core.state_in], core.count, core.state_out, core.coefficient)
            cores[position] = _core(
                core.type_index, kinds, core.states_out, *(x[keep] for x in columns)
            )
            columns = (before.state_in, before.count, kind[before.state_out], before.coefficient)
            cores[position - 1] = _core(before.type_index, before.states_in, kinds, *columns)
    return cores
