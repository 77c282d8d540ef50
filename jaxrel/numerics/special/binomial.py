"""Binomial probabilities of cohorts of components, from each cohort's two chances."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.numerics.special.elementary import log
from jaxrel.numerics.special.gamma_mixture import count_states

_MULTIPLIED = 6  # higher powers go through a logarithm


def working_counts(chances: Sequence[tuple[Array, Array]], sizes: tuple[int, ...]) -> Array:
    """(states, *batch), as `count_states` lists them, from (failing, working) of one shape."""
    running, log_ways = count_states(sizes)
    column = (-1, *[1] * chances[0][0].ndim)
    exponent, factor = log_ways.reshape(column), jnp.ones(())
    for (q, r), size, alive in zip(
        chances, sizes, running.reshape(len(sizes), *column), strict=True
    ):
        # One factor of each stays outside the logarithm, for the right slope at 0 and at 1.
        for chance, power in ((r[None], alive), (q[None], size - alive)):
            if size > _MULTIPLIED:
                exponent = exponent + np.maximum(power - 1, 0) * log(jnp.maximum(chance, 1e-300))
            for done in range(size if size <= _MULTIPLIED else 1):
                factor = factor * jnp.where(power > done, chance, 1.0)
    return factor * jnp.exp(exponent) + jnp.zeros_like(chances[0][0])[None]
