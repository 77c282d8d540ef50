"""Known data, laid out in many ways, come back or are refused. They never become other numbers."""

import collections
import csv
import datetime
import io
import math
import random
import statistics

import numpy as np
import pytest

import jaxrel as rel

TOTALS = ["Total", "Grand total", "All", "Summe", "Итого", "合計", "", "Kokku", "Iš viso"]
LABELS = ["Lot {}".format, "{}".format, "B-{:03}".format, lambda i: chr(64 + i)]
REMARKS = ["", "", "see log", "seal, outer", "total loss", "rig 2"]


def saved(rng, table, labelled):
    """The table with harmless additions, its columns in any order, in some dialect."""
    header, *rows = table
    if rng.random() < 0.3:
        header, rows = [*header, "Remarks"], [[*row, rng.choice(REMARKS)] for row in rows]
    order = [*range(labelled), *rng.sample(range(labelled, len(header)), len(header) - labelled)]
    delimiter, mark = rng.choice([(",", "."), (";", ","), ("\t", ".")])
    text = io.StringIO()
    text.write(rng.choice(["", "", "Bench 4\n\n", "# kept by the lab\n"]))
    for row in [header, *rows]:
        cells = (str(c).replace(".", mark) if isinstance(c, float) else c for c in row)
        csv.writer(text, delimiter=delimiter).writerow(np.array([*cells], object)[order])
    return io.BytesIO(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))


def counts(rng):
    label, total = rng.choice(LABELS), rng.choice(TOTALS)
    groups = [
        [
            (rng.choice([0, 0, 1, 2]), rng.choice([5, 10, 10, 20, 37]))
            for _ in range(rng.randint(2, 4))
        ]
        for _ in range(rng.randint(1, 3))
    ]
    passes, subtotals, above = (rng.random() < chance for chance in (0.3, 0.5, 0.2))

    def row(name, tests):
        failures, trials = map(sum, zip(*tests, strict=True))
        return [name, failures, trials - failures * passes]

    rows, number = [], 0
    for group in groups:
        block = [row(label(number := number + 1), [test]) for test in group]
        sums = [row(total, group)] * subtotals
        rows += sums + block if above else block + sums
    tests = [test for group in groups for test in group]
    if rng.random() < 0.6:
        rows.insert(0 if above else len(rows), row(total, tests))
    table = [["Lot", "Failures", "Passed" if passes else "Trials"], *rows]
    failures, trials = map(sum, zip(*tests, strict=True))
    return rel.read_counts, saved(rng, table, 1), {}, {"failures": failures, "trials": trials}


def measurements(rng):
    values = [round(rng.gauss(10, 1), 2) for _ in range(rng.randint(3, 9))]
    label = rng.choice(LABELS)
    rows = [[label(i), value] for i, value in enumerate(values, 1)]
    names = rng.choice([("Mean", "Std dev", "Max"), ("Moyenne", "Écart type"), ("Kesk", "Hälve")])
    figures = statistics.mean(values), statistics.stdev(values), max(values)
    digits = rng.choice([2, 4])
    foot = [[name, round(x, digits)] for name, x in zip(names, figures, strict=False)]
    table = [["Sample", rng.choice(["Value", "Length (mm)"])], *rows, *foot[: rng.randint(0, 3)]]
    return rel.read_measurements, saved(rng, table, 1), {}, {"values": sorted(values)}


def listed(rng, items):
    """A row for each group of like items, with a status."""
    heading, codes = rng.choice(
        [
            ("Status", "FS"),
            ("E", "10"),
            ("Censored", "01"),
            ("Censor", "FC"),
            ("Censor", "10"),
            ("c", "01"),
            ("Zustand", ("defekt", "läuft")),
            ("Failure mode", ("wear", "")),
            ("censoring", ("none", "right")),
        ]
    )
    quantity = rng.choice(["Qty", "n", "No. of units", "Number in State", "Stück", "Pumps"])
    rows = [[a, codes[b == math.inf], n, e] for (a, b, e), n in items.items()]
    header = [
        rng.choice(["Time", "Hours", "T"]),
        heading,
        quantity,
        rng.choice(["entry", "Vorlauf"]),
    ]
    if not any(e for *_, e in rows):
        header, rows = header[:3], [row[:3] for row in rows]
    return [header, *rows], {}


def life_table(rng, items):
    times = sorted({a for a, _, _ in items})
    rows = [[t, items[t, t, 0], items[t, math.inf, 0]] for t in times]
    if rng.random() < 0.5:
        rows.append([rng.choice(TOTALS), *(sum(row[i] for row in rows) for i in (1, 2))])
    failed = rng.choice(["failed", "number failed", "Failures", "Ausfälle"])
    return [["hours", failed, rng.choice(["censored", "suspensions", "removed"])], *rows], {}


def with_units(rng, items):
    rows = []
    for after, by, _ in items.elements():
        unit, size = rng.choice([("h", 1), ("min", 60), ("hours", 1)])
        rows.append([after * size, unit, "FS"[by == math.inf]])
    options = (
        rng.choice([{}, {"unit": "hours"}]) if any(r[1] != "min" for r in rows) else {"unit": "h"}
    )
    return [["Time", rng.choice(["Unit", "Einheit"]), "Status"], *rows], options


def dated(rng, items):
    now = datetime.date(2024, 6, 3)
    form = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y"])
    rows = []
    for after, by, _ in items.elements():
        kind = 1 if by < math.inf else rng.choice([0, 2])
        end = now - datetime.timedelta(rng.randint(0, 400) * bool(kind))
        rows.append([(end - datetime.timedelta(after)).strftime(form), "", ""])
        rows[-1][kind] = rows[-1][0] if kind == 0 else end.strftime(form)
    header = ["Install date", rng.choice(["Failure date", "Failed", "Ausfall am"]), "Removal date"]
    return [header, *rows], rng.choice([{"as_of": now}, {"as_of": now}, {}])


def bounded(rng, items):
    header, gap = rng.choice(
        [(["from", "to", "count"], ""), (["Start", "End", "Freq"], "*"), (["xl", "xr", "n"], "inf")]
    )
    rows = [
        [a or gap * (gap == "*") or 0, gap if b == math.inf else b, n]
        for (a, b, _), n in items.items()
    ]
    return [header, *rows], {}


def lifetimes(rng):
    layout = rng.choice([listed, listed, life_table, with_units, dated, bounded])
    items, late = collections.Counter(), layout is listed and rng.random() < 0.3
    for _ in range(rng.randint(2, 9)):
        time = rng.randint(2, 60) * (10 if layout is dated else rng.choice([10, 2.5]))
        ends = [
            (time, time),
            (time, math.inf),
            *[(0, time), (time, 2 * time)] * (layout is bounded),
        ]
        items[*rng.choice(ends), late * rng.choice([0, 2, 4])] += rng.choice([1, 1, 2, 15])
    (header, *rows), options = layout(rng, items)
    labelled = layout is not life_table and rng.random() < 0.5
    if labelled:
        label = rng.choice(LABELS[:3])
        header, rows = ["Serial", *header], [[label(i), *row] for i, row in enumerate(rows, 1)]
    each = list(items.elements())
    known = {
        "failures": sorted(a for a, b, _ in each if a == b),
        "censored": sorted(a for a, b, _ in each if b == math.inf),
    }
    more = {
        "intervals": sorted([a, b] for a, b, _ in each if a < b < math.inf),
        "entries": sorted(e for _, _, e in each if e),
    }
    known |= {key: values for key, values in more.items() if values}
    return rel.read_lifetimes, saved(rng, [header, *rows], int(labelled)), options, known


def outcomes(case, seeds):
    for seed in seeds:
        read, file, options, known = case(random.Random(seed))
        try:
            data = read(file, **options)
        except ValueError as error:
            assert str(error).startswith("the open file, line "), seed
            yield False
        else:
            found = {k: sorted(v.tolist()) if np.ndim(v) else v for k, v in data.items()}
            assert found == known, seed
            yield True


@pytest.mark.parametrize(
    "seeds", [range(150), pytest.param(range(150, 1500), marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("case", [counts, measurements, lifetimes])
def test_the_data_come_back_or_are_refused(case, seeds):
    assert np.mean(list(outcomes(case, seeds))) > 0.5  # to refuse everything would not do
