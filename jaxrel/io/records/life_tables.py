"""Layouts in which one row holds both failures and survivors: life tables, and two lists."""

import numpy as np

from jaxrel.io.records.column import MISSING
from jaxrel.io.records.lives import Lives, check_bounds
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.records.times import read_times, split


def from_table(sheet: Sheet) -> Lives:
    """So many failed at each time or in each interval, and so many left at its end, working."""
    if "install_date" in sheet:
        sheet.fail(None, "with dates, each row needs one outcome; use a status and a quantity")
    gaps = {"time": None, "after": np.nan, "by": np.nan, "entry": None}
    times = read_times(sheet, {role: gap for role, gap in gaps.items() if role in sheet})
    failures = _count(sheet, "failures")
    if "time" in sheet:
        _unmarked(sheet, "time")
        after = by = times["time"]
    else:
        check_bounds(sheet, times["after"], times["by"])
        after, by = np.nan_to_num(times["after"]), times["by"]
        sheet.forbid(
            np.isnan(by) & (failures > 0), "there are failures, but the interval has no end"
        )
    last = np.fmax(after, by)
    survivors = _survivors(sheet, failures, last)
    if "by" in sheet and survivors.any():
        sheet.notes.append("survivors are counted at the end of their interval")
    entry = times.get("entry", np.zeros(len(sheet)))
    return _both(after, last, failures, last, survivors, entry)


def from_lists(sheet: Sheet) -> Lives:
    """Times of failure in one column and of survival in the other, which may differ in length."""
    times = read_times(sheet, {"time": np.nan, "censored_time": np.nan})
    counts = []
    for role, counted in (("time", "failures"), ("censored_time", "survivors")):
        _unmarked(sheet, role)
        there = ~np.isnan(times[role])
        counts.append(_count(sheet, counted) if counted in sheet else there.astype(int))
        if counted in sheet:
            odd = np.where(there, sheet[counted].among(MISSING), counts[-1] > 0)
            sheet.forbid(
                odd, f"{sheet[role].title!r} and {sheet[counted].title!r} must go in pairs"
            )
    both = (counts[0] > 0) & (counts[1] > 0)
    if both.any() and sheet["time"].heading != "failures" and not sheet.given("censored_time"):
        sheet.fail(
            both.argmax(),
            "the row has a time of failure and one of survival. If they are of two items, give ",
            {"columns": {"censored_time": sheet["censored_time"].title}},
        )
    failed, running = (np.nan_to_num(times[role]) for role in ("time", "censored_time"))
    return _both(failed, failed, counts[0], running, counts[1], np.zeros(len(sheet)))


def _both(
    after: np.ndarray,
    by: np.ndarray,
    failures: np.ndarray,
    running: np.ndarray,
    survivors: np.ndarray,
    entry: np.ndarray,
) -> Lives:
    rows = np.arange(len(after))
    failed = Lives(after, by, failures, entry, rows)
    alive = Lives(running, np.full(len(rows), np.inf), survivors, entry, rows)
    return Lives(*map(np.concatenate, zip(failed, alive, strict=True)))


def _count(sheet: Sheet, role: str) -> np.ndarray:
    return sheet.numbers(sheet[role], whole=True, gap=0).astype(np.int64)


def _unmarked(sheet: Sheet, role: str) -> None:
    marks = split(sheet[role])[2]
    sheet.forbid(
        marks.filled(), f"column {marks.title!r}: in this layout a time takes no +, < or >"
    )


def _survivors(sheet: Sheet, failures: np.ndarray, time: np.ndarray) -> np.ndarray:
    """How many working items are last seen in each row."""
    given = _count(sheet, "survivors") if "survivors" in sheet else None
    if given is not None and not sheet.given("survivors") and len(sheet) > 1:
        column, rising = sheet["survivors"], (np.diff(time) > 0).all()
        lost = -np.diff(given) - failures[1:]
        alive = any(word in column.heading for word in ("surviv", "running", "working"))
        if alive and rising and (lost >= 0).all() and given.any():
            sheet.fail(
                None,
                f"{column.title!r} could count the items that left at each time, or those still on "
                "test. Say which, with ",
                *({"columns": {"survivors": column.title}}, " or "),
                {"columns": {"remaining": column.title}},
            )
    role = next((role for role in ("at_risk", "remaining") if role in sheet), None)
    if role is None:
        if given is None:
            sheet.notes.append("no column counts survivors, so every item failed")
        return np.zeros_like(failures) if given is None else given
    sheet.forbid(
        np.append(False, np.diff(time) <= 0), f"with {sheet[role].title!r}, times must rise"
    )
    present = sheet.numbers(sheet[role], whole=True).astype(np.int64)
    if role == "remaining":
        present += failures + (0 if given is None else given)
    gone = present - failures - np.append(present[1:], 0)
    wrong = gone < (0 if given is None else given)
    if given is not None:
        wrong[:-1] |= gone[:-1] != given[:-1]
    sheet.forbid(
        wrong, f"the counts do not agree with {sheet[role].title!r} in this row and the next"
    )
    if role == "remaining" and given is None:
        # Items that are missing from a row's remainder were last counted in the row above.
        sheet.notes.append("items that left are taken as running when last counted")
    return gone
