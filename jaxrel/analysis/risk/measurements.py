"""Simulated measurements of a Chaos leaf, and their likelihood at every parameter point.

Measurements of a normal leaf reduce exactly to their mean and variance. Above order 1 the density
has infinite spikes, so measurements are counted in bins. The probability of a bin follows from
the polynomial's roots at its edges, is at most 1, and serves every plan that tests the leaf.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jax.sharding import Mesh

from jaxrel.analysis.risk.estimate import Evidence, sources
from jaxrel.core.frozen import Frozen
from jaxrel.numerics.random import draws
from jaxrel.numerics.runs import each_run
from jaxrel.numerics.special import hermite
from jaxrel.numerics.special.elementary import log
from jaxrel.numerics.special.gamma_quantile import log_gamma_ratio

_WINDOW, _ROOT_STEPS = 8.0, 24  # gives each bin's probability to 1e-6
_PILOT = 4096


class NormalEvidence(Evidence):
    """Observed: the sample's mean and variance. Parameters: mean, n / 2v and (n / 2) log v."""

    @staticmethod
    def log_likelihood(parameters: Sequence[Array], observed: Sequence[Array]) -> Array:
        return _normal([p[:, None] for p in parameters], [x[None] for x in observed])


class BinnedEvidence(Evidence):
    """Observed: the count in each bin. Parameters: the log of each bin's probability."""

    @staticmethod
    def log_likelihood(parameters: Array, observed: Array) -> Array:
        return jnp.matmul(parameters.T, observed, precision="highest")


class Bins(Frozen):
    """A leaf's bins, and the same merged in pairs to show how much the binning loses."""

    edges: Array
    fine: Array  # (runs, bins, points) log probabilities
    coarse: Array
    crowding: Array  # the chance that two measurements of one leaf share a bin


@functools.partial(jax.jit, static_argnames=("outcomes", "fixed_spread"))
def normal_evidence(
    coefficients: Array,
    normals: Array,
    noise: Array,
    tests: Array,
    outcomes: int,
    fixed_spread: bool,
) -> NormalEvidence:
    """Measure the first points of each run. `noise` picks two rows of `normals`."""
    mean, variance = coefficients[0], jnp.maximum(coefficients[1] ** 2, 1e-200)
    z = sources(normals, outcomes)[noise]
    source_variance = sources(variance, outcomes)
    average = sources(mean, outcomes) + jnp.sqrt(source_variance / tests) * z[0]
    if fixed_spread:  # then the sample's variance says nothing
        scatter, penalty = jnp.zeros_like(average), jnp.zeros_like(mean)
    else:
        ratio = jnp.exp(log_gamma_ratio(jnp.maximum(tests - 1, 1) / 2, z[1]))
        scatter, penalty = source_variance * ratio * (tests - 1) / tests, tests / 2 * log(variance)
    parameters, observed = (mean, tests / 2 / variance, penalty), (average, scatter)
    reference = _normal([sources(p, outcomes) for p in parameters], observed)
    return NormalEvidence(observed=observed, parameters=parameters, reference=reference)


@functools.partial(jax.jit, static_argnames=("count", "mesh"))
def make_bins(coefficients: Array, key: Array, count: int, mesh: Mesh | None) -> Bins:
    """Bins at quantiles of the predicted measurement, narrower than equal shares in the tails."""
    _, runs, points = coefficients.shape
    pilot = sources(coefficients, min(_PILOT, runs * points))
    predicted = jnp.sort(hermite.evaluate(pilot, draws.normal(key, pilot.shape[1:])))
    levels = ndtr(np.sqrt(2) * ndtri(np.arange(1, count) / count))
    edges = predicted[(levels * predicted.size).astype(int)]
    padded = jnp.pad(edges, 1, constant_values=(-jnp.inf, jnp.inf))[:, None]

    def run(columns: Array) -> tuple[Array, Array, Array]:
        fine = hermite.bin_probabilities(columns, padded, _WINDOW, _ROOT_STEPS).astype(jnp.float32)
        coarse = fine[::2] + fine[1::2]
        return log(fine + 1e-12), log(coarse + 1e-12), (fine**2).sum(axis=0).mean()

    fine, coarse, crowding = each_run(run, jnp.moveaxis(coefficients, 1, 0), mesh)
    return Bins(edges=edges, fine=fine, coarse=coarse, crowding=crowding.mean())


@functools.partial(jax.jit, static_argnames="outcomes")
def binned_evidence(
    coefficients: Array,
    bins: Bins,
    normals: Array,
    noise: Array,
    key: Array,
    tests: Array,
    outcomes: int,
) -> tuple[BinnedEvidence, BinnedEvidence]:
    """Measure the first points of each run, and count in the fine bins and in the coarse."""
    measured = sources(coefficients, outcomes)
    every = jnp.arange(bins.fine.shape[1])[:, None]

    def measure(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, remaining = state
        left = tests - number
        fresh = draws.normal(jax.random.fold_in(key, number), (outcomes,))
        xi = remaining / left + jnp.sqrt((left - 1) / left) * fresh
        cell = (hermite.evaluate(measured, xi)[None] > bins.edges[:, None]).sum(axis=0)
        return counts + (every == cell[None]), remaining - xi

    # The sum of the normals, which matters most, is a Sobol coordinate; the rest bridge to it.
    total = jnp.sqrt(tests) * sources(normals, outcomes)[noise[0]]
    empty = jnp.zeros((len(every), outcomes), jnp.float32)
    counts, _ = lax.fori_loop(0, tests.astype(int), measure, (empty, total))

    def evidence(counts: Array, table: Array) -> BinnedEvidence:
        reference = (sources(jnp.moveaxis(table, 1, 0), outcomes) * counts).sum(axis=0)
        return BinnedEvidence(observed=counts, parameters=table, reference=reference)

    return evidence(counts, bins.fine), evidence(counts[::2] + counts[1::2], bins.coarse)


def _normal(parameters: Sequence[Array], observed: Sequence[Array]) -> Array:
    mean, precision, penalty = parameters
    return -precision * ((observed[0] - mean) ** 2 + observed[1]) - penalty
