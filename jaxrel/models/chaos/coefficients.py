"""Draws of a Chaos leaf's coefficients, from its prior or given its data.

What is uncertain about a leaf is held as a state of shape (coordinates, draws), in named parts:

    mean       c[0], in prior standard deviations from its prior mean
    variance   the log of the variance over its prior mean
    direction  the stereographic image of the direction of c[i] sqrt(i!), inside the unit ball
    drift      each rate of change, in prior standard deviations
    decay      likewise
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.sharding import Mesh

from jaxrel.core.checks import Values
from jaxrel.core.frozen import Frozen
from jaxrel.numerics.random import tempering
from jaxrel.numerics.random.draws import normal
from jaxrel.numerics.runs import each_run
from jaxrel.numerics.special import hermite
from jaxrel.numerics.special.elementary import expm1, log, log1p
from jaxrel.numerics.special.gamma_quantile import log_gamma_ratio

Leaf = Any
"""A Chaos, which imports this module."""

UNSETTLED = (
    "independent runs disagree about the posterior of the coefficients, or none explains the "
    "data. Check the prior against the data, and give the resolution of the measurements."
)

_POPULATION = 512
_ROOT_STEPS = 40
_SAMPLE_RUNS = 8


class Data(Frozen, static=("rounded",)):
    """Measured outputs. A resolution of 0 marks an exact one; `rounded` says if any is not."""

    values: Values
    times: Values
    resolutions: Values
    rounded: bool


def dimensions(leaf: Leaf) -> int:
    """How many standard normals make one draw of the leaf."""
    return sum(_sizes(leaf, normals=True).values())


@functools.partial(jax.jit, static_argnames="mesh")
def coefficients(
    leaf: Leaf, normals: Array, key: Array, times: Array, mesh: Mesh | None = None
) -> tuple[Array, Array]:
    """Independent runs of draws, and whether they can be trusted.

    Normals of shape (dimensions, runs, draws) give (times, order + 1, runs, draws).
    """
    size, runs, draws = normals.shape
    if leaf._data is None:
        state, reached = _prior_state(leaf, normals.reshape(size, runs * draws)), jnp.asarray(True)
    else:
        states, reached = each_run(
            lambda run: _posterior_state(leaf, run[0], jax.random.fold_in(key, run[1])),
            (jnp.moveaxis(normals, 1, 0), jnp.arange(runs)),
            mesh,
        )
        # Runs that sample the same posterior differ in their means far less than their draws do.
        agree = states.mean(axis=2).var(axis=0) <= (0.1 + 4 / draws) * states.var(axis=(0, 2))
        reached = reached.all() & agree.all()
        state = jnp.moveaxis(states, 0, 1).reshape(-1, runs * draws)
    drawn = jax.vmap(lambda time: _coefficients(leaf, state, time))(times)
    valid = jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves((leaf, times))]))
    return jnp.where(valid, drawn, jnp.nan).reshape(len(times), -1, runs, draws), reached


@functools.partial(jax.jit, static_argnames="draws")
def sample(leaf: Leaf, key: Array, time: Array, draws: int) -> tuple[Array, Array]:
    """Pseudo-random coefficients of shape (draws, order + 1), and whether they can be trusted."""
    runs, each = 1, draws
    if leaf._data is not None:
        runs, each = _SAMPLE_RUNS, max(_POPULATION, -(-draws // _SAMPLE_RUNS))
    start, moves = jax.random.split(key)
    drawn, settled = coefficients(
        leaf, normal(start, (dimensions(leaf), runs, each)), moves, time[None]
    )
    return drawn[0].T.reshape(runs * each, -1)[:draws], settled


def drifted(leaf: Leaf, start: Array, parts: dict[str, Array], time: Array) -> Array:
    """Coefficients of shape (order + 1, draws), moved on from time 0."""
    if leaf.drift is None:
        return start

    def padded(rates: Array) -> Array:
        return jnp.pad(rates, [(0, leaf.order + 1 - len(rates)), (0, 0)])

    rate = padded(leaf.drift[:, None])
    if "drift" in parts:
        rate = rate + padded(leaf.drift_sd[:, None] * parts["drift"])
    if leaf.decay is None:
        return start + rate * time
    x = time * (leaf.decay + (leaf.decay_sd * parts["decay"] if "decay" in parts else 0.0))
    small = jnp.abs(x) < 1e-8
    safe = jnp.where(small, 1.0, x)
    return start + rate * time * jnp.where(small, 1 - x / 2, -expm1(-safe) / safe)


def _sizes(leaf: Leaf, normals: bool = False) -> dict[str, int]:
    uncertain = leaf.coefficients is None
    sizes = {
        "mean": int(uncertain),
        "variance": int(leaf.variance_shape is not None),
        "direction": leaf.order - (not normals) if uncertain and leaf.order > 1 else 0,
        "drift": 0 if leaf.drift_sd is None else len(leaf.drift_sd),
        "decay": int(leaf.decay_sd is not None),
    }
    return {name: size for name, size in sizes.items() if size}


def _parts(leaf: Leaf, rows: Array, normals: bool = False) -> dict[str, Array]:
    sizes = _sizes(leaf, normals)
    ends = np.cumsum(list(sizes.values()))
    return {n: rows[end - size : end] for (n, size), end in zip(sizes.items(), ends, strict=True)}


def _prior_state(leaf: Leaf, normals: Array) -> Array:
    parts = _parts(leaf, normals, normals=True)
    if "variance" in parts:
        parts["variance"] = log_gamma_ratio(leaf.variance_shape, parts["variance"])
    if "direction" in parts:
        z = parts["direction"]
        parts["direction"] = z[1:] / (jnp.linalg.norm(z, axis=0, keepdims=True) + jnp.abs(z[:1]))
    return jnp.concatenate(list(parts.values())) if parts else normals


def _log_prior(leaf: Leaf, state: Array) -> Array:
    total = jnp.zeros(state.shape[1])
    for name, x in _parts(leaf, state).items():
        if name == "variance":
            total += leaf.variance_shape * (x[0] - expm1(x[0]))
        elif name == "direction":
            radius = (x**2).sum(axis=0)
            total += jnp.where(radius <= 1, -len(x) * log1p(radius), -jnp.inf)
        else:
            total -= 0.5 * (x**2).sum(axis=0)
    return total


def _coefficients(leaf: Leaf, state: Array, time: Array) -> Array:
    parts = _parts(leaf, state)
    if leaf.coefficients is not None:
        start = jnp.broadcast_to(leaf.coefficients[:, None], (leaf.order + 1, state.shape[1]))
        return drifted(leaf, start, parts, time)
    direction = jnp.ones_like(parts["mean"])
    if "direction" in parts:
        radius = (parts["direction"] ** 2).sum(axis=0, keepdims=True)
        direction = jnp.concatenate([1 - radius, 2 * parts["direction"]]) / (1 + radius)
    if "variance" in parts:
        typical = leaf.variance_shape * leaf.variance_scale
        spread = jnp.sqrt(typical) * jnp.exp(parts["variance"] / 2)
    else:
        spread = jnp.sqrt(leaf.variance)
    norms = np.sqrt([[math.factorial(i)] for i in range(1, leaf.order + 1)])
    start = jnp.concatenate([leaf.mean + leaf.mean_sd * parts["mean"], spread * direction / norms])
    return drifted(leaf, start, parts, time)


def _log_likelihood(leaf: Leaf, data: Data, state: Array) -> Array:
    times = data.times[:1] if leaf.drift is None else data.times
    c = jax.vmap(lambda time: _coefficients(leaf, state, time), out_axes=1)(times)
    x = data.values[:, None]
    if data.rounded:
        # An exact value among rounded ones counts as rounded very finely.
        step = jnp.where(data.resolutions > 0, data.resolutions, 1e-4 * data.resolutions.max())
        edges = jnp.stack([x - step[:, None] / 2, x + step[:, None] / 2])
        terms = log(hermite.bin_probabilities(c, edges, hermite.WINDOW, _ROOT_STEPS + 8)[0])
    elif leaf.order == 1:
        terms = -0.5 * ((x - c[0]) / c[1]) ** 2 - log(jnp.abs(c[1]))
    else:
        terms = log(hermite.density(c, x, _ROOT_STEPS))
    possible = (terms > tempering.IMPOSSIBLE) & (terms < jnp.inf)
    return jnp.where(possible, terms, tempering.IMPOSSIBLE).sum(axis=0)


def _posterior_state(leaf: Leaf, normals: Array, key: Array) -> tuple[Array, Array]:
    assert leaf._data is not None
    draws = normals.shape[1]
    members = min(draws, _POPULATION)
    state, reached = tempering.posterior_draws(
        key,
        _prior_state(leaf, normals[:, :members]),
        functools.partial(_log_prior, leaf),
        functools.partial(_log_likelihood, leaf, leaf._data),
        -(-draws // members),
    )
    # Picking by rank keeps the evenness of Sobol normals in the first coordinate.
    rank = (ndtr(normals[0]) * state.shape[1]).astype(int)
    return state[:, jnp.argsort(state[0])[rank]], reached
