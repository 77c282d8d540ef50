"""The base of lifetime models, and the data that their `update` takes."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.checks import (
    AccuracyWarning,
    Values,
    broadcast,
    is_concrete,
    namespace,
    number,
    require,
)
from jaxrel.models.at_age import Aged


class Ages(NamedTuple):
    """Ages on the last axis, and how many items each stands for."""

    times: Values
    counts: Values


class LifeData(NamedTuple):
    """Items that failed, that still worked, that failed within (after, by], and entry ages."""

    failures: Ages
    censored: Ages
    after: Ages
    by: Ages
    entries: Ages

    @property
    def has_intervals(self) -> bool:
        return self.by.times.shape[-1] > 0

    def watched(self) -> list[tuple[float, Ages]]:
        """The ages whose signed sum is the time for which items were seen to work."""
        return [(1.0, self.failures), (1.0, self.censored), (1.0, self.after), (-1.0, self.entries)]


class Lifetime(Aged):
    """A model of when components fail, precise or a set."""

    def update(
        self,
        failures: Any = (),
        censored: Any = (),
        *,
        failure_counts: Any = None,
        censored_counts: Any = None,
        intervals: Any = (),
        interval_counts: Any = None,
        entries: Any = (),
        entry_counts: Any = None,
    ) -> Any:
        """The posterior, given the ages at which items failed and at which others still worked.

        Items lie on the last axis; axes before it are separate data sets.

        Args:
            intervals: a pair (after, by) for each item known only to have failed between those
                ages. `after` is 0 for one that was found failed at its first inspection.
            entries: the age of each item that was first seen when it had already served, in any
                order. Those that failed before then were never heard of.
            failure_counts, censored_counts, interval_counts, entry_counts: how many items each
                age or pair stands for.
        """
        label = f"{type(self).__name__.removeprefix('Field')}.update"
        counts = failure_counts, censored_counts, interval_counts, entry_counts
        return self._learn(label, life_data(label, failures, censored, intervals, entries, *counts))

    def _served(self, failures: list[Values], ages: list[Values]) -> Any:
        """The posterior after components failed at some ages, and others reached theirs."""
        xp = namespace(failures, ages)
        given = [xp.asarray(x, dtype=float) for x in (failures, ages, [], [], [])]
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return self._learn("life", LifeData(*(Ages(x, np.ones(len(x))) for x in given)))

    def _learn(self, label: str, data: LifeData) -> Any:
        raise NotImplementedError


def life_data(
    label: str,
    failures: Any = (),
    censored: Any = (),
    intervals: Any = (),
    entries: Any = (),
    failure_counts: Any = None,
    censored_counts: Any = None,
    interval_counts: Any = None,
    entry_counts: Any = None,
) -> LifeData:
    data = LifeData(
        _ages(label, "failures", failures, "failure_counts", failure_counts),
        _ages(label, "censored", censored, "censored_counts", censored_counts),
        *_intervals(label, intervals, interval_counts),
        _ages(label, "entries", entries, "entry_counts", entry_counts),
    )
    _check(label, data)
    return data


def _intervals(label: str, given: Any, counts: Any) -> tuple[Ages, Ages]:
    pairs = number(f"{label}: intervals", given, 0)
    pairs = pairs.reshape(0, 2) if pairs.size == 0 else pairs
    if pairs.ndim < 2 or pairs.shape[-1] != 2:
        raise ValueError(
            f"{label}: intervals must be a list of pairs, as in [(0, 100), (100, 200)]"
        )
    after, by = pairs[..., 0], pairs[..., 1]
    message = f"{label}: the interval ({{}}, {{}}] is empty. Give an exact age under failures."
    by = require(after < by, by, message, after, by)
    return tuple(_ages(label, "intervals", x, "interval_counts", counts) for x in (after, by))  # type: ignore[return-value]


def _check(label: str, data: LifeData) -> None:
    if data.entries.times.size and is_concrete(data) and all(x.times.ndim == 1 for x in data):
        times = np.concatenate([ages.times for _, ages in data.watched()])
        counts = np.concatenate([sign * ages.counts for sign, ages in data.watched()])
        order = np.lexsort((-counts, -times))
        if (short := (np.cumsum(counts[order]) < 0) & (times[order] > 0)).any():
            raise ValueError(
                f"{label}: more items entered at age {times[order][short][0]:g} or later than were "
                "seen that late. Each entry needs its own failure or censoring, in the same call."
            )
    codes = data.censored.times
    if is_concrete(codes) and codes.shape == data.failures.times.shape and _are_codes(codes):
        raise ValueError(
            f"{label}: censored holds a 0 or a 1 for each failure, like a column of status codes, "
            "but it takes ages. Pass failures=ages[code == 0], censored=ages[code == 1], or the "
            "other way round if 1 marks a failure."
        )


def _are_codes(values: np.ndarray) -> bool:
    return bool(values.any() and not values.all() and ((values == 0) | (values == 1)).all())


def _ages(label: str, field: str, times: Any, counted: str, counts: Any) -> Ages:
    times = number(f"{label}: {field}", times, 0)
    times = times.reshape(1) if times.ndim == 0 else times
    counts = number(f"{label}: {counted}", 1.0 if counts is None else counts, 0, whole=True)
    if counts.shape[-1:] not in ((), times.shape[-1:]):
        raise ValueError(f"{label}: got {counts.shape[-1]} {counted} for {times.shape[-1]} ages")
    return Ages(*broadcast(f"{label}: {field} and {counted}", times, counts))
