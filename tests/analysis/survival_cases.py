"""The brake system, random structures, and an independent way to their reliability."""

import numpy as np

from benchmarks.brute_force import brute_force
from benchmarks.workloads.survival import BRAKE_CASES, brakes

BRAKES, BRAKE_MODELS = brakes()
__all__ = ["BRAKES", "BRAKE_CASES", "BRAKE_MODELS", "brute_force", "random_structure"]


def random_structure(seed, types):
    """A block of nested votes in which components repeat, and its structure function."""
    import jaxrel as rel

    random = np.random.default_rng(seed)
    names = [name for members in types.values() for name in members]
    random.shuffle(names)
    votes = [names[i : i + 3] for i in range(0, len(names) - 1, 2)]
    needs = [int(random.integers(1, len(vote) + 1)) for vote in votes]
    top = int(random.integers(1, len(votes) + 1))

    def works(up):
        return sum(len(up & set(v)) >= k for v, k in zip(votes, needs, strict=True)) >= top

    block = rel.k_of_n(top, *(rel.k_of_n(k, *v) for v, k in zip(votes, needs, strict=True)))
    return rel.System(block, types), works
