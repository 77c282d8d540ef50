"""One sheet of an .xlsx workbook, as rows of text."""

import contextlib
import io
import warnings
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

from jaxrel.core.checks import suggestion
from jaxrel.io.records.options import Refusal
from jaxrel.io.text import MAX_BYTES, fold


def read_workbook(
    raw: bytes, label: str, sheet: str | None, text: Callable[[Any], str]
) -> tuple[str, list[Sequence[str]]]:
    """The sheet's label for messages, and its rows from the first on."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise Refusal(
                    f"{label}: the workbook unpacks to more than {MAX_BYTES >> 20} MB; "
                    "save the sheet as CSV"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            return _read(raw, label, sheet, text)
    except (Refusal, ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged file can fail in any layer: zip, XML or workbook
        raise Refusal(
            f"{label}: this is not a readable .xlsx workbook ({error}); save the sheet as CSV"
        ) from None


def _read(
    raw: bytes, label: str, sheet: str | None, text: Callable[[Any], str]
) -> tuple[str, list[Sequence[str]]]:
    rows: list[list[str]] = []
    unsaved: dict[int, list[int]] = {}
    with _opened(raw, values=True) as book:
        page = _choose(book.worksheets, label, sheet)
        for cells in _rows(page):
            row = [text(cell.value) for cell in cells]
            for i, cell in enumerate(cells):
                if cell.data_type != "n" or cell.number_format is None:
                    continue
                if cell.value is None:
                    unsaved.setdefault(len(rows), []).append(i)
                elif "%" in cell.number_format:
                    row[i] = f"{100 * cell.value:g}%"
            rows.append(row)
    if unsaved:  # a formula that was never calculated must not pass for an empty cell
        with _opened(raw, values=False) as book:
            for number, cells in enumerate(_rows(book[page.title])):
                for i in unsaved.get(number, ()):
                    if cells[i].data_type == "f":
                        rows[number][i] = "=formula with no saved value"
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return f"{label}, sheet {page.title!r}", list(rows)


def _opened(raw: bytes, values: bool) -> contextlib.closing[Any]:
    import openpyxl

    return contextlib.closing(
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values, keep_links=False)
    )


def _rows(page: Any) -> Any:
    page.reset_dimensions()  # the size that a file states may be wrong, and would cut off rows
    return page.iter_rows()


def _choose(pages: list[Any], label: str, sheet: str | None) -> Any:
    if sheet is not None:
        for page in pages:
            if fold(page.title) == fold(str(sheet)):
                return page
        titles = [page.title for page in pages]
        raise Refusal(f"{label}: there is no sheet {sheet!r}. {suggestion(sheet, titles)}")
    filled = [p for p in pages if any(c.value is not None for row in _rows(p) for c in row)]
    if len(filled) > 1:
        listed = ", ".join(repr(page.title) for page in filled)
        raise Refusal(
            f"{label}: there are the sheets {listed}; say which, as in ", {"sheet": filled[0].title}
        )
    return (filled or pages)[0]
