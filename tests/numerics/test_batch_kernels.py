"""The pieces under the beta kernels: the primitive, stragglers, line search and random bits."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jax import lax
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel.numerics.elementwise import elementwise
from jaxrel.numerics.random import draws
from jaxrel.numerics.search.zoom import zoom
from jaxrel.numerics.stragglers import pick, revisit


def cube_times(x, y):
    """x^3 y, through a loop that reverse mode cannot differentiate by itself."""
    return [lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, y))[1]]


def test_a_kernel_has_second_derivatives_under_vmap():
    hessian = jax.jacrev(jax.grad(lambda v: elementwise(cube_times, 1, v[0], v[1])[0]))
    found = jax.jit(jax.vmap(hessian, in_axes=1))(np.array([[2.0, 1.0], [5.0, -1.0]]))
    assert_array_equal(found, [[[60, 12], [12, 0]], [[-6, 3], [3, 0]]])


def test_revisit_repeats_until_each_element_is_final():
    pending = np.random.default_rng(0).random(1001) < 0.4
    wait = jnp.arange(1001) % 5

    def visit(index, turn):
        ready = turn >= pick(wait, index)
        return jnp.where(ready, index, -7).astype(float), ready

    found = jax.jit(lambda mask: revisit(visit, mask, jnp.full(1001, -1.0)))(pending)
    assert_array_equal(found, np.where(pending, np.arange(1001), -1))


def test_zoom_finds_a_basin_that_the_lattice_ranks_second():
    def functions(x):
        hidden = jnp.minimum(x, 30 * (x - 0.5) ** 2 - 1e-3)
        return jnp.stack([hidden[:, 0], (x[:, 1] - 0.004) ** 2, -x[:, 2], x[:, 3] * jnp.nan], 1)

    position, value = jax.jit(lambda: zoom(functions, (4,)))()
    assert_allclose(position, [0.5, 0.004, 1, np.nan], atol=1e-8)
    assert_allclose(value, [-1e-3, 0, -1, np.nan], atol=1e-15)


def test_the_generators_match_their_references():
    words, counts = np.array([7, 11], np.uint32), np.arange(8, dtype=np.uint32)
    assert_array_equal(
        np.ravel(draws.threefry(words, *counts.reshape(2, 4))), threefry_2x32(words, counts)
    )
    # The first output of SplitMix64 from the seed 0.
    assert draws.mix64(np.array([0x9E3779B97F4A7C15], np.uint64))[0] == 0xE220A8397B1DCDAF


def test_neighbouring_keys_give_independent_normal_draws():
    rows = np.array([draws.normal(jax.random.key(seed), (50_000,)) for seed in range(6)])
    assert scipy.stats.kstest(rows.ravel(), "norm").pvalue > 1e-3
    shifted = np.r_[rows[:, 1:], rows[:, :-1]]
    assert np.abs(np.corrcoef(shifted) - np.eye(12)).max() < 0.02


def test_log_gamma_draws_at_a_tiny_shape():
    a = 1e-3
    logs = np.asarray(draws.log_gamma(jax.random.key(3), a, (20_000,)))
    underflow = np.exp(a * logs) / scipy.special.gamma(1 + a)
    ranks = np.where(logs < -50, underflow, scipy.special.gammainc(a, np.exp(logs)))
    assert scipy.stats.kstest(ranks, "uniform").pvalue > 1e-3
