import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import hermite_e
from scipy import stats

import jaxrel as rel

KEY = jax.random.key(0)
# Padded to one order, so that they share a compilation and test vanishing leading coefficients.
SERIES = [
    [0.3, -1.2, 0.0, 0.0, 0.0],
    [0.0, 0.5, 0.6, 0.0, 0.0],
    [1.0, 0.2, -0.3, 0.4, 0.0],
    [0.0, 0.4, -0.5, 0.1, 0.2],
    [0.0, 1.0, 0.3, 1e-14, 1e-300],
]
SIZE = 400


def by_eigenvalues(c, x):
    c = np.trim_zeros(np.where(np.abs(c) < 1e-12, 0, c), "b")
    roots = hermite_e.hermeroots(np.r_[c[0] - x, c[1:]])
    real = roots.real[np.abs(roots.imag) < 1e-9]
    return (stats.norm.pdf(real) / np.abs(hermite_e.hermeval(real, hermite_e.hermeder(c)))).sum()


@pytest.mark.parametrize("c", SERIES)
def test_density_integrates_to_one_and_to_the_cdf(c):
    leaf = rel.Chaos(coefficients=c)
    trimmed = np.trim_zeros(np.where(np.abs(c) < 1e-12, 0, c), "b")
    turns = hermite_e.hermeroots(hermite_e.hermeder(trimmed))
    xi = np.r_[turns.real[np.abs(turns.imag) < 1e-9], np.arange(-8.1, 8.2, 1.8)]
    ends = np.sort(hermite_e.hermeval(xi, c))
    # The cosine map removes the inverse square roots at the turning values.
    angle, weight = np.polynomial.legendre.leggauss(SIZE)
    angle = (angle + 1) * np.pi / 2
    masses = []
    for low, width in zip(ends, np.diff(ends), strict=False):
        density = np.asarray(leaf.density(low + width * (1 - np.cos(angle)) / 2))
        masses.append((density * np.sin(angle) * weight).sum() * width * np.pi / 4)
    assert sum(masses) == pytest.approx(1, abs=1e-6)
    cdf = np.asarray(leaf.cdf(np.resize(ends, SIZE)))[: len(ends)]
    np.testing.assert_allclose(np.diff(cdf), masses, atol=1e-6)


@pytest.mark.parametrize("c", SERIES)
def test_likelihood_matches_simulated_outputs(c):
    leaf = rel.Chaos(coefficients=c)
    outputs = hermite_e.hermeval(np.random.default_rng(0).standard_normal(50 * SIZE), c)
    for sample in (outputs, np.asarray(leaf.simulate(KEY, 50 * SIZE))):
        u = np.concatenate([leaf.cdf(part) for part in sample.reshape(-1, SIZE)])
        assert stats.kstest(u, "uniform").pvalue > 0.001


@given(st.integers(0, 2**31), st.integers(1, 4))
def test_density_matches_an_eigensolver(seed, order):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=5) * 10 ** rng.uniform(-3, 0, 5) * (np.arange(5) <= order)
    x = hermite_e.hermeval(rng.normal(size=SIZE) * 2, c)
    found = rel.Chaos(coefficients=c).density(x)
    expected = [by_eigenvalues(c, value) for value in x[:5]]
    np.testing.assert_allclose(np.asarray(found)[:5], expected, rtol=1e-6)


def test_tails_and_impossible_outputs():
    line, square = rel.Chaos(coefficients=SERIES[0]), rel.Chaos(coefficients=[1, 0, 1, 0, 0])
    x = np.linspace(-35, 5, SIZE)
    np.testing.assert_allclose(line.cdf(x), stats.norm.cdf(x, 0.3, 1.2), rtol=1e-11)
    np.testing.assert_allclose(square.density(x), stats.chi2.pdf(x, 1), rtol=1e-11)
    ends = np.resize([-np.inf, np.inf], SIZE)
    np.testing.assert_array_equal(square.cdf(ends), ends > 0)


def test_gradients_under_jit_and_vmap_and_nan_for_traced_bad_values():
    def both(c, x):
        leaf = rel.Chaos(coefficients=c)
        return jax.numpy.stack([leaf.density(x), leaf.cdf(x)])

    def with_slopes(c, x):
        return both(c, x), jax.jacrev(both, (0, 1))(c, x)

    c = np.array([[0.0, 0.5, 0.6], [0.0, np.nan, 0.6]])
    values, (by_c, by_x) = jax.jit(jax.vmap(with_slopes, (0, None)))(c, 0.7)
    step = 1e-6 * np.eye(3)
    slopes = [(by_eigenvalues(c[0] + h, 0.7) - by_eigenvalues(c[0] - h, 0.7)) / 2e-6 for h in step]
    np.testing.assert_allclose(np.asarray(by_c)[0, 0], slopes, rtol=1e-6)
    assert np.asarray(by_x)[0, 1] == pytest.approx(by_eigenvalues(c[0], 0.7), rel=1e-10)
    assert np.isnan(np.asarray(values)[1]).all()


def test_prior_and_its_drift():
    leaf = rel.Chaos(
        3, 2.0, 0.5, variance_shape=2, variance_scale=0.3, drift=-0.2, drift_sd=0.1, decay=0.5
    )
    c, later = (np.asarray(leaf.sample(KEY, 5000, time=time)) for time in (0, 4))
    scaled = c[:, 1:] * np.sqrt([[1, 2, 6]])
    variance = (scaled**2).sum(axis=1)
    direction = scaled / np.sqrt(variance)[:, None]  # each coordinate on a sphere is uniform
    rate = (later[:, 0] - c[:, 0]) * 0.5 / (1 - math.exp(-2))
    for sample, law in [
        (c[:, 0], stats.norm(2, 0.5)),
        (variance, stats.gamma(2, scale=0.3)),
        (direction[:, 0], stats.uniform(0, 1)),
        (direction[:, 2], stats.uniform(-1, 2)),
        (rate, stats.norm(-0.2, 0.1)),
    ]:
        assert stats.kstest(sample, law.cdf).pvalue > 0.001
    np.testing.assert_array_equal(later[:, 1:], c[:, 1:])


def test_linear_and_exponential_coefficients():
    a, b, k = np.array([1.0, 0.5]), np.array([0.4, -0.2]), 0.7
    exponential = rel.Chaos(coefficients=a + b, drift=-b * k, decay=k)
    np.testing.assert_allclose(exponential.coefficients_at(3), a + b * np.exp(-3 * k), rtol=1e-14)
    for decay in (None, 0.0):
        linear = rel.Chaos(coefficients=a, drift=b, decay=decay)
        np.testing.assert_allclose(linear.coefficients_at(3), a + 3 * b, rtol=1e-14)


def test_conjugate_update_round_by_round():
    leaf = rel.Chaos(1, 1.0, 2.0, 3.0).update([0.5, 2.0]).update([]).update(4.0)
    precision = 1 / 4 + 3 / 3
    assert leaf.mean == pytest.approx((1 / 4 + 6.5 / 3) / precision)
    assert leaf.mean_sd == pytest.approx(precision**-0.5)


@pytest.mark.slow
@pytest.mark.parametrize("resolution", [None, 0.5])
def test_posterior_matches_importance_sampling(resolution):
    data = [0.5, -0.5, 1.5, 0.0]
    rng, size = np.random.default_rng(0), 400_000
    mean, angle = rng.normal(0, 0.5, size), rng.uniform(-np.pi / 2, np.pi / 2, size)
    spread = np.sqrt(rng.gamma(2, 0.3, size))
    c = np.stack([mean, spread * np.cos(angle), spread * np.sin(angle) / np.sqrt(2)])

    def roots(x):
        reach = np.sqrt(np.maximum(c[1] ** 2 - 4 * c[2] * (c[0] - c[2] - x), 0))
        return np.stack([-c[1] + reach, -c[1] - reach]) / (2 * c[2:]), reach

    weight = np.ones(size)
    for x in data:
        if resolution:
            low, high = (stats.norm.cdf(roots(x + half)[0]) for half in (-0.25, 0.25))
            weight *= np.abs(high - low).sum(axis=0)
        else:
            xi, slope = roots(x)
            weight *= stats.norm.pdf(xi).sum(axis=0) / np.where(slope > 0, slope, np.inf)
    prior = rel.Chaos(2, 0.0, 0.5, variance_shape=2, variance_scale=0.3)
    leaf = prior.update(data[:1], resolution=resolution).update(data[1:], resolution=resolution)
    drawn = np.asarray(leaf.sample(KEY, 2**14))
    for power in (1, 2):
        expected = c**power @ weight / weight.sum()
        np.testing.assert_allclose((drawn**power).mean(axis=0), expected, atol=0.015)


def test_posterior_of_a_drift_matches_linear_regression():
    times, data = np.array([0.0, 1, 2, 3]), np.array([0.1, 0.9, 1.6, 2.9])
    leaf = rel.Chaos(1, 0.0, 1.0, 0.04, drift=0.0, drift_sd=0.5).update(data, time=times)
    design, at = np.stack([np.ones(4), times], axis=1), np.array([1.0, 5.0])
    covariance = np.linalg.inv(np.diag([1.0, 4.0]) + design.T @ design / 0.04)
    drawn = np.asarray(leaf.sample(KEY, 2**14, time=5))[:, 0]
    assert drawn.mean() == pytest.approx(at @ covariance @ design.T @ data / 0.04, abs=0.015)
    assert drawn.std() == pytest.approx(np.sqrt(at @ covariance @ at), rel=0.04)
    with pytest.warns(rel.AccuracyWarning, match="explains the data"):
        rel.Chaos(1, 0.0, 1.0, 0.04, drift=0.0, drift_sd=0.5).update(data * 1e9).sample(KEY, 2**14)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rel.Chaos(1, 0, -1, 1), "mean_sd must be"),
        (lambda: rel.Chaos(0, 0, 1, 1), "order must be at least 1"),
        (lambda: rel.Chaos(9, 0, 1, 1), "order must be at most 8"),
        (lambda: rel.Chaos(1, 0, 1), "either variance"),
        (lambda: rel.Chaos(1, 0, 1, 1, variance_shape=1), "either variance"),
        (lambda: rel.Chaos(mean=0, coefficients=[0, 1]), "no room for mean"),
        (lambda: rel.Chaos(2, coefficients=[0, 1]), r"order \+ 1 entries"),
        (lambda: rel.Chaos(1, 0, 1, 1, decay=1), "give drift"),
        (lambda: rel.Chaos(1, 0, 1, 1, drift=[1, 2, 3]), "2 numbers"),
        (lambda: rel.Chaos(1, 0, 1, 1).density(0), "uncertain coefficients"),
        (lambda: rel.Chaos(1, 0, 1, 1).update([np.nan]), "observations must be"),
        (lambda: rel.Chaos(1, 0, 1, 1).update([1, 2], time=[1, 2, 3]), "as long as"),
        (lambda: rel.Chaos(1, 0, 1, 1, measurable=False).update([1]), "error node"),
        (lambda: rel.Chaos(2, 0, 1, 1).update([1, 2]).update(1), "Pass resolution"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_cdf_is_continuous_through_a_turning_value():
    c = SERIES[2]
    turns = hermite_e.hermeval(hermite_e.hermeroots(hermite_e.hermeder(c[:4])).real, c)
    for value in turns:
        x = value + np.spacing(value) * np.arange(-SIZE // 2, SIZE // 2)
        assert np.ptp(np.asarray(rel.Chaos(coefficients=c).cdf(x))) < 1e-6


def test_posterior_draws_refuse_a_gradient():
    def total(mean):
        leaf = rel.Chaos(order=2, mean=mean, mean_sd=0.5, variance=1.0).update([0.2, 0.9])
        return leaf.sample(jax.random.key(0), 8).sum()

    with pytest.raises(ValueError, match="with data has no gradient"):
        jax.grad(total)(0.3)


def test_absurd_numbers_of_draws_are_refused():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match=r"GiB of memory.*Lower draws"):
        rel.Chaos(1, 0.0, 1.0, 1.0).sample(key, 10**13)
    with pytest.raises(ValueError, match=r"GiB of memory.*Lower draws"):
        rel.Chaos(coefficients=np.ones((1000, 2))).simulate(key, 10**10)
