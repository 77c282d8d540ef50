"""Fast uniform, normal, gamma and beta draws. Arguments are not checked here.

Each draw is a hash of the key, a stream and the element's index, written out so that it fuses
with the arithmetic that uses it. In float64 the hash is two keyed passes of SplitMix64's mixing
function. In float32, where JAX may have no 64-bit integers, it is Threefry-2x32.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrel.numerics.special.elementary import log, log_positive, polynomial
from jaxrel.numerics.stragglers import pick, revisit

MOST_DRAWS = 2**31
"""An element's index is one 32-bit word of the counter."""

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_FIRST_STREAM = 0x9E3779B9  # far from the counters of jax.random.split and fold_in


@jax.jit
def threefry(words: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Encrypt the counter (left, right) under a key of two 32-bit words."""
    keys = words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA)
    left, right = left + keys[0], right + keys[1]
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = left ^ ((right << turn) | (right >> (32 - turn)))
        left, right = left + keys[block % 3], right + (keys[(block + 1) % 3] + block)
    return left, right


def mix64(z: Array) -> Array:
    """The output function of SplitMix64, a bijection of 64-bit words."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


@jax.jit
def _hash64(words: Array, stream: Array, index: Array) -> Array:
    wide = words.astype(np.uint64)
    seed = mix64(((wide[0] << 32) | wide[1]) + _GOLDEN)
    counter = (stream.astype(np.uint64) << 32) + index.astype(np.uint64)
    return mix64(mix64(counter * _GOLDEN + seed) ^ seed)


def _words(key: Array) -> Array:
    data = jax.random.key_data(key)
    return data if data.shape == (2,) else jax.random.bits(key, (2,), np.uint32)


def _indices(shape: tuple[int, ...]) -> Array:
    if math.prod(shape) > MOST_DRAWS:
        raise ValueError(f"One call makes at most {MOST_DRAWS} draws; got the shape {shape}")
    return lax.iota(np.uint32, math.prod(shape))


def _uniform(words: Array, index: Array, stream: Any, dtype: Any) -> Array:
    """Midpoints of 2^52 (or 2^23) equal cells of (0, 1)."""
    info = jnp.finfo(dtype)
    if info.bits == 64:
        bits = _hash64(words, jnp.uint32(stream), index) >> 12
    else:
        bits = threefry(words, jnp.uint32(_FIRST_STREAM) + stream, index)[0] >> 9
    one_to_two = lax.bitcast_convert_type(bits | np.ones((), dtype).view(bits.dtype), dtype)
    return one_to_two - (1 - float(info.eps) / 2)


def _normal(words: Array, index: Array, stream: Any, dtype: Any) -> Array:
    """The Box-Muller transform, on half a circle. It uses two streams."""
    radius = jnp.sqrt(-2 * log_positive(_uniform(words, index, stream, dtype)))
    angle = math.pi * (_uniform(words, index, stream + 1, dtype) - 0.5)
    terms = 10 if dtype == np.float64 else 6
    sine = [(-1) ** k / math.factorial(2 * k + 1) for k in range(terms)]
    return radius * angle * polynomial(sine, angle * angle)


@partial(jax.jit, static_argnums=1)
def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draws from the open interval (0, 1)."""
    return _uniform(_words(key), _indices(shape), 0, jnp.result_type(float)).reshape(shape)


@partial(jax.jit, static_argnums=1)
def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normal draws."""
    return _normal(_words(key), _indices(shape), 0, jnp.result_type(float)).reshape(shape)


def uniform_at(key: Array, index: Array) -> Array:
    """The elements at these flat indices of any array that `uniform` draws."""
    return _uniform(_words(key), index, 0, jnp.result_type(float))


def normal_at(key: Array, index: Array) -> Array:
    """The same for `normal`."""
    return _normal(_words(key), index, 0, jnp.result_type(float))


def _propose(words: Array, index: Array, stream: Any, a: Array) -> Array:
    """One try of Marsaglia and Tsang's method for a >= 1; negative if it is rejected."""
    d = a - 1 / 3
    z = _normal(words, index, stream, a.dtype)
    w = z * (1 / jnp.sqrt(9 * d))
    # The log of the acceptance ratio is 3 d times log(1 + w) less three terms of its series.
    remainder = jnp.where(
        jnp.abs(w) < 0.03,
        w**4 * polynomial([(-1) ** (k + 1) / (k + 4) for k in range(7)], w),
        log_positive(1 + w) - w * polynomial([1, -1 / 2, 1 / 3], w),
    )
    chance = jnp.exp(3 * d * remainder)
    rejected = (w <= -1) | (_uniform(words, index, stream + 2, a.dtype) > chance)
    return jnp.where(rejected, -1, d * (1 + w) ** 3)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _gamma_from_one(size: int, stream: int, words: Array, a: Array) -> Array:
    def retry(index: Array, turn: Array) -> tuple[Array, Array]:
        draw = _propose(words, index, stream + 8 * (turn + 1), pick(a, index))
        return draw, ~(draw < 0)

    first = _propose(words, _indices((size,)), stream, a)
    return revisit(retry, first < 0, first)


@_gamma_from_one.defjvp
def _gamma_jvp(size: int, stream: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    draw = _gamma_from_one(size, stream, *primals)
    return draw, tangents[1] * _quantile_slope(jnp.broadcast_to(primals[1], size), draw)


def _quantile_slope(a: Array, x: Array) -> Array:
    """How the quantile of Gamma(a) that lies at x moves with a."""
    # JAX's series takes about sqrt(a) steps, so a large a uses Cornish and Fisher's expansion,
    # x = a + z r + (z^2 - 1) / 3 + first / r + second / a with r = sqrt(a).
    large = a > 1000
    r = jnp.sqrt(a)
    z = (x - a) / r
    for _ in range(4):
        first, second = z * (z * z - 7) / 36, (16 - z * z * (7 + 3 * z * z)) / 810
        z -= (z * r + (z * z - 1) / 3 + first / r + second / a - (x - a)) / (r + 2 * z / 3)
    expansion = 1 + z / (2 * r) - (first / (2 * r) + second / a) / a
    series = lax.random_gamma_grad(jnp.where(large, 1, a), jnp.where(large, 1, x))
    return jnp.where(large, expansion, series)


def _flat(a: ArrayLike, shape: tuple[int, ...]) -> Array:
    a = jnp.asarray(a, jnp.result_type(a, float))
    a = a * jnp.where((a >= 0) & (a < jnp.inf), 1, jnp.nan)
    return a.reshape(()) if a.size == 1 else jnp.broadcast_to(a, shape).ravel()


# Below a = 1, Gamma(a) is Gamma(a + 1) times U^(1/a). The two factors are kept apart, and the
# second as a logarithm, since it underflows for a tiny a.


def _raised(words: Array, a: Array, size: int, stream: int) -> Array:
    return _gamma_from_one(size, stream, words, jnp.where(a < 1, a + 1, a))


def _log_shrink(words: Array, a: Array, size: int, stream: int) -> Array:
    log_u = log_positive(_uniform(words, _indices((size,)), stream + 3, a.dtype))
    return log_u * jnp.where(a < 1, 1 / a, 0)


@partial(jax.jit, static_argnums=2)
def gamma(key: Array, a: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Draws from Gamma(a) with scale 1."""
    words, flat, size = _words(key), _flat(a, shape), math.prod(shape)
    return lax.cond(
        jnp.any(flat < 1),
        lambda draw: draw * jnp.exp(_log_shrink(words, flat, size, 0)),
        lambda draw: draw,
        _raised(words, flat, size, 0),
    ).reshape(shape)


@partial(jax.jit, static_argnums=2)
def log_gamma(key: Array, a: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Logarithms of Gamma(a) draws, which do not underflow for a tiny a."""
    words, flat, size = _words(key), _flat(a, shape), math.prod(shape)
    return (log(_raised(words, flat, size, 0)) + _log_shrink(words, flat, size, 0)).reshape(shape)


@partial(jax.jit, static_argnums=3)
def beta(key: Array, a: ArrayLike, b: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Draws from Beta(a, b), as G(a) / (G(a) + G(b))."""
    words, a, b, size = _words(key), _flat(a, shape), _flat(b, shape), math.prod(shape)

    def shrunk(g: Array, h: Array) -> Array:
        excess = _log_shrink(words, a, size, 0) - _log_shrink(words, b, size, 4)
        scale = jnp.exp(-jnp.abs(excess))
        return plain(jnp.where(excess < 0, g * scale, g), jnp.where(excess < 0, h, h * scale))

    def plain(g: Array, h: Array) -> Array:
        return g / (g + h)

    pair = _raised(words, a, size, 0), _raised(words, b, size, 4)
    return lax.cond(jnp.any(a < 1) | jnp.any(b < 1), shrunk, plain, *pair).reshape(shape)
