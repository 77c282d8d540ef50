"""Checks of pass/fail counts and of probabilities, shared by the models that take them."""

from typing import Any

from jaxrel.core.checks import Values, broadcast, is_concrete, number, require


def counts(label: str, failures: Any, trials: Any) -> tuple[Values, Values]:
    """Failures and trials, broadcast. Fractions are allowed, for expected or weighted counts."""
    return _counts(label, failures, trials, whole=False)


def _counts(label: str, failures: Any, trials: Any, whole: bool) -> tuple[Values, Values]:
    trials = number(f"{label}: trials", trials, 0, whole=whole)
    singly = not is_concrete(trials) or bool((trials <= 1).all()) or failures is False
    failures = number(f"{label}: failures", failures, 0, whole=whole, flags=singly)
    failures, trials = broadcast(f"{label}: failures and trials", failures, trials)
    ok = failures <= trials
    message = f"{label}: more failures ({{}}) than trials ({{}})"
    return tuple(require(ok, x, message, failures, trials) for x in (failures, trials))


def probability(label: str, value: Any) -> Values:
    """A number from 0 to 1."""
    return number(label, value, 0, 1)


def outcome(label: str, failures: Any, trials: Any) -> tuple[Values, Values]:
    """Like `counts`, for the result of a future test, which must be whole numbers."""
    return _counts(label, failures, trials, whole=True)
