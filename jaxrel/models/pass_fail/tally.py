"""Pass/fail counts as a classical estimator."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxrel.core.checks import Values, namespace, number, require
from jaxrel.models.protocols import Estimator, Model


def zero_failure_value(label: str, trials: Values, given: Any) -> Values:
    """The given estimate for no failures, checked, or else the exact limit at 50% confidence."""
    if given is None:
        xp = namespace(trials)
        return -xp.expm1(xp.log(0.5) / trials)
    return number(f"{label}: zero_failure", given, 0, 1)


def adjusted_binomial(failures: Values, trials: Values, zero_failure: Values) -> Estimator:
    """The estimator that is failures / trials, or d = `zero_failure` when nothing failed.

    With true value p and z = (1 - p)^trials, its mean is p + d z and its variance is
    p (1 - p) / trials + d z (d (1 - z) - 2 p). The observed value stands in for p.
    """
    p = jnp.where(failures == 0, zero_failure, failures / trials)
    log_none = trials * jnp.log1p(-jnp.where(p == 1, 0, p))
    none = jnp.where(p == 1, 0, jnp.exp(log_none))
    shift = zero_failure * none
    variance = p * (1 - p) / trials - shift * (zero_failure * jnp.expm1(log_none) + 2 * p)
    return Estimator(p, p + shift, variance, failures, trials)


class Tally(Model):
    _counted: ClassVar[bool] = True

    failures: Values
    trials: Values
    zero_failure: Values

    @classmethod
    def of(cls, label: str, failures: Values, trials: Values, zero_failure: Any = None) -> Self:
        message = (
            f"{label} holds no trials, and the classical method has no place for a prior alone. "
            "Give it test results with `update` or `Trials`, or a known failure probability."
        )
        trials = require(trials > 0, trials, message)
        zero_failure = zero_failure_value(label, trials, zero_failure)
        return cls(failures=failures, trials=trials, zero_failure=zero_failure)

    def _estimators(self) -> tuple[Estimator, ...]:
        return (adjusted_binomial(self.failures, self.trials, self.zero_failure),)

    def _estimated(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return tuple(values)
