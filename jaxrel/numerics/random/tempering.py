"""Carry draws from a prior to its posterior, for a likelihood that has spikes and holes.

This is sequential Monte Carlo: the likelihood is brought in by powers, with resampling and
differential-evolution Metropolis moves after each. It needs no gradient and no tuning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.numerics.random.draws import uniform

IMPOSSIBLE = -1e9
"""Stands for the log of a zero likelihood, so that a small power of it is still informative."""

_MOVES = 12
_MAX_POWERS = 200


class _Population(NamedTuple):
    state: Array  # (coordinates, members)
    log_prior: Array
    log_likelihood: Array


def posterior_draws(
    key: Array,
    start: Array,
    log_prior: Callable[[Array], Array],
    log_likelihood: Callable[[Array], Array],
    generations: int,
) -> tuple[Array, Array]:
    """Draws of shape (coordinates, generations * members), and whether they reached the posterior.

    `start` holds prior draws as (coordinates, members), and both functions take such an array.
    """
    coordinates, members = start.shape

    def assess(state: Array) -> _Population:
        return _Population(state, log_prior(state), log_likelihood(state))

    def move(population: _Population, power: Array, u: Array) -> _Population:
        first, second = (u[:2] * members).astype(int)
        # Steps from a whole difference of two members down to a twentieth suit spikes and plains.
        scale = jnp.exp(-3 * u[2] ** 2)[None]
        state = population.state
        jitter = 0.8 + 0.4 * u[4:]
        proposed = assess(state + scale * jitter * (state[:, first] - state[:, second]))
        gain = proposed.log_prior - population.log_prior
        gain += power * (proposed.log_likelihood - population.log_likelihood)
        accepted = u[3] < jnp.exp(gain)
        return jax.tree.map(
            lambda new, old: jnp.where(jnp.broadcast_to(accepted, new.shape), new, old),
            proposed,
            population,
        )

    def advance(carry: tuple) -> tuple:
        turn, kept, power, population, draws = carry
        shape = (1 + _MOVES, 4 + coordinates, members)
        u = uniform(jax.random.fold_in(key, turn), shape)
        centred = population.log_likelihood - population.log_likelihood.max()
        rise = _affordable_rise(centred, 1 - power)
        total = jnp.cumsum(jnp.exp(rise * centred))
        chosen = jnp.searchsorted(total, (jnp.arange(members) + u[0, 0, 0]) / members * total[-1])
        population = jax.tree.map(lambda x: x[..., chosen], population)
        raised = jnp.where(rise >= 1 - power, 1.0, power + rise)
        population = lax.scan(lambda p, u: (move(p, raised, u), None), population, u[1:])[0]
        # The generation straight after the last resampling still has twins, and is overwritten.
        return turn + 1, kept + (power == 1), raised, population, draws.at[kept].set(population[0])

    def unfinished(carry: tuple) -> Array:
        turn, kept = carry[:2]
        return (kept < generations) & (turn - kept < _MAX_POWERS)

    empty = jnp.zeros((generations, coordinates, members))
    carry = jnp.asarray(0), jnp.asarray(0), jnp.asarray(0.0), assess(start), empty
    _, kept, _, last, draws = lax.while_loop(unfinished, advance, carry)
    reached = (kept == generations) & jnp.all(last.log_likelihood > IMPOSSIBLE / 2)
    return jnp.moveaxis(draws, 0, 1).reshape(coordinates, -1), reached


def _affordable_rise(centred: Array, remaining: Array) -> Array:
    """The largest rise in power, up to `remaining`, that keeps half the effective sample."""
    rises = remaining * jnp.exp(-0.25 * jnp.arange(128.0))
    weights = jnp.exp(rises[:, None] * centred[None])
    enough = weights.sum(axis=1) ** 2 >= (weights**2).sum(axis=1) * centred.size / 2
    return rises[jnp.argmax(enough.at[-1].set(True))]
