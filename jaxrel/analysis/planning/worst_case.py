"""The worst that a plan can leave behind, over all its outcomes and all the priors.

For the variance that is its greatest value. For the mean it is the widest gap between its bounds.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.moments.cases import Cases, Quantity, objective, outcomes
from jaxrel.analysis.moments.extreme_priors import Method, find_extremes
from jaxrel.analysis.moments.priors import Priors
from jaxrel.numerics.search import optimise
from jaxrel.numerics.tiling import sweep

OUTCOME_LEVELS = 33
"""The search tries this many evenly spread numbers of failures of a type, at most."""

_OUTCOMES_AT_ONCE = 2**22  # times the number of types


def steps(priors: Priors, quantity: Quantity, plans: np.ndarray) -> np.ndarray:
    """For plans (plans, types), one less than how many numbers of failures can be the worst.

    With one component of a type, a posterior mean is linear in its failures. The widest gap is a
    maximum of differences of such means, so it is convex, and greatest if none or all fail.
    """
    return np.where(priors.single & (quantity == "mean"), np.minimum(plans, 1), plans)


def listed_worst(
    method: Method, quantity: Quantity, plans: np.ndarray, mesh: Mesh | None
) -> tuple[np.ndarray, np.ndarray]:
    """The worst case of each plan (plans, types), from every outcome, and whether it converged."""
    ends = (
        np.cumsum(np.prod(steps(method.priors, quantity, plans) + 1, axis=1))
        * plans.shape[1]
        // _OUTCOMES_AT_ONCE
    )
    worst, converged = [], []
    for part in np.split(plans, np.flatnonzero(np.diff(ends)) + 1):
        coarse, starts = outcomes(steps(method.priors, quantity, part))
        trials = np.repeat(part.T, np.diff(starts, append=coarse.trials.shape[1]), axis=1)
        cases = Cases(coarse.failures * (trials // np.maximum(coarse.trials, 1)), trials)
        found = find_extremes(method, quantity, cases, mesh)
        low, high = found.values.T
        worst.append(np.maximum.reduceat(high - low if quantity == "mean" else high, starts))
        converged.append(np.logical_and.reduceat(found.converged, starts))
    return np.concatenate(worst), np.concatenate(converged)


@functools.partial(jax.jit, static_argnames=("quantity", "levels", "mesh"))
def searched_worst(
    priors: Priors, plans: Array, quantity: Quantity, levels: tuple[int, ...], mesh: Mesh | None
) -> tuple[Array, Array]:
    """The same by one search for each plan, over its outcomes and the priors together.

    `levels` is, for each type, how many numbers of failures to try.
    """
    axes = joint_axes(priors, quantity, levels)
    tested = np.flatnonzero(np.array(levels) > 1)

    def one(plan: Array) -> tuple[Array, Array]:
        def worst(position: Array) -> Array:
            share, prior = position[: len(tested)], position[len(tested) :]
            case = Cases(jnp.round(jnp.zeros(len(levels)).at[tested].set(share) * plan), plan)
            if quantity == "variance":
                return objective(quantity, prior, priors, case)
            high, low = (objective(quantity, x, priors, case) for x in jnp.split(prior, 2))
            return high - low

        found = optimise.extremes(worst, axes, cost=priors.chain.cost)[1]
        return found.value, found.converged

    return sweep(jax.vmap(one), plans, cost=1024 * priors.chain.cost, mesh=mesh)


def joint_axes(priors: Priors, quantity: Quantity, levels: tuple[int, ...]) -> tuple[int, ...]:
    """The outcome, then the priors; twice over for the two ends of a range of means."""
    own = tuple(axis for one in priors.sets for axis in one._axes())
    return tuple(count for count in levels if count > 1) + own * (2 if quantity == "mean" else 1)
