"""Rows that hold a mean, a deviation or the like of the others."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxrel.io.records.column import Column
from jaxrel.io.records.labels import Key
from jaxrel.io.records.numerals import last_place

SUM, MEAN, DEVIATION, COUNT = 0, 1, slice(2, 4), 8
MOST_ODD = 2000  # enough to show a habit
RARE_IF_NAMED, RARE = 0.02, 0.004  # chances of a coincidence that make it worth a question


def figures(values: np.ndarray) -> np.ndarray:
    """What people write below a column: the sum, the mean, both deviations, and more."""
    values = values[~np.isnan(values)]
    n = len(values)
    if not n:
        return np.full(14, np.nan)
    with np.errstate(all="ignore"):
        mean, spread, low, high = values.mean(), values.std(), values.min(), values.max()
        sd = spread * np.sqrt(n / max(n - 1, 1))
        basic = [values.sum(), mean, sd, spread, np.median(values), low, high, high - low, n]
        return np.array([*basic, sd**2, spread**2, sd / np.sqrt(n), sd / mean, 100 * sd / mean])


def unlikely_mean(values: np.ndarray, step: float, keys: list[Key]) -> bool:
    """Whether data as coarse as these rows, in multiples of `step`, seldom end on their mean."""
    steps = np.nan_to_num(values / step).round().clip(-(2**53), 2**53)
    grain = np.gcd.reduce(steps.astype(np.int64), axis=0)
    width = np.sqrt(2 * np.pi) * steps[:-1].std(axis=0, ddof=1)
    chance = np.prod(np.maximum(grain, 1) / np.maximum(width, np.maximum(grain, 1)))
    named = any((key.codes == key.codes[-1]).sum() == 1 for key in keys)
    return bool(chance < (RARE_IF_NAMED if named else RARE))


@dataclass
class Series:
    """One column's numbers, of which the `counted` ones are data."""

    column: Column
    values: np.ndarray
    counted: np.ndarray
    groups: list[np.ndarray]
    rounded: bool = False  # perhaps after they were added up

    @cached_property
    def _breaks(self) -> np.ndarray:
        return np.concatenate([[0], np.flatnonzero(np.diff(self.counted)) + 1, [len(self.values)]])

    @cached_property
    def whole(self) -> np.ndarray:
        return figures(self.values[self.counted])

    @cached_property
    def _grouped(self) -> np.ndarray:
        few = (codes for codes in self.groups if codes.max() < 100)
        members = (self.counted & (codes == code) for codes in few for code in np.unique(codes))
        return np.array([figures(self.values[rows]) for rows in members if rows.sum() > 1])

    def beside(self, row: int, side: int) -> np.ndarray:
        """The section of counted rows above (-1) or below (1) a row that is not counted."""
        section = int(np.searchsorted(self._breaks, row, side="right")) - 1 + side
        if not 0 <= section < len(self._breaks) - 1:
            return self.values[:0]
        return self.values[self._breaks[section] : self._breaks[section + 1]]

    def equal(self, row: int, found: np.ndarray) -> np.ndarray:
        """Which figures the row's number could be, as it is rounded."""
        value = self.values[row]
        return abs(found - value) <= 0.501 * last_place(self.column[row]) + 1e-9 * abs(value)

    def confirms(self, row: int, any_figure: bool) -> bool:
        """Whether the row holds a figure of some rows: any, or else a sum, mean or deviation."""

        def candidates() -> Iterator[np.ndarray]:
            yield figures(self.beside(row, -1))
            yield self.whole
            yield figures(self.beside(row, 1))
            yield from self._grouped

        if not any_figure:
            return any(found[2] > 0 and self.equal(row, found[:4]).any() for found in candidates())
        half = self.rounded * last_place(self.column[row]) / 2
        return any(
            self.equal(row, found).any()
            or abs(found[SUM] - self.values[row]) <= half * found[COUNT]
            for found in candidates()
        )


def unannounced(
    series: Series,
    keys: list[Key],
    sure: np.ndarray,
    others_add_up: bool | None,
    lines: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The counted rows that are statistics though no known word says so, and those that may be."""
    found, doubted = np.zeros((2, len(sure)), bool)
    rows = np.flatnonzero(series.counted)
    if len(rows) < 3:
        return found, doubted
    if not sure[rows[-1]] and not any(key.numbered for key in keys):
        gaps = np.diff(lines[rows]) > 1
        apart = bool(gaps[-1] and gaps.sum() == 1)
        doubted[_at_the_foot(series, rows, keys, others_add_up, apart)] = True
    for key in keys:
        # Without a pattern of numbering, only a label that is missing or unique stands out.
        odd = series.counted & (key.shapes != key.usual)
        if not key.numbered:
            rare = np.bincount(key.shapes[rows], minlength=key.shapes.max() + 1)[key.shapes] == 1
            leads = key is keys[0] and key.usual is not None
            odd &= (key.shapes == 0) | (rare & leads & ~sure)
        if odd.any() and 3 * odd.sum() <= 2 * len(rows):
            _judge(series, odd, key.numbered, sure, found, doubted)
        if key.numbered and (stray := series.counted & key.stray & ~sure & ~odd).any():
            _judge(series, stray, False, sure, found, doubted)
        # Several words below numbered rows are the likes of a target and its limits.
        foot = rows[-2:]
        if key.numbered and (odd & ~sure)[foot].all() and key.shapes[foot].min() > 0:
            below = rows[np.flatnonzero(~odd[rows]).max(initial=0) + 1 :]
            doubted[below] |= len(np.unique(key.shapes[below])) == len(below)
    return found, doubted & ~found


def _judge(
    series: Series,
    odd: np.ndarray,
    numbered: bool,
    sure: np.ndarray,
    found: np.ndarray,
    doubted: np.ndarray,
) -> None:
    """Mark the odd rows that follow from the plain ones: at either end, or time after time."""
    plain = Series(series.column, series.values, series.counted & ~odd, [])
    first, last = np.flatnonzero(series.counted)[[0, -1]]
    places = np.flatnonzero(odd)[-MOST_ODD:]
    runs = np.split(places, np.flatnonzero(np.diff(places) > 1) + 1)
    hits = [_hits(plain, run) for run in runs]
    habitual = 2 * sum(hit.any() for hit in hits) > len(hits) > 1
    for run, hit in zip(runs, hits, strict=True):
        if habitual or run[-1] == last or run[0] == first:
            several = (hit.any(axis=0).sum() > 1) & (hit.any(axis=1).sum() > 1)
            found[run] |= hit.any(axis=1) & several & numbered & ~sure[run]
            doubted[run] |= hit.any(axis=1) | several
        if run[-1] == last and numbered and plain.whole[2] > 0:
            doubted[run] |= [plain.equal(row, plain.whole).any() and not sure[row] for row in run]


def _hits(plain: Series, run: np.ndarray) -> np.ndarray:
    """For each row, whether it is the sum, the mean and the deviation of plain rows."""
    above = plain.beside(run[0], -1)
    blocks = [plain.whole, figures(above)]
    hits = np.zeros((len(run), 3), bool)
    for block in (block for block in blocks if block[2] > 0):
        for place, row in enumerate(run[:20]):
            equal = plain.equal(row, block)
            hits[place] |= equal[SUM], equal[MEAN], equal[DEVIATION].any()
    return hits


def _at_the_foot(
    series: Series, rows: np.ndarray, keys: list[Key], others_add_up: bool | None, apart: bool
) -> np.ndarray:
    """With no labels to go by, only what chance would seldom bring about is doubted."""
    above = figures(series.values[rows[:-1]])
    last = series.equal(rows[-1], above)
    enough = len(rows) > 3 or others_add_up
    if last[SUM] and above[MEAN] and others_add_up is not False and enough:
        return rows[-1:]
    if apart and above[2] > 0 and last[:4].any():
        return rows[-1:]
    if len(rows) > 3 and last[MEAN] and above[2] > 0:
        finest = min(last_place(series.column[row]) for row in rows[-200:-1])
        step, labels = last_place(series.column[rows[-1]]), [key[rows] for key in keys]
        if step < finest / 10 or unlikely_mean(series.values[rows], max(step, finest), labels):
            return rows[-1:]
    above = figures(series.values[rows[:-2]])
    pair = series.equal(rows[-2], above)[MEAN] and series.equal(rows[-1], above)[DEVIATION].any()
    return rows[-2:] if pair and len(rows) > 4 and above[2] > 0 else rows[:0]
