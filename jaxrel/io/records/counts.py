"""Pass/fail tests: rows of counts, or a row for each result."""

from dataclasses import replace

import numpy as np

from jaxrel.io.records import status
from jaxrel.io.records.account import Records
from jaxrel.io.records.exposure import refuse_exposure
from jaxrel.io.records.header import Form
from jaxrel.io.records.headings import COUNTS, EXPOSURE, NOT_A_COUNT
from jaxrel.io.records.names import find_names, select
from jaxrel.io.records.options import Part
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.records.summaries import drop_summaries
from jaxrel.io.records.unused import Concerns, check_unused
from jaxrel.io.text import fold

FORM = Form(
    COUNTS,
    lambda roles: bool(roles & {"failures", "passes", "result", "percent_failed"}),
    "Counts need the columns 'failures' and 'trials', or a column 'result'.",
    "failures",
)


def counts(sheet: Sheet) -> Records:
    find_names(sheet)
    alone = "result" in sheet and not {"failures", "passes", "quantity"} & set(sheet.roles)
    if alone and "trials" in sheet and sheet["trials"].heading == "n" and not sheet.given("trials"):
        sheet.roles["quantity"] = sheet.roles.pop("trials")
    counted = [r for r in ("failures", "percent_failed", "trials", "passes") if r in sheet]
    if len(counted) > 1:
        failures, trials = _from_counts(sheet, counted)
    else:
        _check_results(sheet, counted)
        failures, trials = _from_results(sheet, "result" if "result" in sheet else counted[0])
    data = {"failures": int(failures.sum()), "trials": int(trials.sum())}
    return sheet.records(
        data, {"failed": data["failures"], "passed": int((trials - failures).sum())}
    )


def _from_counts(sheet: Sheet, roles: list[str]) -> tuple[np.ndarray, np.ndarray]:
    for role in ("result", "quantity"):
        sheet.roles.pop(role, None)
    if "percent_failed" in roles:
        if roles != ["percent_failed", "trials"]:
            sheet.fail(None, "percent_failed goes with trials, and with no other count")
        percent = sheet["percent_failed"]
        bare = replace(percent, texts=np.strings.rstrip(percent.texts, "% "))
        sheet.columns[sheet.columns.index(percent)] = sheet.roles["percent_failed"] = bare
    sheet.find_marks([sheet[role] for role in roles])
    drop_summaries(sheet, [sheet[role] for role in roles if role != "percent_failed"])
    check_unused(sheet, Concerns())
    select(sheet)
    given = {role: sheet.numbers(sheet[role], whole=role != "percent_failed") for role in roles}
    if "percent_failed" in given:
        exact = given.pop("percent_failed").clip(max=1e6) * given["trials"] / 100
        given["failures"] = exact.round()
        sheet.forbid(
            abs(exact - given["failures"]) > 0.05,
            "the percentage is not that of a whole number of failures; write the number",
        )
    trials = given["trials"] if "trials" in given else given["failures"] + given["passes"]
    failures = given["failures"] if "failures" in given else trials - given["passes"]
    passes = given.get("passes", trials - failures)
    wrong = (failures < 0) | (passes < 0) | (passes != trials - failures)
    listed = ", ".join(f"{values[wrong.argmax()]:.0f} {role}" for role, values in given.items())
    sheet.forbid(wrong, f"the counts contradict each other: {listed}")
    return failures, trials


def _check_shares(sheet: Sheet) -> None:
    """Refuse a heading such as "Failures (%)" where a count is wanted."""
    known = [text for role in ("failures", "passes", "trials") for text in COUNTS[role].usual]
    for column in sheet.others():
        text = fold(f"{column.title} {column.unit}")
        if column.heading in known and NOT_A_COUNT.search(text):
            advice: list[Part] = []
            if column.heading in COUNTS["failures"].usual and ("%" in text or "percent" in text):
                advice.append(", or if these are exact percentages of the trials, give ")
                advice.append({"columns": {"percent_failed": column.title}})
            fault = "does not hold plain counts. Write the numbers themselves"
            sheet.fail(None, f"column {column.title!r} {fault}", *advice)


def _check_results(sheet: Sheet, counted: list[str]) -> None:
    """Refuse, with its cause, a table that has one column of counts and so is not of results."""
    if "result" not in sheet or "trials" in sheet:
        _check_shares(sheet)
    role = "result" if "result" in sheet else next(iter(counted), "trials")
    # A plural heading announces counts, which mean nothing without the number of trials.
    if (
        "trials" in (role, *counted)
        or role == "percent_failed"
        or sheet[role].heading.endswith("es")
    ):
        known_times = [*EXPOSURE["exposure"].usual, *EXPOSURE["exposure"].others]
        times = [column for column in sheet.others() if column.heading in known_times]
        if role == "failures" and times:
            refuse_exposure(sheet, sheet[role], times[0])
        if role == "result":
            title = sheet["trials"].title
            sheet.fail(
                None,
                f"{title!r} needs a column of failures or passes. If it says how many items had "
                "each result, give ",
                {"columns": {"quantity": title}},
            )
        missing = "failures" if "trials" in sheet else "trials"
        numeric = [column.title for column in sheet.others() if column.holds_numbers()]
        sheet.fail(
            None,
            "counts need two of the columns failures, trials and passes. Name another as in ",
            {"columns": {missing: (numeric or ["HEADING"])[-1]}},
        )
    if "quantity" in sheet and not sheet.given("quantity") and sheet[role].holds_numbers():
        title = sheet["quantity"].title
        sheet.fail(
            None,
            f"{title!r} could be the trials, or how many items had this result. Say which, with ",
            *({"columns": {"trials": title}}, " or ", {"columns": {"quantity": title}}),
        )


def _from_results(sheet: Sheet, role: str) -> tuple[np.ndarray, np.ndarray]:
    for other in {"failures", "passes"} & set(sheet.roles) - {role}:
        del sheet.roles[other]
    column = sheet[role]
    numeric = [c for c in (column, sheet.roles.get("quantity")) if c and c.holds_numbers()]
    sheet.find_marks(numeric)
    worded = status.worded(column)
    drop_summaries(sheet, numeric, usable=worded | column.among(["0", "1"]), sure=worded)
    check_unused(sheet, Concerns(("quantity",), outcome=column))
    select(sheet)
    yes = {"failures": status.FAILED, "passes": status.RUNNING}.get(role, status.UNKNOWN)
    failed = status.outcomes(sheet, column, yes, status.PASS_FAIL) == status.FAILED
    items = sheet.quantities()
    return items * failed, items
