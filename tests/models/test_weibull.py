import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrel as rel

PRIOR = rel.Weibull(shape=2, mean_life=9, strength=2)
SET = rel.WeibullSet(shape=2, mean_life=(9, 11), strength=(2, 5))


def posterior_of_lambda(mean_life, strength, failures=(), censored=(), shape=2):
    guess = (mean_life / special.gamma(1 + 1 / shape)) ** shape
    exposure = sum(t**shape for t in (*failures, *censored))
    return stats.invgamma(strength + len(failures) + 1, scale=strength * guess + exposure)


def test_the_published_update():
    assert PRIOR.lambda_mean() == pytest.approx(103.13, abs=0.01)
    assert PRIOR.update(failures=[1, 2]).lambda_mean() == pytest.approx(52.82, abs=0.01)


@pytest.mark.parametrize(
    ("shape", "lives", "printed"),
    [
        (2.5, (5, 8), (75.4, 244.1)),
        (1.2, (2, 20), (2.5, 39.2)),
        (2, (8, 10), (81.5, 127.3)),
        (1.5, (3, 4), (6.1, 9.3)),
    ],
)
def test_table_2(shape, lives, printed):
    guess = rel.WeibullSet(shape, lives, (1, 5)).lambda_mean()
    np.testing.assert_allclose([guess.lower, guess.upper], printed, atol=0.05)


def test_lambda_and_predictions_against_scipy():
    model = PRIOR.update(failures=[1, 2]).update(censored=8)
    law = posterior_of_lambda(9, 2, [1, 2], [8])
    x = np.array([0, 3, 50, 400, np.inf])
    np.testing.assert_allclose(model.lambda_cdf(x), law.cdf(x), rtol=1e-11)
    assert model.lambda_variance() == pytest.approx(law.var(), rel=1e-13)

    def mean(fn):
        return integrate.quad(lambda s: fn(s) * law.pdf(s), 0, np.inf, epsabs=0, epsrel=1e-11)[0]

    assert model.reliability(3, age=4) == pytest.approx(mean(lambda s: np.exp(-33 / s)), rel=1e-9)
    assert model.density(5) == pytest.approx(mean(lambda s: 10 / s * np.exp(-25 / s)), rel=1e-9)
    two_of_three = mean(lambda s: stats.binom.pmf(2, 3, np.exp(-25 / s)))
    assert model.survivors(3, 5)[2] == pytest.approx(two_of_three, rel=1e-9)


def test_a_weak_prior_has_infinite_variance():
    assert np.isposinf(rel.Weibull(2, 9, [0.3, 1.0]).lambda_variance()).all()


def test_a_short_horizon_keeps_its_digits():
    # (1000 + h)^2 - 1000^2 = 2000 h, and the gamma's shape is 3.
    expected = 3 * 2000e-12 / (2 * 81 / special.gamma(1.5) ** 2)
    assert PRIOR.survivors(1, 1e-12, age=1000)[0] == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.slow
def test_set_methods_against_a_dense_grid_of_priors():
    updated, x = SET.update(failures=[1, 2]), np.array([30.0, 60.0, 150.0])
    life, strength = np.meshgrid(np.linspace(9, 11, 3), np.geomspace(2, 5, 2001))
    grid = posterior_of_lambda(life.reshape(-1, 1), strength.reshape(-1, 1), [1, 2]).cdf(x)
    found = updated.lambda_cdf(x)
    np.testing.assert_allclose([found.lower, found.upper], [grid.min(0), grid.max(0)], rtol=1e-7)
    np.testing.assert_allclose(found.lower_prior.lambda_cdf(x), found.lower, rtol=1e-12)

    life, strength = np.meshgrid(np.linspace(9, 11, 801), np.geomspace(2, 5, 201))
    rate = strength * (life / special.gamma(1.5)) ** 2
    one, both = ((1 + k * 64 / rate) ** -(strength + 1) for k in (1, 2))
    grid = np.array([1 - 2 * one + both, 2 * (one - both), both]).reshape(3, -1)
    found = SET.survivors(2, 8.0)
    np.testing.assert_allclose([found.lower, found.upper], [grid.min(1), grid.max(1)], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("failures", "censored"), [([], []), ([1, 2], [8])])
def test_set_reliability_and_density_against_a_dense_grid(failures, censored):
    priors = SET.update(failures=failures, censored=censored)
    t = np.array([0.5, 4.0, 7.0, 9.0, 12.0, 40.0])
    life, strength = np.meshgrid(np.linspace(9, 11, 401), np.geomspace(2, 5, 401))
    life, strength = life.reshape(-1, 1), strength.reshape(-1, 1)
    # With lambda integrated out, the square of a lifetime has a Lomax distribution.
    power = strength + len(failures) + 1
    scale = strength * (life / special.gamma(1.5)) ** 2 + np.square(failures + censored).sum()
    law, squares = stats.lomax(power, scale=scale), t**2
    for found, grid in [
        (priors.reliability(t), law.sf(squares)),
        (priors.reliability(t, age=3), law.sf((t + 3) ** 2 - 9)),
        (priors.density(t), 2 * t * law.pdf(squares)),
    ]:
        ends = [grid.min(0), grid.max(0)]
        np.testing.assert_allclose([found.lower, found.upper], ends, rtol=1e-6)


def test_data_sets_broadcast():
    several = PRIOR.update(failures=[[1, 2], [10, 11]]).lambda_mean()
    expected = [posterior_of_lambda(9, 2, data).mean() for data in ([1, 2], [10, 11])]
    np.testing.assert_allclose(several, expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rel.WeibullSet(2, (11, 9), (2, 5)), "mean_life is reversed"),
        (lambda: rel.WeibullSet(2, (9, 11), (0, 5)), "strength must be .* above 0"),
        (lambda: rel.WeibullSet(2, (9, 10, 11), 2), r"mean_life must be a \(low, high\) pair"),
        (lambda: rel.Weibull(np.nan, 9, 2), "shape .* got nan"),
        (lambda: rel.Weibull(2, "nine", 2), "mean_life must be a number"),
        (lambda: rel.Weibull(60, 1e6, 2), "another unit of time"),
        (lambda: PRIOR.update(failures=[1, -2]), "failures .* got -2"),
        (lambda: PRIOR.update(censored=[1e200]), "another unit of time"),
        (lambda: PRIOR.reliability(-1), "times .* got -1"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_traced_bad_values_give_nan():
    def predict(strength):
        return rel.Weibull(2, 9, strength).reliability(3.0)

    value, slope = jax.jit(jax.value_and_grad(predict))(-0.5)
    assert np.isnan(value) and np.isnan(slope)


def test_models_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        PRIOR.shape = 3
