"""Failures over exposure time: how often items failed, not when."""

from typing import NoReturn

from jaxrel.io.records.account import Records
from jaxrel.io.records.column import Column
from jaxrel.io.records.header import Form
from jaxrel.io.records.headings import EXPOSURE
from jaxrel.io.records.names import find_names, select
from jaxrel.io.records.options import Part, Wording
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.records.summaries import drop_summaries
from jaxrel.io.records.times import read_times, split
from jaxrel.io.records.unused import Concerns, check_unused, find_units

FORM = Form(
    EXPOSURE,
    lambda roles: {"failures", "exposure"} <= roles,
    "Failures over exposure time need the columns 'failures' and 'exposure' (or 'hours').",
    "exposure",
)


def exposure(sheet: Sheet) -> Records:
    find_names(sheet)
    find_units(sheet)
    if "failures" not in sheet:
        sheet.fail(None, "the failures are given as a share or a rate; write their numbers")
    numbers, _, marks = split(sheet["exposure"])
    sheet.forbid(marks.filled(), "an exposure time cannot be marked as censored")
    sheet.find_marks([sheet["failures"], numbers])
    drop_summaries(sheet, [sheet["failures"], sheet["exposure"]])
    check_unused(sheet, Concerns(times=True, outcome=sheet["failures"], roles=("quantity",)))
    select(sheet)
    failures = sheet.numbers(sheet["failures"], whole=True)
    times = read_times(sheet, {"exposure": None})["exposure"] * sheet.quantities()
    sheet.forbid((failures > 0) & (times == 0), "there are failures, but no exposure")
    data = {"failures": int(failures.sum()), "exposure": float(times.sum())}
    return sheet.records(data, {"failed": data["failures"], "exposure": data["exposure"]})


def refuse_exposure(sheet: Sheet, failures: Column, time: Column, *more: Part) -> NoReturn:
    """For the other readers, which must not take such a table for theirs."""
    sheet.fail(
        None,
        f"{failures.title!r} and {time.title!r} look like numbers of failures over exposure time. ",
        Wording("Read them with read_exposure", 'They are data for a model of kind "Rate"'),
        *more,
    )
