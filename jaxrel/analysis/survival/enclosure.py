"""Reliability bounds with a proof that no prior in the sets does worse."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxrel.analysis.survival.bounds import report
from jaxrel.analysis.survival.branching import Effort, prove
from jaxrel.analysis.survival.cases import Outlook
from jaxrel.analysis.survival.outlook import Replaced, ask
from jaxrel.analysis.survival.precise import shaped
from jaxrel.analysis.survival.search import Found, both_ends, chances_of, extreme_priors
from jaxrel.core.bounds import Interval
from jaxrel.core.checks import is_concrete, keeps_warnings, static_int, warn_unless
from jaxrel.core.enclosure import TOO_WIDE, Enclosure, checked_tolerance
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
    installed: Mapping[str, Any] | None = None,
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
    # An envelope over components of several ages is looser for each state that it has.
    question = ask(
        label, system, models, times, now, failed, replaced, timescale, installed, pad_cohorts=False
    )
    outlook, shape = question.outlook, question.times.shape
    tolerance = checked_tolerance(label, tolerance)
    max_boxes = static_int(f"{label}: max_boxes", max_boxes, 1)
    if max_boxes > MAX_BOXES:
        raise ValueError(f"{label}: max_boxes must be at most {MAX_BOXES:,}; got {max_boxes:,}")
    sizes = np.repeat([forecast.states for forecast in outlook.forecasts], outlook.heights)
    for index, size in zip(question.order, sizes, strict=True):
        if size > MAX_STATES:
            name = system.types[index]
            raise ValueError(
                f"{label}: type {name!r} has {size:,} count states, and the limit is {MAX_STATES:,}"
            )
    effort = Effort(tolerance, bool(relative), _leaves(outlook, tolerance, relative), max_boxes)
    outlook = refuse_gradient(label, outlook)
    found = extreme_priors(outlook, mesh)
    both, favourable = both_ends(outlook)
    proof = prove(both, favourable, found.chances, found.settings, effort, mesh)
    proof = jax.device_get(proof) if is_concrete(proof) else proof
    chances = chances_of(np.where(favourable, -1.0, 1.0) * proof.best)
    found = Found(chances, proof.settings, found.converged | proof.converged)
    ends = proof.bounds[int(not complement)].reshape(2, -1)
    lower, upper = (shaped(ends, int(side), shape) for side in (bool(complement), not complement))
    outer = Interval(lower=lower, upper=upper)
    converged = shaped(proof.converged.reshape(2, -1).all(axis=0), ..., shape)
    warn_unless(converged, TOO_WIDE)
    inner = report(system, models, question, found, complement)
    return Enclosure(inner=inner, outer=outer, converged=converged)


def _leaves(outlook: Outlook, tolerance: float, relative: bool) -> tuple[int, ...]:
    """Cells per stack, a power of two: enough to make their own error a small part of the gap."""
    wanted = (24 if relative else 12) * math.sqrt(sum(outlook.heights) / tolerance)
    counts = []
    for forecast, height in zip(outlook.forecasts, outlook.heights, strict=True):
        states = height * forecast.states
        # With cohorts the error is of first order in a cell's width, not second.
        fine = wanted if len(forecast.sizes) == 1 else max(wanted, 8 / tolerance)
        cells = max(16, min(fine, MAX_TABLE / 2 / states / len(forecast.sizes) ** 3))
        counts.append(
            2 ** math.ceil(math.log2(cells if forecast.axis == CONTINUOUS else forecast.axis))
        )
    return tuple(counts)
