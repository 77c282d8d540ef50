"""Finding the header, and loading the columns below it."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.io.records import numerals
from jaxrel.io.records.column import Collector, Column
from jaxrel.io.records.headings import TIMED, Headings, heading
from jaxrel.io.records.options import Options, Refusal, listed
from jaxrel.io.records.sources import MAX_CELLS, MAX_ROWS, Source
from jaxrel.io.records.units import are_units, without_unit
from jaxrel.io.text import fold, tidy

HEADER_WITHIN = 50
COMMENT = re.compile(r"# \D")

Row = tuple[int, list[str]]


class Form(NamedTuple):
    """What one reader looks for."""

    headings: Headings
    enough: Callable[[set[str]], bool]  # whether a row that announces these roles is a header
    wanted: str  # what such a header looks like
    example: str  # a role, for the advice if there is no header


class Header(NamedTuple):
    line: int
    cells: list[str]
    delimiter: str
    above: int  # rows of titles and comments


class _Candidate(NamedTuple):
    merit: tuple[int, ...]
    header: Header
    titles: list[Row]
    roles: set[str]


def titled(cells: Sequence[str]) -> list[str]:
    """A title for every column, by which options can name it."""
    return [cell or f"column {i}" for i, cell in enumerate(cells, 1)]


def roles(
    titles: Sequence[str], headings: Headings, given: Mapping[str, str]
) -> dict[str, list[int]]:
    """The columns that claim each role: those given, else usual headings, else other ones."""
    folded, bare = [fold(title) for title in titles], [heading(title) for title in titles]
    found = {
        role: [i for i, title in enumerate(folded) if title == fold(str(named))]
        for role, named in given.items()
    }
    unitless = [without_unit(text) for text in bare]
    for tier in range(3):
        for role, known in headings.items():
            if role not in given and not found.get(role):
                taken = {i for places in found.values() for i in places}
                texts, listing = bare, known[min(tier, 1)]
                if tier == 2:  # "Age in years"
                    texts, listing = unitless, (*known.usual, *known.others) * (role in TIMED)
                found[role] = [i for i, h in enumerate(texts) if h in listing and i not in taken]
    return {role: places for role, places in found.items() if places}


def _top(
    source: Source, delimiter: str, form: Form, options: Options
) -> tuple[list[Row], list[int]]:
    """The first rows that are not empty, and the lines of comments or to skip among them."""
    rows, comments = [], []
    for lines, chunk in source.chunks(delimiter, True):
        for line, raw in zip(lines.tolist(), chunk, strict=True):
            cells = [tidy(cell) for cell in raw]
            comment = bool(cells and COMMENT.match(cells[0]))
            if comment and len(cells) > 1:  # "# failed,# tested" is a header
                comment = len(roles(cells, form.headings, options.columns or {})) < len(cells)
            if comment or line in listed(options.skip):
                comments.append(line)
            elif any(cells):
                rows.append((line, cells))
    return rows, comments


def locate(source: Source, form: Form, options: Options) -> Header:
    """Of all rows near the top, under every delimiter, the one that is most like a header."""
    given = options.columns or {}
    best: _Candidate | None = None
    start = None
    for delimiter in source.delimiters:
        rows, comments = _top(source, delimiter, form, options)
        start = start or next(((n, delimiter.join(cells)) for n, cells in rows), None)
        framed = bool(rows) and rows[0][0] < 0  # a data frame's header is known
        for index, (line, cells) in enumerate(rows[: 1 if framed else HEADER_WITHIN]):
            if not framed and any(map(numerals.meanings, cells)):
                continue
            found = set(roles(titled(cells), form.headings, given))
            below = rows[index + 1][1] if index + 1 < len(rows) else []
            if not form.enough(found) or set(given) - found:
                continue
            if delimiter == " " and (len(cells) != len(below) or len(found) < 2):
                continue
            if delimiter == " " and best and best.header.line == line and best.header.cells[1:]:
                continue  # the words of headings that another delimiter already parts
            if best and "result" in best.roles and len(cells) == len(best.header.cells) > 1:
                continue  # a row of words such as "fail" and "total"
            if index + 2 < len(rows) and are_units(below):
                below = rows[index + 2][1]
            numbers_follow = any(numerals.meanings(cell.removesuffix("+")) for cell in below)
            merit = (len(found), numbers_follow, delimiter != " ", len(cells))
            if (found or numbers_follow) and (best is None or merit > best.merit):
                above = index + sum(n < line for n in comments)
                best = _Candidate(merit, Header(line, cells, delimiter, above), rows[:index], found)
    if best is None:
        line, text = start or (1, "")
        named = f" with the columns {list(given.values())}" if given else ""
        place = f", {source.noun} {line}" if line > 0 else ""
        raise Refusal(
            f"{source.label}{place}: no header row{named} was found; it starts {text[:60]!r}. "
            f"{form.wanted} Name other headings as in ",
            {"columns": {form.example: "HEADING"}},
        )
    header = best.header
    for line, cells in best.titles:
        if len(cells) == len(header.cells) and any(map(numerals.meanings, cells)) and all(cells):
            raise Refusal(
                f"{source.label}, {source.noun} {line}: this looks like data, but the header is "
                f"on {source.noun} {header.line}. If it is not, give ",
                {"skip": options.extended("skip", [line])},
            )
    return header


def load(source: Source, header: Header, options: Options) -> tuple[np.ndarray, list[Column]]:
    """The lines below the header, and their columns."""
    width = len(header.cells)
    if source.delimiters != ("",):
        width = max(i for i, cell in enumerate(header.cells) if cell) + 1
    if source.size > MAX_ROWS or source.size * width > MAX_CELLS:
        raise Refusal(f"{source.label}: there are over {MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
    collectors = [Collector() for _ in range(width)]
    kept, skipped = [np.zeros(0, np.int32)], listed(options.skip)
    for lines, rows in source.chunks(header.delimiter, False):
        first = int(np.searchsorted(lines, header.line, side="right"))
        lines, rows = lines[first:], rows[first:]
        if set(map(len, rows)) - {width}:
            for i, cells in enumerate(rows):
                beyond = len(cells) > width and tidy("".join(cells[width:]))
                if beyond and not COMMENT.match(tidy(cells[0])) and lines[i] not in skipped:
                    raise Refusal(
                        f"{source.label}, line {lines[i]}: the row has more cells than the "
                        f"header's {width}. A decimal comma needs quotes, or semicolons between "
                        "the columns; a further column needs a heading."
                    )
                rows[i] = [*cells[:width], *[""] * (width - len(cells))]
        kept.append(lines)
        for collector, cells in zip(collectors, zip(*rows, strict=True), strict=False):
            collector.add(cells)
    titles = titled(header.cells)
    return np.concatenate(kept), [c.column(t) for c, t in zip(collectors, titles, strict=False)]
