"""Text files as people save them."""

import codecs
import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

MAX_BYTES = 2**28
ZIP, OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
CODE_PAGES = (
    *(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)),
    "cp850",
    "mac_roman",
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def read_bytes(path: PathLike) -> bytes:
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise ValueError(f"{path}: the file is larger than {MAX_BYTES >> 20} MB")
        return Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"{path}: cannot read the file: {error.strerror}") from None


def readings(path: PathLike, encoding: str | None = None) -> list[str]:
    """The file's text, with Unix line ends. Several, likeliest first, if it is in a code page."""
    return list(dict.fromkeys(decodings(read_bytes(path), path, encoding)))


def decodings(raw: bytes, label: object, encoding: str | None = None) -> Iterator[str]:
    """The readings of these bytes, each made only when it is asked for."""
    if raw.startswith((ZIP, OLD_OFFICE)):
        raise ValueError(f"{label}: this is a workbook or an archive, not text")
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 10 * raw[:200].count(0) > len(raw[:200]):
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return iter([unix(raw.decode(encoding or "utf-8"))])
    except LookupError:
        raise ValueError(f"{label}: unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = raw[: error.start].count(b"\n") + 1
            raise ValueError(f"{label}, line {line}: the text is not valid {encoding}") from None
        return (unix(raw.decode(page, errors="replace")) for page in CODE_PAGES)


def unix(text: str) -> str:
    """With Unix line ends, and no mark at either end."""
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def tidy(text: str) -> str:
    """Without invisible characters and stray spaces, and with one form for each character."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def fold(text: str) -> str:
    """The form in which names are compared: tidy, and without regard to case."""
    return tidy(unicodedata.normalize("NFKC", text)).casefold()
