"""Beta, BetaSet and Trials against Aughenbaugh and Herrmann's tables, SciPy and brute force."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import jaxrel as rel
from tests.compilations import no_compiling

# Table 1 is 0 to 10 failures in 100 trials; Tables 2 and 3 are 4% failures in more and more.
TRIALS = np.r_[[100] * 11, 25, 50, 100, 200, 500, 1000, 2000]
FAILURES = np.r_[np.arange(11), 0.04 * TRIALS[11:]]
WALD = [0, 26, 43, 58, 72, 86, 99, 112, 125, 137, 149, 104, 86, 72, 63, 54, 50, 47]
UNIFORM = [29, 46, 61, 75, 88, 101, 114, 126, 138, 150, 162, 170, 118, 88, 71, 57, 52, 48]
LOWEST = [0, 29, 46, 61, 75, 88, 101, 114, 126, 138, 150, 109, 90, 75, 64, 55, 51, 47]
HIGHEST = [46, 61, 75, 88, 101, 114, 126, 138, 150, 162, 174, 223, 145, 101, 77, 60, 53, 48]
SIZE = len(TRIALS)


def batch(*values):
    return np.resize(np.array(values, float), SIZE)


def printed(found, thousandths):
    assert_allclose(found, np.array(thousandths) / 1000, atol=0.00051)


def test_tables_1_and_2():
    printed(rel.Trials(FAILURES, TRIALS).upper_limit(0.95, method="wald"), WALD)
    printed(rel.Beta(1, 1).update(FAILURES, TRIALS).quantile(batch(0.95)), UNIFORM)
    limits = rel.BetaSet.vacuous().update(FAILURES, TRIALS).quantile(0.95)
    printed(limits.lower, LOWEST)
    printed(limits.upper, HIGHEST)


def test_table_3():
    precise = rel.Beta(1, 1).update(FAILURES, TRIALS).cdf(batch(0.05))
    printed(precise[11:], [376, 473, 573, 679, 824, 920, 980])
    chance = rel.BetaSet.vacuous().update(FAILURES, TRIALS).cdf(batch(0.05))
    printed(chance.lower[11:], [139, 251, 393, 552, 762, 895, 974])
    printed(chance.upper[11:], [736, 731, 749, 791, 875, 941, 985])


def test_an_interior_extreme_and_the_box():
    means = batch(0.03, 0, 0.035), batch(0.04, 0.05, 0.045)
    priors = rel.BetaSet(means, (batch(1, 20, 80), batch(100, 30, 120)))
    posteriors = priors.update(0, batch(0, 20, 20))
    chance = posteriors.cdf(batch(0.05))
    assert_allclose(chance.lower[:3], [0.706136, 0.82827, 0.78139], atol=5e-6)
    assert_allclose(chance.upper[1:3], [1, 0.90600], atol=5e-6)
    assert_allclose(chance.lower_prior.strength[0], 33.17, atol=0.005)
    best = optimize.minimize_scalar(
        lambda s: special.betainc(0.04 * s, 0.96 * s, 0.05), (10, 30, 100), tol=1e-9
    )
    assert_allclose(chance.lower[0], best.fun, rtol=1e-13)
    box = jax.device_get(posteriors.box()).cdf(batch(0.05))
    assert_allclose([box.lower[1], box.lower[2], box.upper[2]], [0.82, 0.76, 0.93], atol=0.006)


@pytest.mark.parametrize("seed", range(3))
def test_bounds_hold_a_fine_grid_and_are_attained(seed):
    rng = np.random.default_rng(seed)
    means = np.sort(10 ** rng.uniform(-2, -0.1, (2, SIZE)), axis=0)
    strengths = np.sort(10 ** rng.uniform(-1, 3, (2, SIZE)), axis=0)
    n, more = rng.integers(0, 20, (2, SIZE))
    m, k, x = rng.binomial(n, means[1]), rng.binomial(more, means[0]), means[1] * 1.2
    priors = rel.BetaSet(tuple(means), tuple(strengths)).update(m, n)
    t, s = np.linspace(*means, 25)[:, None], np.geomspace(*strengths, 50)
    for found, exact in [
        (priors.mean(), stats.beta.mean),
        (priors.variance(), stats.beta.var),
        (priors.cdf(x), lambda a, b: special.betainc(a, b, x)),
        (priors.quantile(0.9), lambda a, b: special.betaincinv(a, b, 0.9)),
        (priors.predictive(k, more), lambda a, b: stats.betabinom.pmf(k, more, a, b)),
    ]:
        found, grid = jax.device_get(found), exact(s * t + m, s * (1 - t) + n - m)
        assert np.all(found.lower <= grid.min(axis=(0, 1)) * (1 + 1e-10))
        assert np.all(found.upper >= grid.max(axis=(0, 1)) * (1 - 1e-10))
        assert found.converged.all()
        for value, member in (found.lower, found.lower_prior), (found.upper, found.upper_prior):
            assert_allclose(value, exact(member.alpha, member.beta), rtol=1e-10)
            strength = member.strength - n
            for own, (low, high) in (strength, strengths), ((member.alpha - m) / strength, means):
                assert np.all((own > low - 1e-9) & (own < high + 1e-9))


@pytest.mark.slow
def test_a_bound_differentiates_by_the_envelope_theorem():
    # The lower bound is interior in the strength, so it moves with x as its own prior does.
    priors = rel.BetaSet((batch(0.03), 0.04), (1, 100))
    worst = priors.cdf(batch(0.05)).lower_prior
    _, slope = jax.jvp(lambda x: priors.cdf(x).lower, (batch(0.05),), (batch(1),))
    assert_allclose(slope, stats.beta.pdf(0.05, worst.alpha, worst.beta), rtol=1e-10)


def test_limits_of_mean_and_strength():
    limits = rel.Beta.from_mean(batch(0, 1, 0.3, 0), batch(2, 2, 0, 0))
    assert_allclose(limits.mean(), batch(0, 1, 0.3, 0))
    assert_allclose(limits.variance(), batch(0, 0, 0.21, 0))
    assert_allclose(limits.cdf(batch(0.05)), batch(1, 0, 0.7, 1))
    assert_array_equal(limits.quantile(batch(0.8)), batch(0, 1, 1, 0))
    assert_allclose(limits.predictive(batch(3), 3), batch(0, 1, 0.3, 0), rtol=1e-14)
    assert_allclose(limits.update(1, 4).mean(), batch(1 / 6, 1 / 2, 1 / 4, 1 / 4))
    chance = rel.BetaSet((batch(0), 1), (0, 2)).update(0, batch(0, 20)).cdf(batch(0.05))
    assert_allclose(chance.lower, batch(0, special.betainc(2, 20, 0.05)), rtol=1e-13)
    assert_array_equal(chance.upper, 1)


def test_predictive_probabilities_keep_their_digits():
    rows = (1e-9, 5, 1, 4), (2.5, 40, 30, 30), (3e8, 7e8, 3010, 10_000), (0.5, 0.5, 0, 0)
    a, b, k, n = (batch(*column) for column in zip(*rows, strict=True))
    with mp.workdps(40):
        exact = [
            float(mp.binomial(n, k) * mp.beta(mp.mpf(a) + k, b + n - k) / mp.beta(a, b))
            for a, b, k, n in rows
        ]
    assert_allclose(rel.Beta(a, b).predictive(k, n), batch(*exact), rtol=1e-12)


def test_the_count_distribution_has_slopes_at_a_mean_of_zero():
    slopes = jax.jit(jax.jacfwd(lambda t: rel.Beta.from_mean(t, 2.0).predictive([0, 1, 2], 2)))(0.0)
    assert_allclose(slopes, [-5 / 3, 4 / 3, 1 / 3], rtol=1e-13)


def test_credible_intervals():
    found = rel.Beta(2, 25).credible_interval(0.9)
    assert_allclose(found, stats.beta(2, 25).interval(0.9), rtol=1e-13)
    hull = rel.BetaSet.vacuous().update(1, 25).credible_interval(0.9)
    expected = stats.beta(1, 26).ppf(0.05), stats.beta(3, 24).ppf(0.95)
    assert_allclose([hull.lower, hull.upper], expected, rtol=1e-13)


def test_a_fit_to_two_quantiles():
    values = np.array([[0.995, 1e-9, 0.5, 0.01], [0.99, 1e-3, 0.5001, 0.99]])
    chances = np.array([[0.5, 0.05, 0.1, 0.45], [0.05, 0.95, 0.9, 0.55]])
    fit = rel.Beta.from_quantiles(values, chances)
    assert_allclose(special.betainc(fit.alpha, fit.beta, values), chances, rtol=1e-9)
    assert_allclose([fit.alpha[0], fit.beta[0]], [861.2, 4.655], rtol=1e-3)
    mirrored = rel.Beta.from_quantiles(values, chances, reliability=True)
    assert_array_equal([mirrored.beta, mirrored.alpha], [fit.alpha, fit.beta])


def test_a_grid_lists_updated_members():
    members = rel.BetaSet((0.1, 0.3), (2, 4)).update(1, 5).grid(2).members
    assert_allclose(members.alpha, [1.2, 1.4, 1.6, 2.2])
    assert_allclose(members.strength, [7, 9, 7, 9])


@pytest.mark.parametrize("method", ["exact", "wilson"])
def test_confidence_intervals_agree_with_scipy(method):
    m, n = batch(0, 1, 7, 20, 3), batch(20, 20, 50, 20, 10**6)
    expected = [
        stats.binomtest(int(i), int(j)).proportion_ci(0.9, method)
        for i, j in zip(m, n, strict=True)
    ]
    found = rel.Trials(m, n).confidence_interval(0.9, method=method)
    assert_allclose(np.transpose(found), expected, rtol=1e-9, atol=2e-12)
    assert_allclose(rel.Trials(m, n).lower_limit(0.95, method=method), found.lower, rtol=1e-13)
    untested = rel.Trials(batch(0), 0).confidence_interval(0.9, method=method)
    assert_array_equal(untested, [batch(0), batch(1)])


def test_the_zero_failure_rule():
    clean = rel.Trials(0, batch(106, 1e12))
    assert_allclose(clean.estimate(), batch(1 - 0.5 ** (1 / 106), np.log(2) / 1e12), rtol=1e-11)
    assert_allclose(clean.upper_limit(0.5), clean.estimate(), rtol=1e-13)
    assert_array_equal(rel.Trials([0, 2], 100, zero_failure=1e-4).estimate(), [1e-4, 0.02])
    assert rel.Trials(1, 10).update(2, 20).estimate() == 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rel.Beta(1, 1).update(5, 3), r"more failures \(5\) than trials \(3\)"),
        (lambda: rel.BetaSet.vacuous().update(-1, 3), "failures must be .* at least 0"),
        (lambda: rel.Trials(0, -3), "trials must be .* at least 0"),
        (lambda: rel.Beta(-1, 1), "Beta: alpha"),
        (lambda: rel.Beta.from_mean(1.2, 2), "mean must be .* at most 1"),
        (lambda: rel.BetaSet((0.2, 1.1), 2), "prior_mean must be .* at most 1"),
        (lambda: rel.BetaSet(0.1, (3, 2)), "strength is reversed"),
        (lambda: rel.Beta(1, 1).credible_interval(95), "confidence must be .* at most 1"),
        (lambda: rel.Trials(1, 9).upper_limit(-0.1), "confidence must be .* at least 0"),
        (lambda: rel.Trials(1, 9).upper_limit(method="wlson"), "Did you mean 'wilson'"),
        (lambda: rel.Trials().estimate(), "at least one trial"),
        (lambda: rel.Beta(1, 1).predictive(0.5, 2), "whole number"),
        (lambda: rel.Beta([1, 2], 1).cdf([0.1, 0.2, 0.3]), "do not broadcast"),
        (lambda: rel.Beta.from_quantiles((0.1, 0.2), (0.9, 0.5)), "the higher value needs"),
        (lambda: rel.Beta.from_quantiles(0.1, (0.9, 0.5)), "values must be a pair"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_small_calls_of_any_shape_share_one_compilation():
    rel.Beta(2, 3).cdf(0.1)
    with no_compiling():
        found = rel.Beta([[1], [2]], 1).cdf([0.1, 0.2, 0.3])
    assert_allclose(found, [[0.1, 0.2, 0.3], [0.01, 0.04, 0.09]], rtol=1e-14)


def test_bad_traced_counts_give_nan():
    def summaries(m):
        posterior, priors = rel.Beta(1, 1).update(m, 3), rel.BetaSet.vacuous().update(m, 3)
        return posterior.mean(), priors.mean().upper, rel.Trials(m, 3).upper_limit(method="wilson")

    assert np.isnan(jax.jit(summaries)(5.0)).all()
