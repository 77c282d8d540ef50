"""What is known of each life, from the rows of any layout."""

from typing import NamedTuple

import numpy as np

from jaxrel.io.records import dates, status, units
from jaxrel.io.records.column import MISSING
from jaxrel.io.records.headings import CENSORING, DATES
from jaxrel.io.records.options import Part
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.records.status import FAILED, INTERVAL, LEFT, RUNNING, UNKNOWN
from jaxrel.io.records.times import read_times, split, target

BOTH = "the row says both that the item failed and that it did not"


class Lives(NamedTuple):
    """Items that failed in (after, by]: at that time if the two are equal; not yet if by is inf."""

    after: np.ndarray
    by: np.ndarray
    items: np.ndarray
    entry: np.ndarray
    row: np.ndarray


def from_rows(sheet: Sheet) -> Lives:
    """A row for each item, or for several that are alike."""
    gaps = {"time": None, "after": np.nan, "by": np.nan, "entry": None}
    if "entry" in sheet and sheet["entry"].heading == "tl":
        gaps["entry"] = 0.0
    times = read_times(sheet, {role: gap for role, gap in gaps.items() if role in sheet})
    said = _said(sheet)
    if "install_date" in sheet:
        after, by = _from_dates(sheet, said)
    elif "time" in sheet:
        after, by = _from_time(sheet, times["time"], said)
    else:
        after, by = _from_bounds(sheet, times["after"], times["by"], said)
    entry = times.get("entry", np.zeros(len(sheet)))
    return Lives(after, by, sheet.quantities(), entry, np.arange(len(sheet)))


def _said(sheet: Sheet) -> np.ndarray | None:
    """The outcomes that a status, a censoring code or a failure mode gives."""
    verdicts = []
    if "status" in sheet:
        verdicts.append(status.outcomes(sheet, sheet["status"], FAILED))
    if "censored" in sheet:
        column = sheet["censored"]
        # Under "censor" or "c", Minitab and lifelines write 1 for a failure, and SurPyval and
        # `reliability` write 0. Only the last two can be told by their other headings.
        layout = (
            (sheet.roles.get("time") or sheet.roles.get("by") or column).heading,
            column.heading,
        )
        zero_fails = layout in (("x", "c"), ("xr", "c"), ("event time", "censor code"))
        yes = UNKNOWN if column.heading in CENSORING and not sheet.given("censored") else RUNNING
        if yes == UNKNOWN and not column.holds_numbers() and column.heading != "c":
            yes = RUNNING
        convention = status.SURPYVAL if zero_fails else None
        verdicts.append(status.outcomes(sheet, column, yes, convention=convention))
    if not verdicts:
        by_mode = "mode" in sheet and "failure_date" not in sheet
        return status.from_modes(sheet, sheet["mode"]) if by_mode else None
    advice: list[Part] = []
    if len(verdicts) > 1 and sheet["status"].holds_numbers() and sheet["censored"].holds_numbers():
        table = {"failures": sheet["status"].title, "survivors": sheet["censored"].title}
        advice = [". If the columns count items, give ", {"columns": table}]
    sheet.forbid((verdicts[0] == RUNNING) != (verdicts[-1] == RUNNING), BOTH, *advice)
    return np.maximum(verdicts[0], verdicts[-1])


def _from_time(
    sheet: Sheet, time: np.ndarray, said: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    marks = split(sheet["time"])[2]
    marked = marks.map(lambda mark: {"": UNKNOWN, "<": LEFT}.get(mark, RUNNING), np.int8)
    if said is None:
        said = np.where(marked == UNKNOWN, FAILED, marked)
        if not marked.any():
            sheet.notes.append("there is no status, so every time is a failure")
    sheet.forbid((marked != UNKNOWN) & ((marked == RUNNING) != (said == RUNNING)), BOTH)
    sheet.forbid(
        said == INTERVAL,
        "a failure within an interval needs both ends; name their columns as in ",
        {"columns": {"after": "HEADING", "by": sheet["time"].title}},
    )
    left = (said == LEFT) | (marked == LEFT)
    sheet.forbid(left & (time == 0), "an item cannot have failed before time 0")
    return np.where(left, 0, time), np.where(said == RUNNING, np.inf, time)


def _from_bounds(
    sheet: Sheet, after: np.ndarray, by: np.ndarray, said: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    check_bounds(sheet, after, by)
    inspected = sheet["after"].heading.startswith("last insp")  # then `by` is the item's own time
    if inspected:
        sheet.forbid(np.isnan(by), f"column {sheet['by'].title!r}: the value is missing")
        after = np.where(np.isnan(after), by, after)
    if said is not None:
        running, left = said == RUNNING, said == LEFT
        outcome = next(sheet[role] for role in ("status", "censored", "mode") if role in sheet)
        advice = ". If the two times tell all, give ", {"ignore": [outcome.title]}
        sheet.forbid(~running & ~left & np.isnan(by), BOTH, *advice)
        sheet.forbid(
            running & (not inspected) & ~(after >= by) & ~np.isnan(by),
            "the item is said to be running, but has the two times of a failure",
            *advice,
        )
        sheet.forbid(
            left & (after > 0) & (after < by), "a failure before a time has one time", *advice
        )
        sheet.forbid((said == INTERVAL) & (after == by), "the interval is empty", *advice)
        last = np.fmax(after, by)
        after = np.select([running, left], [last, 0], after)
        by = np.where(running, np.inf, last)
    return np.nan_to_num(after), np.where(np.isnan(by), np.inf, by)


def check_bounds(sheet: Sheet, after: np.ndarray, by: np.ndarray) -> None:
    for role in ("after", "by"):
        marks = split(sheet[role])[2]
        sheet.forbid(marks.filled(), f"column {marks.title!r}: a bound takes no +, < or >")
    sheet.forbid(np.isnan(after) & np.isnan(by), "both times are missing")
    sheet.forbid(after > by, "the interval ends before it starts")


def _check_repeats(sheet: Sheet, start: np.ndarray) -> None:
    """Later failures of a repaired item are not lives that began when it was installed."""
    for column in sheet.others():
        if column.heading.split()[:1] in (["tag"], ["serial"], ["asset"], ["sn"]):
            order = np.lexsort((start, column.codes))
            same = (np.diff(column.codes[order]) == 0) & (np.diff(start[order]) == 0)
            again = np.isin(np.arange(len(sheet)), order[1:][same]) & ~column.among(MISSING)
            sheet.forbid(
                again,
                f"{column[again.argmax()]!r} is listed again with the same date of installation. "
                "If it was renewed, start the later life then. If these are two items, give ",
                {"ignore": [column.title]},
            )


def _from_dates(sheet: Sheet, said: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    roles = [role for role in DATES if role in sheet]
    read = dict(zip(roles, dates.read_dates(sheet, [sheet[role] for role in roles]), strict=True))
    start, failure, removal = (read.get(role, np.full(len(sheet), np.nan)) for role in DATES)
    sheet.forbid(np.isnan(start), f"column {sheet['install_date'].title!r}: the date is missing")
    if said is None and "failure_date" not in sheet:
        ends = sheet.roles.get("removal_date") or next(iter(sheet.others()), None)
        sheet.fail(
            None,
            "nothing says which items failed. Add a column 'status', or name the dates of failure "
            "as in ",
            {"columns": {"failure_date": ends.title if ends else "HEADING"}},
        )
    failed = ~np.isnan(failure) if said is None else said != RUNNING
    end = np.where(np.isnan(failure), removal, failure)
    sheet.forbid(~failed & ~np.isnan(failure), BOTH)
    sheet.forbid(failed & np.isnan(end), "the item failed, but no date says when")
    sheet.forbid(removal < failure, "the item was removed before it failed")
    _check_repeats(sheet, start)
    unit, now = target(sheet) or "days", dates.as_of(sheet)
    if unit not in units.SECONDS:
        sheet.fail(None, f"dates cannot be turned into {unit}")
    if now is None:
        sheet.forbid(
            np.isnan(end),
            "the item is still running, so its age needs an as-of date: the day up to which the "
            "records are complete. Give it, and the unit of time, as in ",
            {"as_of": "YYYY-MM-DD", "unit": unit},
        )
    else:
        # A day without an hour takes in all that happened on it.
        sheet.forbid(np.fmax(start, end) >= now + 86400, "the row has a date later than as_of")
        end = np.where(np.isnan(end), np.maximum(now, start), end)
    sheet.forbid(end < start, "the item's life ends before it was installed")
    sheet.notes.append(f"times in {unit}" + (f" as of {sheet.options.as_of}" if now else ""))
    age = (end - start) / units.SECONDS[unit]
    if said is None:
        return age, np.where(failed, age, np.inf)
    sheet.forbid(said == INTERVAL, "a failure within an interval needs two ages, not one date")
    return np.where(said == LEFT, 0, age), np.where(failed, age, np.inf)
