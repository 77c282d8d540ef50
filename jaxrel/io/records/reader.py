"""Test and field records: pass/fail counts, lifetimes, failures over exposure, and measurements.

Each reader returns the keyword arguments that the matching model takes.
"""

import datetime
from collections.abc import Mapping, Sequence
from typing import IO, Any, Protocol

from jaxrel.io.records import counts, exposure, layouts, lifetimes, measurements
from jaxrel.io.records.account import Records
from jaxrel.io.records.options import Options
from jaxrel.io.records.sheet import read_sheet
from jaxrel.io.text import PathLike


class DataFrame(Protocol):
    @property
    def columns(self) -> Any: ...


Table = PathLike | IO[str] | IO[bytes] | DataFrame


def read_counts(
    path: Table,
    name: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    ignore: str | Sequence[str] | None = None,
    skip: int | Sequence[int] | None = None,
    keep: int | Sequence[int] | None = None,
    codes: Mapping[Any, str] | None = None,
) -> Records:
    """Read pass/fail tests as `{"failures": ..., "trials": ...}`, adding up the rows.

    The table has any two of the columns failures, trials and passes; or one row per test, with a
    column result (pass or fail), failed or passed (yes or no). Totals are left out. A row or a
    column whose meaning is in doubt is refused, with the option that settles it. The result's
    `account` says what became of each.

    Args:
        path: a CSV or .xlsx file, by its path or open; or a data frame.
        name: keep the rows that have this in their name column.
        columns: the table's headings by role, where they are not the usual ones. The roles are
            name, failures, trials, passes, percent_failed, result and quantity.
        decimal: "." or ",", for a file that does not show which it uses.
        encoding: for a file whose encoding is not recognised.
        sheet: for a workbook that has several.
        ignore: the headings of columns to leave out.
        skip: the lines that are not data. A data frame's rows count from 0.
        keep: the lines that are data, though they look like totals.
        codes: what the results mean, as in `{0: "passed", 1: "failed"}`.
    """
    options = Options(name, columns, decimal, encoding, sheet, ignore, skip, keep, codes)
    return counts.counts(read_sheet(path, counts.FORM, options))


def read_lifetimes(
    path: Table,
    name: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    ignore: str | Sequence[str] | None = None,
    skip: int | Sequence[int] | None = None,
    keep: int | Sequence[int] | None = None,
    codes: Mapping[Any, str] | None = None,
    unit: str | None = None,
    as_of: str | datetime.date | None = None,
    day_first: bool | None = None,
    mode: str | Sequence[str] | None = None,
) -> Records:
    """Read lifetimes as `{"failures": ..., "censored": ...}`, for a lifetime model's `update`.

    The plainest table has a column time, and a column status in which F, yes or 1 is a failure and
    S, no or 0 is an item that still worked. Life tables, intervals and dates are read too.

    Further keys appear only when the table needs them. `intervals` has a row (after, by) for each
    failure that is known only to lie between two times. `entries` has the ages above zero from
    which items were watched. Where rows stand for very many items, each time is listed once, with
    `failure_counts`, `censored_counts`, `interval_counts` and `entry_counts`.

    Args:
        columns: the roles are name, time, status, censored, quantity, mode, entry, unit; after and
            by; failures, survivors, at_risk and remaining; censored_time; and install_date,
            failure_date and removal_date.
        codes: what each status means: "failed", "running", "left" or "interval".
        unit: the unit of time to convert to, from "seconds" to "years". Dates give days otherwise.
        as_of: the date up to which items without an end date have run.
        day_first: whether 01/02/2024 is in February.
        mode: the failure modes that count. Items that failed in another are censored then.

    See `read_counts` for the other arguments.
    """
    shared = name, columns, decimal, encoding, sheet, ignore, skip, keep
    options = Options(*shared, codes, unit, as_of, day_first, mode)
    return lifetimes.lifetimes(read_sheet(path, layouts.FORM, options))


def read_exposure(
    path: Table,
    name: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    ignore: str | Sequence[str] | None = None,
    skip: int | Sequence[int] | None = None,
    keep: int | Sequence[int] | None = None,
    unit: str | None = None,
) -> Records:
    """Read numbers of failures over time in service as `{"failures": ..., "exposure": ...}`.

    The rows are added up. The roles for `columns` are name, failures, exposure, unit, and quantity:
    the number of items that each had the row's exposure. See `read_counts` and `read_lifetimes`.
    """
    options = Options(name, columns, decimal, encoding, sheet, ignore, skip, keep, unit=unit)
    return exposure.exposure(read_sheet(path, exposure.FORM, options))


def read_measurements(
    path: Table,
    name: str | None = None,
    *,
    ages: bool = False,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    ignore: str | Sequence[str] | None = None,
    skip: int | Sequence[int] | None = None,
    keep: int | Sequence[int] | None = None,
    unit: str | None = None,
) -> Records:
    """Read `{"values": ...}` for `Measurements`, or with `ages` also `"ages"`, for `Ageing`.

    The values are in a column headed value, or in the only column that could hold them. The roles
    for `columns` are name, value, age, quantity and unit. `unit` converts the ages. See
    `read_counts` and `read_lifetimes`.
    """
    if unit is not None and not ages:
        raise ValueError("unit converts ages, and these measurements are read without them")
    options = Options(name, columns, decimal, encoding, sheet, ignore, skip, keep, unit=unit)
    return measurements.measurements(read_sheet(path, measurements.form(ages), options), ages)
