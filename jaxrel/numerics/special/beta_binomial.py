"""Beta-binomial probabilities in saddle-point form, which subtracts no large logarithms."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrel.numerics.special.elementary import log1pmx, stirling_error_from_one


@jax.jit
def beta_binomial(k: Array, n: Array, a: Array, b: Array, mean: Array, complement: Array) -> Array:
    """P(k events in n trials) for 0 <= k <= n, when their chance is Beta(a, b).

    `mean` is a / (a + b) and `complement` is b / (a + b); they settle the limit a = b = 0.
    """
    k, n, a, b, mean, complement = jnp.broadcast_arrays(k, n, a, b, mean, complement)
    j = n - k
    after_a, after_b, total = a + k, b + j, a + b + n
    # For a + 1 and b + 1, Bayes' theorem at any point x gives likelihood x prior / posterior,
    # which are three beta densities. Their rounding errors are least at the posterior mean.
    x, y = lax.stop_gradient(((after_a + 1) / (total + 2), (after_b + 1) / (total + 2)))
    u, v = jnp.stack([k, a, after_a]) + 1, jnp.stack([j, b, after_b]) + 1
    w, x, y = u + v, x[None], y[None]
    gap = v * x - u * y
    logs = (
        u * log1pmx(gap / u, w * x / u)
        + v * log1pmx(-gap / v, w * y / v)
        + stirling_error_from_one(w)
        - stirling_error_from_one(u)
        - stirling_error_from_one(v)
    )
    spread = u * (v / w)
    shifted = (
        jnp.exp(logs[0] + logs[1] - logs[2])
        * jnp.sqrt(spread[0] * spread[1] / (2 * jnp.pi * spread[2]))
        / (x[0] * y[0] * (n + 1))
    )
    # Back to a and b, by a factor that stays smooth as either goes to zero.
    above = jnp.where(k == 0, complement, jnp.where(j == 0, mean, a * complement))
    below = jnp.where(k == 0, 1, after_a) * jnp.where(j == 0, 1, after_b)
    factor = above * total / below * (total + 1) / (a + b + 1)
    return jnp.where(n == 0, 1 + 0 * a, shifted * factor)
