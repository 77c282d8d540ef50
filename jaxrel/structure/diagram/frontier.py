"""The decision diagram of a network, by sweeping a frontier across it.

Vertices are decided one at a time. All that the decided ones leave behind is which of their
undecided neighbours, the frontier, they join to each other, to the source and to the sink. That
relation is the state. Equal states are merged, so the work follows the width of the network and
not its size.
"""

import contextlib

import numpy as np

from jaxrel.structure.diagram.arrays import (
    Diagram,
    Layer,
    TooLarge,
    constant_diagram,
    from_layers,
    unique_rows,
)
from jaxrel.structure.diagram.sweep_order import neighbours, sweep_orders
from jaxrel.structure.network import SINK, SOURCE, Graph

WORTH_A_RACE = range(100, 300_000)
"""With this many states, other orders are quick to try and may make every later use faster."""

LEVEL_SHARE = 32
"""One level may hold this fraction of a large limit, so a hopeless sweep is stopped early."""

PROJECTED_FROM = 2**15
"""With more states than this, stop if keeping them while the frontier stays as wide would pass
twice the limit."""

STATE_BYTES = 128
"""A state with a wide frontier counts as one state for each so many bytes."""


def network_diagram(graph: Graph, limit: int) -> tuple[Diagram, list[int]]:
    """The diagram, and for each of its levels the index of the part that it tests."""
    if (SOURCE, SINK) in graph.arcs:
        return constant_diagram(True), []
    (order, widths), *rivals = sweep_orders(graph)
    layers, start, states = _sweep(graph, order, widths, limit)
    for rival, widths in rivals:
        if states in WORTH_A_RACE:
            with contextlib.suppress(TooLarge):
                layers, start, states = _sweep(graph, rival, widths, states - 1)
                order = rival
    parts = [graph.part[vertex] for vertex in order if graph.part[vertex] >= 0]
    if start < 2:
        return constant_diagram(start == 1), []
    first = layers[0][0][start : start + 1], layers[0][1][start : start + 1]
    return from_layers([first, *layers[1:]]), parts


def _sweep(
    graph: Graph, order: list[int], widths: list[int], limit: int
) -> tuple[list[Layer], int, int]:
    """A layer for each vertex that can fail, the state to start in, and the number of states.

    In every layer, states 0 and 1 are "failed" and "works". `joins[i, a, b]` says that in state
    i + 2 the vertex in slot a leads to that in slot b. Slot 0 is the source where a path starts
    and the sink where one ends.
    """
    arcs, near = set(graph.arcs), neighbours(graph)
    unseen_starts, unseen_ends = set(near[SOURCE]), set(near[SINK])
    slots: list[int] = []
    done = {SOURCE, SINK}
    joins = np.zeros((1, 1, 1), bool)
    layers: list[Layer] = []
    start, total = 2, 0
    for step, vertex in enumerate(order):
        new = sorted(({vertex} | near[vertex]) - done - set(slots))
        done.add(vertex)
        unseen_starts.difference_update(new)
        unseen_ends.difference_update(new)
        old, slots = len(slots) + 1, slots + new
        total += len(joins)
        held = len(joins) * max(1, len(slots) ** 2 / STATE_BYTES)
        if total > limit or held > max(limit // LEVEL_SHARE, 2**19):
            raise TooLarge
        if len(joins) > PROJECTED_FROM:
            wide_steps = np.append(np.array(widths[step:]) >= widths[step - 1], False).argmin()
            if len(joins) * wide_steps > 2 * limit:
                raise TooLarge
        wide = np.zeros((len(joins), len(slots) + 1, len(slots) + 1), bool)
        wide[:, :old, :old] = joins
        for slot, v in enumerate(new, old):
            wide[:, slot, :] = [(v, w) in arcs for w in [SINK, *slots]]
            wide[:, :, slot] = [(u, v) in arcs for u in [SOURCE, *slots]]
        slot = slots.index(vertex) + 1
        slots.remove(vertex)
        into, out_of = np.delete(wide[:, :, slot], slot, 1), np.delete(wide[:, slot], slot, 1)
        without = np.delete(np.delete(wide, slot, 1), slot, 2)
        through = without | (into[:, :, None] & out_of[:, None, :])
        can_fail = graph.part[vertex] >= 0
        joins, state = _merge(
            np.concatenate([without, through]) if can_fail else through,
            bool(unseen_starts),
            bool(unseen_ends),
        )
        sides = [np.r_[0, 1, side] for side in np.split(state, 1 + can_fail)]
        if can_fail:
            layers.append((sides[0], sides[1]))
        elif layers:
            layers[-1] = (sides[0][layers[-1][0]], sides[0][layers[-1][1]])
        else:
            start = int(sides[0][start])
    return layers, start, total


def _merge(joins: np.ndarray, more_starts: bool, more_ends: bool) -> tuple[np.ndarray, np.ndarray]:
    """The distinct undecided states, and the number of the state that each given one becomes."""
    works = joins[:, 0, 0]
    reached, ends = joins[:, 0, 1:], joins[:, 1:, 0]
    undecided = ~works & (more_starts | reached.any(1)) & (more_ends | ends.any(1))
    state = works.astype(np.int32)
    # A shortest path neither enters a vertex the source reaches nor leaves one next to the sink.
    joins[:, 1:, 1:] &= ~(reached[:, None, :] | ends[:, :, None])
    width = joins.shape[1]
    flat = joins.reshape(len(joins), width * width)[undecided]
    flat[:, :: width + 1] = False
    example, kind = unique_rows(np.packbits(flat, axis=1))
    state[undecided] = kind + 2
    return flat[example].reshape(len(example), width, width), state
