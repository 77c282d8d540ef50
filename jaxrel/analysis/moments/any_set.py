"""Bounds over sets whose members are not beta priors, by the general search."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.bounds import bounds
from jaxrel.analysis.joint.default_priors import check_defaults
from jaxrel.core.bounds import Bounds
from jaxrel.numerics.search.optimise import ENUMERATED
from jaxrel.structure.system import System


def needs_search(checked: Mapping[str, Any]) -> bool:
    return any(model._axes() and not model._example()._conjugate() for model in checked.values())


def search(
    label: str,
    fn: Callable[[Any], Array],
    system: System,
    checked: Mapping[str, Any],
    mesh: Mesh | None,
) -> tuple[list[Bounds], bool]:
    """The bounds of each element of a vector, and whether every prior was tried."""
    check_defaults(label, system, checked)
    given = {name: model.value if model._certain else model for name, model in checked.items()}
    found = bounds(fn, given, mesh=mesh)
    axes = [axis for model in checked.values() for axis in model._axes()]
    each = [jax.tree.map(operator.itemgetter(i), found) for i in range(len(found.lower))]
    return each, 0 < math.prod(axes) <= ENUMERATED
