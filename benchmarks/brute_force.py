"""A system's reliability under Weibull priors, by listing its states. Tests use it too."""

import itertools
import math


def brute_force(works, types, priors, time, now=0.0, failed=None, replaced=None):
    """Reliability, by inclusion and exclusion within each state. The priors' arrays broadcast.

    `priors` holds (shape, mean life, strength) by type, and `replaced` the times of replacement.
    """
    failed, replaced = failed or {}, replaced or {}
    ages = {m: now - replaced.get(m, 0) for ms in types.values() for m in ms}
    ages = {m: age for m, age in ages.items() if m not in failed or m in replaced}

    def chance(kind, up):
        shape, life, strength = priors[kind]
        living = [m for m in types[kind] if m in ages]
        lost = [failed[m] for m in types[kind] if m in failed]
        rate = strength * (life / math.gamma(1 + 1 / shape)) ** shape
        rate = rate + sum(t**shape for t in [*lost, *(ages[m] for m in living)])
        down, total = [m for m in living if m not in up], 0.0
        for extra in subsets(down):
            alive = [m for m in living if m in up or m in extra]
            load = sum((ages[m] + time - now) ** shape - ages[m] ** shape for m in alive)
            total = total + (-1) ** len(extra) * (1 + load / rate) ** -(strength + len(lost) + 1)
        return total

    return sum(math.prod(chance(kind, up) for kind in types) for up in subsets(ages) if works(up))


def subsets(items):
    return (set(c) for n in range(len(items) + 1) for c in itertools.combinations(items, n))
