"""Headings of lifetimes that have several uses, told apart by the cells below them."""

import re
from dataclasses import replace

import numpy as np

from jaxrel.io.records import dates, status
from jaxrel.io.records.column import MISSING, TEXT
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.records.unused import is_numbering

_IF_DATES = {
    "after": "install_date",
    "entry": "install_date",
    "status": "failure_date",
    "by": "removal_date",
    "survivors": "removal_date",
    "censored": "removal_date",
}
_SPAN = re.compile(r"\(?([\d.,]+) ?(?:[-\u2013\u2014]|to) ?([\d.,]+)\]?")
_OPEN_SPAN = re.compile(r"> ?([\d.,]+)|([\d.,]+) ?[-+]")


def correct_roles(sheet: Sheet) -> None:
    for check in (_dates, _types, _vacant, _spans, _row_numbers, _right_truncation):
        check(sheet)


def _dates(sheet: Sheet) -> None:
    """Under "Start" or "Failed" may stand dates; or nothing, if no item has failed yet."""
    for role, dated in _IF_DATES.items():
        if column := sheet.roles.get(role):
            empty = column.heading in ("failed", "removed") and not column.sample()
            awaited = empty and "install_date" in sheet and "time" not in sheet
            if awaited or (column.mostly(dates.is_date) and not column.holds_numbers()):
                sheet.move(role, dated)


def _types(sheet: Sheet) -> None:
    """Under "Type" may stand a status."""
    if "name" in sheet and "censored" not in sheet:
        said = {status.WORDS.get(status.code(text)) for text in sheet["name"].sample()}
        if None not in said and status.FAILED in said:
            sheet.move("name", "status")


def _vacant(sheet: Sheet) -> None:
    """A template's columns may be left empty, and those of counts may hold words."""
    optional = ["entry", "censored_time", "at_risk", "remaining"]
    optional += ["after", "by"] if "time" in sheet else []
    for role, column in list(sheet.roles.items()):
        empty = role in optional and not column.filled().any()
        words = role in ("failures", "survivors") and column.sample() and not column.holds_numbers()
        if (empty or words) and not sheet.given(role):
            sheet.release(role)


def _spans(sheet: Sheet) -> None:
    """Times such as "100-200", and "200+" for the rest, become two columns."""
    column = sheet.roles.get("time")
    if not column or "after" in sheet or "by" in sheet or not column.mostly(_SPAN.fullmatch):
        return
    pairs = []
    for text in column.each():
        span, rest = _SPAN.fullmatch(text), _OPEN_SPAN.fullmatch(text)
        pairs.append(span.groups() if span else (rest[1] or rest[2], "") if rest else (text, text))
    ends = [replace(column, texts=np.array(texts, TEXT)) for texts in zip(*pairs, strict=True)]
    place = sheet.columns.index(sheet.roles.pop("time"))
    sheet.columns[place : place + 1] = sheet.roles["after"], sheet.roles["by"] = ends


def _row_numbers(sheet: Sheet) -> None:
    """Under "N" may stand 1, 2, 3."""
    column = sheet.roles.get("quantity")
    if not column or column.heading != "n" or sheet.given("quantity"):
        return
    if is_numbering(sheet, column):
        if len(sheet) < 6:
            sheet.fail(
                None,
                f"{column.title!r} could count items, or number the rows. Say which, with ",
                *({"columns": {"quantity": column.title}}, " or ", {"ignore": [column.title]}),
            )
        sheet.ignored.append(sheet.roles.pop("quantity"))


def _right_truncation(sheet: Sheet) -> None:
    """SurPyval's "tr" is harmless only where it sets no limit."""
    for column in (column for column in sheet.others() if column.heading == "tr"):
        if not column.among([*MISSING, "inf"]).all():
            sheet.fail(
                None,
                f"{column.title!r} may hold right truncation, which is not supported. If it does "
                "not, give ",
                {"ignore": [column.title]},
            )
        sheet.ignored.append(column)
