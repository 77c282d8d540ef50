"""A table in a delimited text file: its header, its columns by role, and its rows by line."""

import csv
import io
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

from jaxrel.core.checks import match_names, suggestion
from jaxrel.io.records import numerals
from jaxrel.io.text import PathLike, fold, readings, tidy

Row = tuple[int, list[str]]
Headings = Mapping[str, Sequence[str]]
"""For each role that a column can play, the headings that announce it."""

NAME = (
    "name",
    "component",
    "type",
    "part",
    "component name",
    "component type",
    "part name",
    "part type",
)
TOTALS = {"total", "totals", "grand total", "subtotal", "sum"}
DELIMITERS = ";\t,| "
HEADER_WITHIN = 50


def heading(cell: str) -> str:
    """A column's heading without its case, its punctuation, or a unit in brackets."""
    return " ".join(re.sub(r"\(.*?\)|\[.*?\]|[\W_]", " ", fold(cell)).split())


@dataclass
class Sheet:
    path: PathLike
    header: Row
    rows: list[Row]
    columns: dict[str, int]
    delimiter: str
    marks: set[str]

    def fail(self, line: int, message: str) -> NoReturn:
        raise ValueError(f"{self.path}, line {line}: {message}")

    def title(self, role: str) -> str:
        return self.header[1][self.columns[role]]

    def cells(self, role: str) -> list[tuple[int, str]]:
        return [(line, row[self.columns[role]]) for line, row in self.rows]

    def others(self) -> list[int]:
        """The columns that have no role, and are not empty."""
        unused = (i for i in range(len(self.header[1])) if i not in self.columns.values())
        return [i for i in unused if any(row[i] for _, row in self.rows)]

    def numbers(
        self, role: str, *, whole: bool = False, signed: bool = False, suffix: str = ""
    ) -> list[float]:
        """A column's numbers, each of which may end in `suffix`."""
        values = []
        for line, cell in self.cells(role):
            try:
                value = numerals.parse(cell.removesuffix(suffix), self.marks, self.delimiter, whole)
                if value < 0 and not signed:
                    raise ValueError(f"{cell!r} is negative")
                if whole and not value.is_integer():
                    raise ValueError(f"{cell!r} is not a whole number")
            except ValueError as error:
                self.fail(line, f"column {self.title(role)!r}: {error}")
            values.append(value)
        return values


def read_sheet(
    path: PathLike,
    headings: Headings,
    enough: Callable[[set[str]], bool],
    wanted: str,
    name: str | None,
    columns: Mapping[str, str] | None,
    decimal: str | None,
    encoding: str | None,
) -> Sheet:
    """Find the table, and keep the rows that belong to `name`.

    Args:
        enough: whether a row that announces these roles is the header.
        wanted: what such a header looks like, for the error if there is none.
    """
    headings = {"name": NAME, **headings}
    columns = dict(columns or {})
    match_names(f"{path}: columns", columns, headings, "role", complete=False)
    if decimal not in (None, ".", ","):
        raise ValueError(f'{path}: decimal must be "." or ","; got {decimal!r}')
    # Only names depend on a code page, so the right one is one in which they are found.
    texts = readings(path, encoding)
    sought = [fold(text) for text in (name or "", *columns.values())]
    text = next((t for t in texts if all(word in fold(t) for word in sought)), texts[0])
    sheet = _locate(path, text, headings, columns, enough, wanted)
    _keep_data(sheet)
    numeric = [i for role, i in sheet.columns.items() if role != "name"] or sheet.others()
    cells = (row[i].removesuffix("+") for _, row in sheet.rows for i in numeric)
    sheet.marks = {decimal} if decimal else numerals.decimal_marks(cells)
    _select(sheet, name)
    return sheet


def _split(path: PathLike | None, text: str, delimiter: str) -> list[Row]:
    """The rows that are not empty or comments, each with the line on which it starts.

    Without a path this is only a trial of the delimiter, and stops quietly at a fault.
    """
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            # An unclosed quotation mark swallows the rows below it into one cell.
            if any(re.search(rf"\n.*[{delimiter}]\s*\d|\n\d.*[{delimiter}]", c) for c in cells):
                raise csv.Error("a quoted cell runs on into what look like further rows")
            tidied = [tidy(cell) for cell in cells]
            if any(tidied) and not re.match(r"# \D", tidied[0]):
                rows.append((line, tidied))
            line = reader.line_num + 1
    except csv.Error as error:
        if path is not None:
            raise ValueError(f"{path}, line {line}: {error}") from None
    return rows


def _locate(
    path: PathLike,
    text: str,
    headings: Headings,
    columns: Mapping[str, str],
    enough: Callable[[set[str]], bool],
    wanted: str,
) -> Sheet:
    """Of all rows near the top, under every delimiter, the one that is most like a header."""

    def roles(cells: list[str]) -> dict[str, list[int]]:
        named = {
            role: [i for i, c in enumerate(cells) if fold(c) == fold(given)]
            for role, given in columns.items()
        }
        taken = {i for places in named.values() for i in places}
        found = {
            role: [i for i, cell in enumerate(cells) if heading(cell) in known and i not in taken]
            for role, known in headings.items()
        }
        return {role: places for role, places in (found | named).items() if places}

    top = "\n".join(text.split("\n", 4 * HEADER_WITHIN)[: 4 * HEADER_WITHIN])
    best: tuple[tuple[int, ...], str, int] | None = None
    for delimiter in DELIMITERS:
        rows = _split(None, top, delimiter)
        for index, (_, cells) in enumerate(rows[:HEADER_WITHIN]):
            found, below = roles(cells), rows[index + 1][1] if index + 1 < len(rows) else []
            if (
                not enough(set(found))
                or set(columns) - set(found)
                or any(map(numerals.meanings, cells))
            ):
                continue
            if delimiter == " " and (len(cells) != len(below) or len(found) < 2):
                continue
            numbers_follow = any(numerals.meanings(cell.removesuffix("+")) for cell in below)
            merit = (len(found), numbers_follow, delimiter != " ", len(cells))
            if (found or numbers_follow) and (best is None or merit > best[0]):
                best = merit, delimiter, index
    if best is None:
        given = f" with the columns {list(columns.values())}" if columns else ""
        line, first = next(
            ((n, t) for n, t in enumerate(text.split("\n"), 1) if t.strip()), (1, "")
        )
        raise ValueError(
            f"{path}, line {line}: no header row{given} was found; the file starts {first[:60]!r}. "
            f"{wanted} Other headings can be named with `columns`."
        )
    _, delimiter, index = best
    rows = _split(path, text, delimiter)
    sheet = Sheet(path, rows[index], rows[index + 1 :], {}, delimiter, set())
    for line, cells in rows[:index]:
        if len(cells) == len(sheet.header[1]) and any(map(numerals.meanings, cells)) and all(cells):
            sheet.fail(line, f"this looks like data, but the header is on line {sheet.header[0]}")
    for role, places in roles(sheet.header[1]).items():
        if len(places) > 1:
            titles = " and ".join(repr(sheet.header[1][i]) for i in places)
            sheet.fail(sheet.header[0], f"{titles} could each be the {role}; choose with `columns`")
        sheet.columns[role] = places[0]
    return sheet


def _keep_data(sheet: Sheet) -> None:
    """Drop repeated headers and rows of totals, and give the rest the header's width."""
    titles = [fold(cell) for cell in sheet.header[1]]
    named = max(i for i, title in enumerate(titles) if title) + 1
    kept = []
    for line, cells in sheet.rows:
        label = next(cell for cell in cells if cell)
        if [fold(cell) for cell in cells] == titles or heading(label) in TOTALS:
            continue
        if any(cells[named:]):
            sheet.fail(
                line,
                f"the row has more cells than the header's {named}. A decimal comma needs "
                "quotes, or semicolons between the columns.",
            )
        kept.append((line, cells + [""] * (len(titles) - len(cells))))
    if not kept:
        sheet.fail(sheet.header[0], "there are no rows below the header")
    sheet.rows = kept


def _bare(name: str) -> str:
    return fold(name).replace(" ", "").rstrip(".,;:*?!")


def _select(sheet: Sheet, name: str | None) -> None:
    if "name" not in sheet.columns:
        if name is not None:
            sheet.fail(sheet.header[0], f"no column of names to find {name!r} in; head it 'name'")
        return
    names: dict[str, str] = {}
    for line, cell in sheet.cells("name"):
        if not cell:
            sheet.fail(line, f"column {sheet.title('name')!r}: the name is missing")
        names.setdefault(fold(cell), cell)
    if name is None and len(names) > 1:
        listed = ", ".join(map(repr, list(names.values())[:12]))
        sheet.fail(sheet.header[0], f"the rows are for {listed}; say which with `name`")
    if name is not None:
        if fold(name) not in names:
            sheet.fail(
                sheet.header[0], f"no row is for {name!r}. {suggestion(name, names.values())}"
            )
        for line, cell in sheet.cells("name"):
            if fold(cell) != fold(name) and _bare(cell) == _bare(name):
                sheet.fail(line, f"is {cell!r} the same as {name!r}? Make them equal, or distinct")
        sheet.rows = [
            row for row in sheet.rows if fold(row[1][sheet.columns["name"]]) == fold(name)
        ]
