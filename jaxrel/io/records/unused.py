"""Columns without a role: ignored if they cannot change the meaning, and otherwise asked about."""

import re
from typing import NamedTuple

import numpy as np

from jaxrel.io.records import dates, status, units
from jaxrel.io.records.column import MISSING, Column
from jaxrel.io.records.headings import DATES, NOT_A_COUNT, words
from jaxrel.io.records.options import Part
from jaxrel.io.records.sheet import Sheet
from jaxrel.io.text import fold

_IDENTIFIERS = set(
    words(
        "id, serial, sn, s n, tag, lot, batch, sample, specimen, unit, item, index, row, run, "
        "test, trial, group, grp, subset, set, plant, site, location, line, station, rig, bench, "
        "machine, asset, equipment, device, system, pump, valve, motor, engine, vehicle, model, "
        "make, name, component, part, operator, inspector, technician, engineer, tester, "
        "customer, supplier, vendor, manufacturer, campaign, phase, stage, shift, order, ref, "
        "reference, position, side, channel, slot, version, revision, region, country, project, "
        "charge, los, probe, lote, serie, série, obs, observation, record, unnamed 0, subject, "
        "wafer, board, program, programme, family, class, category, area, building, room, cell, "
        "fan, bearing, job, wo, ticket, source, author, by, owner, user, team, plot, lab"
    )
)
_NUMBER = set(words("no, nr, number, num, code"))
_REMARKS = re.compile(
    r"\b(notes?|remarks?|comments?|description|details|bemerkung\w*|kommentar\w*|anmerkung\w*|"
    r"remarques?|commentaires?|notas?|observaciones|comentarios?|uwagi)\b"
)
_CONDITIONS = set(
    words(
        "temp, temperature, temperatur, celsius, voltage, volts, current, load, stress, pressure, "
        "humidity, speed, rpm, torque, force, power, vibration, diameter, length, width, height, "
        "thickness, mass, cost, price, year, material, colour, color, sex, gender, warranty, "
        "limit, usl, lsl, nominal, target, tolerance"
    )
)
_DERIVED = re.compile(r"\b(reliability|yield|rank|probability|cdf|hazard|mtbf|mttf|confidence)\b")
_COUNTS = re.compile(
    r"\b(count|qty|quantity|size|(no|number|num) of|fail\w*|status|result|state|censor\w*|risk|"
    r"units|items|pieces|anzahl|stück|menge|nombre|quantité|cantidad|quantidade|aantal|"
    r"stk|pcs|qté|antal|szt|kpl)\b"
)
_TIMES = re.compile(
    r"\b(times?|age|life|duration|entry|hours|hrs|days|weeks|months|years|cycles)\b"
)
_VOID = re.compile(r"\b(void|invalid|abort\w*|cancel+ed|exclude\w*|no test|not (run|tested))\b")
_SEVERAL = re.compile(
    r"(qty:?|[x\u00d7]) ?\d+|\d+ ?([x\u00d7]|units|items|pcs|pieces|off|stück|stk)"
)
_GONE = re.compile(r"\b(removed|scrapped|sold|retired|withdrawn|replaced|decommissioned)\b")
_OTHER_DATES = re.compile(r"manufact|built|order|purchas|report|record|ship|deliver|repair")


class Concerns(NamedTuple):
    """What an unused column could do to one reading."""

    roles: tuple[str, ...] = ()  # those that a column of numbers could be given
    times: bool = False  # another time could matter
    outcome: Column | None = None  # the column of outcomes, which another could contradict
    assumed: bool = False  # nothing gives the outcomes, so every item is taken to have failed
    dated: bool = False  # times come from dates


def is_remark(column: Column) -> bool:
    return bool(_REMARKS.search(column.heading))


def is_identifier(column: Column) -> bool:
    """Whether the heading says so."""
    parts = column.heading.split()
    while len(parts) > 1 and (parts[-1] in _NUMBER or parts[-1].isdigit()):
        parts.pop()
        rest = " ".join(parts)
        if not (_COUNTS.search(rest) or _TIMES.search(rest) or column.heading.endswith(" code")):
            return parts[-1] != "event"
    if not parts or _COUNTS.search(column.heading) or _TIMES.search(column.heading):
        return False
    return (
        bool({column.heading, parts[-1]} & _IDENTIFIERS)
        and not {"per", "in", "last", "first"}.intersection(parts)
        and parts[0] not in ("n", *_NUMBER)
    ) or column.heading.endswith(("nummer", " id"))


def is_numbering(sheet: Sheet, column: Column) -> bool:
    """Whether the numbers are those of rows or serial numbers, whatever the heading."""
    values = sheet.values(column, whole=True)
    values = values[~np.isnan(values)]
    first = column is sheet.columns[0]
    if len(values) < 2 or (values % 1).any():
        return False
    if (np.diff(values) == 1).all():
        bare = column.heading in ("", "no", "nr", "column 1")
        return (
            len(values) >= (2 if first and bare else 3 if first or bare else 6) or values[0] > 1000
        )
    distinct = len(np.unique(values)) == len(values)
    return distinct and first and values.min() > 1000 and np.ptp(values) < values.min() / 10


def find_units(sheet: Sheet) -> None:
    """Give the role to a column that holds units, under any heading."""
    if "unit" not in sheet and (column := next(filter(_holds_units, sheet.others()), None)):
        sheet.roles["unit"] = column


def _holds_units(column: Column) -> bool:
    texts = [text for text in column.texts[:50].tolist() if text]
    found = [text for text in texts if units.is_unit(text)]
    capitals = all(len(text) == 1 and text.isupper() for text in found)  # may be names or codes
    if column.heading in ("uom", "time unit", "unit of time") and not column.holds_numbers():
        return True
    if {"unit", "units", "uom"} & set(column.heading.split()):
        return bool(found) and (found == texts or not (capitals or column.holds_numbers()))
    coded = set(column.sample()) <= {*status.WORDS, *status.ANSWERS}
    return found == texts and not (capitals or coded or is_identifier(column) or is_remark(column))


def check_unused(sheet: Sheet, concerns: Concerns) -> None:
    doubts = [(c, found) for c in sheet.others() if (found := _doubt(sheet, c, concerns))]
    if not doubts:
        return
    column, (reason, roles) = doubts[0]
    advice: list[Part] = []
    for role in (role for role in roles if role not in sheet):
        advice += [" or " if advice else "Use it with ", {"columns": {role: column.title}}]
    advice.append(", or leave it out with " if advice else "If it does not matter, give ")
    more = " The others listed there are in doubt too." * (len(doubts) > 1)
    sheet.fail(None, f"{reason}. ", *advice, {"ignore": [c.title for c, _ in doubts]}, f".{more}")


def _doubt(sheet: Sheet, column: Column, concerns: Concerns) -> tuple[str, list[str]] | None:
    """Why a column could change the meaning, and the roles that it could have."""
    title, sample = column.title, [status.code(text) for text in column.sample()]
    no_status = f"there is no status column, but {title!r} may be one", ["status", "mode"]
    if not sample:
        starred = column.among(["*"])
        return no_status if concerns.assumed and starred.any() and not starred.all() else None
    if column.holds_numbers():
        return _numbers(sheet, column, concerns, no_status)
    if column.mostly(dates.is_date):
        if concerns.dated and not _OTHER_DATES.search(column.heading):
            return f"the dates in {title!r} could begin or end a life", [
                "failure_date",
                "removal_date",
            ]
        gaps = concerns.assumed and column.among(MISSING).any()
        return (
            (f"the gaps in {title!r} could be items that have not failed", ["failure_date"])
            if gaps
            else None
        )
    coded = [word for word in sample if word in status.WORDS or word in status.ANSWERS]
    labelled = is_identifier(column) or is_remark(column) or _is_condition(column)
    telling = "f" in coded or any(len(word) > 1 for word in coded)
    if is_remark(column) and (reason := _remark(sheet, column, sample, concerns)):
        return reason, []
    if concerns.assumed:
        if telling or _says(column, status.NO_FAILURE).any() or status.outlasting(sheet, column):
            return no_status
        serial = all(re.search(r"\d", word) for word in sample) or column is sheet.columns[0]
        distinct = len(column.texts) == len(sheet) > 2 and column.filled().all()
        return None if labelled or (serial and distinct) else no_status
    if any(
        word in ("<", ">", "<=", ">=", "\u2264", "\u2265") for word in sample
    ) and not _is_condition(column):
        return f"{title!r} may mark numbers that are only bounds", []
    if labelled:
        return None
    if any(map(_VOID.search, sample)) and not _restates(column, concerns.outcome):
        return f"{title!r} may mark rows that do not count", []
    timed = concerns.times and not set(sample) <= {"s", "y", "d", "h"}
    if timed and column.mostly(lambda text: units.life_unit(text.lstrip("0123456789., "))):
        return f"{title!r} could hold a second time, or units", ["unit"]
    could = any(status.WORDS.get(word, 0) >= status.LEFT for word in coded) or (
        concerns.outcome is not None and len(coded) == len(sample)
    )
    headed = concerns.times and re.search(r"\b[cz]ens[oui]", column.heading)
    if (headed or (could and (telling or len(coded) > 1))) and not _restates(
        column, concerns.outcome
    ):
        return f"{title!r} could be a status too", []
    return None


def _says(column: Column, phrases: re.Pattern[str]) -> np.ndarray:
    return column.by_outline(lambda text: bool(phrases.search(text.lower())))


def _remark(sheet: Sheet, column: Column, sample: list[str], concerns: Concerns) -> str | None:
    """Why a column of remarks is more than that."""
    said = next(filter(_SEVERAL.fullmatch, sample), None)
    if said and "quantity" in concerns.roles and "quantity" not in sheet:
        return f"{said!r} in {column.title!r} may say how many items a row stands for"
    if concerns.times and len({units.life_unit(w) for w in sample if len(w) > 1} - {None}) > 1:
        return f"{column.title!r} may give the times different units"
    if concerns.dated:
        ends = [sheet[role].among(MISSING) for role in DATES[1:] if role in sheet]
        if (_says(column, _GONE) & np.all(ends, axis=0)).any():
            return f"{column.title!r} may say that an item without an end date has left service"
    return None


def _numbers(
    sheet: Sheet, column: Column, concerns: Concerns, no_status: tuple[str, list[str]]
) -> tuple[str, list[str]] | None:
    title, text = column.title, fold(f"{column.title} {column.unit}")
    timed = bool(
        _TIMES.search(column.heading) or units.life_unit(units.stated(title, column.unit) or "")
    )
    timed &= column.heading not in ("year", "week", "month", "day")
    counting = bool(_COUNTS.search(column.heading))
    flags = set(column.sample()) == {"0", "1"} and (
        len(sheet) > 2 or column is not sheet.columns[0]
    )
    timed |= concerns.times and bool({"upper", "lower"}.intersection(column.heading.split()))
    if not counting and not timed and not (flags and concerns.assumed):
        calendar = column.heading in ("week", "month", "day", "quarter", "date")
        if is_identifier(column) or is_remark(column) or _is_condition(column) or calendar:
            return None
        if is_numbering(sheet, column):
            return None
    if timed and not concerns.times and not counting:
        return None
    derived = NOT_A_COUNT.search(text) or _DERIVED.search(text)
    if (
        derived
        and not timed
        and not {"qty", "quantity"}.intersection(column.heading.split())
        and not (concerns.assumed and counting)
    ):
        return None
    values = sheet.values(column, whole=not timed)
    values = values[~np.isnan(values)]
    whole = not (values % 1).any()
    if concerns.assumed and whole and not timed and values.max() <= 3:
        meaning = ". Under status, 1 is a failure; under censored, it is an item still running"
        return no_status[0] + meaning, ["status", "censored", "quantity"]
    if (values == 0).all() or ((values == 1).all() and column.filled().all()):
        return None
    could = {}
    if whole and not timed:
        could["a count or a code"] = [role for role in concerns.roles if role != "entry"]
    if concerns.times and values.min() >= 0 and (timed or not counting):
        could["a second time, such as an entry age"] = [
            role for role in concerns.roles if role == "entry"
        ]
    if not could:
        return None
    roles = [role for listed in could.values() for role in listed]
    return f"column {title!r} is not used, but could hold {', or '.join(could)}", roles


def _is_condition(column: Column) -> bool:
    """Whether the heading is of a physical quantity, or another circumstance of the test."""
    unit = units.stated(column.title, column.unit) or ""
    physical = units.is_unit(unit) and not units.life_unit(unit) and unit not in ("pcs", "%", "kh")
    return physical or bool(_CONDITIONS & set(column.heading.split()))


def _restates(column: Column, outcome: Column | None) -> bool:
    """Whether the column follows from the outcomes, and so adds nothing to them."""
    if outcome is None:
        return False
    partner = np.zeros(len(outcome.texts), np.int32)
    partner[outcome.codes] = column.codes
    return bool((partner[outcome.codes] == column.codes).all())
