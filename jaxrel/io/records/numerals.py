"""Numbers as spreadsheets write them: either decimal mark, and any thousands separator."""

import math
import re
from collections.abc import Iterable

_PLAIN = str.maketrans({"\u2212": "-", "\u2019": " ", "'": " ", "\u00a0": " ", "\u202f": " "})
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}


def meanings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    text = cell.translate(_PLAIN).strip()
    values = {
        mark: float(text.replace(_OTHER[mark], "").replace(" ", "").replace(mark, "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that these cells prove to be in use, as 0,5 or 1,234.5 would."""
    return {next(iter(found)) for cell in cells if len(found := meanings(cell)) == 1}


def parse(cell: str, marks: set[str], delimiter: str, whole: bool) -> float:
    """One number, given the decimal marks that the file is known to use."""
    found = meanings(cell)
    if not found:
        raise ValueError(f"{cell!r} is not a number" if cell else "the value is missing")
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    # What is left looks like 1,234 or 1.234.
    if len(marks) == 1:
        return found[next(iter(marks))]
    written = "," if "," in cell else "."
    if whole and (not found[written].is_integer() or written == delimiter):
        return found[_OTHER[written]]
    usual = "," if delimiter == ";" else "."
    if written == usual and not marks and (not whole or delimiter == ","):
        return found[written]
    raise ValueError(
        f"{cell!r} could be {found[written]:g} or {found[_OTHER[written]]:g}. Say which mark is "
        'the decimal one, with decimal="." or decimal=","'
    )
