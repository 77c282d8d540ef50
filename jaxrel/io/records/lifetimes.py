"""Lifetimes, from a table in any layout to the arguments of a model's `update`."""

import numpy as np

from jaxrel.core.checks import suggestion
from jaxrel.io.records import dates, layouts, status
from jaxrel.io.records.account import Records
from jaxrel.io.records.headings import QUANTITY
from jaxrel.io.records.life_tables import from_lists, from_table
from jaxrel.io.records.lives import Lives, from_rows
from jaxrel.io.records.names import find_names, select
from jaxrel.io.records.options import listed
from jaxrel.io.records.sheet import MAX_ITEMS, Sheet
from jaxrel.io.records.summaries import drop_summaries
from jaxrel.io.records.times import split
from jaxrel.io.records.unused import Concerns, check_unused, find_units

MODEST = 10**5  # up to so many items, a time is listed once for each


def lifetimes(sheet: Sheet) -> Records:
    layouts.settle(sheet)
    find_names(sheet)
    find_units(sheet)
    _check_options(sheet)
    _drop_summaries(sheet)
    layouts.check_counted_failures(sheet)
    outcome = next((sheet[role] for role in ("status", "censored") if role in sheet), None)
    told = {"status", "censored", "mode", "by", "failures", "censored_time", "failure_date"}
    assumed = not told & set(sheet.roles) and "install_date" not in sheet
    assumed = assumed and not split(sheet["time"])[2].filled().any()
    offered = ("at_risk", "survivors") if "failures" in sheet else ("quantity", "entry")
    check_unused(sheet, Concerns(offered, True, outcome, assumed, "install_date" in sheet))
    select(sheet)
    if "censored_time" in sheet:
        lives = from_lists(sheet)
    else:
        lives = from_table(sheet) if "failures" in sheet else from_rows(sheet)
    if not lives.items.all():
        lives = Lives(*(part[lives.items > 0] for part in lives))
    return _records(sheet, _one_mode(sheet, _from_entry(sheet, lives)))


def _check_options(sheet: Sheet) -> None:
    """An option that cannot apply must not seem to have been obeyed."""
    if sheet.options.as_of is not None and "install_date" not in sheet:
        sheet.fail(
            None,
            "as_of applies to lives given by dates. Leave it out, or name the dates as in ",
            {"columns": {"install_date": "HEADING"}},
        )
    if sheet.options.mode is not None and "mode" not in sheet:
        sheet.fail(
            None, "there is no column of modes; name it as in ", {"columns": {"mode": "HEADING"}}
        )
    if sheet.options.codes and not {"status", "censored", "mode"} & set(sheet.roles):
        titles = [column.title for column in sheet.others()] or ["HEADING"]
        sheet.fail(
            None, "codes need a column of them; name it as in ", {"columns": {"status": titles[-1]}}
        )


def _drop_summaries(sheet: Sheet) -> None:
    times = {role: split(sheet[role])[0] for role in layouts.TIMES if role in sheet}
    outcomes = [sheet[role] for role in ("status", "censored") if role in sheet]
    counts = [sheet[role] for role in layouts.COUNTS[:3] if role in sheet]
    sheet.find_marks([*times.values(), *counts])
    sure, usable = np.zeros((2, len(sheet)), bool)
    for role in times.keys() - {"entry"}:
        usable |= times[role].numeric()
    if "install_date" in sheet:
        usable = dates.dated(sheet["install_date"])
    measure = times.get("time") if "censored_time" not in sheet else None
    if measure is None:
        sure |= usable
    if "by" in times and "after" in times:  # a total's interval takes in all the others
        after, by = (sheet.values(times[role]) for role in ("after", "by"))
        sure &= (after != np.fmin.reduce(after)) | (by != np.fmax.reduce(by))
    for column in outcomes:
        sure |= status.worded(column)
        usable &= column.filled()
    counts += [column for column in outcomes if column.holds_numbers()]
    if "censored_time" in sheet:
        counts, sure = [*times.values()], sure & ~times["time"].numeric()
    drop_summaries(sheet, counts, measure, usable=usable, sure=sure)


def _from_entry(sheet: Sheet, lives: Lives) -> Lives:
    """An item that was watched from an age, and failed before some time, failed between the two."""
    after = np.where(
        (lives.after == 0) & (lives.by > 0) & (lives.by < np.inf), lives.entry, lives.after
    )
    late = (lives.entry > after) | ((lives.entry >= lives.by) & (lives.after < lives.by))
    if late.any():
        sheet.fail(lives.row[late].min(), "the entry age is later than the item's own time")
    return lives._replace(after=after)


def _one_mode(sheet: Sheet, lives: Lives) -> Lives:
    """An item that failed in another way had survived the chosen modes until then."""
    if sheet.options.mode is None:
        return lives
    column, modes = sheet["mode"], [status.code(mode) for mode in listed(sheet.options.mode)]
    present = {status.code(text): text for text in column.each() if text}
    for mode in (mode for mode in modes if mode not in present):
        sheet.fail(None, f"no row has the mode {mode!r}. {suggestion(mode, present.values())}")
    failed = lives.by < np.inf
    other = failed & ~column.map(lambda text: status.code(text) in modes)[lives.row]
    faults = {
        "the item failed, but its mode is missing": failed & ~column.filled()[lives.row],
        "the item failed in another mode, but how long it survived until then is not known": (
            other & (lives.after < lives.by)
        ),
    }
    for fault, wrong in faults.items():
        if wrong.any():
            sheet.fail(lives.row[wrong].min(), fault)
    sheet.notes.append(f"{lives.items[other].sum():,} that failed in other modes count as running")
    return lives._replace(by=np.where(other, np.inf, lives.by))


def _records(sheet: Sheet, lives: Lives) -> Records:
    after, by, items, entry, _ = lives
    exact, running, late = after == by, by == np.inf, entry > 0
    bounded = ~exact & ~running
    parts = [("failures", "failure_counts", after[exact], items[exact])]
    parts.append(("censored", "censored_counts", after[running], items[running]))
    if bounded.any():
        ends = np.column_stack([after[bounded], by[bounded]])
        parts.append(("intervals", "interval_counts", ends, items[bounded]))
    if late.any():
        parts.append(("entries", "entry_counts", entry[late], items[late]))
    # Programs rely on a plain list of times from a plain column of quantities, up to MAX_ITEMS.
    plain = "quantity" in sheet and (
        sheet["quantity"].heading in QUANTITY.usual or sheet.given("quantity")
    )
    most = MAX_ITEMS if plain and len(parts) == 2 else MODEST
    repeat = items.sum(dtype=float) <= most or (items == 1).all()
    data: dict[str, np.ndarray] = {}
    for key, counts_key, times, counts in parts:
        data |= (
            {key: np.repeat(times, counts, axis=0)} if repeat else {key: times, counts_key: counts}
        )
    kinds = {
        "failed before their time": bounded & (after == 0),
        "failed within an interval": bounded & (after > 0),
        "seen only from an entry age": late,
    }
    if some := [f"{items[rows].sum():,} {what}" for what, rows in kinds.items() if rows.any()]:
        sheet.notes.insert(0, f"of these, {', '.join(some)}")
    found = {"failed": int(items[~running].sum()), "running": int(items[running].sum())}
    return sheet.records(data, found)
