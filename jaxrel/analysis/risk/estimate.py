"""The Bayes risk of one plan, from parameter points that are already classified.

The points come in independent runs. Each outcome of the plan weighs every point by its
likelihood. An outcome is simulated from one of the points and scored within that point's run,
which makes the score of any verdict a bounded and unbiased estimate of its loss, however heavy
the tails of the weights. Two verdicts are scored:

- the one that all the points favour. It has seen the points that score it, so its expected
  score is below the Bayes risk;
- the one that the other runs favour. It is a rule that could really be used, so its expected
  score is above the Bayes risk.

The two biases are equal and opposite to first order, so the estimate is the midpoint, and the
distance between them goes into the standard error.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxrel.core.compiling import kernel
from jaxrel.core.frozen import Frozen
from jaxrel.numerics import tiling
from jaxrel.numerics.runs import cut_tile, each_run

_JURY = 3  # other runs that see every outcome
_CLEAR = 4.0  # how many of their standard deviations from a tie settle the verdict


class Evidence(Frozen):
    """Outcomes of some tests, and what each parameter point needs to give their likelihood."""

    observed: Any  # arrays of (..., outcomes); simulated outcomes are in order of run
    parameters: Any  # arrays of (runs, ..., points)
    reference: Array  # (outcomes,) log likelihood that gets weight 1: the source point's, if any

    @staticmethod
    def log_likelihood(parameters: Any, observed: Any) -> Array:
        """(points, outcomes), up to a term that depends on the outcome alone."""
        raise NotImplementedError


class Listing(NamedTuple):
    """Says that the outcomes are not simulated, but are all the possible ones."""

    size: Array  # how many there are; the rest is padding
    factor: Array  # (outcomes,) turns a weight into a probability


class Bracket(NamedTuple):
    """What one plan gives."""

    lower: Array  # (runs,) score of the verdict that all the points favour
    upper: Array  # (runs,) score of the verdict that the other runs favour
    effective_points: Array


def sources(x: Array, outcomes: int) -> Array:
    """From (..., runs, points), the points that each simulate an outcome: (..., outcomes)."""
    return x[..., : outcomes // x.shape[-2]].reshape(*x.shape[:-2], outcomes)


@functools.partial(jax.jit, static_argnames="mesh")
def bracket(
    evidence: Sequence[Evidence],
    listing: Listing | None,
    acceptable: Array,
    losses: Array,
    mesh: Mesh | None,
) -> Bracket:
    """Score both verdicts. `acceptable` is 1 or 0 for each (run, point)."""
    runs, points = acceptable.shape
    if listing is None:
        sums = _weigh_simulated(evidence, acceptable, losses, mesh)
    else:
        sums = _weigh_listed(evidence, listing, acceptable, mesh)
    good, bad = sums[:, 0], sums[:, 1]
    total = (good + bad).sum(axis=0)
    accept = _verdicts(good, bad, losses)
    if listing is not None:
        scale = listing.factor[None] / points
        scores = [_loss(a, good * scale, bad * scale, losses).sum(axis=1) for a in accept]
        # The harmonic mean of (sum of w)^2 / (sum of w^2), over outcomes.
        inverse = listing.factor * sums[:, 2].sum(axis=0) / jnp.where(total > 0, total, 1.0)
        return Bracket(scores[0], scores[1], runs * points / inverse.sum())

    def own(x: Array) -> Array:
        """Each run's row, at the outcomes that it simulated."""
        return x.reshape(runs, runs, -1)[jnp.arange(runs), jnp.arange(runs)]

    chance = own(good) / own(good + bad)
    lower, upper = (_loss(own(a), chance, 1 - chance, losses) for a in accept)
    # Posterior chances must average to the prior one. Regressing on the miss removes most noise
    # when the tests seldom change the verdict, and all of it when they never do.
    miss = chance - acceptable.mean(axis=1, keepdims=True)
    centred = miss - miss.mean(axis=1, keepdims=True)
    slope = (centred * (lower + upper) / 2).mean() / ((centred**2).mean() + 1e-12)
    correction = slope * miss.mean(axis=1)
    # The source point's share of the weight has the same mean as the sum of squared shares.
    effective = 1 / (1 / total).mean()
    return Bracket(lower.mean(axis=1) - correction, upper.mean(axis=1) - correction, effective)


@kernel()
def untested(acceptable: Array, losses: Array) -> Bracket:
    """The same for a plan with no tests."""
    good = acceptable.mean(axis=1, keepdims=True)
    lower, upper = (
        _loss(a, good, 1 - good, losses)[:, 0] for a in _verdicts(good, 1 - good, losses)
    )
    return Bracket(lower, upper, jnp.asarray(float(acceptable.size)))


def _verdicts(good: Array, bad: Array, losses: Array) -> tuple[Array, Array]:
    """Whether to accept, for each (run, outcome): by all the runs, and by the other runs."""
    gain = losses[1] * good - losses[0] * bad
    others = (1 - jnp.eye(len(gain))) @ gain  # a difference from the sum would cancel
    return jnp.broadcast_to(gain.sum(axis=0, keepdims=True) > 0, gain.shape), others > 0


def _loss(accept: Array, good: Array, bad: Array, losses: Array) -> Array:
    return jnp.where(accept, losses[0] * bad, losses[1] * good)


def _weigh_listed(
    evidence: Sequence[Evidence], listing: Listing, acceptable: Array, mesh: Mesh | None
) -> Array:
    runs, outcomes = len(acceptable), len(listing.factor)
    every = jnp.broadcast_to(jnp.arange(outcomes), (runs, outcomes))
    return _weigh(evidence, acceptable, every, listing.size, jnp.zeros((runs, 3, outcomes)), mesh)


def _weigh_simulated(
    evidence: Sequence[Evidence], acceptable: Array, losses: Array, mesh: Mesh | None
) -> Array:
    """Weigh each outcome in its own run and a few more, and in all only if its verdict is close.

    Where the few agree clearly, their sums are scaled up to stand for all the other runs.
    """
    runs, outcomes = len(acceptable), len(evidence[0].reference)
    each, jury = outcomes // runs, min(_JURY, runs - 1)
    index, run = jnp.arange(outcomes)[None], jnp.arange(runs)[:, None]
    ahead = (run - index // each) % runs
    juror = (ahead > 0) & (ahead <= jury)

    def stage(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sums, chosen, count = state
        sums = _weigh(evidence, acceptable, chosen, count, sums, mesh)
        gain = losses[1] * sums[:, 0] - losses[0] * sums[:, 1]
        mean = jnp.where(juror, gain, 0).sum(axis=0, keepdims=True) / jury
        scatter = jnp.where(juror, gain - mean, 0) ** 2
        close = mean[0] ** 2 * (jury - 1) <= _CLEAR**2 * scatter.sum(axis=0)
        (left,) = jnp.nonzero(close, size=outcomes, fill_value=outcomes)
        return sums, jnp.broadcast_to(left, chosen.shape), close.sum()

    first = jnp.where(index < (jury + 1) * each, (index + (run - jury) * each) % outcomes, outcomes)
    start = jnp.zeros((runs, 2, outcomes)), first, jnp.asarray((jury + 1) * each)
    sums, left, _ = lax.fori_loop(0, 2, stage, start)
    clear = jnp.ones(outcomes, bool).at[left[0]].set(False, mode="drop")
    return sums * jnp.where(juror & clear[None], (runs - 1) / jury, 1.0)[:, None]


def _weigh(
    evidence: Sequence[Evidence],
    acceptable: Array,
    chosen: Array,
    count: Array,
    sums: Array,
    mesh: Mesh | None,
) -> Array:
    """Fill in `sums` at the first `count` outcomes that each run has `chosen`.

    `sums` is (runs, 2 or 3, outcomes): the weight of the acceptable points, that of the rest,
    and the squared weight of all. An index past the last outcome is padding.
    """
    reference = functools.reduce(jnp.add, [term.reference for term in evidence])
    shared = [-reference, *(term.observed for term in evidence)]
    width = min(len(reference), max(16, tiling.tile_size(acceptable.shape[1], mesh)))

    def run(item: Any) -> Array:
        parameters, good, chosen, sums = item
        classes = jnp.stack([good, 1 - good]).astype(jnp.float32)

        def add_tile(tile: Array, sums: Array) -> Array:
            index = cut_tile(chosen, tile, width)
            picked = jax.tree.map(lambda x: jnp.take(x, index, axis=-1, mode="clip"), shared)
            exponent, *observed = lax.optimization_barrier(picked)
            exponent = exponent[None]
            for term, part, seen in zip(evidence, parameters, observed, strict=True):
                exponent = exponent + term.log_likelihood(part, seen)
            # Seven digits of a weight are plenty, and single precision is twice as fast.
            weight = jnp.exp(jnp.minimum(exponent.astype(jnp.float32), 60.0))
            new = jnp.matmul(classes, weight, precision="highest")
            if len(sums) == 3:
                new = jnp.concatenate([new, jnp.ones_like(classes[:1]) @ weight**2])
            return sums.at[:, index].set(new.astype(float), mode="drop")

        return lax.fori_loop(0, -(-count // width), add_tile, sums)

    return each_run(run, ([term.parameters for term in evidence], acceptable, chosen, sums), mesh)
