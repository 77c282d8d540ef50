"""Deciding which way a table of lifetimes is laid out, and settling its roles to fit."""

import numpy as np

from jaxrel.io.records import status
from jaxrel.io.records.column import MISSING, Column
from jaxrel.io.records.contents import correct_roles
from jaxrel.io.records.exposure import refuse_exposure
from jaxrel.io.records.header import Form
from jaxrel.io.records.headings import CENSORING, DATES, LIFETIMES, TIME
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.records.unused import is_identifier

TIMES = ("time", "after", "by", "entry", "censored_time")
COUNTS = ("quantity", "failures", "survivors", "at_risk", "remaining")
_SECOND_LIST = ("censored", "right censored", "suspensions", "suspended", "suspension")


def _enough(roles: set[str]) -> bool:
    pairs = {"after", "by"}, {"status", "survivors"}, {"status", "censored"}, {"status", "failures"}
    return bool(roles & {"time", "install_date"}) or any(pair <= roles for pair in pairs)


FORM = Form(
    LIFETIMES,
    _enough,
    "Lifetimes need a column 'time' and usually one 'status'; or 'from' and 'to'; or 'install "
    "date' and 'failure date'.",
    "time",
)


def settle(sheet: Sheet) -> None:
    """Leave each column the role that it has in this layout, or none."""
    correct_roles(sheet)
    chosen = any(map(sheet.given, DATES))
    if "install_date" in sheet and "time" in sheet and not sheet.given("time"):
        chosen |= sheet["time"].heading not in TIME.usual and bool({*DATES[1:]} & {*sheet.roles})
    if chosen and "install_date" in sheet and not sheet.given("time"):
        sheet.release("time", "after", "by", "censored_time")
    _intervals(sheet)
    if "time" in sheet or "by" in sheet:
        sheet.release(*DATES)
    elif "install_date" not in sheet:
        _two_lists(sheet)
    if "time" not in sheet:
        sheet.release("censored_time")
    if "censored_time" in sheet:
        sheet.release("status", "censored", "mode", "entry", "quantity", "at_risk", "remaining")
    else:
        _life_table(sheet)
    told = {"status", "censored", "failure_date", "failures"} & set(sheet.roles)
    if "mode" in sheet and sheet.options.mode is None and told:
        sheet.ignored.append(sheet.roles.pop("mode"))


def _intervals(sheet: Sheet) -> None:
    outcome = sheet.roles.get("status") or sheet.roles.get("censored")
    if "time" in sheet:
        if "after" in sheet and "by" not in sheet:
            if sheet["after"].heading.startswith("last insp") or sheet.given("after"):
                sheet.roles["by"] = sheet.roles.pop("time")
            else:
                sheet.release("after")
        elif "by" in sheet and not sheet.given("time") and _bounds_prevail(sheet):
            sheet.release("time")
        else:
            sheet.release("after", "by")
    if ("after" in sheet) != ("by" in sheet):
        sheet.release("after", "by")
    if "after" not in sheet or sheet.given("after") or sheet.given("by"):
        return
    start, end = sheet["after"], sheet["by"]
    if not start.heading.startswith("start"):
        return
    kinds = {status.WORDS.get(status.code(text)) for text in outcome.sample()} if outcome else set()
    gaps = start.heading == "start" and any(c.among([*MISSING, "inf"]).any() for c in (start, end))
    if outcome and end.heading == "stop" and "entry" not in sheet and status.INTERVAL not in kinds:
        sheet.roles["entry"], sheet.roles["time"] = sheet.roles.pop("after"), sheet.roles.pop("by")
        return
    grouped = _counts(outcome) and outcome.heading.startswith("fail") if outcome else None
    if not (
        gaps or status.INTERVAL in kinds or grouped or (not outcome and {*COUNTS} & {*sheet.roles})
    ):
        sheet.fail(
            None,
            f"{start.title!r} and {end.title!r} could bound each failure, or be the ages between "
            "which each item was watched. Say which, with ",
            {"columns": {"after": start.title, "by": end.title}},
            " or ",
            {"columns": {"entry": start.title, "time": end.title}},
        )


def _bounds_prevail(sheet: Sheet) -> bool:
    """Beside "start" and "stop", a column such as "age" is no time to failure."""
    return sheet.given("by") or sheet.given("after") or sheet["by"].heading == "stop"


def _two_lists(sheet: Sheet) -> None:
    """Times of failure in one column and of survival in another, each perhaps with counts."""
    listed = [sheet[role] for role in ("censored", "survivors") if role in sheet] + sheet.others()
    second = next((column for column in listed if column.heading in _SECOND_LIST), None)
    first = sheet.roles.get("status")
    if not first or first.heading != "failures" or not (second or "failures" in sheet):
        numeric = [column.title for column in sheet.columns if column.holds_numbers()]
        sheet.fail(
            None,
            "there is no column of times; name it as in ",
            {"columns": {"time": (numeric or ["HEADING"])[0]}},
        )
    sheet.roles = {role: c for role, c in sheet.roles.items() if c not in (first, second)}
    sheet.roles["time"] = first
    if second:
        sheet.roles["censored_time"] = second
    else:
        sheet.move("failures", "quantity")


def _counts(column: Column) -> bool:
    return column.holds_numbers() and bool((column.meanings > 1).any())


def _life_table(sheet: Sheet) -> None:
    """Under "failed" and "censored" may stand numbers of items, not yes and no."""
    failed, censored = sheet.roles.get("status"), sheet.roles.get("censored")
    if failed and (
        sheet.given("status") or not failed.heading.startswith(("fail", "event", "observed"))
    ):
        failed = None
    if censored and (sheet.given("censored") or censored.heading in CENSORING):
        censored = None
    failed, censored = (c if c and c.holds_numbers() else None for c in (failed, censored))
    tabled = {"failures", "survivors", "at_risk", "remaining"} & set(sheet.roles)
    if failed and (tabled or (censored and (_counts(failed) or _counts(censored)))):
        sheet.move("status", "failures")
    if "failures" in sheet:
        if censored:
            sheet.move("censored", "survivors")
        if "status" in sheet and not {"survivors", "at_risk", "remaining"} & set(sheet.roles):
            sheet.release("failures")
        else:
            sheet.release("status", "censored", "quantity")
            return
    sheet.release("survivors", "at_risk", "remaining")


def check_counted_failures(sheet: Sheet) -> None:
    """With totals gone: numbers of failures beside times are a life table, or else exposure."""
    if {"survivors", "at_risk", "remaining", "censored_time"} & set(sheet.roles):
        return
    role = "failures" if "failures" in sheet else "status"
    column = sheet.roles.get(role)
    if not column or sheet.given(role) or sheet.options.codes:
        return
    plural = role == "status" and column.heading == "failures" and "quantity" in sheet
    if plural and (sheet.values(column) * sheet.values(sheet["quantity"]) > 1).any():
        sheet.fail(
            None,
            f"{column.title!r} could count failures, or say whether all the items of a row failed. "
            "If it counts them, add a column 'censored' for the number that did not fail. If not, "
            "give ",
            {"columns": {"status": column.title}},
        )
    if role == "status" and not (column.heading.startswith("fail") and _counts(column)):
        return
    if "by" in sheet and "quantity" not in sheet:
        sheet.move("status", "failures")
    elif "time" in sheet:
        rising = (np.diff(sheet.values(sheet["time"])) > 0).all() and len(sheet) > 2
        if role == "status" or not rising or any(map(is_identifier, sheet.others())):
            refuse_exposure(
                sheet,
                column,
                sheet["time"],
                ". If instead so many items failed at each time, and none survived, give ",
                {"columns": {"failures": column.title}},
            )
