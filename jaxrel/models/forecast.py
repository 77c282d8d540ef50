"""What a survival analysis needs from a model: how many of its components will still work.

A model's `_forecast` makes one from the service that its components have seen. A set of priors
leaves it one `setting` to search, such as the strength. The set's other parameter moves all
lifetimes one way, so `favourable` fixes that at its better or its worse end. The set's
`_extreme(setting, favourable)` is the precise model that the two stand for.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, broadcast, namespace
from jaxrel.core.frozen import Frozen
from jaxrel.models.sets import CONTINUOUS
from jaxrel.numerics.search.cells import Cells

MAX_STATES = 2**14
"""The most count states that one type may have."""

PRECISE = 1


class Service(NamedTuple):
    """The history of one type's components in a running system."""

    label: str
    failures: Sequence[Values]  # the ages at which components failed
    ages: Sequence[Values]  # of each cohort of living components
    sizes: tuple[int, ...]  # of each cohort; rounded up for a model that does not age


class Forecast(Frozen, static=("axis", "sizes")):
    """Arrays with one element per case asked about, on their last axes.

    Attributes:
        axis: the search coordinate, as in `Model._axes`; PRECISE if there is nothing to search.
        sizes: how many components each cohort has.
        surprise: by how many standard errors the failures seen are more than every prior expects,
            or if negative fewer; 0 where some prior expects as many.
        refinements: how often the search asks for the `best` setting and starts again with the
            forecast `offering` it. With any, its `counts` may be approximate.
    """

    refinements: ClassVar[int] = 0

    axis: int
    sizes: tuple[int, ...]
    surprise: Values

    @property
    def states(self) -> int:
        return math.prod(size + 1 for size in self.sizes)

    def regrouped(self, cohorts: tuple[int, ...], sizes: tuple[int, ...]) -> Self | None:
        """With the same evidence, the forecast for `sizes[i]` components as old as `cohorts[i]`.

        It lets every state of repair share one kernel. With None, each compiles its own.
        """
        return None

    def setting(self, position: Array) -> Array:
        """The setting at a position in [0, 1]."""
        return position

    def best(self, prices: Array, favourable: Array) -> Array:
        """The extreme settings, given P(fails) and P(works) by state: (states, types, 2, cases)."""
        raise NotImplementedError

    def offering(self, setting: Values) -> Self:
        """With this setting among those that the search tries."""
        return self

    def untied(self) -> Self:
        """With no time ahead all priors tie. Look a moment on, for those with a bound's slope."""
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
        if self.axis == CONTINUOUS or self.refinements:
            raise ValueError(
                "survival_enclosure: one of the sets has no proof of what lies between its "
                "members. Use survival_bounds, or list members in a FiniteSet."
            )
        position = np.minimum(np.arange(count + 1) / max(self.axis - 1, 1), 1.0)[None, :, None]
        shape = (len(self.surprise), count + 1, self.surprise.shape[-1])
        settings = self.setting(jnp.broadcast_to(position, shape))
        return Cells(settings, self.counts(settings, favourable))


class Tabulated(Forecast):
    """A precise forecast that is already worked out, with the states on its first axis."""

    chances: Values

    @classmethod
    def of(cls, chances: Array, horizon: Values, service: Service, surprise: Values = 0.0) -> Self:
        like = np.broadcast_to(0.0, chances.shape[1:])
        surprise = broadcast(f"{service.label} and the times", surprise, like, horizon)[0]
        xp = namespace(chances)
        rows = xp.asarray(chances).reshape(-1, *[1] * (surprise.ndim - like.ndim), *like.shape)
        rows = xp.broadcast_to(rows, (len(rows), *surprise.shape))
        return cls(axis=PRECISE, sizes=service.sizes, surprise=surprise, chances=rows)

    def extended(self, extra: int) -> Self:
        """As a single count, with more states that have no probability."""
        rows = [(0, extra), *[(0, 0)] * self.surprise.ndim]
        chances = namespace(self.chances).pad(self.chances, rows)
        return self._replace(sizes=(len(chances) - 1,), chances=chances)

    def counts(self, setting: Array, favourable: Array) -> Array:
        return jnp.broadcast_to(self.chances, (len(self.chances), *setting.shape))


def least_surprise(each: Values) -> Values:
    """That of the member which the data surprise least, with members on the first axis."""
    xp = namespace(each)
    each = xp.stack(each) if isinstance(each, list) else each
    return xp.maximum(each.min(axis=0), 0) + xp.minimum(each.max(axis=0), 0)
