"""Columns of times, brought to one unit."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrel.io.records import units
from jaxrel.io.records.column import TEXT, Column
from jaxrel.io.records.options import Part
from jaxrel.io.records.sheet import Sheet

_ADORNED = re.compile(r"([<>]?) ?([\d.,][\d.,' \u2019]*?(?:[eE][+-]?\d+)?) ?([^\W\d]*\.?) ?(\+?)")
_ENDLESS = re.compile(r"[+-]?(inf|infinity|\u221e)", re.IGNORECASE)


def split(column: Column) -> tuple[Column, Column, Column]:
    """Cells such as "12 h+" or "<5" as three columns: their numbers, units and marks."""
    if column.parts is None:
        numeric = ~np.isnan(column.meanings).all(axis=0)
        outlines, form = column.outlines
        form = np.where(numeric, 0, form)
        cuts, unit, mark = zip((None, "", ""), *map(_parts, outlines[1:]), strict=True)
        numbers = column
        if any(cuts[place] for place in np.flatnonzero(np.bincount(form))):
            pairs = zip(column.each(), map(cuts.__getitem__, form.tolist()), strict=True)
            texts = np.fromiter((text[cut] if cut else text for text, cut in pairs), object)
            numbers = Column(column.title, texts.astype(TEXT), column.codes, column.unit)
        column.parts = numbers, _few(column, unit, form), _few(column, mark, form)
    return column.parts


def _parts(outline: str) -> tuple[slice | None, str, str]:
    """Where the number stands in such a cell, and what its unit and its mark are."""
    if _ENDLESS.fullmatch(outline):
        return slice(0), "", ""
    found = _ADORNED.fullmatch(outline)
    if not found or (found[3] and not units.life_unit(found[3])):
        return None, "", ""
    return slice(*found.span(2)), found[3], found[1] + found[4]


def _few(column: Column, texts: Sequence[str], form: np.ndarray) -> Column:
    distinct, places = np.unique(texts, return_inverse=True)
    return Column(column.title, distinct.astype(TEXT), places.astype(np.int32)[form][column.codes])


def target(sheet: Sheet) -> str | None:
    """The unit that was asked for."""
    if sheet.options.unit is None:
        return None
    unit = units.life_unit(sheet.options.unit)
    if unit is None:
        sheet.fail(
            None, f"unknown unit {sheet.options.unit!r}. Choose from: {', '.join(units.SECONDS)}"
        )
    return unit


def read_times(
    sheet: Sheet, gaps: Mapping[str, float | None], by_row: bool = True
) -> dict[str, np.ndarray]:
    """The times in the columns with these roles, given what an empty cell stands for in each.

    With `by_row`, a column of units applies to them.
    """
    per_row = [sheet["unit"]] if by_row and "unit" in sheet else []
    times, stated = {}, {}
    for role, gap in gaps.items():
        numbers, suffixes, _ = split(sheet[role])
        if (endless := sheet[role].filled() & ~numbers.filled()).any():
            negative = np.strings.startswith(sheet[role].texts, "-")[sheet[role].codes]
            endless &= (negative == (role == "by")) | (gap is None) | (role == "time")
            cell = sheet[role][endless.argmax()]
            sheet.forbid(endless, f"column {sheet[role].title!r}: {cell!r} is not a number")
        times[role] = sheet.numbers(numbers, gap=gap)
        stated[role] = _units(
            sheet, sheet[role], [suffixes, *per_row], np.nan_to_num(times[role]) > 0
        )
    found = {unit: rows for units_ in stated.values() for unit, rows in units_.items() if unit}
    wanted = target(sheet)
    if wanted is None and len(found) > 1:
        advice: list[Part] = ["One cannot be turned into the other; write them in one unit"]
        if all(unit in units.SECONDS for unit in found):
            advice = ["Say which unit you want, as in ", {"unit": next(iter(found))}]
        row = max(int(rows.argmax()) for rows in found.values())
        sheet.fail(row, f"the times are in {' and '.join(found)}. ", *advice)
    for role, by_unit in stated.items():
        for unit, rows in by_unit.items():
            if not unit and (len(found) > 1 or (len(by_unit) > 1 and found)):
                sheet.forbid(
                    rows, f"column {sheet[role].title!r}: this time has no unit; others do"
                )
            unit = unit or next(iter(found), "")
            if wanted and unit and unit != wanted:
                if unit not in units.SECONDS or wanted not in units.SECONDS:
                    sheet.forbid(rows, f"times in {unit} cannot be turned into {wanted}")
                times[role][rows] = times[role][rows] * units.SECONDS[unit] / units.SECONDS[wanted]
    if wanted and gaps and not found:
        sheet.notes.append(f"no unit is stated, so times are taken as {wanted}")
    elif found:
        sheet.notes.append(f"times in {wanted or next(iter(found))}")
    return times


def _units(
    sheet: Sheet, column: Column, sources: list[Column], matters: np.ndarray
) -> dict[str, np.ndarray]:
    """The rows in each unit. A cell's own unit comes first, then its row's, then the heading's."""
    found: dict[str, np.ndarray] = {}
    left = matters.copy()
    for source in sources:
        if len(source.texts) > 50:
            sheet.fail(None, f"column {source.title!r} holds too many different units")
        for place, text in enumerate(source.each()):
            if text and (rows := left & (source.codes == place)).any():
                unit = units.life_unit(text) or text
                found[unit], left = found.get(unit, rows) | rows, left & ~rows
    if left.any():
        unit = units.stated(column.title, column.unit) or ""
        found[unit] = found.get(unit, left) | left
    return found
