"""What is believed about a Weibull shape before the data, and after them."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values, broadcast, namespace, number, require, single
from jaxrel.core.frozen import Frozen
from jaxrel.core.table import Result, Table, format_cell

MOST_LISTED = 1024
LIMITS = 0.01, 100.0

_ANGLES = np.pi * (np.arange(256) + 0.5) / 256
_PLACES = (1 - np.cos(_ANGLES)) / 2
_BARYCENTRIC = (-1.0) ** np.arange(256) * np.sin(_ANGLES)


class ShapePrior(Frozen, static=("continuous",)):
    """A prior on the shape of a `Weibull` or `WeibullSet`: even in log shape, from low to high.

    The data then choose among the shapes. All the components of a type share one shape.

    Attributes:
        continuous: false for a listed prior.
        shapes, weights: the listed shapes and their probabilities; if continuous, the two ends
            and ones.

    >>> model = rel.Weibull(shape=rel.ShapePrior(0.1, 10)).update([52, 61, 74, 78, 90], [95] * 3)
    >>> print(f"{model.shape_posterior().quantile(0.5):.1f}")
    3.2
    """

    continuous: bool
    shapes: Values
    weights: Values

    def __init__(self, low: Any, high: Any) -> None:
        low, high = (
            single("ShapePrior: low", low, *LIMITS),
            single("ShapePrior: high", high, *LIMITS),
        )
        message = "ShapePrior: low ({}) must be below high ({}); for a known shape give the number"
        ends = [require(low < high, end, message, low, high) for end in (low, high)]
        self._set(continuous=True, shapes=namespace(ends).stack(ends), weights=np.ones(2))

    @classmethod
    def listed(cls, shapes: Any, weights: Any = None) -> Self:
        """A prior on just these shapes, with equal weights unless others are given."""
        shapes = number("ShapePrior.listed: shapes", shapes, *LIMITS)
        if shapes.ndim != 1 or not 0 < len(shapes) <= MOST_LISTED:
            raise ValueError(f"ShapePrior.listed takes a flat list of 1 to {MOST_LISTED:,} shapes")
        given = np.ones(len(shapes)) if weights is None else weights
        weights = number("ShapePrior.listed: weights", given, 0)
        if weights.shape != shapes.shape:
            raise ValueError(
                f"ShapePrior.listed: got {weights.size} weights for {len(shapes)} shapes"
            )
        total = require(
            weights.sum() > 0, weights.sum(), "ShapePrior.listed: the weights are all 0"
        )
        return cls._unchecked(continuous=False, shapes=shapes, weights=weights / total)

    @classmethod
    def _known(cls, shape: Values) -> Self:
        return cls._unchecked(continuous=False, shapes=shape[..., None], weights=np.ones(1))

    @classmethod
    def _range(cls, low: Values, high: Values) -> Self:
        return cls._unchecked(
            continuous=True, shapes=namespace(low, high).stack([low, high], -1), weights=np.ones(2)
        )

    @property
    def _certain(self) -> bool:
        return self.shapes.shape[-1] == 1

    def _at(self, places: Values) -> Values:
        """The shapes at places from 0 to 1 along the range, which lie on a last axis."""
        low, high, places = broadcast(
            "ShapePrior", self.shapes[..., :1], self.shapes[..., 1:], places
        )
        return low * (high / low) ** places

    def _stored(self) -> Values:
        """The shapes at which a smooth function of the shape is kept: Chebyshev's, in a range."""
        return self._at(_PLACES) if self.continuous else self.shapes

    @staticmethod
    def _interpolated(stored: Array, places: Array) -> Array:
        """Such a function at places on a last axis, from its stored values on theirs."""
        gaps = places[..., None] - _PLACES.reshape(*[1] * places.ndim, -1)
        terms = _BARYCENTRIC.reshape(*[1] * places.ndim, -1) / jnp.where(gaps == 0, 1e-300, gaps)
        terms, stored = jnp.broadcast_arrays(terms, stored[..., None, :])
        return (terms * stored).sum(axis=-1) / terms.sum(axis=-1)


class ShapePosterior(Result, static=("continuous",)):
    """The distribution of a Weibull shape, given the data.

    Attributes:
        shapes, probabilities: the listed shapes, or a fine grid, each with its share.
        mean: of the shape.
    """

    continuous: bool
    shapes: Array
    probabilities: Array

    @property
    def mean(self) -> Array:
        return (self.shapes * self.probabilities).sum(axis=0)

    def quantile(self, p: Any) -> Array:
        """The shape that the true one is below with probability `p`."""
        p, order = number("quantile: p", p, 0, 1), jnp.argsort(self.shapes)
        shapes, shares = self.shapes[order], self.probabilities[order]
        if self.continuous:
            below = (jnp.cumsum(shares) - shares / 2).at[0].set(0).at[-1].set(1)
            return jnp.interp(p, below, shapes)
        return shapes[jnp.searchsorted(jnp.cumsum(shares), p * (1 - 1e-12))]

    def _table(self) -> Table:
        title = f"Posterior of the shape, with mean {format_cell(float(self.mean))}"
        if not self.continuous:
            return Table({"shape": self.shapes, "probability": self.probabilities}, title)
        levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
        return Table({"quantile": levels, "shape": self.quantile(levels)}, title)
