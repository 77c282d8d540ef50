"""Units of time, followed through expressions.

The format converts nothing, so a yearly rate over a time in hours would be silently wrong. A model
may convert for itself, by a factor such as 8760; those factors are followed too.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

CLOCKS = (("hours", "hours-1", 1.0), ("years", "years-1", 8760.0), ("1/fit", "fit", 1e9))
"""The name of each unit of time and of its inverse, and its length in hours."""

TIMELESS = ("", "bool", "int", "float", "demands")
CONVERSIONS = (24.0, 365.0, 8760.0, 1e9 / 8760, 1e9)
SLACK = 0.005  # a year has from 8,736 to 8,784 hours
MAX_FACTORS, MAX_TERMS = 6, 16


class Term(NamedTuple):
    powers: tuple[float, ...]  # of each clock
    factors: tuple[float, ...] = ()  # the logarithms of the conversions applied to it


Unit = tuple[Term, ...]
"""A sum has a term for each of its parts."""

PLAIN: Unit = (Term((0, 0, 0)),)
NAMED: dict[str, Unit] = {
    name: (Term(tuple(sign * (clock == other) for other in CLOCKS)),)
    for clock in CLOCKS
    for name, sign in zip(clock[:2], (1, -1), strict=True)
}


def is_plain(unit: Unit) -> bool:
    return not any(any(term.powers) for term in unit)


def of_number(value: float, unit: Unit = PLAIN) -> Unit:
    """`unit`, unless that is plain and the value is itself a conversion."""
    for factor in (f**sign for f in CONVERSIONS for sign in (1, -1)):
        if math.isclose(abs(value), factor, rel_tol=SLACK) and is_plain(unit):
            return (Term(PLAIN[0].powers, (math.log(factor),)),)
    return unit


def power(unit: Unit, exponent: float) -> Unit:
    return tuple(
        Term(tuple(p * exponent for p in powers), tuple(f * exponent for f in factors))
        for powers, factors in unit
    )


def product(first: Unit, second: Unit) -> Unit:
    return _distinct(
        Term(
            tuple(map(sum, zip(a.powers, b.powers, strict=True))),
            tuple(sorted((a.factors + b.factors)[-MAX_FACTORS:])),
        )
        for a, b in itertools.product(first, second)
    )


def common(units: Sequence[Unit]) -> Unit:
    """The unit of a sum. A plain number in it is taken to be in the unit of the rest."""
    check_alike(units)
    return _distinct(term for unit in units for term in unit if any(term.powers)) or PLAIN


def check(unit: Unit) -> None:
    """Refuse a unit in which one clock is divided by another."""
    if clash := _clash(unit):
        raise ValueError(_mixed(clash))


def check_alike(units: Sequence[Unit]) -> None:
    """Refuse times and rates that go by different clocks."""
    for pair in itertools.combinations(dict.fromkeys(u for u in units if not is_plain(u)), 2):
        if not alike(*pair):
            raise ValueError(_mixed(name for unit in pair for name in names(unit)))


def alike(first: Unit, second: Unit) -> bool:
    return not any(_clash(product(first, power(second, sign))) for sign in (1, -1))


def names(unit: Unit) -> list[str]:
    pairs = (pair for term in unit for pair in zip(CLOCKS, term.powers, strict=True))
    return sorted({clock[0] if exponent > 0 else clock[1] for clock, exponent in pairs if exponent})


def _distinct(terms: Iterable[Term]) -> Unit:
    return tuple(dict.fromkeys(terms))[:MAX_TERMS]


def _clash(unit: Unit) -> list[str]:
    for term in unit:
        for (over, up), (under, down) in itertools.permutations(
            zip(CLOCKS, term.powers, strict=True), 2
        ):
            if up > 0 > down and not _converts(term.factors, over[2] / under[2], min(up, -down)):
                return [over[0], under[1]]
    return []


def _converts(factors: tuple[float, ...], ratio: float, times: float) -> bool:
    chosen = (c for n in range(len(factors)) for c in itertools.combinations(factors, n + 1))
    wanted = times * math.log(ratio)
    return any(abs(sum(some) - wanted) < SLACK for some in chosen)


def _mixed(listed: Iterable[str]) -> str:
    return (
        f"mixes the units {' and '.join(sorted(set(listed)))}. Convert in the model, by a factor "
        "of its own: 8760 between years and hours, or 1e-9 from fit to hours-1"
    )
