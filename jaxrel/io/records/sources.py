"""Rows of text from wherever records are kept: delimited text, a workbook or a data frame."""

import csv
import datetime
import io
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.io.records.options import Options, Refusal, listed
from jaxrel.io.records.workbook import read_workbook
from jaxrel.io.text import MAX_BYTES, OLD_OFFICE, ZIP, decodings, fold, read_bytes, unix

MAX_ROWS = 10**7
MAX_CELLS = 10**8
MAX_LINE = 2**22
DELIMITERS = ";\t,| "
TOP = 200  # the lines in which to look for a header
CHUNK = 512

Chunk = tuple[np.ndarray, list[Sequence[str]]]
"""Some rows, with the line on which each starts."""


@dataclass(frozen=True)
class Source:
    label: str
    size: int  # the number of rows, or a little more
    chunks: Callable[[str, bool], Iterator[Chunk]]  # for a delimiter; if True, only the top
    delimiters: Sequence[str] = ("",)  # "" where cells come apart, and know if they are numbers
    noun: str = "row"


def open_source(given: Any, options: Options) -> Source:
    raw: str | bytes | None
    if hasattr(given, "columns"):
        label, raw = "the data frame", None
    elif isinstance(given, str | os.PathLike):
        label, raw = str(given), read_bytes(given)
    elif hasattr(given, "read"):
        name = getattr(given, "name", None)
        label = name if isinstance(name, str) else "the open file"
        raw = _contents(given, label)
    else:
        raise TypeError(f"expected a path, an open file or a data frame; got {type(given)}")
    if isinstance(raw, bytes) and raw.startswith(ZIP):
        return _workbook(*read_workbook(raw, label, options.sheet, _text))
    if isinstance(raw, bytes) and raw.startswith(OLD_OFFICE):
        raise Refusal(f"{label}: this is an old or locked workbook; save the sheet as CSV or .xlsx")
    if options.sheet is not None:
        raise Refusal(f"{label}: only a workbook has sheets; leave out ", {"sheet": options.sheet})
    if raw is None:
        return _frame(given, label)
    text = unix(raw) if isinstance(raw, str) else _decoded(raw, label, options)
    return Source(
        label,
        text.count("\n"),
        lambda delimiter, top: _split(text, label, delimiter, top),
        DELIMITERS,
        "line",
    )


def _contents(file: Any, label: str) -> str | bytes:
    pieces, size = [], 0
    try:
        while piece := file.read(2**20):
            pieces.append(piece)
            if (size := size + len(piece)) > MAX_BYTES:
                raise Refusal(f"{label}: the file is larger than {MAX_BYTES >> 20} MB")
    except UnicodeDecodeError as error:
        raise Refusal(f'{label}: the text is not {error.encoding}; open it in mode "rb"') from None
    return pieces[0][:0].join(pieces) if pieces else ""


def _decoded(raw: bytes, label: str, options: Options) -> str:
    """Only names depend on a code page, so the right one is one in which they are found."""
    named = [options.name or "", *(options.columns or {}).values(), *(options.codes or {})]
    named += [*listed(options.ignore), *listed(options.mode)]
    sought = [fold(word) for word in map(str, named) if not word.isascii()]
    texts = decodings(raw, label, options.encoding)
    first = next(texts)
    for text in itertools.chain([first], texts):
        if all(any(word in fold(block) for block in _blocks(text, label)) for word in sought):
            return text
    return first


def _blocks(text: str, label: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        if end - start > MAX_LINE:
            line = text.count("\n", 0, end - 1) + 1
            raise Refusal(f"{label}, line {line}: the line is too long to be a row of a table")
        yield text[start:end]
        start = end


def _split(text: str, label: str, delimiter: str, top: bool) -> Iterator[Chunk]:
    """At the top this is only a trial of the delimiter, and stops quietly at a fault."""
    blocks: Iterable[str] = _blocks(text, label)
    if delimiter == " ":
        blocks = (re.sub(r"(?m)^ +|(?<! ) +$", "", block) for block in blocks)
    lines = itertools.chain.from_iterable(map(io.StringIO, blocks))
    reader = csv.reader(
        itertools.islice(lines, TOP if top else None), delimiter=delimiter, skipinitialspace=True
    )
    # An unclosed quotation mark swallows the rows below it into one cell.
    runs_on = re.compile(rf"\n.*[{delimiter}]\s*\d|\n\d.*[{delimiter}]")
    line = 1
    while True:
        rows: list[Sequence[str]] = []
        fault = None
        try:
            rows.extend(itertools.islice(reader, 1 if top else CHUNK))
        except csv.Error as error:
            fault = f"{error}; is a quotation mark left open?"
        heights = np.ones(len(rows), np.int32)
        if reader.line_num + 1 - line != len(rows):
            for i, cells in enumerate(rows):
                heights[i] += "".join(cells).count("\n")
                if heights[i] > 1 and any(map(runs_on.search, cells)):
                    fault = "a quoted cell runs on into what look like further rows"
                    heights = heights[:i]
                    break
        if fault and not top:
            raise Refusal(f"{label}, line {line + heights.sum()}: {fault}")
        if fault or not rows:
            return
        yield line + np.cumsum(heights, dtype=np.int32) - heights, rows
        line = reader.line_num + 1


def _workbook(label: str, rows: list[Sequence[str]]) -> Source:
    width = max(map(len, rows), default=0)

    def chunks(_: str, top: bool) -> Iterator[Chunk]:
        for start in range(0, 1 if top else len(rows), TOP):
            some: list[Sequence[str]] = [
                [*row, *[""] * (width - len(row))] for row in rows[start : start + TOP]
            ]
            yield start + 1 + np.arange(len(some)), some

    return Source(label, len(rows), chunks)


def _frame(frame: Any, label: str) -> Source:
    """Rows are numbered by position, from 0."""
    if hasattr(frame, "iloc"):
        if any(frame.index.names) or frame.index.dtype.kind not in "iu":
            frame = frame.reset_index(allow_duplicates=True)
        columns = [series.array for _, series in frame.items()]
    else:
        columns = [frame[title] for title in frame.columns]
    titles = [" ".join(map(str, listed(title))) for title in frame.columns]

    def chunks(_: str, top: bool) -> Iterator[Chunk]:
        yield np.array([-1]), [titles]
        for start in range(0, 1 if top else len(frame), 8 * CHUNK):
            cells = (map(_text, _values(column[start : start + 8 * CHUNK])) for column in columns)
            rows: list[Sequence[str]] = [
                *itertools.islice(zip(*cells, strict=True), TOP if top else None)
            ]
            yield start + np.arange(len(rows)), rows

    return Source(label, len(frame), chunks)


def _values(column: Any) -> list[Any]:
    array = np.asarray(column)
    return list(column) if array.dtype.kind in "mM" else array.tolist()


def _text(value: Any) -> str:
    """A typed cell as text that has one meaning."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        text = "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." else text  # 1.234 could be taken for 1234
    if value is None or (text := str(value)) in ("<NA>", "NaT"):
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{_text(value.total_seconds() / 3600)} h"
    return text
