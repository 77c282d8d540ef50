"""The headings that announce each role. Any other heading is judged by what stands below it."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxrel.io.text import fold


def heading(cell: str) -> str:
    """A column's heading without its case, its punctuation, or a unit in brackets."""
    return " ".join(re.sub(r"\(.*?\)|\[.*?\]|[\W_]", " ", fold(cell)).split())


def words(text: str) -> tuple[str, ...]:
    return tuple(word.strip() for word in text.split(","))


def _counted(*nouns: str) -> tuple[str, ...]:
    forms = "{}", "number {}", "number of {}", "no of {}", "no {}", "n {}", "num {}", "total {}"
    return tuple(form.format(noun) for noun in nouns for form in forms)


def _also_counted(*nouns: str) -> tuple[str, ...]:
    forms = "qty {}", "quantity {}", "{} count", "{} qty", "units {}", "items {}"
    return (*_counted(*nouns), *(form.format(noun) for noun in nouns for form in forms))


def _dated(text: str) -> tuple[str, ...]:
    forms = "{} date", "date {}", "date of {}", "{} on", "{} at"
    return tuple(form.format(word) for word in words(text) for form in forms)


class Known(NamedTuple):
    usual: Sequence[str]
    others: Sequence[str] = ()  # these count only if no column has a usual heading


Headings = Mapping[str, Known]

NAME = Known(
    words("name, component, type, part, component name, component type, part name, part type")
)
FAILED = words("failed, failure, failures, fail, fails, event, observed, is failure")
SURVIVED = words("censored, suspended, suspension, survived, running, working, is censored")
CENSORING = words(
    "c, cens, censor, censoring, censor code, censoring code, censor type, censoring type, "
    "censoring indicator, censor flag"
)
QUANTITY = Known(
    words("quantity, qty, count, frequency, number of items, number of units"),
    (
        *words("n, freq, counts, weights, number in state, number in group, number of events"),
        *_counted("units", "items", "parts", "pieces")[1:],
    ),
)
TIME = Known(
    words(
        "time, times, lifetime, lifetimes, life, age, duration, hours, days, cycles, failure time, "
        "time to failure, ttf, operating hours, operating time"
    ),
    words(
        "t, x, durations, event time, state end time, time to f or s, time failed, failure times, "
        "time to event, survival time, exit, exit age, exit time, age at exit, age at failure, "
        "minutes, week, weeks, months, years, hrs, km, miles, mileage, kilocycles, run time, "
        "running hours, run hours, service hours, hours to failure, cycles to failure, "
        "time in service, interval, time interval, period"
    ),
)
_FAILURES = _counted("failures", "failed", "failure", "fails", "fail", "defects")

COUNTS = {
    "failures": Known(_FAILURES, _also_counted("failed", "failure", "defective", "defectives")),
    "trials": Known(
        (*_counted("trials", "tests", "tested", "demands"), "n", "total", "sample size"),
        _also_counted("tested", "inspected"),
    ),
    "passes": Known(_counted("passed", "passes", "pass", "successes", "success")),
    "result": Known(words("result, outcome, status, pass fail, p f"), ["test result"]),
    "quantity": Known(QUANTITY.usual, QUANTITY.others[1:]),
    "percent_failed": Known(()),
}
EXPOSURE = {
    "failures": Known(_FAILURES, (*_also_counted("failed", "failure", "events"), "count")),
    "exposure": Known(
        words("exposure, exposure time, exposure hours, time on test, unit hours, device hours"),
        (*TIME.usual, *TIME.others, *words("total time, total hours, service time")),
    ),
    "quantity": Known(()),
    "unit": Known(()),
}
MEASUREMENTS = {
    "value": Known(words("value, values, measurement, measurements, measured, reading, result")),
    "age": Known(words("age, ages, time, years, months, days, hours")),
    "quantity": Known(QUANTITY.usual, words("freq, counts, no of units, no of items")),
    "unit": Known(()),
}
LIFETIMES = {
    "time": TIME,
    "status": Known(
        (*words("status, state, result, outcome, f s"), *FAILED),
        words("e, event observed, event type, state f or s, f or s, dead, death, failure status"),
    ),
    "censored": Known(SURVIVED, (*CENSORING, "right censored")),
    "quantity": QUANTITY,
    "mode": Known(
        (), words("failure mode, mode, mode of failure, failure cause, cause, cause of failure")
    ),
    "entry": Known(
        (),
        words(
            "entry, entry age, entry time, entry hours, age at entry, tl, truncation, "
            "left truncation, truncation time"
        ),
    ),
    "after": Known(
        (),
        words(
            "from, start, start time, lower, lower bound, left, xl, l, after, interval start, "
            "last inspected, last inspection"
        ),
    ),
    "by": Known(
        (),
        words("to, end, end time, stop, upper, upper bound, right, xr, u, r, by, interval end"),
    ),
    "failures": Known((), (*_also_counted("failed", "failures")[1:], "failure count", "deaths")),
    "survivors": Known(
        (),
        _also_counted(
            *words("censored, right censored, suspended, suspensions, removed, withdrawn"),
            *words("survived, survivors, surviving, running"),
        ),
    ),
    "at_risk": Known((), _counted("at risk", "entering")),
    "remaining": Known((), _counted("remaining")),
    "censored_time": Known(
        (), words("censored time, censored times, suspension time, suspension times")
    ),
    "install_date": Known(
        (),
        (
            *_dated("install, installed, installation, in service, start, commissioning, fitted"),
            *words("installed, in service, commissioned, fitted"),
        ),
    ),
    "failure_date": Known((), _dated("failure, failed, fail")),
    "removal_date": Known(
        (), (*_dated("removal, removed, end, suspension, retired"), "last seen", "as of")
    ),
    "unit": Known(()),
}

DATES = ("install_date", "failure_date", "removal_date")
TIMED = ("time", "after", "by", "entry", "censored_time", "age", "exposure")
COUNTING = ("failures", "trials", "passes", "quantity", "survivors", "at_risk", "remaining")
NOT_A_COUNT = re.compile(
    r"[%\u2030]|\b(percent\w*|pct|per|ppm|rate|ratio|fraction|share|cum\w*|thousands?|millions?|k)\b"
    r"|000|10\^|1e\d|/ ?(h|hr|hour|d|day|y|yr|year)\b"
)
"""What makes a heading such as "Failures (%)" something other than a count."""
