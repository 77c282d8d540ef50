"""Leaving out the rows that summarise others. Label and arithmetic must agree, or the user say."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxrel.io.records import statistics, sums
from jaxrel.io.records.column import Column
from jaxrel.io.records.labels import FIRM, HINT, NONE, PARTLY, STATED, WEAK, Key, read_labels
from jaxrel.io.records.options import listed
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.text import fold

LISTED = 50  # lines in one piece of advice


@dataclass(frozen=True)
class _Rows:
    """What is known of each row."""

    lines: np.ndarray
    level: np.ndarray
    counts: np.ndarray  # a column for each that adds up
    measured: np.ndarray
    sure: np.ndarray
    keys: list[Key]

    def __getitem__(self, rows: np.ndarray) -> "_Rows":
        arrays = self.lines, self.level, self.counts, self.measured, self.sure
        lines, level, counts, measured, sure = (array[rows] for array in arrays)
        return _Rows(lines, level, counts, measured, sure, [key[rows] for key in self.keys])


def drop_summaries(
    sheet: Sheet,
    counts: Sequence[Column],
    measure: Column | None = None,
    *,
    usable: np.ndarray | None = None,
    sure: np.ndarray | None = None,
) -> None:
    """Drop totals and statistics, and refuse a row that may be one.

    Args:
        counts: the columns that a total would add up.
        measure: the column of times or measurements. A row with a number there is no plain total.
        usable: the rows that could be read as data, if more than their numbers decides that.
        sure: the rows that are data unless a label says otherwise.
    """
    level, keys = read_labels(sheet, [c for role, c in sheet.roles.items() if role != "name"])
    whole = (column is not sheet.roles.get("exposure") for column in counts)
    table = np.reshape(list(map(sheet.values, counts, whole)), (-1, len(sheet))).T
    measured = np.full(len(sheet), np.nan) if measure is None else sheet.values(measure)
    if usable is None:
        usable = np.isfinite(table.sum(axis=1) if measure is None else measured)
    kept, elsewhere = _by_options(sheet)
    level[kept] = NONE
    if measure is not None:
        _promote(level)
    sure = kept if sure is None else kept | sure
    rows = _Rows(sheet.lines, level, np.nan_to_num(table).clip(0, 2**53), measured, sure, keys)
    groups = [
        c.codes for c in sheet.columns if len(c.texts) <= 1000 and c not in [*counts, measure]
    ]

    found, doubted = _unannounced(rows, measure)
    if elsewhere.any() and (own := ~elsewhere & ~found).any():  # its rows may lie among others
        part = None if measure is None else replace(measure, codes=measure.codes[own])
        found[own], doubts = _unannounced(replace(rows[own], lines=np.arange(own.sum())), part)
        doubted[own] |= doubts
    found, doubted = found & ~kept, doubted & ~found & ~kept & ~elsewhere
    counted = (level < PARTLY) & ~found & (usable | ~doubted)

    found |= (level == STATED) | ((level == FIRM) & ~usable)
    unproved = np.flatnonzero(~found & ~counted)
    if counts:
        summed = sums.confirmed(rows.counts, counted, groups, unproved)
        # A matching count proves little of a row that has a time or a value of its own.
        found[unproved] = summed & ~((level == PARTLY) & usable & ~np.isnan(measured))[unproved]
    pairs = zip(counts, rows.counts.T, strict=True) if measure is None else [(measure, measured)]
    checks = [statistics.Series(c, values, counted, groups, c is measure) for c, values in pairs]
    wrong = []
    for row in unproved[~found[unproved] & ~elsewhere[unproved]].tolist():
        found[row] = bool(checks) and all(c.confirms(row, level[row] == FIRM) for c in checks)
        if not found[row] and level[row] >= PARTLY + sure[row]:
            wrong.append(row)
            if len(wrong) == LISTED:
                break
    if (doubted & ~found).any():
        doubts = np.flatnonzero(doubted & ~found)[:LISTED].tolist()
        _ask(sheet, doubts, "may sum or summarise other rows")
    if wrong:
        _ask(sheet, wrong, "is labelled as a summary, but the other rows do not give its numbers")
    sheet.summaries = tuple(sheet.lines[found].tolist())
    sheet.drop(found, "summary")


def _unannounced(rows: _Rows, measure: Column | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are summaries by their arithmetic and their place, and those that may be."""
    found, doubted = np.zeros((2, len(rows.lines)), bool)
    counted, counts = rows.level < PARTLY, rows.counts
    if counts.size:
        sure = rows.sure | ~np.isnan(rows.measured)
        found, doubted = sums.unannounced(
            counts, counted, rows.keys, sure, rows.level == HINT, rows.lines
        )
    counted &= ~found
    if measure is None:
        last = sums.mean_at_the_foot(counts, counted, rows.keys)
        doubted[last] |= ~rows.sure[last]
    elif counted.any():
        foot = counts[np.flatnonzero(counted)[-1]]
        add_up = bool((2 * foot == counts[counted].sum(axis=0)).all())
        evidence = None if add_up and foot.sum() < 2 else add_up
        series = statistics.Series(measure, rows.measured, counted, [])
        more, doubts = statistics.unannounced(series, rows.keys, rows.sure, evidence, rows.lines)
        found, doubted = found | more, doubted | doubts
    return found, doubted


def _promote(level: np.ndarray) -> None:
    """Below "Mean", or beside "Min" at the foot of the table, "Max" is a statistic too."""
    if (level == WEAK).any():
        run = np.cumsum(level == NONE)
        worded = np.bincount(run, level > NONE)
        firm = np.bincount(run, level >= FIRM) > 0
        firm[-1] |= worded[-1] > 1 and run[-1] > 1
        opens = np.append(True, level[:-1] == NONE) & np.append(level[1:] != WEAK, True)
        level[(level == WEAK) & firm[run] & ~opens] = FIRM


def _by_options(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """The rows that the user has called data, and those that are for another name."""
    kept = np.isin(sheet.lines, listed(sheet.options.keep))
    if sheet.options.name is None or "name" not in sheet:
        return kept, np.zeros(len(sheet), bool)
    name = fold(str(sheet.options.name))
    named = sheet["name"].map(lambda text: fold(text) == name)
    return kept | (named & (named.sum() == 1)), ~named & sheet["name"].filled()


def _ask(sheet: Sheet, rows: list[int], reason: str) -> None:
    lines = sheet.lines[rows].tolist()
    cells = ", ".join(column[rows[0]] for column in sheet.columns[:8])
    sheet.fail(
        rows[0],
        f"the row {cells!r} {reason}. If it is a summary, give ",
        *({"skip": lines}, "; if it is data, ", {"keep": lines}),
    )
