"""A set of priors given by listing its members."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.core.bounds import Bounds
from jaxrel.core.checks import broadcast, namespace
from jaxrel.core.frozen import Frozen
from jaxrel.models.sets import PriorSet


class FiniteSet(Frozen):
    """The priors you list, and no others.

    Bounds of its own methods come from evaluating every member, so they are exact.

    Args:
        members: one precise model whose parameters are arrays, with one element for each member,
            or a list of precise models of one kind.

    Attributes:
        members: the precise model, data included, with the members on its first axis.

    Example:
        >>> experts = rel.FiniteSet(rel.Beta([1, 2, 1], [9, 8, 19]))
        >>> len(experts)
        3
        >>> mean = experts.update(failures=0, trials=10).mean()
        >>> print(f"{mean.lower:.4f} {mean.upper:.4f}")
        0.0333 0.1000
    """

    members: Any

    def __init__(self, members: Any) -> None:
        listed = members if isinstance(members, list | tuple) else [members]
        for model in listed:
            if isinstance(model, PriorSet) or not isinstance(model, Frozen):
                raise ValueError(
                    "FiniteSet: members must be precise models, as in "
                    f"FiniteSet(Beta(alphas, betas)); got {type(model).__name__}"
                )
        if len({jax.tree.structure(model) for model in listed}) > 1:
            kinds = " and ".join(dict.fromkeys(type(model).__name__ for model in listed))
            raise ValueError(f"FiniteSet: members must be of one kind and form; got {kinds}")
        flat = [jax.tree.map(lambda leaf: leaf.reshape(-1), _aligned(model)) for model in listed]
        if not sum(jax.tree.leaves(model)[0].size for model in flat):
            raise ValueError("FiniteSet: members must hold at least one prior")
        join = namespace(flat).concatenate
        self._set(members=jax.tree.map(lambda *leaves: join(leaves), *flat))

    def __len__(self) -> int:
        return np.shape(jax.tree.leaves(self.members)[0])[0]

    def __getitem__(self, index: int) -> Any:
        """One member, as a precise model."""
        position = range(len(self))[index]
        return jax.tree.map(lambda leaf: leaf[position], self.members)

    def update(self, *data: Any, **named: Any) -> Self:
        """The set of posteriors. Takes whatever the members' own `update` takes."""
        # Arrays of data add axes, and these must come after the members' axis.
        rank = max(map(np.ndim, jax.tree.leaves(self[0].update(*data, **named))))
        members = jax.tree.map(lambda leaf: _with_rank(leaf, rank), self.members)
        return self._unchecked(members=_aligned(members.update(*data, **named)))

    def mean(self) -> Bounds:
        """The least and greatest mean of the members."""
        return self._method_bounds("mean")

    def variance(self) -> Bounds:
        """The least and greatest variance of the members."""
        return self._method_bounds("variance")

    def cdf(self, x: Any) -> Bounds:
        """The least and greatest value of the members' distribution functions at `x`."""
        return self._method_bounds("cdf", x)

    def quantile(self, p: Any) -> Bounds:
        """The least and greatest `p` quantile of the members."""
        return self._method_bounds("quantile", p)

    def reliability(self, times: Any, age: Any = 0.0) -> Bounds:
        """For lifetime models, the least and greatest of the members' `reliability`."""
        return self._method_bounds("reliability", times, age)

    def _method_bounds(self, name: str, *arguments: Any) -> Bounds:
        if not hasattr(self.members, name):
            kind = type(self.members).__name__
            raise ValueError(
                f"FiniteSet.{name}: the members are {kind} models, which have no {name}"
            )
        return self._bounds(lambda member: getattr(member, name)(*arguments))

    def _bounds(self, fn: Callable[[Any], Array]) -> Bounds:
        """Exact bounds of each element of `fn(member)`."""
        return self._extremes(jax.vmap(fn)(self.members))

    @jax.jit
    def _extremes(self, values: Array) -> Bounds:
        return Bounds(
            lower=values.min(axis=0),
            upper=values.max(axis=0),
            lower_prior=self._take(values.argmin(axis=0)),
            upper_prior=self._take(values.argmax(axis=0)),
            converged=jnp.ones(values.shape[1:], dtype=bool),
        )

    def _take(self, index: Array) -> Any:
        """The members at an array of indices, which broadcasts with any axes from the data."""

        def take(leaf: Array) -> Array:
            if jnp.ndim(leaf) == 1:
                return jnp.asarray(leaf)[index]
            rank = max(leaf.ndim - 1, jnp.ndim(index))
            chosen = _with_rank(jnp.asarray(index)[None], rank)
            return jnp.take_along_axis(_with_rank(leaf, rank), chosen, axis=0)[0]

        return jax.tree.map(take, self.members)

    def _axes(self) -> tuple[int, ...]:
        return (len(self),)

    def _member(self, position: Array) -> Any:
        return self._take(jnp.round(position[0] * (len(self) - 1)).astype(int))


def _aligned(model: Any) -> Any:
    """The model with all its parameters broadcast to one shape."""
    leaves, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(structure, broadcast("FiniteSet: the members' parameters", *leaves))


def _with_rank(leaf: Any, rank: int) -> Any:
    """Insert axes after the first, until `rank` axes follow it."""
    return leaf.reshape(leaf.shape[0], *[1] * (rank + 1 - leaf.ndim), *leaf.shape[1:])
