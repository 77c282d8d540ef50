"""A hierarchy as kernels see it: the outputs of simulated units, and which of them fail."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.checks import Values
from jaxrel.core.frozen import Frozen
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.numerics.random import tails
from jaxrel.numerics.special import hermite

_CHUNK = 64  # units; those of dozens of leaves stay in the fastest cache while a batch uses them


class Function:
    """A node's function, compared by identity so that it need not be hashable."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self.call = call

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and other.call is self.call

    def __hash__(self) -> int:
        return id(self.call)


class Units(Frozen, static=("root", "leaves", "_nodes")):
    """Checked nodes and limits."""

    root: str
    leaves: tuple[str, ...]
    limits: tuple[Values, Values] | None
    _nodes: tuple[tuple[str, Function, tuple[str, ...]], ...]

    def _root(self, outputs: Sequence[Array]) -> Array:
        """The root's output for arrays of one shape, in the order of `leaves`."""

        def one_unit(*leaves: Array) -> Array:
            values = dict(zip(self.leaves, leaves, strict=True))
            for name, function, inputs in self._nodes:
                values[name] = _call(name, function.call, [values[i] for i in inputs])
            return values[self.root].astype(leaves[0].dtype)

        mapped: Callable[..., Array] = one_unit
        for _ in range(outputs[0].ndim):
            mapped = jax.vmap(mapped)
        return mapped(*outputs)

    def _outputs(self, coefficients: Sequence[Any], xi: Any) -> Array:
        """The root's outputs, (..., batch, units).

        By leaf, the coefficients are (order + 1, batch) and the normals `xi` are (..., units).
        """
        shape = (1,) * (xi[0].ndim - 1) + (-1, 1)
        pairs = zip(coefficients, xi, strict=True)
        leaves = [
            hermite.evaluate([x.reshape(shape) for x in c], z[..., None, :]) for c, z in pairs
        ]
        return refuse_gradient("The reliability of a Hierarchy", self._root(leaves))

    def _failures(self, coefficients: Sequence[Any], xi: Array) -> Array:
        """How many units fail, or NaN, for each of a batch. `xi` is from `in_chunks`."""
        assert self.limits is not None
        low, high = self.limits
        root = self._outputs(coefficients, [xi[:, i] for i in range(len(self.leaves))])
        outside = jnp.where((root < low) | (root > high), 1.0, jnp.nan)
        failed = jnp.where((root >= low) & (root <= high), 0.0, outside).astype(jnp.float32)
        counts = failed.reshape(-1, xi.shape[2]) @ jnp.ones(xi.shape[2], failed.dtype)
        return counts.reshape(failed.shape[:2]).sum(axis=0).astype(float)

    def _rare_weights(
        self, coefficients: Sequence[Any], working: Array, units: tails.Weighted
    ) -> Array:
        """The sums of weights and of their squares, (2, batch), over the units that fail.

        Where `working` is true they are over those that work. A unit that was sent into the tails
        and gives NaN has failed; any other makes the sums NaN.
        """
        assert self.limits is not None
        low, high = self.limits
        root = self._outputs(coefficients, list(units.normals))
        counts = ((root >= low) & (root <= high)) == working[:, None]
        broken = jnp.isnan(root + jnp.where(jnp.isnan(low) | jnp.isnan(high), jnp.nan, 0.0))
        counts = jnp.where(broken & units.plain[None], jnp.nan, counts)
        return (counts @ jnp.stack([units.weights, units.weights**2], axis=1)).T

    def _tails(
        self, columns: Sequence[Array], working: Array, radii: tuple[Any, Any], key: Array
    ) -> tails.Mixture:
        """Where units fail, or work, for (order + 1, searches) coefficients."""
        low, high = self.limits or (-np.inf, np.inf)
        outwards = 1.0 * (high < np.inf) - 1.0 * (low > -np.inf)

        def root(rows: Sequence[Array], xi: Array) -> Array:
            return self._root([hermite.evaluate(c, z) for c, z in zip(rows, xi, strict=True)])

        signs = jnp.where(working, -outwards, outwards)
        return tails.Mixture.towards_extremes(
            root, list(columns), signs, radii, len(columns), jax.random.fold_in(key, 1)
        )

    def _unseen(self, mixture: tails.Mixture, working: Array, points: Any) -> Array:
        """The share of units that fail, or work, that so many from a mixture could all miss."""
        assert self.limits is not None
        # A search leads to the extremes, and not to a narrow band between two limits.
        band = working & jnp.isfinite(self.limits[0]) & jnp.isfinite(self.limits[1])
        return jnp.where(mixture.guided & ~band, 0.0, mixture.blind_spot(points, band))


def in_chunks(xi: Array) -> Array:
    """From normals of shape (leaves, units) to (chunks, leaves, units in each)."""
    return xi.reshape(len(xi), -1, min(_CHUNK, xi.shape[1])).swapaxes(0, 1)


def _call(name: str, function: Callable[..., Any], inputs: list[Array]) -> Array:
    try:
        value = jnp.asarray(function(*inputs))
    except TypeError as error:
        raise ValueError(
            f"Hierarchy: node {name!r} must be a JAX function of {len(inputs)} scalars (use jnp, "
            f"and jnp.where for branches). Calling it gave: {str(error).splitlines()[0]}"
        ) from error
    if value.ndim or jnp.iscomplexobj(value):
        raise ValueError(
            f"Hierarchy: node {name!r} must return one real number, not {value.dtype} of shape "
            f"{value.shape}"
        )
    return value
