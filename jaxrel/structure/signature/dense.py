"""The survival signature as a dense array, by counting upwards through the diagram."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrel.structure.diagram.arrays import Diagram, TooLarge

MAX_ENTRIES = 2**24
"""The largest signature that is returned as an array."""

MAX_WORKSPACE = 2**27
"""The most numbers that one level of the count may hold."""

DOWN = -1


def dense_signature(
    diagram: Diagram, axis_of: Sequence[int], axes: int, works: bool = True, work: float = math.inf
) -> np.ndarray:
    """The chance of working, or of having failed, given how many work in each group.

    `axis_of` gives the group of each level's component, or DOWN. A state's table covers the
    components from its level on. If l of m in a group work, the first does with chance l / m, so
    tables hold probabilities and no count can overflow. More than `work` numbers are refused.
    """
    layers = list(diagram.layers({level for level, axis in enumerate(axis_of) if axis == DOWN}))
    shape, held = [1] * axes, []
    for axis, (low, _) in zip(reversed(axis_of), reversed(layers), strict=True):
        if axis != DOWN:
            shape[axis] += 1
        held.append(len(low) * math.prod(shape))
    if max(held) > MAX_WORKSPACE or sum(held) > work:
        raise TooLarge
    shape = [1] * axes
    table = np.array([[not works], [works]], float)
    for axis, (low, high) in zip(reversed(axis_of), reversed(layers), strict=True):
        if axis == DOWN:
            table = table[low]
            continue
        m = shape[axis]
        table = table.reshape(len(table), math.prod(shape[:axis]), m, -1)
        grown = np.zeros((len(low), table.shape[1], m + 1, table.shape[3]))
        count = np.arange(1.0, m + 1)[:, None]
        step = max(1, 2**15 // table[0].size)
        for start in range(0, len(low), step):
            rows = slice(start, start + step)
            grown[rows, :, :-1] = table[low[rows]] * count[::-1]
            grown[rows, :, 1:] += table[high[rows]] * count
            grown[rows] /= m
        table = grown
        shape[axis] += 1
    return table.reshape(shape)
