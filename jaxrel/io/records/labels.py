"""What the labels of a row say about whether it is data.

Labels are compared by shape: their words, with any number, letter or month alike. "Lot 1" and
"Lot 2" have one shape, as have "A" and "B". A total breaks the pattern, in any language, or at
least strays from the series, as "T" does after "A" and "B".
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from jaxrel.io.records.column import Column
from jaxrel.io.records.dates import MONTHS
from jaxrel.io.records.headings import words
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.records.units import life_unit
from jaxrel.io.records.unused import is_identifier, is_remark
from jaxrel.io.text import fold

# How firmly a label announces a summary: by a word with other uses, for a statistic or for a sum;
# by a word among others; by that word alone; or as a figure that the rows cannot confirm.
NONE, WEAK, HINT, PARTLY, FIRM, STATED = range(6)
# How a row's labels stand to its neighbours'.
SAME, ORDINARY, BLANK, ODD = range(4)
NUMBER, LETTER = 1, 2  # the shapes after that of an empty cell
MOST_LABELS = 1000  # in which a series is looked for
LEAP = 6  # more letters than a series leaves out

_SUMS = words(
    "cumulative, ytd, "
    "total, totals, subtotal, subtotals, sum, summe, gesamt, insgesamt, gesamtsumme, "
    "zwischensumme, gesamtergebnis, somme, totaux, totale, totali, totales, suma, soma, somma, "
    "totaal, subtotaal, eindtotaal, summa, totalt, yhteensä, razem, ogółem, celkem, spolu, "
    "összesen, toplam, ukupno, jumlah, итого, итог, всего, сумма, разом, σύνολο, المجموع, कुल, "
    "合計, 小計, 総計, 計, 合计, 小计, 总计, 總計, 합계, 소계, 총계"
)
_STATISTICS = words(
    "mean, average, avg, median, std, stdev, stddev, deviation, variance, mittelwert, "
    "durchschnitt, standardabweichung, moyenne, écart, promedio, desviación, média, gemiddelde, "
    "średnia, среднее, átlag, průměr, keskiarvo, medelvärde, gennemsnit, ortalama, xbar, "
    "平均, 平均值, 標準偏差, 标准差, 평균"
)
_FIRM = {*_SUMS, *_STATISTICS}
_FILLERS = set(words("grand, sub, standard, dev, st, type, général, general, overall, value"))
_HINTS = words(
    "all, alle, tous, tout, todos, todo, tutti, overall, combined, pooled, summary, ergebnis"
)
_WEAK = set(
    words(
        "min, max, minimum, maximum, range, count, sd, se, sem, cv, var, sigma, media, st dev, "
        "x\u0304, \u03c3, \u03bc, \u00f8, target, limit, spec, spec limit"
    )
)
_STATED = set(
    words(
        "cp, cpk, ppk, usl, lsl, ucl, lcl, nominal, tolerance, mtbf, mttf, upper limit, "
        "lower limit, percent, percentage, pass rate, failure rate, yield"
    )
)
_WORD = re.compile(r"(?:[^\W_]|[\u0300-\u036f\u093e-\u094d])+")
_LETTER = re.compile(r"(?:^|[ _-])([a-z])\.?$")
_PERIODS = [re.compile(rf"(?i)(0+\W?)?{mark} ?0") for mark in ("q", "h", "[cf]y")]
_ROMAN = re.compile(r"x{0,2}(i[vx]|v?i{0,3})")
_AMOUNT = re.compile(r"[-+<>$€£]? ?[\d.,' ]+ ?(%|\+|[$€£])?")


@dataclass(frozen=True)
class Key:
    """A column that tells rows apart."""

    codes: np.ndarray
    shapes: np.ndarray  # 0 for an empty cell
    usual: int | None  # the shape that most rows have, if there is one
    numbered: bool  # whether that is the shape of different labels, as of "Lot 1" and "Lot 2"
    stray: np.ndarray  # the labels outside the series that most belong to

    def __getitem__(self, rows: np.ndarray | slice) -> "Key":
        return replace(
            self, codes=self.codes[rows], shapes=self.shapes[rows], stray=self.stray[rows]
        )


def read_labels(sheet: Sheet, data: list[Column]) -> tuple[np.ndarray, list[Key]]:
    """How firmly each row is called a summary, and the keys among the columns outside `data`."""
    level, keys = np.zeros(len(sheet), np.int8), []
    leading = np.ones(len(sheet), bool)  # no label to the left is new in this row
    for column in sheet.columns:
        if column is sheet.roles.get("unit") or all(map(life_unit, column.sample())):
            continue  # "min" is no minimum here
        aside = is_remark(column) or column is sheet.roles.get("mode")
        amounts = column.mostly(_AMOUNT.fullmatch)
        shapes, names = _shapes(column, amounts)
        said = np.array([_level(name) for name in names], np.int8)[shapes]
        key = _key(column, shapes, said == NONE, names)
        if column not in data and key.usual != LETTER:
            said[column.among(["n"])] = WEAK
        if aside:
            said = np.minimum(said, HINT)
        elif key.numbered or column in data:
            said[(said == WEAK) | (said == HINT)] = FIRM
        elif said.any():
            twice = column.codes[1:][column.codes[1:] == column.codes[:-1]]
            said[said == STATED] = WEAK
            said[((said == PARTLY) | (said == WEAK)) & np.isin(column.codes, twice)] = NONE
            if not (said == FIRM).any():  # then a "Max" who comes back is a person
                said[(said == WEAK) & (np.bincount(column.codes)[column.codes] > 1)] = NONE
            said[(said == FIRM) & ~leading] = PARTLY
        level = np.maximum(level, said)
        named = column is sheet.columns[0] or is_identifier(column) or not amounts
        if column not in data and not aside and (named or column is sheet.roles.get("name")):
            keys.append(key)
            leading &= (shapes == 0) | (column.codes == np.roll(column.codes, 1)) | amounts
        elif column in data:
            leading &= shapes == 0
    return level, [key for key in keys if np.ptp(key.codes)]


def _shapes(column: Column, amounts: bool) -> tuple[np.ndarray, list[str]]:
    places = {"": 0, "0": NUMBER, "a": LETTER}
    numeric = column.numeric() if amounts else False
    shapes = column.by_outline(lambda text: places.setdefault(_shape(text), len(places)), np.int32)
    return np.where(numeric, NUMBER, shapes), list(places)


def _shape(outline: str) -> str:
    if len(outline) > 60:
        return "long text"
    return " ".join(
        ("0" if word.isdigit() else "#") if "0" in word else "a" if _is_letter(word) else word
        for word in _WORD.findall(fold(outline))
    )


def _is_letter(word: str) -> bool:
    """Or another member of a well-known series."""
    return (len(word) == 1 and word.isascii()) or word in MONTHS or bool(_ROMAN.fullmatch(word))


def _level(shape: str) -> int:
    parts = [word for word in shape.split() if word not in ("0", "a", "#")]
    if shape in _STATED:
        return STATED
    if _FIRM.intersection(parts):
        return FIRM if set(parts) <= _FIRM | _FILLERS else PARTLY
    if parts and (parts[0] in _HINTS or parts[-1] in _HINTS) and len(parts) < 3:
        return HINT
    return WEAK if " ".join(parts) in _WEAK else NONE


def _key(column: Column, shapes: np.ndarray, plain: np.ndarray, names: list[str]) -> Key:
    counts = np.bincount(shapes[plain], minlength=2)
    most = 1 + int(counts[1:].argmax())
    numbered = bool({"0", "a", "#"}.intersection(names[most].split()))
    if 2 * counts[most] < max(plain.sum(), 1) or (counts[most] < 2 and not numbered):
        return Key(column.codes, shapes, None, False, _strays(column))
    return Key(column.codes, shapes, most, numbered, _strays(column))


def _strays(column: Column) -> np.ndarray:
    """A few late letters, as T after A and B; or longer periods, as H1 after Q1 and Q2."""
    stray = np.zeros(len(column.codes), bool)
    if len(column.texts) > MOST_LABELS:
        return stray
    found = (_LETTER.search(fold(text)) for text in column.each())
    letters = np.array([ord(letter[1]) if letter else 0 for letter in found])[column.codes]
    used = np.unique(letters[letters > 0])
    kinds = [letters > last for last in used[:-1][np.diff(used) > LEAP][:1]]
    kinds += [column.by_outline(period.match) for period in _PERIODS]
    for rows in kinds:
        stray |= rows & (2 * rows.sum() < column.filled().sum())
    return stray


def standing(keys: list[Key], suspect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How each row stands to the one before it, and whether it breaks a pattern of numbering.

    The first label that changes decides. Its shape is ordinary if most rows with it are no sums.
    """
    kinds, breaks = np.full(len(suspect), SAME, np.int8), np.zeros(len(suspect), bool)
    for key in keys:
        shapes = key.shapes
        shared = (np.bincount(shapes, np.where(suspect, -1, 1))[shapes] > 0) | (
            (shapes == key.usual) & key.numbered
        )
        kind = np.select([shapes == 0, shared], [BLANK, ORDINARY], ODD)
        changed = key.codes != np.roll(key.codes, 1)
        off = ~shared & (shapes != key.usual) & (key.numbered | (shapes == 0))
        # Where one label is in order and another is not, the row is merely odd.
        kinds[changed & (kinds == BLANK) & (kind == ORDINARY)] = ODD
        kinds[off & (kinds == ORDINARY)] = ODD
        changed &= kinds == SAME
        kinds[changed], breaks[changed] = kind[changed], (off & (shapes > 0))[changed]
    return kinds, breaks
