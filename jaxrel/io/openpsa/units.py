"""Units of time, followed through expressions.

The format converts nothing, so a yearly rate over a time in hours would be silently wrong. A model
may convert for itself, by a factor such as 8760; those factors are followed too. Where a
constant may have the conversion folded in, a check adds to a list of doubts instead of refusing.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

CLOCKS = (("hours", "hours-1", 1.0), ("years", "years-1", 8760.0), ("1/fit", "fit", 1e9))
"""The name of each unit of time and of its inverse, and its length in hours."""

TIMELESS = ("", "bool", "int", "float", "demands")
CONVERSIONS = (24.0, 365.0, 8760.0, 1e9 / 8760, 1e9)
SLACK = 0.005  # a year has from 8,736 to 8,784 hours
FOLDED = 2  # the least `scale`, a factor of about 5, that is taken to hide a conversion
MAX_FACTORS, MAX_TERMS = 6, 16


class Term(NamedTuple):
    powers: tuple[float, ...]  # of each clock
    factors: tuple[float, ...] = ()  # the logarithms of the conversions applied to it
    scale: float = 0  # the rounded logarithm of all the plain numbers that multiply it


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
    """`unit`; if that is plain, with the size of the value and any conversion that it is."""
    if not is_plain(unit) or not 0 < abs(value) < math.inf:
        return unit
    scale = round(math.log(abs(value)))
    for factor in (f**sign for f in CONVERSIONS for sign in (1, -1)):
        if math.isclose(abs(value), factor, rel_tol=SLACK):
            return (Term(PLAIN[0].powers, (math.log(factor),), scale),)
    return tuple(term._replace(scale=scale) for term in unit)


def power(unit: Unit, exponent: float) -> Unit:
    return tuple(
        Term(
            tuple(p * exponent for p in powers), tuple(f * exponent for f in factors), s * exponent
        )
        for powers, factors, s in unit
    )


def product(first: Unit, second: Unit) -> Unit:
    return _distinct(
        Term(
            tuple(map(sum, zip(a.powers, b.powers, strict=True))),
            tuple(sorted((a.factors + b.factors)[-MAX_FACTORS:])),
            a.scale + b.scale,
        )
        for a, b in itertools.product(first, second)
    )


def common(units: Sequence[Unit], doubts: list[str]) -> Unit:
    """The unit of a sum. A plain number in it is taken to be in the unit of the rest."""
    check_alike(units, doubts)
    return _distinct(term for unit in units for term in unit if any(term.powers)) or PLAIN


def check(unit: Unit, doubts: list[str]) -> None:
    """Refuse a unit in which one clock is divided by another."""
    for clash, folded in _clashes(unit):
        _object(clash, folded, doubts)


def check_alike(units: Sequence[Unit], doubts: list[str]) -> None:
    """Refuse times and rates that go by different clocks."""
    for pair in itertools.combinations(dict.fromkeys(u for u in units if not is_plain(u)), 2):
        for _, folded in _between(*pair):
            _object([name for unit in pair for name in names(unit)], folded, doubts)


def alike(first: Unit, second: Unit) -> bool:
    return not _between(first, second)


def names(unit: Unit) -> list[str]:
    pairs = (pair for term in unit for pair in zip(CLOCKS, term.powers, strict=True))
    return sorted({clock[0] if exponent > 0 else clock[1] for clock, exponent in pairs if exponent})


def _distinct(terms: Iterable[Term]) -> Unit:
    return tuple(dict.fromkeys(terms))[:MAX_TERMS]


def _between(first: Unit, second: Unit) -> list[tuple[list[str], bool]]:
    return [found for sign in (1, -1) for found in _clashes(product(first, power(second, sign)))]


def _clashes(unit: Unit) -> Iterator[tuple[list[str], bool]]:
    """The clocks that meet unconverted, and whether constants lean the way that would convert."""
    for term in unit:
        for (over, up), (under, down) in itertools.permutations(
            zip(CLOCKS, term.powers, strict=True), 2
        ):
            if up > 0 > down and not _converts(term.factors, over[2] / under[2], min(up, -down)):
                yield (
                    [over[0], under[1]],
                    (term.scale if over[2] > under[2] else -term.scale) >= FOLDED,
                )


def _converts(factors: tuple[float, ...], ratio: float, times: float) -> bool:
    chosen = (c for n in range(len(factors)) for c in itertools.combinations(factors, n + 1))
    wanted = times * math.log(ratio)
    return any(abs(sum(some) - wanted) < SLACK for some in chosen)


def _object(listed: list[str], folded: bool, doubts: list[str]) -> None:
    fault = f"mixes the units {' and '.join(sorted(set(listed)))}"
    advice = (
        "Convert in the model, by a factor of its own: 8760 between years and hours, or 1e-9 from "
        "fit to hours-1"
    )
    if not folded:
        raise ValueError(f"{fault}. {advice}")
    doubts.append(f"{fault}, and is right only if a constant in it converts them. {advice}.")
