"""The inverse of the incomplete beta function. Arguments are not checked here.

The root is sought in t = log(x / (1 - x)), for whichever tail is the smaller. The density of t is
log-concave, so the logarithm of a tail is concave in t and nearly straight or exponential far out.
Each step solves c + d exp(k t), fitted to its value and two derivatives, which converges cubically.
The iterate is held as the odds exp(t), so that both x and 1 - x keep their digits.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.numerics.elementwise import decided_once, elementwise, is_active
from jaxrel.numerics.special.elementary import lgamma, log, log1p
from jaxrel.numerics.special.incomplete_beta import (
    along_parameters,
    density,
    direct_tail,
    is_sharp,
    is_valid,
)
from jaxrel.numerics.stragglers import pick, revisit

_MOST_STEPS = 80
_MANY = 2**17  # elements that repay a second, narrower loop for the few that take more steps


def _first_guess(a: Array, b: Array, p: Array, log_p: Array) -> Array:
    """An estimate of t, for p <= 1/2."""
    # Both parameters from 1: Abramowitz and Stegun 26.5.22, on the normal deviate of 26.2.23.
    r = jnp.sqrt(-2 * log_p)
    z = r - (2.515517 + r * (0.802853 + r * 0.010328)) / (
        1 + r * (1.432788 + r * (0.189269 + r * 0.001308))
    )
    ra, rb, skew = 1 / (2 * a - 1), 1 / (2 * b - 1), (z * z - 3) / 6
    h = 2 / (ra + rb)
    w = z * jnp.sqrt(h + skew) / h - (rb - ra) * (skew + 5 / 6 - 2 / (3 * h))
    # Far out, the tails are x^a / (a B) and (1 - x)^b / (b B).
    small, large = jnp.minimum(a, b), jnp.maximum(a, b)
    log_beta = lgamma(small) - small * log(large + small / 2)
    log_beta += jnp.where(large < 1, log1p(small / large) + small * log(large), 0)
    log_power = (log_p + log(a) + log_beta) / a
    log_y = (log(b * (1 - p)) + log_beta) / b
    log_x = jnp.where(b < 1, log_p / a, jnp.minimum(log_power, log_p / a))
    from_zero = log_x - log(jnp.maximum(-log_x / (1 - log_x), 1 - jnp.exp(log_x)))
    from_zero = jnp.where(large < 1, jnp.minimum(log_power, 0), from_zero)
    skewed = jnp.where((b < 1) & (-log_y > log1p(a)), -log_y, from_zero)
    normal = log(a / b) - 2 * w
    return jnp.where((small >= 1) & (z * z < 4 * small + 10), normal, skewed)


def _range(dtype: Any) -> tuple[float, float]:
    """The least and greatest odds that an iterate may have."""
    tiny = float(jnp.finfo(dtype).tiny)
    return 4 * tiny, 0.25 / tiny


def _iterate(a: Array, b: Array, log_p: Array, state: Any, spare: int = 0) -> Any:
    """Step (odds, their bracket, which are active) until at most `spare` are active."""
    eps, (least, most) = float(jnp.finfo(a.dtype).eps), _range(a.dtype)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        odds, low, high, active, count = state
        y = 1 / (1 + odds)
        x = odds * y
        tail = direct_tail(a, b, x, y)
        shift = jnp.where(tail.upper, 0, tail.exponent)
        scaled = jnp.where(tail.upper, tail.rest, tail.factor)
        excess = log(scaled) + shift - log_p
        slope = tail.scale * jnp.exp(tail.log_height - shift) / scaled
        bend = a * y - b * x - slope
        newton = -excess / slope
        c = jnp.clip(bend * newton, -0.99, 1e30)
        move = jnp.where(jnp.abs(c) < 1e-4, newton * (1 - c / 2), log1p(c) / bend)
        width = jnp.maximum(jnp.abs(bend), jnp.sqrt(1 + (a + b) * x * y))
        settled = (jnp.abs(move) * width < eps ** (1 / 3)) | (jnp.abs(move) < 2 * eps)
        settled |= jnp.abs(excess) < 4 * eps * (1 - log_p)
        low, high = jnp.where(excess < 0, odds, low), jnp.where(excess < 0, high, odds)
        new = jnp.clip(odds * jnp.exp(move), least, most)
        middle = jnp.sqrt(jnp.maximum(low, least)) * jnp.sqrt(jnp.minimum(high, most))
        new = jnp.where(settled | ((new > low) & (new < high)), new, middle)
        beyond = (high <= least) | (low >= most)
        new = jnp.where(beyond, jnp.where(excess < 0, jnp.inf, 0), new)
        finished = settled | beyond | (high <= low * (1 + 4 * eps))
        return jnp.where(active, new, odds), low, high, active & ~finished, count + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        more = state[3].sum(dtype=np.int32) > spare if spare else jnp.any(state[3])
        return more & (state[4] < _MOST_STEPS)

    return lax.while_loop(unfinished, step, (*state, 0))[:4]


def _solve(a: Array, b: Array, p: Array, q: Array, many: bool = False) -> list[Array]:
    valid, mirrored = is_valid(a, b, p, q), decided_once(p > q, p.dtype)
    a, b, p = jnp.where(mirrored, b, a), jnp.where(mirrored, a, b), jnp.minimum(p, q)
    regular = valid & (p > 0) & (a > 0) & (b > 0) & (a < jnp.inf) & (b < jnp.inf)
    sharp = regular & is_sharp(a, b)
    regular &= ~sharp
    log_p = log(p)
    guess = jnp.exp(_first_guess(a, b, p, log_p))
    start = jnp.clip(jnp.where(jnp.isnan(guess), 1, guess), *_range(p.dtype))
    state = start, jnp.zeros_like(p), jnp.full_like(p, jnp.inf), regular
    state = _iterate(a, b, log_p, state, p.size // 8 if many else 0)

    def finish(index: Array, _: Array) -> tuple[Array, bool]:
        odds, _, _, active = _iterate(*jax.tree.map(lambda x: pick(x, index), (a, b, log_p, state)))
        return jnp.where(active, jnp.nan, odds), True

    odds = revisit(finish, state[3], state[0]) if many else jnp.where(state[3], jnp.nan, state[0])
    limit = jnp.where(p == 0, 0, jnp.where(a == b, jnp.nan, jnp.where(a < b, 0, jnp.inf)))
    limit = jnp.where(sharp, a / b, limit)
    odds = jnp.where(valid, jnp.where(regular, odds, limit), jnp.nan)
    y = 1 / (1 + odds)
    x = jnp.where(odds < 1, odds * y, 1 - y)
    return [jnp.where(mirrored, y, x), jnp.where(mirrored, x, y)]


_solve_many = partial(_solve, many=True)


@jax.custom_jvp
def inverse(a: Array, b: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """(x, 1 - x) with lower tail p and upper tail q = 1 - p, for arrays of one shape and dtype."""
    x, y = elementwise(_solve_many if a.size >= _MANY else _solve, 2, a, b, p, q)
    return x, y


def _inverse_jvp(arrays: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """By the implicit function theorem. q moves with p, so its tangent says nothing more."""
    a, b = arrays[:2]
    x, y = inverse(*arrays)
    height = density(a, b, x, y)
    at_end = (x == 0) | (y == 0)
    change = -along_parameters((a, b, x, y), *tangents[:2])[1] / jnp.where(at_end, jnp.inf, height)
    if is_active(tangents[2]):
        p, q = arrays[2:]  # a root that sits at an end for 0 < p < 1 stays there
        change = change + tangents[2] / jnp.where(at_end & (p > 0) & (q > 0), jnp.inf, height)
    return (x, y), (change, -change)


inverse.defjvp(_inverse_jvp, symbolic_zeros=True)


@jax.jit
def quantile(a: Any, b: Any, p: Any, upper: Any) -> Array:
    """The x with P(X > x) = p where `upper`, and P(X <= x) = p elsewhere. Arguments broadcast."""
    a, b, p, upper = jnp.broadcast_arrays(a, b, p, upper)
    return inverse(a, b, jnp.where(upper, 1 - p, p), jnp.where(upper, p, 1 - p))[0]
