"""Reliability bounds with a proof that no prior in the sets does worse."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.survival.bounds import report
from jaxrel.analysis.survival.branching import Effort, Proof, prove
from jaxrel.analysis.survival.outlook import Outlook, Replaced, ask
from jaxrel.analysis.survival.search import Found, both_ends, chances_of, extreme_priors
from jaxrel.core.bounds import Interval
from jaxrel.core.checks import keeps_warnings, static_int, warn_unless
from jaxrel.core.enclosure import (
    TOO_WIDE,
    Enclosure,
    checked_tolerance,
    outwards,
)
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.models.sets import CONTINUOUS
from jaxrel.structure.system import System

MAX_TABLE = 2**20
"""The most count probabilities to tabulate for one stack of types at one time."""

MAX_STATES = 1024
MAX_BOXES = 2**24


@keeps_warnings
def survival_enclosure(
    system: System,
    models: Mapping[str, Any],
    times: Any,
    now: Any = 0.0,
    failed: Mapping[str, Any] | None = None,
    *,
    tolerance: float = 1e-3,
    relative: bool = False,
    max_boxes: int = 2**15,
    replaced: Replaced = None,
    timescale: str = "elapsed",
    complement: bool = False,
    mesh: Mesh | None = None,
) -> Enclosure:
    """`survival_bounds` as `.inner`, with `.outer` bounds that no prior in the sets can pass.

    A search can miss an optimum, which makes its bounds too narrow. This function covers all the
    priors by branch and bound, and improves the inner bounds if it meets a better one.

    Args:
        tolerance: the gap to reach between each inner bound and its outer bound.
        relative: take the tolerance as a fraction of the smaller of the reliability and the
            failure probability. Use it, with `complement`, for rare failures.
        max_boxes: the work limit for each bound at each time. If it is reached, the outer bounds
            still hold; `converged` and a warning say that the gap is wider.

    The other arguments are those of `survival`.

    Example:
        >>> pumps = rel.System(rel.parallel("A", "B"), types={"pump": ["A", "B"]})
        >>> models = {"pump": rel.WeibullSet(shape=2, mean_life=(9, 11), strength=(2, 5))}
        >>> proof = rel.survival_enclosure(pumps, models, 8.0)
        >>> print(f"{proof.outer.lower:.4f} {proof.outer.upper:.4f}", proof.gap < 1e-3)
        0.6541 0.8414 True
    """
    label = "survival_enclosure"
    question = ask(label, system, models, times, now, failed, replaced, timescale)
    outlook, shape = question.outlook, question.times.shape
    tolerance = checked_tolerance(label, tolerance)
    max_boxes = static_int(f"{label}: max_boxes", max_boxes, 1)
    if max_boxes > MAX_BOXES:
        raise ValueError(f"{label}: max_boxes must be at most {MAX_BOXES:,}; got {max_boxes:,}")
    for name, size in zip(system.types, outlook.chain.sizes, strict=True):
        if size > MAX_STATES:
            raise ValueError(
                f"{label}: type {name!r} has {size:,} count states, and the limit is {MAX_STATES:,}"
            )
    effort = Effort(tolerance, bool(relative), _leaves(outlook, tolerance, relative), max_boxes)
    outlook = refuse_gradient(label, outlook)
    found = extreme_priors(outlook, mesh)
    both, favourable = both_ends(outlook)
    proof = prove(both, favourable, found.chances, found.settings, effort, mesh)
    found, outer, converged = _summary(proof, found.converged, favourable, shape, bool(complement))
    warn_unless(converged, TOO_WIDE)
    inner = report(system, models, question, found, complement)
    return Enclosure(inner=inner, outer=outer, converged=converged)


def _leaves(outlook: Outlook, tolerance: float, relative: bool) -> tuple[int, ...]:
    """Cells per stack, a power of two: enough to make their own error a small part of the gap."""
    wanted = (24 if relative else 12) * math.sqrt(len(outlook.order) / tolerance)
    counts = []
    for forecast, group in zip(outlook.forecasts, outlook.groups, strict=True):
        states = len(group) * outlook.chain.sizes[group[0]]
        # With cohorts the error is of first order in a cell's width, not second.
        fine = wanted if len(forecast.sizes) == 1 else max(wanted, 8 / tolerance)
        cells = max(16, min(fine, MAX_TABLE / 2 / states / len(forecast.sizes) ** 3))
        counts.append(
            2 ** math.ceil(math.log2(cells if forecast.axis == CONTINUOUS else forecast.axis))
        )
    return tuple(counts)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _summary(
    proof: Proof, searched: Array, favourable: Array, shape: tuple[int, ...], complement: bool
) -> tuple[Found, Interval, Array]:
    sign = jnp.where(favourable, -1.0, 1.0)
    found = Found(chances_of(sign * proof.best), proof.settings, searched | proof.converged)
    reported = -sign if complement else sign
    ends = outwards(reported * proof.bound, reported < 0).reshape(2, *shape)
    outer = Interval(lower=ends[int(complement)], upper=ends[int(not complement)])
    return found, outer, proof.converged.reshape(2, *shape).all(axis=0)
