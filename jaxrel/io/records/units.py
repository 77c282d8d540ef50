"""Units: recognising any, and converting those of time."""

import re
from collections.abc import Sequence

from jaxrel.io.records.headings import heading, words
from jaxrel.io.text import fold

SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86400,
    "weeks": 7 * 86400,
    "months": 365.25 * 86400 / 12,
    "years": 365.25 * 86400,
}
_SPELLINGS = {
    "seconds": "s, sec, secs, second, sekunden",
    "minutes": "min, mins, minute, minuten",
    "hours": "h, hr, hrs, hour, std, stunden, heures, horas, ore, uur, uren, timmar, godz, ч",
    "days": "d, day, tage, jours, dias, días, giorni, dagen, dagar, dni",
    "weeks": "wk, wks, week, wochen, semaines, semanas",
    "months": "mo, mos, month, monate, mois, meses",
    "years": "y, yr, yrs, year, jahr, jahre, ans, años, anos, anni, jaar, jaren, år",
    "cycles": "cycle, cyc, zyklen",
    "kilocycles": "kcycles",
    "km": "kilometres, kilometers",
    "miles": "mi, mile",
    "revolutions": "rev, revs",
}
_LIFE = {word: unit for unit, text in _SPELLINGS.items() for word in (unit, *words(text))}
_OTHER = re.compile(
    r"[pnuµμmckMG]?(?:m|g|s|V|A|W|N|Nm|Pa|Hz|J|F|H|l|L|bar|[oO]hms?|Ω)(?:[²³23]|/\w+)?"
    r"|[°º] ?[CF]?|deg ?[CF]?|K|%|ppm|psi|ksi|dB|rpm|in|inch|ft|lbs?|lbf|pcs|kh"
)
_SCALED = re.compile(r"\d|\b(hundreds?|thousands?|millions?|k)\b")


def life_unit(text: str) -> str | None:
    """The usual name of a unit in which lives are measured."""
    return _LIFE.get(fold(text).strip("()[]. "))


def is_unit(text: str) -> bool:
    return bool(life_unit(text) or _OTHER.fullmatch(text.strip("()[] ")))


def without_unit(bare: str) -> str:
    """A heading such as "age in years" or "time h" without its unit."""
    *parts, last = bare.split() or [""]
    return " ".join(parts).removesuffix(" in") if life_unit(last) else bare


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row holds a unit, and otherwise only what stands in for one."""
    units = [is_unit(cell) or bool(re.fullmatch(r"\(.*\)|\[.*\]", cell)) for cell in cells]
    fillers = [bool(re.fullmatch(r"[-#\u2013\u2014]*|units?|\w+/\w+", fold(c))) for c in cells]
    return (any(units) or "-" in cells) and all(map(max, units, fillers))


def stated(title: str, below: str) -> str | None:
    """The unit that a heading or a row of units gives. An unknown one is returned as written."""
    brackets = [a or b for a, b in re.findall(r"\((.*?)\)|\[(.*?)\]", title)]
    notes = [text for text in (below.strip("()[]-"), *brackets) if text]
    if any(_SCALED.search(fold(text)) for text in notes):
        return " ".join([*notes, heading(title)])
    named = [word for word in heading(title).split() if len(word) > 1 or word in "hd"]
    known = (unit for text in (*notes, *named) if (unit := life_unit(text)))
    return next(known, next((text for text in notes if " " not in text), None))
