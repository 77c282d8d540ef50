"""A column of cells. Each text is kept and interpreted once, however many rows repeat it."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxrel.io.records import numerals
from jaxrel.io.records.headings import heading
from jaxrel.io.text import fold, tidy

TEXT = np.dtypes.StringDType()
MISSING = ("", "*", "-", "--", "\u2013", "\u2014", "na", "n/a", "nan", "nat", "null")
SAMPLE = 200
_DIGITS = str.maketrans("123456789", "000000000")
_STRAY = re.compile(r" [ |]| (?<=\| )")


@dataclass(eq=False)
class Column:
    title: str
    texts: np.ndarray  # every one is in use; in a long column, a text may be listed again
    codes: np.ndarray  # for each row, its place in `texts`
    unit: str = ""  # from a row of units
    parts: "tuple[Column, Column, Column] | None" = None  # once its times have been split

    def __getitem__(self, row: int | np.integer) -> str:
        return str(self.texts[self.codes[row]])

    @cached_property
    def heading(self) -> str:
        return heading(self.title)

    @cached_property
    def meanings(self) -> np.ndarray:
        return numerals.all_meanings(self.texts)

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.strings.str_len(self.texts).astype(np.int32)

    @cached_property
    def outlines(self) -> tuple[list[str], np.ndarray]:
        """The texts with 0 for every digit, of which few differ, and the place of each among them.

        Once numbers have been looked for, they all have the first outline.
        """
        known: dict[str, int] = defaultdict(itertools.count(1).__next__, {"0": 0})
        places = np.zeros(len(self.texts), np.int32)
        for start in range(0, len(places), numerals.BLOCK):
            block = slice(start, start + numerals.BLOCK)
            texts, worded = self.texts[block], np.ones(len(places[block]), bool)
            if "meanings" in vars(self):
                worded = np.isnan(self.meanings[:, block]).all(axis=0)
            if worded.any():
                joined = "\n".join((texts if worded.all() else texts[worded]).tolist())
                outlines = joined.translate(_DIGITS).split("\n")
                places[block][worded] = np.fromiter(map(known.__getitem__, outlines), np.int32)
        return list(known), places

    def by_outline(self, convert: Callable[[str], Any], dtype: Any = bool) -> np.ndarray:
        """Like `map`, and much faster, for a function that does not tell digits apart."""
        outlines, places = self.outlines
        return np.fromiter(map(convert, outlines), dtype, len(outlines))[places][self.codes]

    def each(self) -> Iterator[str]:
        for start in range(0, len(self.texts), numerals.BLOCK):
            yield from self.texts[start : start + numerals.BLOCK].tolist()

    def map(self, convert: Callable[[str], Any], dtype: Any = bool) -> np.ndarray:
        """A function of the text, for every row."""
        return np.fromiter(map(convert, self.each()), dtype, len(self.texts))[self.codes]

    def among(self, words: Sequence[str]) -> np.ndarray:
        """Which rows hold one of these short words, in any case."""
        found = np.zeros(len(self.texts), bool)
        short = np.isin(self.lengths, list(map(len, words)))
        if "meanings" in vars(self) and not any(map(numerals.meanings, words)):
            short &= np.isnan(self.meanings).all(axis=0)
        found[short] = [text.lower() in words for text in self.texts[short].tolist()]
        return found[self.codes]

    def filled(self) -> np.ndarray:
        return self.lengths[self.codes] > 0

    def numeric(self) -> np.ndarray:
        return ~np.isnan(self.meanings).all(axis=0)[self.codes]

    def sample(self) -> list[str]:
        """Folded texts from all parts of the column, without those that stand for no value."""
        texts = self.texts[:: 1 + len(self.texts) // SAMPLE].tolist()
        return [text for text in dict.fromkeys(map(fold, texts)) if text not in MISSING]

    def mostly(self, test: Callable[[str], Any]) -> bool:
        """Whether half of the texts pass, which allows for the labels of totals."""
        passed = [bool(test(text)) for text in self.sample()]
        return any(passed) and 2 * sum(passed) >= len(passed)

    def holds_numbers(self) -> bool:
        return self.mostly(numerals.meanings)

    def take(self, rows: np.ndarray) -> None:
        """Keep only these rows."""
        codes = self.codes[rows]
        used = np.zeros(len(self.texts), bool)
        used[codes] = True
        if not used.all():
            self.texts, codes = self.texts[used], (np.cumsum(used, dtype=np.int32) - 1)[codes]
            vars(self).pop("lengths", None)
            if "outlines" in vars(self):
                self.outlines = self.outlines[0], self.outlines[1][used]
            if "meanings" in vars(self):
                self.meanings = self.meanings[:, used]
        self.codes, self.parts = codes, None


class Collector:
    """Builds a column from its cells, some at a time, without keeping an object for each."""

    def __init__(self) -> None:
        self._texts: list[np.ndarray] = []
        self._codes = [np.zeros(0, np.int32)]
        self._places: dict[str, int] = defaultdict(itertools.count().__next__)
        self._rows = self._stored = 0
        self._varied = False  # texts repeat so seldom that looking for repeats does not pay

    def add(self, cells: Sequence[str]) -> None:
        if self._varied:
            self._codes.append(self._stored + np.arange(len(cells), dtype=np.int32))
            self._store(cells)
            return
        self._codes.append(np.fromiter(map(self._places.__getitem__, cells), np.int32, len(cells)))
        self._rows += len(cells)
        if len(self._places) > numerals.BLOCK:
            self._store(list(self._places))
            self._varied = self._stored > 0.8 * self._rows

    def _store(self, texts: Sequence[str]) -> None:
        joined = "|".join(("", *texts, ""))
        if not (joined.isascii() and joined.isprintable()) or _STRAY.search(joined):
            texts = [tidy(text) for text in texts]
        self._texts.append(np.array(texts, TEXT))
        self._stored += len(texts)
        self._places.clear()

    def column(self, title: str) -> Column:
        self._store(list(self._places))
        column = Column(title, np.concatenate(self._texts), np.concatenate(self._codes))
        self._texts, self._codes = [], []
        return column
