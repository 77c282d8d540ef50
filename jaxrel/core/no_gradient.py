"""Refuse to differentiate a result whose gradient would silently be zero or meaningless."""

import functools
from typing import Any

import jax

from jaxrel.core.checks import is_concrete

_COUNTS = (
    "it counts points or picks among cells. Take a finite difference (with the same key, if it "
    "takes one), or use bounds without a proof."
)


def refuse_gradient(label: str, tree: Any, reason: str = _COUNTS) -> Any:
    """The same pytree, which raises if anyone differentiates through it."""
    return jax.tree.map(
        lambda x: x if is_concrete(x) else _identity(f"{label} has no gradient, as {reason}", x),
        tree,
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(message: str, x: Any) -> Any:
    return x


@_identity.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise ValueError(message)
