"""The base of lifetime models, and the data that their `update` takes."""

from typing import Any, NamedTuple, Self

import numpy as np

from jaxrel.core.checks import Values, broadcast, is_concrete, number
from jaxrel.models.at_age import Aged


class Ages(NamedTuple):
    """Ages on the last axis, and how many items each stands for."""

    times: Values
    counts: Values


class LifeData(NamedTuple):
    """The ages at which items failed, and at which others still worked."""

    failures: Ages
    censored: Ages


_UNSUPPORTED = {
    "intervals": "failures known only to lie before a time or within an interval",
    "interval_counts": "failures known only to lie before a time or within an interval",
    "entries": "items that were first seen at an entry age",
    "entry_counts": "items that were first seen at an entry age",
}


class Lifetime(Aged):
    """A model of when components fail, precise or a set."""

    def update(
        self,
        failures: Any = (),
        censored: Any = (),
        *,
        failure_counts: Any = None,
        censored_counts: Any = None,
        **other: Any,
    ) -> Self:
        """The posterior, given the ages at which items failed and at which others still worked.

        Items lie on the last axis; axes before it are separate data sets. The counts say how
        many items each age stands for. `other` is whatever else a file of records gave.
        """
        label = f"{type(self).__name__}.update"
        data = LifeData(
            _ages(label, "failures", failures, "failure_counts", failure_counts),
            _ages(label, "censored", censored, "censored_counts", censored_counts),
        )
        _check(label, data, other)
        return self._learn(label, data)

    def _learn(self, label: str, data: LifeData) -> Self:
        raise NotImplementedError


def _check(label: str, data: LifeData, other: dict[str, Any]) -> None:
    for name, given in other.items():
        if name not in _UNSUPPORTED:
            raise TypeError(f"{label}() got an unexpected keyword argument {name!r}")
        if np.size(given):
            raise ValueError(
                f"{label} cannot use {_UNSUPPORTED[name]} ({name}). Leaving them out, or "
                "writing them as exact ages, would bias the answer."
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
