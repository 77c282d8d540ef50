"""What a survival analysis needs from a model: how many of its components will still work.

A lifetime model and the service its components have seen make a `Forecast`. A set of priors
leaves it one `setting` to search, such as the strength. The set's other parameter moves all
lifetimes one way, so `favourable` fixes that at its better or its worse end.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, broadcast, namespace, number
from jaxrel.core.frozen import Frozen
from jaxrel.models.finite_set import FiniteSet
from jaxrel.models.sets import CONTINUOUS
from jaxrel.numerics.search.cells import Cells
from jaxrel.numerics.special.elementary import log
from jaxrel.numerics.special.gamma_mixture import count_states

MAX_STATES = 2**14
"""The most count states that one type may have."""

PRECISE = 1
NOT_PRECISE = "survival: type {!r} has a set of priors. Use survival_bounds, or a precise model."


class Service(NamedTuple):
    """The history of one type's components in a running system."""

    label: str
    failures: Sequence[Values]  # the ages at which components failed
    ages: Sequence[Values]  # of each cohort of living components
    sizes: tuple[int, ...]  # of each cohort


class Forecast(Frozen, static=("axis", "sizes")):
    """Arrays with one element per case asked about, on their last axes.

    Attributes:
        axis: the search coordinate, as in `PriorSet`; PRECISE if there is nothing to search.
        sizes: how many components each cohort has.
        early, late: where the data fall below or above every prior expectation.
    """

    axis: int
    sizes: tuple[int, ...]
    early: Values
    late: Values

    def setting(self, position: Array) -> Array:
        """The setting at a position in [0, 1]."""
        return position

    def untied(self) -> Self:
        """With no time ahead all priors tie. Look a moment on, for those with a bound's slope."""
        return self

    def only_member(self, names: Sequence[str]) -> Self:
        """For a precise analysis: refuse a stack of the named types if they are sets."""
        if self.axis != PRECISE:
            raise ValueError(NOT_PRECISE.format(names[0]))
        return self

    def counts(self, setting: Array, favourable: Array) -> Array:
        """The distribution of the number working, (states, *setting.shape).

        The forecast's arrays and `favourable` have the rank of `setting`, and broadcast to it.
        """
        raise NotImplementedError

    def cells(self, count: int, favourable: Array) -> Cells:
        """Cover every setting, for proved bounds. The arrays here are (types, 1, cases).

        This default visits each of a list of settings. A continuous set needs its own proof.
        """
        if self.axis == CONTINUOUS:
            raise ValueError(
                "survival_enclosure: one of the sets has no proof of what lies between its "
                "members. Use survival_bounds, or list members in a FiniteSet."
            )
        position = np.minimum(np.arange(count + 1) / max(self.axis - 1, 1), 1.0)[None, :, None]
        shape = (len(self.early), count + 1, self.early.shape[-1])
        settings = self.setting(jnp.broadcast_to(position, shape))
        return Cells(settings, self.counts(settings, favourable))


@runtime_checkable
class Lifetime(Protocol):
    """A model, precise or a set, of when components fail."""

    def _forecast(self, horizon: Values, service: Service) -> Forecast:
        """Learn from the service, and look `horizon` ahead."""

    def _extreme(self, setting: Values, favourable: bool) -> Any:
        """The precise model at a setting, without the service's data."""


def forecast_of(model: Any, horizon: Values, service: Service) -> Forecast:
    """The forecast of any model that a survival analysis accepts."""
    if isinstance(model, Lifetime):
        return model._forecast(horizon, service)
    if isinstance(model, FiniteSet) and isinstance(model.members, Lifetime):
        return _Listed.of(model, horizon, service)
    if isinstance(model, Frozen):
        raise ValueError(
            f"{service.label}: a {type(getattr(model, 'members', model)).__name__} says nothing "
            "about lifetimes. Use Weibull, WeibullSet, Nonparametric, or a known probability."
        )
    failure = number(f"{service.label}: a known failure probability", model, 0, 1)
    failure = broadcast(f"{service.label} and the times", failure, horizon)[0]
    calm = np.zeros(failure.shape, dtype=bool)
    return _Known(axis=PRECISE, sizes=service.sizes, early=calm, late=calm, failure=failure)


def extreme_of(model: Any, setting: Values, favourable: bool) -> Any:
    """The precise model that a forecast's setting stands for."""
    if isinstance(model, FiniteSet):
        return model._member(setting[None])
    return model._extreme(setting, favourable) if isinstance(model, Lifetime) else model


class _Known(Forecast):
    """A failure probability that is known, and the same at all times."""

    failure: Values

    def counts(self, setting: Array, favourable: Array) -> Array:
        running, log_ways = count_states(self.sizes)
        column = (-1, *[1] * setting.ndim)
        working = running.sum(axis=0).reshape(column)
        q = jnp.broadcast_to(self.failure, setting.shape)[None]
        exponent, factor = log_ways.reshape(column), jnp.ones_like(q)
        # One factor of each stays outside the logarithm, for the right slope at 0 and at 1.
        for chance, power in ((1 - q, working), (q, sum(self.sizes) - working)):
            exponent = exponent + np.maximum(power - 1, 0) * log(jnp.maximum(chance, 1e-300))
            factor = factor * jnp.where(power > 0, chance, 1.0)
        return factor * jnp.exp(exponent)


class _Listed(Forecast):
    """The forecasts of a FiniteSet's members, which lie on an extra first axis."""

    members: Forecast

    @classmethod
    def of(cls, listed: FiniteSet, horizon: Values, service: Service) -> Forecast:
        rank = max(np.ndim(horizon) + 1, *map(np.ndim, jax.tree.leaves(listed.members)))
        members = jax.tree.map(
            lambda x: x.reshape(len(x), *[1] * (rank - x.ndim), *x.shape[1:]), listed.members
        )._forecast(horizon, service)
        if members.axis != PRECISE:
            raise ValueError(f"{service.label}: the members of a FiniteSet must be precise")
        early, late = (namespace(x).all(x, axis=0) for x in (members.early, members.late))
        return cls(axis=len(listed), sizes=service.sizes, early=early, late=late, members=members)

    def untied(self) -> Self:
        return self._replace(members=self.members.untied())

    def counts(self, setting: Array, favourable: Array) -> Array:
        index = jnp.rint(setting * (self.axis - 1)).astype(int)[None]
        member = jax.tree.map(lambda x: jnp.take_along_axis(x, index, axis=0)[0], self.members)
        return member.counts(member.setting(jnp.zeros_like(setting)), favourable)
