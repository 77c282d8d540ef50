"""Dates as people write them. The order of day and month is proved or asked for, never guessed."""

import contextlib
import datetime
import math
import re
from collections.abc import Sequence

import numpy as np

from jaxrel.io.records.column import MISSING, Column
from jaxrel.io.records.sheet import Sheet

_YEAR = "january february march april may june july august september october november december"
MONTHS = {
    name[:length]: number for number, name in enumerate(_YEAR.split(), 1) for length in (3, 4, None)
}
_DATE = re.compile(
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?([-/., ]+)(\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"[-/., ]+(\d{1,4})\.?(?:(?:t|,? )(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?)?",
    re.ASCII,
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d|(?:19|20)\d{6}$")
_PLAIN = {"", "0000-00-00", *(f"0000-00-00{t}00:00{s}" for t in "T " for s in ("", ":00"))}
_EPOCH = datetime.datetime(1970, 1, 1)
# Databases and spreadsheets write 1900-01-01 or earlier, and 2099-12-31 or later, for "no date".
_EARLIEST, _LATEST = (
    (datetime.datetime(*day) - _EPOCH).total_seconds() for day in ((1900, 1, 2), (2099, 1, 1))
)


def is_date(text: str) -> bool:
    return not all(map(math.isnan, meanings(text)))


def meanings(text: str) -> tuple[float, float]:
    """Seconds since 1970 if the day comes first, and if the month does; NaN for no date."""
    if _ISO.match(text):
        try:
            moment = datetime.datetime.fromisoformat(text.upper())
            seconds = moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
            return seconds, seconds
        except ValueError:
            pass
    found = _DATE.fullmatch(text.lower())
    if not found:
        return math.nan, math.nan
    a, mark, b, c, hour, minute, second, half = found.groups()
    if len(a) == 4 and a.isdigit():
        orders = [(a, b, c)] * 2
    elif a in MONTHS or b in MONTHS:
        orders = [(c, a, b) if a in MONTHS else (c, b, a)] * 2
    elif len(c) == 2 and mark == "-":  # the year could be at either end
        return math.nan, math.nan
    else:
        orders = [(c, b, a), (c, a, b)]
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    day_first, month_first = (_moment(*order, hours, int(minute or 0)) for order in orders)
    return day_first + float(second or 0), month_first + float(second or 0)


def _moment(year: str, month: str, day: str, hour: int, minute: int) -> float:
    century = {2: 1900 if year > "68" else 2000, 4: 0}.get(len(year))
    try:
        if century is not None:
            date = century + int(year), MONTHS.get(month) or int(month), int(day)
            return (datetime.datetime(*date, hour, minute) - _EPOCH).total_seconds()
    except ValueError:
        pass
    return math.nan


def _all_meanings(column: Column) -> np.ndarray:
    if column.by_outline(_PLAIN.__contains__).all():
        with contextlib.suppress(ValueError):  # the slow way then finds the date at fault
            moments = np.fromiter(column.each(), "datetime64[s]", len(column.texts))
            seconds = np.where(np.isnat(moments), np.nan, moments.astype(float))
            return np.broadcast_to(seconds[:, None], (len(seconds), 2))
    return np.fromiter(map(meanings, column.each()), (float, 2), len(column.texts))


def dated(column: Column) -> np.ndarray:
    """The rows whose cells are long enough, and have the digits, to be dates."""
    return (column.lengths[column.codes] > 5) & column.by_outline(lambda text: "0" in text)


def read_dates(sheet: Sheet, columns: Sequence[Column]) -> list[np.ndarray]:
    """Each column's moments, with NaN where there is none. All share one order."""
    both = [_all_meanings(column) for column in columns]
    day_first = sheet.options.day_first
    if day_first is None:
        known = ~np.isnan(np.concatenate(both))
        proofs = [(known[:, i] & ~known[:, 1 - i]).any() for i in (0, 1)]
        day_first = bool(proofs[0]) if any(proofs) else None
    moments = []
    for column, pairs in zip(columns, both, strict=True):
        if day_first is None:
            twofold = (abs(pairs[:, 0] - pairs[:, 1]) > 0)[column.codes]
            sheet.forbid(
                twofold,
                f"column {column.title!r}: in {column[twofold.argmax()]!r}, which is the day and "
                "which the month? Give ",
                *({"day_first": True}, " or ", {"day_first": False}),
            )
        moments.append(pairs[:, int(day_first is False)][column.codes])
        wrong = np.isnan(moments[-1]) & ~column.among(MISSING)
        cell = column[wrong.argmax()]
        order = f" with the {'day' if day_first else 'month'} first" if is_date(cell) else ""
        sheet.forbid(
            wrong, f"column {column.title!r}: {cell!r} is not a date{order}; write it as 2024-12-31"
        )
        unreal = (moments[-1] < _EARLIEST) | (moments[-1] >= _LATEST)
        sheet.forbid(
            unreal,
            f"column {column.title!r}: {column[unreal.argmax()]!r} seems to stand for no date; "
            "leave such a cell empty",
        )
    return moments


def as_of(sheet: Sheet) -> float | None:
    if sheet.options.as_of is None:
        return None
    day_first, month_first = meanings(str(sheet.options.as_of))
    if sheet.options.day_first is not None:
        day_first = month_first = day_first if sheet.options.day_first else month_first
    if day_first != month_first:
        sheet.fail(
            None, f"as_of is {sheet.options.as_of!r}; write a date as in ", {"as_of": "2024-12-31"}
        )
    return day_first
