"""What an assessment needs from a source of evidence, and pass/fail evidence in that form.

A source is independent of every other. Its methods work element by element, so that many sources
of one kind can be stacked and handled as one.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, namespace, number, require
from jaxrel.core.frozen import Frozen
from jaxrel.models.pass_fail.beta import Beta
from jaxrel.models.pass_fail.neg_log_gamma import NegLogGamma
from jaxrel.models.pass_fail.trials import Trials
from jaxrel.models.sets import PriorSet
from jaxrel.numerics.random.inversion import LARGEST_SHAPE, SMALLEST_SHAPE, in_range
from jaxrel.numerics.random.variates import LogTilted, Proportion, Variate
from jaxrel.numerics.special.elementary import expm1


class Estimator(NamedTuple):
    """One classical estimator: its observed value, and its estimated mean and variance.

    `trials` is positive for pass/fail counts, and 0 for anything else.
    """

    value: Values
    mean: Values
    variance: Values
    failures: Values = 0.0
    trials: Values = 0.0


@runtime_checkable
class Source(Protocol):
    """Evidence that gives values to one or more names."""

    def _names(self, name: str) -> tuple[str, ...]:
        """The names of its outputs. The first is `name`, and is a failure probability."""

    def _estimators(self) -> tuple[Estimator, ...]:
        """The independent classical estimators."""

    def _estimated(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        """The outputs, given a value for each estimator."""

    def _variates(self) -> tuple[Variate, ...]:
        """The independent random variables of the posterior."""

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        """The outputs, given a value for each variate."""


def is_counted(source: Source) -> bool:
    """Whether its one estimator is binomial, with `failures`, `trials` and `zero_failure`."""
    return getattr(source, "_counted", False)


def sets_zero_failure(model: Any) -> bool:
    """Whether the user gave the model an estimate of their own for no failures."""
    return getattr(model, "_zero_failure_given", False)


def has_default_prior(model: Any) -> bool:
    """Whether the model holds counts whose prior the user left out; `_with_prior` gives it one."""
    return getattr(model, "_default_prior", False)


def zero_failure_value(label: str, trials: Values, given: Any) -> Values:
    """The given estimate for no failures, checked, or else the default of `Trials`."""
    if given is None:
        return Trials(0, trials)._zero_failure()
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


class _Single(Frozen):
    """A source of one failure probability."""

    def _names(self, name: str) -> tuple[str, ...]:
        return (name,)

    def _estimators(self) -> tuple[Estimator, ...]:
        return ()

    def _variates(self) -> tuple[Variate, ...]:
        return ()

    def _estimated(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return tuple(values)

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return self._estimated(values, age)


class Known(_Single):
    """A failure probability with no uncertainty."""

    value: Values

    def _estimated(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return (self.value,)


class _Counts(_Single):
    _counted: ClassVar[bool] = True

    failures: Values
    trials: Values
    zero_failure: Values

    def _estimators(self) -> tuple[Estimator, ...]:
        return (adjusted_binomial(self.failures, self.trials, self.zero_failure),)


class _BetaPosterior(_Single):
    """At alpha = 0 or beta = 0 all the mass is at 0 and 1, and a uniform variate picks which."""

    model: Beta

    def _at_the_ends(self) -> Array:
        return (self.model.alpha == 0) | (self.model.beta == 0)

    def _variates(self) -> tuple[Variate, ...]:
        ends = self._at_the_ends()
        parameters = self.model.alpha, self.model.beta
        return (Proportion(*(namespace(self).where(ends, 1, p) for p in parameters)),)

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        mean = self.model.mean()  # subtracting 0 x mean keeps a NaN, which `<` would hide
        return (jnp.where(self._at_the_ends(), (values[0] < mean) - 0 * mean, values[0]),)


class _NegLogGammaPosterior(_Single):
    model: NegLogGamma

    def _variates(self) -> tuple[Variate, ...]:
        return (LogTilted(*self.model._law()),)

    def _drawn(self, values: Sequence[Array], age: Array) -> tuple[Array, ...]:
        return (-expm1(-jnp.exp(values[0])),)


def classical_source(label: str, model: Any) -> Source:
    """A model as classical evidence: its counts stay, and any prior is set aside."""
    if isinstance(model, Beta):
        model = Trials(model._failures, model._trials)
    elif isinstance(model, NegLogGamma):
        model = Trials(model.failures, model.trials)
    if not isinstance(model, Trials):
        return _other_source(label, model)
    message = (
        f"{label} holds no trials, and the classical method has no place for a prior alone. "
        "Give it test results with `update` or `Trials`, or a known failure probability."
    )
    trials = require(model.trials > 0, model.trials, message)
    return _Counts(failures=model.failures, trials=trials, zero_failure=model._zero_failure())


def bayesian_source(label: str, model: Any) -> Source:
    """A model as a posterior. Counts that come with no prior get a uniform one."""
    if isinstance(model, Trials):
        prior = Beta(1, 1) if model.prior is None else model.prior
        if not isinstance(prior, Beta | NegLogGamma):
            kind = type(prior).__name__
            raise ValueError(f"{label}: the prior must be a Beta or a NegLogGamma, not a {kind}")
        model = prior.update(failures=model.failures, trials=model.trials)
    if isinstance(model, Beta):
        return _BetaPosterior(model=_drawable(label, model))
    if isinstance(model, NegLogGamma):
        return _NegLogGammaPosterior(model=model)
    return _other_source(label, model)


def typical_source(label: str, model: Any) -> Source:
    """A model as its counts if it has the default prior, or else at a central value."""
    if isinstance(model, Trials) and model.prior is None:
        trials = namespace(model).maximum(model.trials, 1e-30)
        return _Counts(failures=model.failures, trials=trials, zero_failure=0 * trials)
    source = bayesian_source(label, model)
    if isinstance(source, _BetaPosterior):
        return Known(value=source.model.alpha / (source.model.alpha + source.model.beta))
    if isinstance(source, _NegLogGammaPosterior):
        alpha, failures, trials = source.model.alpha, source.model.failures, source.model.trials
        return Known(value=(alpha + failures) / (alpha + trials + 1))
    return source


def divisible_alpha(label: str, prior: Any) -> Values:
    """The alpha of a prior that is to be shared out among parts."""
    if not isinstance(prior, NegLogGamma) or np.ndim(prior.alpha):
        raise ValueError(
            f"{label} must be one NegLogGamma, such as NegLogGamma(1) for a uniform reliability; "
            f"got {prior!r}"
        )
    message = f"{label} must hold no trials; give tests of the whole system as BlockTrials"
    return require(prior.trials == 0, prior.alpha, message)


def _drawable(label: str, model: Beta) -> Beta:
    message = (
        f"{label}: to be sampled, a beta's parameters must be 0 or from {SMALLEST_SHAPE:g} to "
        f"{LARGEST_SHAPE:g}; got {{}}"
    )
    alpha, beta = (
        require((p == 0) | in_range(p), p, message, p) for p in (model.alpha, model.beta)
    )
    return model._replace(alpha=alpha, beta=beta)


def _other_source(label: str, model: Any) -> Source:
    if isinstance(model, Source):
        return model
    kind = type(model).__name__
    if isinstance(model, PriorSet):
        raise ValueError(
            f"{label} is a {kind}, a set of priors, and this analysis takes one prior. "
            "For bounds over a set, use moment_bounds."
        )
    if isinstance(model, Frozen):
        raise ValueError(
            f"{label} is a {kind}, which an assessment cannot use. It takes a known failure "
            "probability, Trials, Beta, NegLogGamma, Assembly, Measurements, Ageing, Derived, "
            "BlockTrials or a System."
        )
    return Known(value=number(f"{label}: a known failure probability", model, 0, 1))
