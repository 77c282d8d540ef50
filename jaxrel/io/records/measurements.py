"""Measured values, with or without the ages at which they were taken."""

import numpy as np

from jaxrel.io.records.account import Records
from jaxrel.io.records.column import Column
from jaxrel.io.records.exposure import refuse_exposure
from jaxrel.io.records.header import Form
from jaxrel.io.records.headings import EXPOSURE, MEASUREMENTS, TIME, Known
from jaxrel.io.records.names import find_names, select
from jaxrel.io.records.sheet import MAX_ITEMS, Sheet
from jaxrel.io.records.summaries import drop_summaries
from jaxrel.io.records.times import read_times, split
from jaxrel.io.records.units import life_unit
from jaxrel.io.records.unused import Concerns, check_unused, find_units, is_identifier, is_numbering


def form(ages: bool) -> Form:
    return Form(
        MEASUREMENTS if ages else {**MEASUREMENTS, "age": Known(())},
        lambda roles: "age" in roles or not ages,
        "Measurements need a column 'value'" + (", and one 'age'." if ages else "."),
        "value",
    )


def measurements(sheet: Sheet, ages: bool) -> Records:
    find_names(sheet)
    find_units(sheet)
    if not ages:
        sheet.roles.pop("age", None)
    if "value" not in sheet:
        sheet.roles["value"] = _only_candidate(sheet)
    numeric = [sheet[role] for role in ("value", "quantity") if role in sheet]
    sheet.find_marks(numeric + ([split(sheet["age"])[0]] if ages else []))
    sure = sheet["age"].numeric() if ages else None
    drop_summaries(sheet, numeric[1:], sheet["value"], sure=sure)
    check_unused(sheet, Concerns(roles=("quantity",)))
    select(sheet)
    if "unit" in sheet and not (ages and sheet["unit"].mostly(life_unit)):
        _one_unit(sheet, sheet["unit"])
    items = sheet.quantities()
    if items.sum() > max(MAX_ITEMS, len(sheet)):
        sheet.fail(None, f"the quantities add up to more than {MAX_ITEMS:,} items")
    data = {"values": np.repeat(sheet.numbers(sheet["value"], signed=True), items)}
    if ages:
        of_values = "unit" in sheet and not sheet["unit"].mostly(life_unit)
        times = read_times(sheet, {"age": None}, by_row=not of_values)
        data["ages"] = np.repeat(times["age"], items)
    return sheet.records(data, {"values": len(data["values"])})


def _only_candidate(sheet: Sheet) -> Column:
    others = sheet.others()
    if len(others) > 1:
        numeric = (column for column in others if column.holds_numbers())
        others = [
            c for c in numeric if not is_identifier(c) and not is_numbering(sheet, c)
        ] or others
    if not others:
        sheet.fail(None, "there is no column of values")
    failures = [column for column in others if column.heading in EXPOSURE["failures"].usual]
    times = [column for column in others if column.heading in TIME.usual]
    if failures and times:
        refuse_exposure(sheet, failures[0], times[0])
    if len(others) > 1:
        titles = [column.title for column in others]
        sheet.fail(
            None,
            f"which of {titles} holds the values? Say, as in ",
            {"columns": {"value": titles[-1]}},
        )
    return others[0]


def _one_unit(sheet: Sheet, column: Column) -> None:
    differs = column.map(lambda text: text != column[0])
    sheet.forbid(
        differs,
        f"column {column.title!r}: the values are in {column[0]!r} and "
        f"{column[differs.argmax()]!r}. Write them in one unit, or if these are not units, give ",
        {"ignore": [column.title]},
    )
    sheet.notes.append(f"values in {column[0]}")
