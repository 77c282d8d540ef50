"""How many of up to four clocks with a shared gamma rate still run, in a closed form.

A set of clocks all run with probability (1 + the sum of their z)^-a. That is the law of Marshall
and Olkin, in which each subset of the clocks has an independent shock that stops all of them. A
shock's hazard is a times a mixed difference of the logarithm, taken once for each clock it stops.
That difference is the log of 1 plus a ratio of positive terms, and the chance of any state is a
sum of products of the shocks' chances. So nothing cancels.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.special.elementary import expm1, log1p

FEW = 4

_LONGEST, _ENDLESS = 1e130, 1e150


def shocked_counts(a: Array, z: list[Array], sizes: tuple[int, ...]) -> Array:
    """`running_counts` for at most FEW clocks in all."""
    clocks = [x for x, size in zip(z, sizes, strict=True) for _ in range(size)]
    if not clocks:
        return 1 + 0 * a[None]
    if len(clocks) in sizes:
        return _alike(a, jnp.minimum(clocks[0], 1e200), len(clocks))
    each = _each(a, jnp.minimum(jnp.stack(clocks), _LONGEST))
    if max(sizes) == 1:
        return each
    cohort = np.repeat(np.eye(len(sizes), dtype=int), sizes, axis=1)
    state = np.ravel_multi_index(tuple(cohort @ _running(len(clocks))), [n + 1 for n in sizes])
    return jnp.tensordot(np.eye(state.max() + 1)[:, state], each, 1)


def _alike(a: Array, z: Array, size: int) -> Array:
    """For clocks of one age, whose shocks differ only in how many they stop."""
    hazard = a[None] * _differences(size, z)
    p, q = (
        dict(enumerate(jnp.unstack(chances), 1)) for chances in (-expm1(-hazard), jnp.exp(-hazard))
    )

    def stopped(m: int) -> Array:
        """The chance that the shocks within m clocks stop them all."""
        if m <= 2:
            return p[1] if m == 1 else p[2] + q[2] * p[1] ** 2
        # By pairs alone, and then by pairs and singles.
        x, y = p[2], q[2]
        three = x**2 * (x + 3 * y)
        if m == 3:
            return p[3] + q[3] * (three + p[1] * y**2 * (3 * x + y * p[1] ** 2))
        four = x**2 * (3 * y**4 + x * (16 * y**3 + x * (15 * y**2 + x * (6 * y + x))))
        small = four + p[1] * y**3 * (4 * three + p[1] * y**2 * (6 * x + y * p[1] ** 2))
        # Two triples stop all four, and one leaves a single clock to stop.
        last = p[1] + q[1] * x * (1 + y + y**2)
        x, y = p[3], q[3]
        triples = x**2 * (6 * y**2 + x * (4 * y + x))
        return p[4] + q[4] * (triples + y**3 * (4 * x * last + y * small))

    def chance(m: int) -> Array:
        powers = {k: math.comb(size, k) - math.comb(m, k) for k in q}
        spared = [q[k] ** power for k, power in powers.items() if power]
        factors = [*spared, stopped(m)] if m else spared
        return math.comb(size, m) * functools.reduce(jnp.multiply, factors)

    return jnp.stack([chance(m) for m in range(size, -1, -1)])


def _orders(size: int, z: Array) -> np.ndarray:
    return np.arange(1.0, size + 1).reshape(-1, *[1] * z.ndim)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differences(size: int, z: Array) -> Array:
    """The hazard over a of a shock that stops 1, 2, ..., `size` clocks of one age."""
    if size == 1:
        return log1p(z[None])
    k = _orders(size, z)
    x = z[None] / (1 + (size - k) * z[None])
    t = x / (1 + 2 * x)
    more = jnp.where(k == 3, t * (2 + 3 * x), x * (x / (1 + 4 * x)) * (6 - t**2 * (4 - t**2)))
    return log1p(jnp.where(k == 1, x, t * jnp.where(k == 2, x, t * more)))


@_differences.defjvp
def _differences_jvp(size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    k, z = _orders(size, primals[0]), primals[0][None]
    u = 1 + (size - k) * z
    slope = 1 / (u + z) / u
    for j in range(2, size + 1):
        slope = slope * jnp.where(k < j, 1.0, j * z / (u + j * z))
    return _differences(size, *primals), slope * tangents[0][None]


def _running(size: int) -> np.ndarray:
    """Whether each clock runs in each state, (clocks, states)."""
    return np.indices((2,) * size).reshape(size, -1)


def _each(a: Array, z: Array) -> Array:
    """The chance of each set of running clocks, from (clocks, *batch)."""
    size = len(z)
    spared = _running(size)[:, :-1].T  # by each shock
    # A difference over an endless step changes nothing, so every shock is of the fourth order.
    choice = np.zeros((FEW + 1, len(spared), size))
    choice[FEW] = spared
    for shock, row in enumerate(spared):
        (hit,) = np.nonzero(1 - row)
        choice[np.arange(len(hit)), shock, hit] = 1
    offset = np.where(choice.any(axis=-1), 0.0, _ENDLESS)
    offset[FEW] = 1
    steps = jnp.tensordot(choice, z, 1) + offset.reshape(*offset.shape, *[1] * a.ndim)
    hazard = a[None] * log1p(_fourth_difference(*jnp.unstack(steps)))

    def strike(chances: Array, shock: tuple[Array, Array, Array]) -> tuple[Array, None]:
        move, p, q = shock
        return q[None] * chances + p[None] * jnp.tensordot(move, chances, 1), None

    states = np.arange(2**size)
    moves = (states[:-1, None, None] & states[None, None]) == states[None, :, None]
    start = jnp.broadcast_to(np.eye(2**size)[-1].reshape(-1, *[1] * a.ndim), (2**size, *a.shape))
    return lax.scan(strike, start, (1.0 * moves, -expm1(-hazard), jnp.exp(-hazard)))[0]


def _fourth_difference(x: Array, y: Array, z: Array, w: Array, u: Array) -> Array:
    """exp(-D) - 1, where D is the mixed difference of log u over the four steps."""
    total = x + y + z

    def third(u: Array) -> Array:
        return x / u * (y / (u + x + y)) * (z / (u + x + z)) * ((2 * u + total) / (u + y + z))

    lost = total / (2 * u + total) * (w / (u + w))  # the share of `third` that the last step takes
    for pair in (x + y, x + z, y + z):
        lost = lost + (1 - lost) * (w / (u + w + pair))
    return third(u) * lost / (1 + third(u + w))
