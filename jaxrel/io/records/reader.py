"""Test records from CSV files: pass/fail counts, lifetimes and measurements.

Each reader returns the keyword arguments that the matching model takes.
"""

from collections.abc import Mapping

import numpy as np

from jaxrel.io.records.sheet import Sheet, heading, read_sheet
from jaxrel.io.text import PathLike, fold

MAX_ITEMS = 10**7


def _words(text: str) -> tuple[str, ...]:
    return tuple(word.strip() for word in text.split(","))


def _counted(*nouns: str) -> tuple[str, ...]:
    forms = "{}", "number {}", "number of {}", "no of {}", "no {}", "n {}", "num {}", "total {}"
    return tuple(form.format(noun) for noun in nouns for form in forms)


FAILED = _words("failed, failure, failures, fail, fails, event, observed, is failure")
SURVIVED = _words("censored, suspended, suspension, survived, running, working, is censored")
PASSED = _words("passed, passes, pass, successes, success")
QUANTITY = _words("quantity, qty, count, frequency, number of items, number of units")
TIME = _words(
    "time, times, lifetime, lifetimes, life, age, duration, hours, days, cycles, failure time, "
    "time to failure, ttf, operating hours, operating time"
)
COUNTS = {
    "failures": _counted("failures", "failed", "failure", "fails", "fail", "defects"),
    "trials": (*_counted("trials", "tests", "tested", "demands"), "n", "total", "sample size"),
    "passes": _counted(*PASSED),
    "result": _words("result, outcome, status, pass fail, p f"),
    "quantity": QUANTITY,
}
LIFETIMES = {
    "time": TIME,
    "status": (*_words("status, state, result, outcome, f s"), *FAILED),
    "censored": SURVIVED,
    "quantity": QUANTITY,
}
MEASUREMENTS = {
    "value": _words("value, values, measurement, measurements, measured, reading, result"),
    "age": _words("age, ages, time, years, months, days, hours"),
    "quantity": QUANTITY,
}
_FAILURE_WORDS = dict.fromkeys(
    _words("f, fail, failed, failure, dead, broken, nok"), True
) | dict.fromkeys(
    _words(
        "s, c, p, ok, pass, passed, success, censored, suspended, suspension, survived, "
        "running, working, alive"
    ),
    False,
)
_ANSWERS = dict.fromkeys(_words("yes, y, true, t, 1, 1.0"), True) | dict.fromkeys(
    _words("no, n, false, 0, 0.0"), False
)


def read_counts(
    path: PathLike,
    name: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, int]:
    """Read pass/fail tests as `{"failures": ..., "trials": ...}`, adding up the rows.

    The file has any two of the columns failures, trials and passes; or one row per test, with a
    column result (pass or fail), failed or passed (yes or no).

    Args:
        name: keep the rows that have this in their name column.
        columns: the file's headings by role, where they are not the usual ones. The roles are
            name, failures, trials, passes, result and quantity.
        decimal: "." or ",", for a file that does not show which it uses.
        encoding: for a file whose encoding is not recognised.
    """
    sheet = read_sheet(
        path,
        COUNTS,
        lambda roles: bool(roles & {"failures", "passes", "result"}),
        "Counts need the columns 'failures' and 'trials', or a column 'result'.",
        *(name, columns, decimal, encoding),
    )
    counted = [role for role in ("failures", "trials", "passes") if role in sheet.columns]
    if len(counted) < 2:
        role = "result" if "result" in sheet.columns else counted[0]
        # A plural heading announces counts, which mean nothing without the number of trials.
        if "trials" in counted or heading(sheet.title(role)).endswith("es"):
            sheet.fail(
                sheet.header[0], "counts need two of the columns failures, trials and passes"
            )
        digits = any(cell.isdigit() for _, cell in sheet.cells(role))
        if digits and "quantity" in sheet.columns:
            sheet.fail(
                sheet.header[0],
                f"{sheet.title('quantity')!r} could be the trials, or how many items had this "
                "result. Head it 'trials', or write the results as pass and fail.",
            )
        failed = _failed(sheet, role, {"failures": True, "passes": False}.get(role))
        items = _quantities(sheet)
        return {"failures": int(items[failed].sum()), "trials": int(items.sum())}
    given = {role: np.array(sheet.numbers(role, whole=True)) for role in counted}
    trials = given["trials"] if "trials" in given else given["failures"] + given["passes"]
    failures = given["failures"] if "failures" in given else trials - given["passes"]
    wrong = (
        (failures > trials)
        | (failures < 0)
        | (given.get("passes", trials - failures) != trials - failures)
    )
    for row in np.flatnonzero(wrong)[:1]:
        listed = ", ".join(f"{values[row]:.0f} {role}" for role, values in given.items())
        sheet.fail(sheet.rows[row][0], f"the counts contradict each other: {listed}")
    return {"failures": int(failures.sum()), "trials": int(trials.sum())}


def read_lifetimes(
    path: PathLike,
    name: str | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, np.ndarray]:
    """Read lifetimes as `{"failures": ..., "censored": ...}`, for a lifetime model's `update`.

    The file has a column time, and a column status in which F, yes or 1 is a failure and S, no or
    0 is an item that still worked. In a column headed censored, yes and 1 mean that it still
    worked. With neither column, every time is a failure unless it ends in +.

    The roles for `columns` are name, time, status, censored and quantity. See `read_counts`.
    """
    sheet = read_sheet(
        path,
        LIFETIMES,
        lambda roles: "time" in roles,
        "Lifetimes need a column 'time', and usually one 'status'.",
        *(name, columns, decimal, encoding),
    )
    times = np.array(sheet.numbers("time", suffix="+"))
    unmarked = np.array([not cell.endswith("+") for _, cell in sheet.cells("time")])
    roles = [role for role in ("status", "censored") if role in sheet.columns]
    verdicts = [_failed(sheet, role, role == "status") for role in roles] or [unmarked]
    for row in np.flatnonzero((verdicts[0] != verdicts[-1]) | (verdicts[0] & ~unmarked))[:1]:
        sheet.fail(sheet.rows[row][0], "the row says both that the item failed and that it did not")
    for column in [] if roles else sheet.others():
        if len({fold(row[column]) for _, row in sheet.rows}) <= 2:
            sheet.fail(
                sheet.header[0],
                f"there is no status column, but {sheet.header[1][column]!r} may be one. Name it "
                "with `columns`, or add a column 'status' to say that all the items failed.",
            )
    items, failed = _quantities(sheet), verdicts[0]
    return {
        "failures": np.repeat(times[failed], items[failed]),
        "censored": np.repeat(times[~failed], items[~failed]),
    }


def read_measurements(
    path: PathLike,
    name: str | None = None,
    *,
    ages: bool = False,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, np.ndarray]:
    """Read `{"values": ...}` for `Measurements`, or with `ages` also `"ages"`, for `Ageing`.

    The values are in a column headed value, or in the only column that has no other role. The
    roles for `columns` are name, value, age and quantity. See `read_counts`.
    """
    sheet = read_sheet(
        path,
        MEASUREMENTS if ages else {**MEASUREMENTS, "age": ()},
        lambda roles: "age" in roles or not ages,
        "Measurements need a column 'value'" + (", and one 'age'." if ages else "."),
        *(name, columns, decimal, encoding),
    )
    if "value" not in sheet.columns:
        others = sheet.others()
        if not others:
            sheet.fail(sheet.header[0], "there is no column of values")
        if len(others) > 1:
            titles = [sheet.header[1][i] for i in others]
            sheet.fail(sheet.header[0], f"which of {titles} holds the values? Say with `columns`")
        sheet.columns["value"] = others[0]
    items = _quantities(sheet)
    data = {"values": np.repeat(sheet.numbers("value", signed=True), items)}
    return data | {"ages": np.repeat(sheet.numbers("age"), items)} if ages else data


def _failed(sheet: Sheet, role: str, yes_is_failure: bool | None) -> np.ndarray:
    """Whether each row's item failed. None: the heading does not say what yes or 1 means."""
    cells = [(line, fold(cell)) for line, cell in sheet.cells(role)]
    answers = _ANSWERS | {"f": False} if any(cell == "t" for _, cell in cells) else _ANSWERS
    failed = []
    for line, cell in cells:
        where = f"column {sheet.title(role)!r}: {cell!r}"
        if cell in answers:
            if yes_is_failure is None:
                sheet.fail(
                    line, f"{where} could mean pass or fail; head the column 'failed' or 'passed'"
                )
            failed.append(answers[cell] == yes_is_failure)
        elif cell == "f" and yes_is_failure is False and len({word for _, word in cells}) == 1:
            sheet.fail(line, f"{where} could mean false or failed; write yes or no")
        elif cell in _FAILURE_WORDS:
            failed.append(_FAILURE_WORDS[cell])
        else:
            sheet.fail(line, f"{where} is not a status; write F or S, fail or pass, or yes or no")
    return np.array(failed)


def _quantities(sheet: Sheet) -> np.ndarray:
    """How many items each row stands for."""
    if "quantity" not in sheet.columns:
        return np.ones(len(sheet.rows), dtype=int)
    items = np.array(sheet.numbers("quantity", whole=True))
    if items.sum() > MAX_ITEMS:
        sheet.fail(sheet.header[0], f"the quantities add up to more than {MAX_ITEMS:,} items")
    return items.astype(int)
