"""Deciding which way a table of lifetimes is laid out, and settling its roles to fit."""

import re
from dataclasses import replace

import numpy as np

from jaxrel.io.records import dates, status
from jaxrel.io.records.column import MISSING, TEXT, Column
from jaxrel.io.records.exposure import refuse_exposure
from jaxrel.io.records.header import Form
from jaxrel.io.records.headings import CENSORING, LIFETIMES
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.records.unused import is_identifier, is_numbering

DATES = ("install_date", "failure_date", "removal_date")
TIMES = ("time", "after", "by", "entry", "censored_time")
COUNTS = ("quantity", "failures", "survivors", "at_risk", "remaining")
_SPAN = re.compile(r"\(?([\d.,]+) ?(?:[-\u2013\u2014]|to) ?([\d.,]+)\]?")
_OPEN_SPAN = re.compile(r"> ?([\d.,]+)|([\d.,]+) ?[-+]")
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
    _by_contents(sheet)
    _intervals(sheet)
    if "time" in sheet or "by" in sheet:
        if any(map(sheet.given, DATES)) and "install_date" in sheet and not sheet.given("time"):
            _release(sheet, *TIMES)
        else:
            _release(sheet, *DATES)
    elif "install_date" not in sheet:
        _two_lists(sheet)
    if "time" not in sheet:
        _release(sheet, "censored_time")
    if "censored_time" in sheet:
        _release(
            sheet, "status", "censored", "mode", "entry", "after", "by", "at_risk", "remaining"
        )
        _release(sheet, "quantity")
    else:
        _life_table(sheet)
    if "mode" in sheet and sheet.options.mode is None and {"status", "censored"} & set(sheet.roles):
        sheet.ignored.append(sheet.roles.pop("mode"))


def _release(sheet: Sheet, *roles: str) -> None:
    """Columns that lose their roles are judged like any other unused one."""
    for role in roles:
        if role in sheet and sheet.given(role):
            sheet.fail(
                None, f"in columns, the role {role} does not go with the table's other columns"
            )
        sheet.roles.pop(role, None)


def _move(sheet: Sheet, role: str, to: str) -> None:
    if role in sheet and to not in sheet and not sheet.given(role):
        sheet.roles[to] = sheet.roles.pop(role)


def _by_contents(sheet: Sheet) -> None:
    """Headings such as "Failed", "Start", "Type" and "N" have several uses."""
    uses = {"status": 1, "after": 0, "entry": 0, "by": 2, "survivors": 2, "censored": 2}
    for role, place in uses.items():
        if role in sheet and sheet[role].mostly(dates.is_date) and not sheet[role].holds_numbers():
            _move(sheet, role, DATES[place])
    if "install_date" in sheet and "time" not in sheet:
        for role in ("status", "survivors"):
            if (
                role in sheet
                and sheet[role].heading in ("failed", "removed")
                and not sheet[role].sample()
            ):
                _move(sheet, role, DATES[uses[role]])
    if "name" in sheet and not {"status", "censored"} & set(sheet.roles):
        said = {status.WORDS.get(status.code(text)) for text in sheet["name"].sample()}
        if None not in said and status.FAILED in said:
            _move(sheet, "name", "status")
    for role in ("failures", "survivors"):
        if role in sheet and sheet[role].sample() and not sheet[role].holds_numbers():
            _release(sheet, *[role] * (not sheet.given(role)))
    for role in (
        "entry",
        "censored_time",
        "at_risk",
        "remaining",
        *["after", "by"] * ("time" in sheet),
    ):
        if role in sheet and not sheet[role].filled().any() and not sheet.given(role):
            del sheet.roles[role]
    if (
        "time" in sheet
        and not {"after", "by"} & set(sheet.roles)
        and sheet["time"].mostly(_SPAN.fullmatch)
    ):
        _split_spans(sheet)
    column = sheet.roles.get("quantity")
    if column and column.heading == "n" and not sheet.given("quantity"):
        sheet.find_marks([column])
        if is_numbering(sheet, column) and len(sheet) < 6:
            sheet.fail(
                None,
                f"{column.title!r} could count items, or number the rows. Say which, with ",
                *({"columns": {"quantity": column.title}}, " or ", {"ignore": [column.title]}),
            )
        if is_numbering(sheet, column):
            sheet.ignored.append(sheet.roles.pop("quantity"))
    for column in sheet.others():
        if column.heading == "tr":  # SurPyval's limit on the right
            if not column.among([*MISSING, "inf"]).all():
                sheet.fail(
                    None,
                    f"{column.title!r} may hold right truncation, which is not supported. If it "
                    "does not, give ",
                    {"ignore": [column.title]},
                )
            sheet.ignored.append(column)


def _split_spans(sheet: Sheet) -> None:
    """Cells such as "100-200", and "200+" for the rest, become two columns."""
    column = sheet.roles.pop("time")
    pairs = []
    for text in column.each():
        span, rest = _SPAN.fullmatch(text), _OPEN_SPAN.fullmatch(text)
        pairs.append(span.groups() if span else (rest[1] or rest[2], "") if rest else (text, text))
    ends = [replace(column, texts=np.array(texts, TEXT)) for texts in zip(*pairs, strict=True)]
    place = sheet.columns.index(column)
    sheet.columns[place : place + 1] = sheet.roles["after"], sheet.roles["by"] = ends


def _intervals(sheet: Sheet) -> None:
    outcome = sheet.roles.get("status") or sheet.roles.get("censored")
    if "time" in sheet:
        if "after" in sheet and "by" not in sheet:
            if sheet["after"].heading.startswith("last insp") or sheet.given("after"):
                sheet.roles["by"] = sheet.roles.pop("time")
            else:
                _release(sheet, "after")
        elif (
            "by" in sheet
            and not sheet.given("time")
            and (sheet.given("by") or sheet.given("after"))
        ):
            _release(sheet, "time")
        else:
            _release(sheet, "after", "by")
    if ("after" in sheet) != ("by" in sheet):
        _release(sheet, "after", "by")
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
        _move(sheet, "failures", "quantity")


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
        _move(sheet, "status", "failures")
    if "failures" in sheet:
        if censored:
            _move(sheet, "censored", "survivors")
        if "status" in sheet and not {"survivors", "at_risk", "remaining"} & set(sheet.roles):
            _release(sheet, "failures")
        else:
            _release(
                sheet, "status", "censored", "quantity", *["mode"] * (sheet.options.mode is None)
            )
            return
    _release(sheet, "survivors", "at_risk", "remaining")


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
        _move(sheet, "status", "failures")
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
