"""Spare components that a structure ignores, so that a type's count keeps one size.

Components of one cohort are exchangeable. So if some are spares, the number of real ones that
work is hypergeometric, given how many work in all. That mixes states with positive weights, and
loses no digits. A component that fails turns into a spare, and changes only those weights.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

MAX_STATES = 1024
"""Larger counts are left as they are."""


def rounded_up(size: int) -> int:
    """The next of 4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, ..."""
    step = max(2, 2 ** (int(size).bit_length() - 3))
    return max(4, -(-int(size) // step) * step)


class Padding(NamedTuple):
    """How the cohorts that are counted stand for a type's own.

    Attributes:
        own: the sizes of the type's cohorts.
        sizes: those of the cohorts that are counted.
        sources, real: per counted cohort, the type's cohort whose age it has, and how many of its
            components belong to that one. The rest are spares.
        extra: states after the last, which have no probability.
    """

    own: tuple[int, ...]
    sizes: tuple[int, ...]
    sources: tuple[int, ...]
    real: tuple[int, ...]
    extra: int = 0

    @classmethod
    def none(cls, own: tuple[int, ...]) -> "Padding":
        return cls(own, own, tuple(range(len(own))), own)

    @classmethod
    def rounded(cls, own: tuple[int, ...], members: int) -> "Padding":
        """The largest cohort takes in the failed ones among the `members`; empty ones go."""
        ranked = sorted(range(len(own)), key=lambda i: -own[i])
        sources = (ranked[0], *(i for i in ranked[1:] if own[i]))
        real = tuple(own[i] for i in sources)
        first, *rest = members - sum(real[1:]), *real[1:]
        if first < MAX_STATES:
            first = 1 if first == 1 else min(rounded_up(first), MAX_STATES - 1)
        padding = cls(own, (first, *(2 ** (n - 1).bit_length() for n in rest)), sources, real)
        return padding if padding.is_small else cls.none(own)

    @classmethod
    def singly(cls, own: tuple[int, ...], count: int) -> "Padding":
        """Each component is a cohort, and spares make up the `count`."""
        sources = [i for i, size in enumerate(own) for _ in range(size)]
        spares = [0] * (count - len(sources))
        return cls(own, (1,) * count, (*sources, *spares), (*[1] * len(sources), *spares))

    @property
    def states(self) -> int:
        return math.prod(n + 1 for n in self.sizes) + self.extra

    @property
    def own_states(self) -> int:
        return math.prod(n + 1 for n in self.own)

    @property
    def is_small(self) -> bool:
        return self.states <= MAX_STATES

    def spread(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Values for the type's own states, as their means given each counted state."""
        if not self.is_small:
            return values
        return np.moveaxis(np.tensordot(values, _thinning(self), (axis, 0)), -1, axis)

    def square(self) -> np.ndarray:
        """The chances of the type's own states, and then zeros, given each counted state."""
        return np.pad(_thinning(self), [(0, self.states - self.own_states), (0, 0)])


@functools.lru_cache(maxsize=32)
def _thinning(padding: Padding) -> np.ndarray:
    def ways(n: int) -> np.ndarray:
        return np.array([float(math.comb(n, k)) for k in range(n + 1)])

    joint, state = np.ones((1, 1)), np.zeros(1, int)
    for size, source, real in zip(padding.sizes, padding.sources, padding.real, strict=True):
        working, spare = np.indices((real + 1, size - real + 1))
        part = np.zeros((real + 1, size + 1))
        part[working, working + spare] = np.outer(ways(real), ways(size - real))
        joint = np.kron(joint, part / ways(size)[None])
        stride = math.prod(n + 1 for n in padding.own[source + 1 :])
        state = np.add.outer(state, stride * np.arange(real + 1)).ravel()
    matrix = np.zeros((padding.own_states, padding.states))
    np.add.at(matrix[:, : joint.shape[1]], state, joint)
    return matrix
