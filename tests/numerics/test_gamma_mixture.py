import functools
import math

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel.numerics.special.gamma_mixture import running_counts

counts = jax.jit(running_counts, static_argnums=2)


def alternating_sum(a, z, sizes, running):
    """The closed form, with enough digits to survive its cancellation."""
    with mpmath.workdps(360 + sum(sizes)):
        total = mpmath.mpf(0)
        for extra in np.ndindex(*(n - k + 1 for n, k in zip(sizes, running, strict=True))):
            cohorts = list(zip(sizes, running, extra, z, strict=True))
            ways = math.prod(math.comb(n, k) * math.comb(n - k, j) for n, k, j, _ in cohorts)
            load = sum((k + j) * mpmath.mpf(x) for _, k, j, x in cohorts)
            total += (-1) ** sum(extra) * ways * (1 + load) ** -mpmath.mpf(a)
        return float(total)


def assert_close(a, z, sizes, states):
    got = np.asarray(counts(np.float64(a), [np.float64(x) for x in z], sizes))
    got = got.reshape([n + 1 for n in sizes])
    expected = [alternating_sum(a, z, sizes, state) for state in states]
    np.testing.assert_allclose([got[s] for s in states], expected, rtol=1e-10, atol=1e-280)
    assert got.sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("size", "running", "z", "expected"),
    [
        (4, 0, 1e-5, 8.39865613103e-18),
        (60, 30, 0.05, 9.00019404799e-4),
        (200, 100, 0.05, 1.30341503635e-4),
    ],
)
def test_reference_values(size, running, z, expected):
    got = counts(np.float64(4), [np.float64(z)], (size,))[running]
    assert got == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 60])
@given(st.floats(-2, 8), st.floats(-8, 4))
def test_one_cohort_against_mpmath(size, log_strength, log_load):
    a = 1 + 10**log_strength
    assert_close(a, [10**log_load / a], (size,), [(k,) for k in {0, 1, size // 2, size - 1, size}])


@pytest.mark.parametrize("strength", [0.1, 3, 1e4])
@pytest.mark.parametrize("load", [0.02, 0.9, 5, 300])
def test_two_hundred_against_mpmath(strength, load):
    assert_close(
        strength + 1, [load / (strength + 1)], (200,), [(0,), (1,), (100,), (185,), (200,)]
    )


@given(st.floats(-1, 4), st.floats(-6, 8), st.floats(-6, 2))
def test_two_cohorts_against_mpmath(log_strength, log_old, log_new):
    a = 1 + 10**log_strength
    assert_close(a, [10**log_old / a, 10**log_new / a], (3, 2), list(np.ndindex(4, 3)))


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 0, 1)])
@given(st.floats(-2, 8), st.lists(st.floats(-30, 30), min_size=4, max_size=4))
def test_a_few_clocks_of_any_ages_against_mpmath(sizes, log_strength, log_loads):
    a = 1 + 10**log_strength
    z = [10**x / a for x in log_loads[: len(sizes)]]
    assert_close(a, z, sizes, list(np.ndindex(*(n + 1 for n in sizes))))


@pytest.mark.parametrize("size", [4, 9])
def test_derivatives(size):
    jacobian = jax.jit(jax.jacrev(lambda a, z: running_counts(a, [z], (size,)), argnums=(0, 1)))
    by_a, by_z = jacobian(2.5, 0.3)
    for k in range(size + 1):
        exact = functools.partial(alternating_sum, sizes=(size,), running=(k,))
        assert by_a[k] == pytest.approx(
            (exact(2.5001, [0.3]) - exact(2.4999, [0.3])) / 2e-4, rel=1e-6
        )
        assert by_z[k] == pytest.approx(
            (exact(2.5, [0.30001]) - exact(2.5, [0.29999])) / 2e-5, rel=1e-6
        )
    at_zero = np.zeros(size + 1)
    at_zero[-2:] = 2.5 * size, -2.5 * size
    np.testing.assert_allclose(jacobian(2.5, 0.0)[1], at_zero, atol=1e-12)
