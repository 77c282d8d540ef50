import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxrel.analysis.joint.diagnostics import diagnose
from jaxrel.numerics.random.inversion import invert, tabulate
from jaxrel.numerics.random.tilted_gamma import TiltedGamma
from jaxrel.numerics.random.variates import Proportion
from jaxrel.numerics.special.normal_tail import normal_tail

U = np.clip(special.expit(np.linspace(-37, 37, 301)), 2.0**-53, 1 - 2.0**-53)


def quantiles(*law):
    return np.asarray(jax.jit(invert)(tabulate(TiltedGamma(*np.array(law)[:, None])), U[None]))[0]


@pytest.mark.parametrize("shape", [1e-6, 1e-3, 1 / 13, 1.0, 7.5, 1e5])
def test_tables_invert_the_gamma_distribution_in_both_tails(shape):
    t = quantiles(shape, 3.0, 0.0) + np.log(3)
    x = np.exp(np.maximum(t, -40))
    log_first_term = shape * np.minimum(t, -40) - special.gammaln(shape + 1)
    below = np.where(t < -40, np.exp(log_first_term), special.gammainc(shape, x))
    above = np.where(t < -40, -np.expm1(log_first_term), special.gammaincc(shape, x))
    error = np.abs(np.log(below / above) - special.logit(U))
    assert error.max() < 1e-5
    assert error[np.abs(special.logit(U)) < 10].max() < 1e-7


@pytest.mark.parametrize(("rate", "power"), [(1e9, 1.0), (4000.0, 500.0), (1.0, 500.0)])
def test_tables_invert_the_beta_distribution(rate, power):
    x = np.exp(quantiles(1.0, rate, power))
    below = special.betainc(power + 1, rate, -np.expm1(-x))
    above = np.where(
        x < 1,
        special.betaincc(power + 1, rate, -np.expm1(-x)),
        special.betainc(rate, power + 1, np.exp(-x)),
    )
    np.testing.assert_allclose(np.log(below / above), special.logit(U), atol=1e-7)


@pytest.mark.parametrize(("a", "b"), [(0.05, 30.0), (0.5, 0.5), (40.0, 900.0)])
def test_free_coordinates_carry_the_right_density(a, b):
    free = np.linspace(-60, 60, 12001)
    q, log_density = jax.jit(Proportion.at)(Proportion(a, b), free, 100.0)
    density = np.exp(log_density - log_density.max())
    mass = integrate.cumulative_simpson(density, x=free, initial=0)
    inside = np.asarray(q) < 0.99
    np.testing.assert_allclose(
        (mass / mass[-1])[inside], stats.beta.cdf(q, a, b)[inside], atol=1e-6
    )


def test_normal_tail_keeps_its_digits_and_has_derivatives():
    z = np.linspace(-8, 37, 91)
    exact = [float(mpmath.ncdf(-x)) for x in z]
    np.testing.assert_allclose(jax.jit(normal_tail)(z), exact, rtol=2e-13)
    ends = jax.jit(normal_tail)(np.array([-np.inf, np.inf, np.nan]))
    np.testing.assert_array_equal(ends, [1, 0, np.nan])
    second = jax.jit(jax.vmap(jax.grad(jax.grad(normal_tail))))(z)
    np.testing.assert_allclose(second, z * stats.norm.pdf(z), rtol=1e-12)


def autoregression(correlation, length=4000):
    from scipy.signal import lfilter

    noise = np.random.default_rng(1).normal(size=(4, length, 2))
    return lfilter([1], [1, -correlation], noise, axis=1)


def test_effective_size_of_an_autoregression():
    result = diagnose(autoregression(0.6), 0)
    assert result.effective_size == pytest.approx(16_000 * 0.4 / 1.6, rel=0.1)
    assert result.converged
    traced = jax.jit(diagnose)(autoregression(0.6), jnp.array(0))
    assert traced.r_hat == pytest.approx(result.r_hat, rel=1e-6)
    assert traced.effective_size == pytest.approx(result.effective_size, rel=1e-9)


@pytest.mark.parametrize("fault", ["shifted", "wider", "stuck", "slow", "divergent", "nan"])
def test_poor_chains_are_caught(fault):
    x = autoregression(0.995 if fault == "slow" else 0.0)
    changed = {"shifted": x[0] + 1, "wider": 3 * x[0], "stuck": 0 * x[0], "nan": np.nan * x[0]}
    x[0] = changed.get(fault, x[0])
    assert not diagnose(x, int(fault == "divergent")).converged
