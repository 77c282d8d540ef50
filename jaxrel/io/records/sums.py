"""Rows that are the sum of others, in columns that add up."""

import numpy as np

from jaxrel.io.records.labels import BLANK, ORDINARY, Key, standing
from jaxrel.io.records.statistics import unlikely_mean

LEVELS = 3  # of subtotals within totals
ROUNDING = 2e-3  # of a sum that is not of whole numbers


def _slack(values: np.ndarray) -> np.ndarray:
    return np.where((values % 1 == 0).all(axis=0), 0, ROUNDING) * values + 1e-9


def runs(values: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, how many counted rows just above add up to it, and where they start."""
    before = np.cumsum(values * counted[:, None], axis=0) - values * counted[:, None]
    slack, rest = _slack(values), before - values
    start = np.searchsorted(before.sum(axis=1), (rest - slack).sum(axis=1))
    start = np.minimum(start, np.arange(len(values)))
    agree = (abs(before[start] - rest) <= slack).all(axis=1) & values.any(axis=1)
    counted = counted & values.any(axis=1)
    seen = np.cumsum(counted) - counted
    return agree * (seen - seen[start]), start


def confirmed(
    values: np.ndarray, counted: np.ndarray, groups: list[np.ndarray], rows: np.ndarray
) -> np.ndarray:
    """Whether each of `rows` sums a run beside it, the whole table, or rows that share a label."""
    if not len(rows):
        return np.zeros(0, bool)
    beside = runs(values, counted)[0] + runs(values[::-1], counted[::-1])[0][::-1]
    return (beside[rows] > 0) | _of_groups(values, counted, groups, rows)


def _of_groups(
    values: np.ndarray, counted: np.ndarray, groups: list[np.ndarray], rows: np.ndarray
) -> np.ndarray:
    totals = set()
    for codes in (np.zeros(len(values), int), *groups):
        sums = np.transpose([np.bincount(codes[counted], column) for column in values[counted].T])
        totals |= set(map(tuple, sums[np.bincount(codes[counted]) > 1].round(6).tolist()))
    return np.array([tuple(row) in totals for row in values[rows].round(6).tolist()], bool)


def unannounced(
    values: np.ndarray,
    counted: np.ndarray,
    keys: list[Key],
    sure: np.ndarray,
    hinted: np.ndarray,
    lines: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The counted rows that are sums though no label says so firmly, and those that may be."""
    if 2 * (np.diff(lines) > 1).sum() >= len(lines) - 1:
        lines = np.arange(len(lines))  # such frequent gaps do not mark sections
    found, doubted = np.zeros((2, len(values)), bool)
    if sure.all():
        return found, doubted
    for order in (slice(None), slice(None, None, -1)):
        for _ in range(LEVELS):
            rows = np.flatnonzero(counted & ~found)[order]
            if len(rows) < 2:
                break
            some = values[rows], lines[rows], [key[rows] for key in keys]
            sums, doubts = _below_their_rows(*some, sure[rows], hinted[rows])
            found[rows[sums]], doubted[rows[doubts]] = True, True
            if not sums.any():
                break
    left = counted & ~found
    for key in keys:
        gaps = left & (key.shapes == 0)
        if gaps.any():
            # An empty label marks a total only where every empty label does.
            doubted |= found & (key.shapes == 0) & ~hinted
            rows, filled = np.flatnonzero(gaps & ~sure), left & ~gaps
            if filled.sum() > 1 and rows.size and rows[0] > np.flatnonzero(filled)[-1]:
                grouped = _of_groups(values, filled, [k.codes for k in keys], rows)
                top = values[filled].max(axis=0)
                stale = (values[rows] >= top).all(axis=1) & (values[rows] > top).any(axis=1)
                doubted[rows[grouped | (stale & (key is keys[0]))]] = True
    return found & ~doubted, doubted


def _below_their_rows(
    values: np.ndarray, lines: np.ndarray, keys: list[Key], sure: np.ndarray, hinted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count = len(lines)
    addends, start = runs(values, np.ones(count, bool))
    addends[sure] = 0
    found, doubted = np.zeros((2, count), bool)
    if not addends.any():
        return found, doubted
    kinds, breaks = standing(keys, addends > 0)
    marked = (kinds == BLANK) | (hinted & (kinds != ORDINARY))
    several = (addends > 1) & (values.sum(axis=1) > 1)
    # Chance seldom makes one row the sum of many, or of a few in several columns at once.
    striking = (addends > 4) | ((addends > 2) & ((values > 1).sum(axis=1) > 1))
    striking &= values.sum(axis=1) > 10
    stray = np.any([key.stray for key in keys], axis=0)
    suspect = several & ((kinds != ORDINARY) | hinted | stray)
    suspect[-1] |= striking[-1] and start[-1] == 0
    candidates = np.flatnonzero(suspect | ((addends > 0) & (marked | breaks)))
    # A sum covers a whole section: from the top, a gap or the last sum.
    opens = np.concatenate([[True], abs(np.diff(lines)) > 1, [True]])
    apart = opens[1:] | opens[:-1]
    chain = []
    for row in candidates.tolist():
        if opens[start[row]]:
            chain.append(row)
            opens[row + 1] = True
    if not chain:
        return found, doubted
    if (several[chain] & marked[chain]).any():
        found[chain] = marked[chain]
    grand = chain[-1] == count - 2 and np.allclose(values[chain].sum(axis=0), values[-1])
    complete = grand or apart[chain].any()
    doubted[chain] = (marked | breaks | (several & (striking | complete | stray)))[chain]
    if chain == [count - 1] and breaks[-1] and start[-1] == 0:
        varied = np.ptp(values[:-1], axis=0) > 0
        found[-1] |= (varied & ((values[:-1] > 0).sum(axis=0) > 1)).sum() > 1
    return found, doubted & ~found


def mean_at_the_foot(values: np.ndarray, counted: np.ndarray, keys: list[Key]) -> np.ndarray:
    """The last row, if it holds the means of the others and its label or chance makes that odd."""
    rows = np.flatnonzero(counted)
    if len(rows) < 3:
        return rows[:0]
    above, last = values[rows[:-1]], rows[-1]
    if not np.ptp(above, axis=0).any() or (abs(above.mean(axis=0) - values[last]) > 0.5).any():
        return rows[:0]
    odd = any(
        k.shapes[last] != k.usual if k.numbered else k.shapes[last] == 0 < k.shapes[rows[:-1]].min()
        for k in keys
    )
    labelled = any(key.numbered and not key.stray[last] for key in keys)
    rare = not labelled and unlikely_mean(values[rows], 1, [key[rows] for key in keys])
    return rows[-1:] if odd or rare else rows[:0]
