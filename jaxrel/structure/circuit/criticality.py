"""A circuit whose gradient is every component's Birnbaum importance, with no cancellation.

The plain derivative subtracts the failure probabilities of a node's two children, and loses its
digits where they are nearly equal. Here their difference has a recursion of its own, over pairs
of nodes, and in a monotone system all its terms have one sign.
"""

import numpy as np

from jaxrel.structure.circuit.probability import ONE, ZERO, Builder, Circuit
from jaxrel.structure.diagram.arrays import TooLarge
from jaxrel.structure.diagram.formula import FIRST_COMPONENT
from jaxrel.structure.diagram.modules import Module


def build_criticality(modules: dict[int, Module], count: int, limit: int) -> Circuit:
    """Inputs: each component's q, each one's r, a small change in each q, and the number -1.

    The result is the first-order change in the system's failure probability. TooLarge is raised
    beyond `limit` pairs.
    """
    builder = Builder(3 * count + 1)
    minus = 2 + 3 * count
    outcome = builder.add_inner_modules(modules, [(2 + i, 2 + count + i) for i in range(count)])
    change = {FIRST_COMPONENT + i: 2 + 2 * count + i for i in range(count)}
    for number, module in modules.items():
        differences = _Differences(builder, module, outcome, minus, limit)
        limit -= len(differences.keys)
        diagram, inputs = module
        slot = np.zeros(len(diagram.level), np.int32)
        for level, span in diagram.spans():
            literal, low, high = inputs[level], diagram.low[span], diagram.high[span]
            own = change[abs(literal)]
            if literal < 0:
                own = int(builder.add(minus, [own], ZERO, ZERO)[0])
            q, r = outcome[literal]
            below = builder.add(q, slot[low], r, slot[high])
            slot[span] = builder.add(own, differences.slots(low, high), ONE, below)
        change[number] = int(slot[diagram.root])
    return builder.finish(change[number])


class _Differences:
    """P(a fails) - P(b fails), for the two children of each node and all the pairs below them."""

    def __init__(
        self,
        builder: Builder,
        module: Module,
        outcome: dict[int, tuple[int, int]],
        minus: int,
        limit: int,
    ) -> None:
        diagram, inputs = module
        self._size = size = len(diagram.level)
        levels = []
        for level, pairs in diagram.pairs(diagram.low[2:], diagram.high[2:]):
            limit -= len(pairs)
            if limit < 0:
                raise TooLarge
            if level < diagram.depth:
                levels.append((level, pairs))
        terminals = np.array([1, size])  # the keys of (failed, works) and (works, failed)
        self.keys = np.sort(np.concatenate([terminals, *(pairs for _, pairs in levels)]))
        self._slots = np.zeros(len(self.keys), np.int32)
        self._slots[np.searchsorted(self.keys, terminals)] = ONE, minus
        for level, pairs in reversed(levels):
            a, b = (diagram.children(nodes, level) for nodes in divmod(pairs, size))
            q, r = outcome[inputs[level]]
            new = builder.add(q, self.slots(a[0], b[0]), r, self.slots(a[1], b[1]))
            self._slots[np.searchsorted(self.keys, pairs)] = new

    def slots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        found = np.searchsorted(self.keys, a.astype(np.int64) * self._size + b)
        return np.where(a == b, ZERO, self._slots.take(found, mode="clip"))
