"""A table of records: its columns by role, its rows by line, and what has been left out."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from jaxrel.core.checks import match_names, suggestion
from jaxrel.io.records import numerals, units
from jaxrel.io.records.account import Account, Records
from jaxrel.io.records.column import MISSING, Column
from jaxrel.io.records.header import COMMENT, Form, load, locate, roles
from jaxrel.io.records.headings import COUNTING, NAME, NOT_A_COUNT
from jaxrel.io.records.options import Options, Part, Refusal, listed
from jaxrel.io.records.sources import open_source
from jaxrel.io.text import fold

MAX_ITEMS = 10**7  # that a column of quantities is spelled out to


@dataclass
class Sheet:
    label: str
    noun: str  # "line" or "row"
    header: int
    delimiter: str
    options: Options
    lines: np.ndarray
    columns: list[Column]
    roles: dict[str, Column] = field(default_factory=dict)
    ignored: list[Column] = field(default_factory=list)  # those that the options have settled
    marks: set[str] = field(default_factory=set)
    skipped: dict[str, int] = field(default_factory=dict)
    summaries: tuple[int, ...] = ()
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __getitem__(self, role: str) -> Column:
        return self.roles[role]

    def given(self, role: str) -> bool:
        """Whether the user chose this role's column, which then needs no second thought."""
        return role in (self.options.columns or {})

    def move(self, role: str, to: str) -> None:
        """Give a column another role, if that is free and the user did not choose this one."""
        if role in self and to not in self and not self.given(role):
            self.roles[to] = self.roles.pop(role)

    def release(self, *roles: str) -> None:
        """Take away roles. Their columns are then judged like any other unused one."""
        for role in roles:
            if self.given(role) and role in self:
                self.fail(None, f"in columns, the role {role} does not go with the other columns")
            self.roles.pop(role, None)

    def others(self) -> list[Column]:
        """The columns that have no role, and are neither empty nor settled."""
        spoken_for = [*self.roles.values(), *self.ignored]
        return [c for c in self.columns if c not in spoken_for and c.filled().any()]

    def fail(self, row: int | np.integer | None, *parts: Part) -> NoReturn:
        """Refuse, at a row or else at the header."""
        line = self.header if row is None else self.lines[row]
        advised = (
            {k: self.options.extended(k, v) for k, v in p.items()} if isinstance(p, dict) else p
            for p in parts
        )
        raise Refusal(self.label, f", {self.noun} {line}: " if line >= 0 else ": ", *advised)

    def forbid(self, wrong: np.ndarray, *parts: Part) -> None:
        if wrong.any():
            self.fail(wrong.argmax(), *parts)

    def drop(self, rows: np.ndarray, reason: str | None) -> None:
        if rows.any():
            if reason:
                self.skipped[reason] = self.skipped.get(reason, 0) + int(rows.sum())
            self.lines = self.lines[~rows]
            for column in self.columns:
                column.take(~rows)
        if not len(self):
            self.fail(None, "there are no rows of data below the header")

    def find_marks(self, columns: list[Column]) -> None:
        """Learn the decimal mark from the columns that will be read as numbers."""
        self.marks = set().union(*(numerals.decimal_marks(c.meanings) for c in columns))
        if not self.delimiter:
            self.marks -= {"."}  # typed numbers say nothing about those that are kept as text
        if self.options.decimal:
            self.marks = {self.options.decimal}

    def values(self, column: Column, whole: bool = False) -> np.ndarray:
        """A column's numbers, with NaN for any other cell."""
        return numerals.choose(column.meanings, self.marks, self.delimiter, whole)[column.codes]

    def numbers(
        self, column: Column, *, whole: bool = False, signed: bool = False, gap: float | None = None
    ) -> np.ndarray:
        """A column's numbers. A cell with no value is refused, unless `gap` stands for it."""
        values = self.values(column, whole)
        wrong = np.isnan(values)
        if gap is not None and wrong.any():
            gaps = column.among(MISSING)
            values[gaps], wrong = gap, wrong & ~gaps
        if not signed:
            wrong |= values < 0
        if whole:
            wrong |= (values % 1 > 0) | (values > 2**53)
        if wrong.any():
            self._explain(column, int(wrong.argmax()), values[wrong.argmax()], signed)
        return values

    def quantities(self) -> np.ndarray:
        """How many items each row stands for."""
        if "quantity" not in self:
            return np.ones(len(self), np.int64)
        items = self.numbers(self["quantity"], whole=True)
        if items.sum() > 2**53:
            self.fail(None, "the quantities add up to more than can be counted exactly")
        return items.astype(np.int64)

    def _explain(self, column: Column, row: int, value: float, signed: bool) -> NoReturn:
        cell, where = column[row], f"column {column.title!r}:"
        if not np.isnan(value):
            fault = "negative" if value < 0 and not signed else "not a whole number"
            self.fail(row, f"{where} {cell!r} is {'too large' if value > 2**53 else fault}")
        if found := numerals.meanings(cell):
            small, large = sorted(found.values(), key=abs)
            self.fail(
                row,
                f"{where} {cell!r} could be {small:g} or {large:g}. Say which mark is the decimal "
                "one, with ",
                *({"decimal": "."}, " or ", {"decimal": ","}),
            )
        fault = f"{cell!r} is not a number" if cell else "the value is missing"
        self.fail(row, f"{where} {fault}. ", *self.or_skip(row))

    def or_skip(self, row: int | np.integer) -> tuple[Part, ...]:
        return "If the row is not data, give ", {"skip": [int(self.lines[row])]}

    def records(self, data: dict[str, Any], found: Mapping[str, float]) -> Records:
        used = {role: c.title for c in self.columns for role in self.roles if self[role] is c}
        unused = [c for c in self.columns if c not in self.roles.values()]
        records = Records(data)
        records.account = Account(
            os.path.basename(self.label),
            len(self),
            self.skipped,
            self.summaries,
            used,
            tuple(c.title for c in unused if not c.title.startswith("column ") or c.filled().any()),
            dict(found),
            tuple(self.notes),
        )
        return records


def read_sheet(given: Any, form: Form, options: Options) -> Sheet:
    """Find the table, leave out what is plainly not data, and give the columns their roles."""
    form = form._replace(headings={"name": NAME, **form.headings})
    source = open_source(given, options)
    match_names(
        f"{source.label}: columns", options.columns or {}, form.headings, "role", complete=False
    )
    if options.decimal not in (None, ".", ","):
        raise ValueError(f'{source.label}: decimal must be "." or ","; got {options.decimal!r}')
    header = locate(source, form, options)
    table = load(source, header, options)
    sheet = Sheet(source.label, source.noun, header.line, header.delimiter, options, *table)
    del source
    if header.above:
        sheet.skipped["above the header"] = header.above
    _keep_data(sheet, header.cells)
    _assign(sheet, form)
    return sheet


def _keep_data(sheet: Sheet, header: list[str]) -> None:
    skip, keep = listed(sheet.options.skip), listed(sheet.options.keep)
    for line in (*skip, *keep):
        if not isinstance(line, int | np.integer) or not 0 <= line <= sheet.lines.max(initial=0):
            sheet.fail(None, f"skip and keep take the numbers of {sheet.noun}s; got {line!r}")
        if line in skip and line in keep:
            sheet.fail(None, f"{sheet.noun} {line} is in both skip and keep")
    sheet.drop(np.isin(sheet.lines, skip), "as asked")
    sheet.drop(~np.any([column.filled() for column in sheet.columns], axis=0), None)
    first = sheet.columns[0]
    if np.strings.startswith(first.texts, "# ").any():
        comments = first.map(lambda text: bool(COMMENT.match(text)))
        sheet.drop(comments & ~np.isin(sheet.lines, keep), "comment")
    repeated = np.ones(len(sheet), bool)
    for column, title in sorted(zip(sheet.columns, header, strict=False), key=_variety):
        if repeated.any():
            repeated &= column.among([title.lower()])
    sheet.drop(repeated, "repeated header")
    cells = [column[0] for column in sheet.columns]
    numeric = (c[0] and c.numeric()[1:].any() for c in sheet.columns)
    if units.are_units(cells) and sheet.lines[0] not in keep and any(numeric):
        again = np.ones(len(sheet), bool)
        for column, cell in zip(sheet.columns, cells, strict=True):
            column.unit = cell
            again &= column.codes == column.codes[0]
        sheet.drop(again, "of units")


def _variety(pair: tuple[Column, str]) -> int:
    return len(pair[0].texts)


def _assign(sheet: Sheet, form: Form) -> None:
    given = sheet.options.columns or {}
    for title in map(str, listed(sheet.options.ignore)):
        named = [column for column in sheet.columns if fold(column.title) == fold(title)]
        if not named:
            titles = [column.title for column in sheet.columns]
            sheet.fail(None, f"there is no column {title!r} to ignore. {suggestion(title, titles)}")
        if fold(title) in (fold(str(chosen)) for chosen in given.values()):
            sheet.fail(None, f"{title!r} is in both columns and ignore")
        sheet.ignored += named
    free = [column for column in sheet.columns if column not in sheet.ignored]
    claimed = roles([column.title for column in free], form.headings, given)
    if not form.enough(set(claimed)):
        sheet.fail(None, f"too little is left without the ignored columns. {form.wanted}")
    for role, places in claimed.items():
        claims = [free[i] for i in places]
        if role not in given and (role in COUNTING or role in ("status", "censored")):
            claims = [c for c in claims if not NOT_A_COUNT.search(fold(f"{c.title} {c.unit}"))]
        if role not in given and claims and claims[0].heading not in form.headings[role].usual:
            claims = [column for column in claims if column.filled().any() or role != "quantity"]
        if len(claims) > 1:
            titles = [column.title for column in claims]
            advice: list[Part] = ["choose, as in ", {"columns": {role: titles[0]}}]
            if len(set(map(fold, titles))) < len(titles):
                advice = ["give them different headings"]
            sheet.fail(
                None, f"{' and '.join(map(repr, titles))} could each be the {role}; ", *advice
            )
        if claims:
            sheet.roles[role] = claims[0]
    # To choose a role's column is to turn down its rivals.
    for role in given:
        rivals = [*form.headings[role].usual, *form.headings[role].others]
        if sheet[role].heading in rivals:
            sheet.ignored += [column for column in sheet.others() if column.heading in rivals]
