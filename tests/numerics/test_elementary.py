import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel.numerics.special import elementary

POSITIVE = np.r_[np.geomspace(1e-30, 1e30, 40), np.linspace(0.05, 12, 40)]
EDGES = [0, np.inf, np.nan, -2]


def stirling_error(x):
    return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("name", "exact", "points", "edges", "floor"),
    [
        ("log", mp.log, POSITIVE, [-np.inf, np.inf, np.nan, np.nan], 0),
        ("log1p", mp.log1p, np.r_[POSITIVE, -0.999, -0.3, -1e-9], [0, np.inf, np.nan, np.nan], 0),
        ("expm1", mp.expm1, np.r_[-POSITIVE, 0.4, 0.6, 9], [0, np.inf, np.nan, np.expm1(-2)], 0),
        ("lgamma", mp.loggamma, POSITIVE, [np.inf, np.inf, np.nan, np.nan], 1),
        ("stirling_error", stirling_error, POSITIVE, [np.inf, 0, np.nan, np.nan], 0.3),
    ],
)
def test_values(name, exact, points, edges, floor, dtype):
    x, eps = points.astype(dtype), np.finfo(dtype).eps
    with mp.workdps(90):
        expected = [float(exact(mp.mpf(float(value)))) for value in x]
    found = getattr(elementary, name)(np.r_[x, EDGES].astype(dtype))
    assert found.dtype == dtype
    assert_allclose(found, np.r_[expected, edges], rtol=4 * eps, atol=4 * eps * floor)


def test_derivatives_of_lgamma():
    x = np.array([1e-3, 0.5, 1, 2, 40, 1e9])
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(elementary.lgamma))))(x)
    assert_allclose(first, [float(mp.psi(0, value)) for value in x], rtol=1e-13)
    assert_allclose(second, [float(mp.psi(1, value)) for value in x], rtol=1e-11)


def test_differences_keep_their_digits():
    x, step = np.array([[1, 1, 3.5, 1e8, 1], [1e-12, 0.9, 1e-5, 0.5, 0]])
    with mp.workdps(50):
        exact = [mp.loggamma(mp.mpf(a) + h) - mp.loggamma(a) for a, h in zip(x, step, strict=True)]
        small = [mp.log1p(h) - h for h in map(mp.mpf, step)]
    assert_allclose(jax.jit(elementary.lgamma_step)(x, step), np.array(exact, float), rtol=1e-13)
    assert_allclose(elementary.log1pmx(step, 1 + step), np.array(small, float), rtol=1e-15)
    assert_array_equal(elementary.lgamma(np.array([1.0, 2.0])), 0)
