"""Numbers as spreadsheets write them: either decimal mark, and any thousands separator."""

import math
import re

import numpy as np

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
_POSSIBLE = re.compile(r"['\u2019]? ?[-+\u2212]?[\d.,][\d.,' \u2019]*(?:[eE][+-]?\d+)?'?")
_SCIENTIFIC = re.compile(r"-?\d\.(?:\d\d?|\d{4,})[eE][+-]?\d\d?", re.ASCII)
_KINDS = np.full(128, 5, np.uint8)  # of characters: 5 is in no number, and 127 is any beyond ASCII
for _kind, _members in enumerate((b"\0 '+eE\x7f", b"0123456789", b".", b",", b"-")):
    _KINDS[list(_members)] = _kind
BLOCK = 2**15
WIDEST = 32


def meanings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    if not _POSSIBLE.fullmatch(cell):
        return {}
    if _SCIENTIFIC.fullmatch(cell):
        return {".": float(cell)}
    text = cell.translate(_PLAIN).strip()
    values = {
        mark: float(text.replace(_OTHER[mark], "").replace(" ", "").replace(mark, "."))
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def all_meanings(cells: np.ndarray) -> np.ndarray:
    """`meanings` for many cells: a row for the point and one for the comma, with NaN for none."""
    values = np.full((2, len(cells)), np.nan)
    for start in range(0, len(cells), BLOCK):
        _fill(cells[start : start + BLOCK], values[:, start : start + BLOCK])
    values[np.isinf(values)] = np.nan
    return values


def _fill(cells: np.ndarray, values: np.ndarray) -> None:
    """Digits with at most a sign and one mark are converted together; the rest one at a time."""
    length = np.strings.str_len(cells)
    width = int(np.clip(length.max(), 1, WIDEST))
    chars = (
        cells.astype(f"U{width}").view(np.uint32).reshape(-1, width).clip(0, 127).astype(np.uint8)
    )
    kinds = _KINDS[chars.T]
    digits, points, commas, minuses, others = ((kinds == k).sum(0, np.int8) for k in range(1, 6))
    signed = chars[:, 0] == ord("-")
    plain = (digits > 0) & (points + commas <= 1) & (digits + points + commas + signed == length)
    chars[chars == ord(",")] = ord(".")
    found = np.full(len(cells), np.nan)
    found[plain] = list(map(float, chars[plain].view(f"S{width}").ravel().tolist()))
    before = (chars == ord(".")).argmax(axis=1) - signed
    thousands = (digits - before == 3) & (before >= 1) & (before <= 3)
    thousands &= np.where(signed, chars[:, min(1, width - 1)], chars[:, 0]) != ord("0")
    otherwise = np.where(thousands, np.round(found * 1000), np.nan)
    values[:] = np.where([commas > 0, points > 0], otherwise, found)
    rest = ~plain & (digits > 0) & (others == 0)
    rest &= (minuses <= signed) | (chars | 32 == ord("e")).any(axis=1)
    rest &= chars[np.arange(len(cells)), np.minimum(length, width) - 1] != ord("+")
    slow = [meanings(cell) for cell in cells[rest].tolist()]
    values[:, rest] = [[meant.get(mark, np.nan) for meant in slow] for mark in ".,"]


def decimal_marks(values: np.ndarray) -> set[str]:
    """The marks that these meanings prove to be in use, as those of 0,5 or 1,234.5 would."""
    known = ~np.isnan(values)
    return {mark for row, mark in enumerate(".,") if (known[row] & ~known[1 - row]).any()}


def choose(values: np.ndarray, marks: set[str], delimiter: str, whole: bool) -> np.ndarray:
    """One of each cell's meanings, given the marks that the file is known to use; else NaN."""
    chosen = np.where(np.isnan(values[0]), values[1], values[0])
    twofold = (values[0] != values[1]) & ~np.isnan(values).any(axis=0)
    point, comma = values[:, twofold]  # these look like 1,234 or 1.234
    if len(marks) == 1:
        chosen[twofold] = point if "." in marks else comma
        return chosen
    written = np.where(abs(point) < abs(comma), ".", ",")
    small, large = np.where(written == ".", [point, comma], [comma, point])
    thousands = whole & ((small % 1 != 0) | (written == delimiter))
    usual = written == ("," if delimiter == ";" else ".")
    usual &= not marks and (not whole or delimiter == ",")
    chosen[twofold] = np.select([thousands, usual], [large, small], np.nan)
    return chosen


def last_place(cell: str) -> float:
    """The worth of the last digit that is written, which says how the number was rounded."""
    found = re.search(r"(?:[.,](\d*))?(?:[eE]([+-]?\d{1,2}))?$", cell)
    assert found is not None
    return 10.0 ** (int(found[2] or 0) - len(found[1] or ""))
