"""Bounds that are attained, inside bounds that are proved."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.bounds import Bounds, Interval
from jaxrel.core.checks import plain
from jaxrel.core.table import Result, Table

TOO_WIDE = "The work limit was reached: the outer bounds hold, but the gap is above the tolerance."
NEGLIGIBLE = 1e-250
"""Probabilities below this are only proved to be below it."""


class Enclosure(Result):
    """The true bounds over a set of priors lie between `outer` and `inner`.

    Attributes:
        inner: `Bounds` that members of the set attain.
        outer: `.lower` and `.upper` that no member of the set passes.
        converged: per element, whether the gap met the tolerance. `outer` holds either way.
    """

    inner: Bounds
    outer: Interval
    converged: Array

    @property
    def gap(self) -> Array:
        """The larger of the two distances between an inner and an outer bound."""
        return jnp.maximum(self.inner.lower - self.outer.lower, self.outer.upper - self.inner.upper)

    def _doubts(self) -> list[str]:
        return [*self.inner.doubts, *[TOO_WIDE] * (not np.all(self.converged))]

    def _table(self) -> Table:
        inner = self.inner._table()
        own = ("lower", "upper", "imprecision", "converged")
        columns = {name: x for name, x in inner.columns.items() if name not in own} | {
            "proved lower": self.outer.lower,
            "attained lower": self.inner.lower,
            "attained upper": self.inner.upper,
            "proved upper": self.outer.upper,
        }
        if np.all(np.asarray(self.converged)):
            return Table(columns, inner.title, inner.notes)
        return Table(columns | {"converged": self.converged}, inner.title, [*inner.notes, TOO_WIDE])


def checked_tolerance(label: str, tolerance: Any) -> float:
    """The tolerance as a Python float: it sets how finely the kernels are laid out."""
    return plain(f"{label}: tolerance", tolerance, 1e-7, 1)


def outwards(log_odds: Array, up: Array | bool) -> Array:
    """The probability with these log odds, rounded up or down by more than its own error."""
    chance = jax.nn.sigmoid(log_odds + jnp.where(up, 1e-11, -1e-11))
    above = jnp.minimum(jnp.maximum(chance * (1 + 1e-15), NEGLIGIBLE), 1.0)
    return jnp.where(up, above, jnp.where(chance < NEGLIGIBLE, 0.0, chance * (1 - 1e-15)))
