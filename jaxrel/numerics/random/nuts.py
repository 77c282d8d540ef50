"""BlackJAX's No-U-Turn sampler, with its warm-up."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def sample(
    log_density: Callable[[Array], Array],
    size: int,
    key: Array,
    *,
    chains: int,
    warmup: int,
    length: int,
    target_acceptance: Array,
) -> tuple[Array, Array]:
    """Positions of shape (chains, length, size), and the number of divergences.

    The coordinates should be of about unit scale. A chain that never finds a finite density
    gives NaN.
    """
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    log_density = jax.jit(log_density)

    def chain(key: Array) -> tuple[Array, Array]:
        start, tune, run = jax.random.split(key, 3)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            log_density,
            target_acceptance_rate=target_acceptance,
            adaptation_info_fn=get_filter_adapt_info_fn(),
        )
        first = jax.random.uniform(start, (size,), minval=-2, maxval=2)
        (state, settings), _ = adaptation.run(tune, first, num_steps=warmup)
        kernel = blackjax.nuts(log_density, **settings)

        def step(state: blackjax.mcmc.hmc.HMCState, key: Array) -> tuple[Any, tuple[Array, Array]]:
            state, info = kernel.step(key, state)
            position = jnp.where(jnp.isfinite(state.logdensity), state.position, jnp.nan)
            return state, (position, info.is_divergent)

        return lax.scan(step, state, jax.random.split(run, length))[1]

    # One chain after another: in lockstep, each would wait for the longest trajectory.
    positions, divergent = lax.map(chain, jax.random.split(key, chains))
    return positions, divergent.sum()
