"""What the words and codes in a column say became of each item."""

import re
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from jaxrel.io.records.column import MISSING, Column
from jaxrel.io.records.headings import CENSORING, words
from jaxrel.io.records.options import Part
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.records.times import split
from jaxrel.io.text import fold

UNKNOWN, FAILED, RUNNING, LEFT, INTERVAL = range(5)

PASS_FAIL = dict.fromkeys(words("f, fail, failed, failure, dead, broken, nok"), FAILED) | (
    dict.fromkeys(
        words(
            "s, c, p, ok, pass, passed, success, censored, suspended, suspension, survived, "
            "running, working, alive"
        ),
        RUNNING,
    )
)
WORDS = (
    PASS_FAIL
    | dict.fromkeys(words("exact, uncensored, not censored"), FAILED)
    | dict.fromkeys(
        words(
            "right, right censored, right cens, rc, cens, susp, uf, unfailed, nf, no fail, "
            "no failure, not failed, in service, operating, still running, survivor"
        ),
        RUNNING,
    )
    | dict.fromkeys(words("left, left censored, lc"), LEFT)
    | dict.fromkeys(words("interval, interval censored, ic"), INTERVAL)
)
ANSWERS = dict.fromkeys(words("yes, y, true, t, 1"), True) | dict.fromkeys(
    words("no, n, false, 0"), False
)
SURPYVAL = {"0": FAILED, "1": RUNNING, "-1": LEFT, "2": INTERVAL}
_ABROAD = (
    "l(ä|ae|a)uft|i[nm] betrieb|intakt|i\\. ?o|kein\\w* (ausfall|fehler|defekt)|nicht ausgefallen|"
    "ohne (ausfall|befund)|überlebt|zensiert|durchläufer|en (service|marche|fonctionnement)|"
    "fonctionne|censurée?|(sans|pas de|aucune?) (panne|défaillance|défaut)|en (servicio|marcha)|"
    "funcionando|operativ[oa]|censurad[oa]|sin fall[oa]s?|em (serviço|operação)|sem falhas?|"
    "in (servizio|funzione)|funzionante|nessun guasto|in bedrijf|werkt|draait|geen storing|"
    "i drift|fungerar|käynnissä|toimii|działa|sprawn[ya]|v provozu|működik|çal.[şs].yor|"
    "работает|исправ(ен|на|но)|в работе|без отказ\\w+|працює"
)
_UNSPACED = "稼働中|運転中|動作中|故障なし|打ち?切り|运行中|運行中|未失效|无故障|正常|가동 ?중|정상"
NO_FAILURE = re.compile(
    rf"{_UNSPACED}|\b({_ABROAD}|still (going|good|fine|alive|work\w+|operating|ok|in)|"
    r"(?<!while )(?<!when )running|survi\w+|(un)?censored|suspen(ded|sion)|"
    r"intact|healthy|operational|in use|in operation|"
    r"unfailed|(no|not|never|without|did ?n.t|did not) (yet )?(fail\w*|fault|defect)|in service|"
    r"prevent\w+|planned|scheduled|removed|withdrawn|retired|run ?out|end of test|"
    r"test (end|stop)\w*)\b"
)
"""Phrases which suggest that an item did not fail."""
_NO_MODE = re.compile(
    r"^([cilnprs]|[\W\d]+|pm|nff|nil|unknown)$|^(no|not|ok|good|fine)\b|"
    r"^(kein\w*|ohne|sans|aucune?|ras|sin|ningun[oa]|sem|nenhuma?|nessun[oa]?|geen|ingen|brak|нет)\b|"
    r"^(なし|无|無|없음)$|\b(active|functioning|online|complete\w*|replace\w*|overhaul\w*|"
    r"maintenance|end of|stopped|terminated|sold|scrap\w*|still)\b"
)


def code(cell: Any) -> str:
    """The form in which codes are compared, in which 1.0 is 1."""
    text = fold(str(cell))
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", re.sub(r"(?<=\w)[-_](?=\w)", " ", text))


def given_codes(sheet: Sheet, known: Mapping[str, int]) -> dict[str, int]:
    codes = {code(key): code(meaning) for key, meaning in (sheet.options.codes or {}).items()}
    for meaning in codes.values():
        if meaning not in known:
            choices = "failed, running, left or interval" if known is WORDS else "failed or passed"
            sheet.fail(None, f"in codes, a meaning is {choices}; got {meaning!r}")
    return {key: known[meaning] for key, meaning in codes.items()}


def worded(column: Column) -> np.ndarray:
    """The rows that state an outcome in words, as a total would not."""
    known = WORDS | ANSWERS
    return column.map(lambda text: not text[:1].isdigit() and code(text) in known)


def outcomes(
    sheet: Sheet,
    column: Column,
    yes: int,
    known: Mapping[str, int] = WORDS,
    convention: Mapping[str, int] | None = None,
) -> np.ndarray:
    """Each row's outcome. `yes` is what yes or 1 means, if the heading says."""
    given = given_codes(sheet, known)
    present = dict.fromkeys(map(code, column.each()))
    table = dict(known)
    if known is WORDS and (yes == RUNNING or column.heading in CENSORING):
        table |= {"none": FAILED, "r": RUNNING, "l": LEFT, "i": INTERVAL}
    answers = ANSWERS | {"f": False} if "t" in present else ANSWERS
    if yes != UNKNOWN:
        table |= {word: yes if said else FAILED + RUNNING - yes for word, said in answers.items()}
    elif "t" in present:
        del table["f"]
    if yes == RUNNING and list(present) == ["f"]:
        del table["f"]  # false, or failed
    if any(re.fullmatch(r"-?\d+", word) and word not in ANSWERS for word in present) or any(
        word in ANSWERS for word in given
    ):
        # Among further codes, 0 and 1 need not mean no and yes.
        table = {word: meaning for word, meaning in table.items() if word not in ANSWERS}
    table |= {**(convention or {}), **given}
    found = column.map(lambda text: table.get(code(text), UNKNOWN), np.int8)
    if (found == UNKNOWN).any():
        odd = (found == UNKNOWN) & column.map(lambda text: code(text) not in answers)
        row = int((odd if odd.any() else found == UNKNOWN).argmax())
        fault = "is not a status"
        if not odd.any():
            fault = "could mean " + ("failed or running" if known is WORDS else "pass or fail")
        _ask(sheet, column, row, fault, [word for word in present if word not in table], known)
    return found


def outlasting(sheet: Sheet, column: Column) -> list[str]:
    """The texts that several rows have, all at the longest time: the survivors of a test would."""
    if "time" not in sheet:
        return []
    times = sheet.values(split(sheet["time"])[0])
    longest = times == np.fmax.reduce(times)
    at_end, earlier = (
        np.bincount(column.codes[rows], minlength=len(column.texts)) for rows in (longest, ~longest)
    )
    return [] if longest.all() else column.texts[(at_end > 1) & (earlier == 0)].tolist()


def from_modes(sheet: Sheet, column: Column) -> np.ndarray:
    """An item with a failure mode failed, and one with none did not."""
    given = given_codes(sheet, WORDS)
    # Where no cell is empty, a word that is not known here may stand for "none".
    suspects = set() if column.among(MISSING).any() else set(outlasting(sheet, column))

    def outcome(text: str) -> int:
        word = code(text)
        if word in given:
            return given[word]
        if word in (*MISSING, "none") or (len(word) > 2 and WORDS.get(word) == RUNNING):
            return RUNNING
        doubtful = text in suspects or NO_FAILURE.search(word) or _NO_MODE.search(word)
        return UNKNOWN if doubtful else FAILED

    found = column.map(outcome, np.int8)
    if (found == UNKNOWN).any():
        open_codes = list(dict.fromkeys(code(t) for t in column.each() if outcome(t) == UNKNOWN))
        row = int((found == UNKNOWN).argmax())
        _ask(sheet, column, row, "may or may not be a failure", open_codes, WORDS)
    modes = column.texts[np.unique(column.codes[found == FAILED])[:9]].tolist()
    if modes:
        sheet.notes.append(f"taken as failures: {', '.join(modes[:8] + ['...'] * len(modes[8:]))}")
    sheet.notes.append("an item with no failure mode is taken as running")
    return found


def _ask(
    sheet: Sheet, column: Column, row: int, fault: str, codes: list[str], known: Mapping[str, int]
) -> NoReturn:
    choices = '"failed" or "passed"'
    if known is WORDS:
        choices = '"failed", "running", "left" (failed before its time) or "interval"'
    said = f"{column[row]!r} {fault}" if column[row] else "the status is missing"
    advice: list[Part] = [
        f"column {column.title!r}: {said}. Say what the codes mean, with ",
        {"codes": dict.fromkeys(codes[:12], "?")},
        f" where each ? is {choices}",
    ]
    sheet.fail(row, *advice)
