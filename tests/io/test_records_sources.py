"""Workbooks, data frames, open files and long files."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrel as rel
from jaxrel.io.records import numerals, sources
from jaxrel.io.records.column import TEXT


def lists(data):
    return [values.tolist() for values in data.values()]


def workbook(formats=(), **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for cell, form in formats:
            page[cell].number_format = form
    book.save(file)
    return io.BytesIO(file.getvalue())


def test_a_workbook_with_typed_and_untyped_cells(tmp_path):
    rows = [["Rig 4"], [], [None, "Time", "Failed"], [None, 1.234, True], [None, "2,5", False]]
    (tmp_path / "life.xlsx").write_bytes(workbook(Life=rows).read())
    data = rel.read_lifetimes(tmp_path / "life.xlsx")
    assert lists(data) == [[1.234], [2.5]] and data.account.source == "life.xlsx, sheet 'Life'"


def test_a_choice_of_sheet():
    day = datetime.datetime
    sheets = {
        "Tests": [["failures", "trials"], [1, 20]],
        "Field": [["Installed", "Failed"], [day(2020, 1, 2), day(2020, 2, 1)]],
    }
    with pytest.raises(ValueError, match=r"'Tests', 'Field'; say which, as in sheet=\"Tests\""):
        rel.read_counts(workbook(**sheets))
    with pytest.raises(ValueError, match="Did you mean 'Field'"):
        rel.read_counts(workbook(**sheets), sheet="Feld")
    assert rel.read_counts(workbook(**sheets), sheet="tests") == {"failures": 1, "trials": 20}
    assert lists(rel.read_lifetimes(workbook(**sheets), sheet="Field")) == [[30], []]


def test_cells_that_are_not_what_they_seem():
    with pytest.raises(ValueError, match="row 2: column 'failures': '100%' is not a number"):
        rel.read_counts(workbook([("A2", "0%")], S=[["failures", "trials"], [1, 20]]))
    for cell, message in [("=A2+30", "formula with no saved value"), ("#N/A", "'#N/A' is not")]:
        rows = [["Installed", "Failure date"], [datetime.date(2020, 1, 2), cell]]
        with pytest.raises(ValueError, match=f"row 2: .*{message}"):
            rel.read_lifetimes(workbook(S=rows), as_of="2021-01-01")


def test_data_frames():
    frame = pd.DataFrame({"T": [1.234, 5.0], "E": [True, False], "note": [None, "x"]})
    assert lists(rel.read_lifetimes(frame)) == [[1.234], [5]]
    assert lists(rel.read_lifetimes(frame.convert_dtypes())) == [[1.234], [5]]
    assert lists(rel.read_lifetimes(frame.assign(T=pd.to_timedelta([1, 2], "D")))) == [[24], [48]]
    dates = {"Installed": ["2020-01-01"] * 2, "Failed": ["2020-01-03", None]}
    frame = pd.DataFrame(dates).apply(pd.to_datetime)
    assert lists(rel.read_lifetimes(frame, as_of=pd.Timestamp("2020-01-11"))) == [[2], [10]]
    tests = pd.DataFrame({"lot": [*"aab"], "failures": [0, 1, 2], "trials": [5, 6, 7]})
    margins = tests.pivot_table(index="lot", aggfunc="sum", margins=True)
    assert rel.read_counts(margins) == {"failures": 3, "trials": 18}
    with pytest.raises(ValueError, match="the data frame, row 1: column 'time': the value is"):
        rel.read_lifetimes(pd.DataFrame({"time": [1, np.nan], "status": ["F", "S"]}))


def test_open_files(tmp_path):
    path = tmp_path / "life.csv"
    path.write_bytes("Teil;time\r\nDüse;1,5\r\n".encode("cp1252"))
    with path.open("rb") as binary, path.open(encoding="cp1252") as text:
        assert lists(rel.read_lifetimes(binary, "Düse")) == [[1.5], []]
        assert rel.read_lifetimes(text, "Düse").account.source == "life.csv"
    with path.open(encoding="utf-8") as text, pytest.raises(ValueError, match='in mode "rb"'):
        rel.read_lifetimes(text)


def test_a_long_file_keeps_its_values_and_its_lines():
    rng = np.random.default_rng(0)
    times, failed = rng.uniform(1, 9e4, 70_000).tolist(), rng.random(70_000) < 0.3
    rows = [
        f"N{i}, {t} ,{'SF'[f]},\n"
        for i, (t, f) in enumerate(zip(times, failed.tolist(), strict=True))
    ]
    rows[5] = rows[5][:-1] + '"two\nlines"\n'
    text = "serial,time,status,note\n" + "".join(rows)
    data = rel.read_lifetimes(io.StringIO(text + f"Total,{sum(times)},,\n"))
    assert lists(data) == [np.extract(rows, times).tolist() for rows in (failed, ~failed)]
    assert data.account.summary_lines == (70_003,)


def test_too_many_rows_are_refused_before_they_are_read():
    with pytest.raises(ValueError, match=f"over {sources.MAX_ROWS:,} rows"):
        rel.read_lifetimes(io.StringIO("time\n" + "1\n" * sources.MAX_ROWS))


@settings(derandomize=True, deadline=None)
@given(st.lists(st.text("0123456789" * 2 + ".,-+eE '\u2212x", max_size=8), min_size=1))
def test_numbers_in_bulk_mean_what_they_do_singly(cells):
    cells = [" ".join(cell.split()) for cell in [*cells, "1.234", "-12,345", "0.123", "1" * 40]]
    singly = [[numerals.meanings(cell).get(mark, np.nan) for cell in cells] for mark in ".,"]
    np.testing.assert_array_equal(numerals.all_meanings(np.array(cells, TEXT)), singly)
