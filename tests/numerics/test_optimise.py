import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxrel.numerics.search.optimise import extremes


@jax.jit
def bowl(centre, size):
    return extremes(lambda x: size * (1 + jnp.sum(jnp.cosh(3 * (x - centre)))), (0, 0, 0))


@given(
    st.lists(st.floats(-0.5, 1.5), min_size=3, max_size=3),
    st.sampled_from([1e-30, 1e-12, 1.0, 1e9]),
)
def test_interior_and_boundary_optima_at_any_scale(centre, size):
    centre = np.array(centre)
    lowest, highest = bowl(centre, size)
    assert lowest.converged and highest.converged
    np.testing.assert_allclose(lowest.position, np.clip(centre, 0, 1), atol=1e-5)
    farthest = np.maximum(centre, 1 - centre)
    np.testing.assert_allclose(np.abs(highest.position - centre), farthest, atol=1e-9)


def test_nan_is_not_passed_off_as_an_optimum():
    lowest, highest = bowl(np.array([0.5, np.nan, 0.5]), 1.0)
    assert not lowest.converged and not highest.converged
    assert np.isnan(lowest.position).all()


def test_curved_valley():
    def rosenbrock(x):
        a, b = 4 * x[0] - 1.9, 4 * x[1] - 1.7
        return 1 + (1 - a) ** 2 + 100 * (b - a**2) ** 2

    lowest, _ = jax.jit(lambda: extremes(rosenbrock, (0, 0)))()
    assert lowest.converged
    np.testing.assert_allclose(lowest.position, [2.9 / 4, 2.7 / 4], atol=1e-4)


def test_the_deeper_basin_wins_although_the_lattice_prefers_the_other():
    def wells(x, xp=jnp):
        return -xp.exp(-100 * (x[0] - 0.25) ** 2) - 1.02 * xp.exp(-100 * (x[0] - 0.78) ** 2)

    assert wells([0.25], np) < min(wells([0.75], np), wells([0.8125], np))
    expected = optimize.minimize_scalar(lambda x: wells([x], np), bounds=(0.6, 1)).x
    lowest, _ = jax.jit(lambda: extremes(wells, (0,)))()
    assert lowest.position[0] == pytest.approx(expected, abs=1e-5)


def test_forty_coordinates_some_flat_and_one_discrete():
    weights = np.resize([1.0, -1.0, 0.0], 39)
    listed = jnp.array([3.0, 7.0, -2.0, 4.0, 0.0])

    def fn(x):
        return x[1:] @ weights + listed[jnp.rint(4 * x[0]).astype(int)]

    lowest, highest = jax.jit(lambda: extremes(fn, (5, *[0] * 39)))()
    assert (fn(lowest.position), fn(highest.position)) == (-15, 20)
    assert lowest.converged and highest.converged


def test_discrete_boxes_are_enumerated():
    table = jnp.asarray(np.random.default_rng(0).normal(size=(7, 1, 30, 11)))

    def fn(x):
        return table[tuple(jnp.rint(x * np.array([6, 0, 29, 10])).astype(int))]

    lowest, highest = jax.jit(lambda: extremes(fn, table.shape))()
    assert (fn(lowest.position), fn(highest.position)) == (table.min(), table.max())


def test_envelope_gradient():
    def lowest_value(c):
        def fn(x):
            return jnp.exp(x[0]) - c * x[0]

        return fn(extremes(fn, (0,))[0].position)

    assert jax.jit(jax.grad(lowest_value))(2.0) == pytest.approx(-np.log(2), abs=1e-6)
