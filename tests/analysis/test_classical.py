import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel

ONE = rel.System("A")
TWINS = rel.System(rel.series("A", rel.parallel("B1", "B2")), {"B": ["B1", "B2"]})


@given(st.integers(1, 300), st.integers(1, 10**9))
def test_one_plain_binomial_gets_the_exact_interval(failures, successes):
    trials = failures + successes
    result = rel.classical(ONE, {"A": rel.Trials(failures, trials, zero_failure=0)}, 0.95)
    assert result.equivalent_trials == pytest.approx(trials, rel=1e-9)
    exact = stats.beta.ppf([0.025, 0.975], [failures, failures + 1], [successes + 1, successes])
    np.testing.assert_allclose([result.failure_lower, result.failure_upper], exact, rtol=1e-7)


def test_components_of_one_type_share_their_estimator():
    a, b, va, vb = 0.01, 0.2, 0.01 * 0.99 / 1000, 0.2 * 0.8 / 100
    models = {"B": rel.Trials(20, 100, 0), "A": rel.Trials(10, 1000, 0)}
    result = rel.classical(TWINS, models)
    terms = np.array([(1 - b * b) ** 2 * va, (2 * b * (1 - a)) ** 2 * vb])
    assert result.estimate == pytest.approx((1 - a) * (1 - b * b), rel=1e-14)
    assert result.bias == pytest.approx(-(1 - a) * vb, rel=1e-12)
    assert result.variance == pytest.approx(terms.sum(), rel=1e-12)
    assert [result.shares[n] for n in "AB"] == pytest.approx(terms / terms.sum())
    assert [row["source"] for row in result.records()] == ["B", "A"]


def test_many_sources_are_matched_by_name():
    names = [f"part {i}" for i in range(210)]
    q = np.arange(1, 211) / 1e5
    models = {name: rel.Trials(i + 1, 1e5, 0) for i, name in enumerate(names)}
    result = rel.classical(rel.System(rel.series(*names)), models)
    terms = np.prod(1 - q) ** 2 * q / (1 - q) / 1e5
    assert result.variance == pytest.approx(terms.sum(), rel=1e-11)
    shares = result.shares
    np.testing.assert_allclose([shares[name] for name in names], terms / terms.sum(), rtol=1e-11)


def test_priors_are_set_aside():
    plain = rel.classical(TWINS, {"A": rel.Trials(0, 50), "B": rel.Trials(3, 40)})
    models = {"A": rel.Beta(2, 9).update(0, 20).update(0, 30), "B": rel.NegLogGamma().update(3, 40)}
    assert rel.classical(TWINS, models).lower == plain.lower
    assert plain.zero_failure_bias == pytest.approx((0.5 ** (1 / 50) - 1) * (1 - 0.075**2))


def test_a_rare_failure_keeps_its_digits():
    result = rel.classical(TWINS, {"A": 0.0, "B": rel.Trials(100, 1e12, 0)})
    assert result.failure_probability == pytest.approx(1e-20, rel=1e-12, abs=0)
    assert result.variance == pytest.approx(4e-42, rel=1e-9, abs=0)
    # The equivalent count is Poisson, with mean 1.01^2 / 0.04, less the bias of 1%.
    limit = stats.gamma.ppf(0.95, 0.99 * 1.01 / 0.04 + 1) * 0.04 / 1.01 * 1e-20
    assert result.failure_upper == pytest.approx(limit, rel=1e-7, abs=0)


def test_a_tiny_variance_gives_the_normal_interval():
    result = rel.classical(ONE, {"A": rel.Trials(1e15, 1e16)})
    assert result.upper - result.lower == pytest.approx(2 * 1.6448536 * 3e-9, rel=1e-4, abs=0)


def test_no_variance():
    known = rel.classical(ONE, {"A": 0.25})
    assert (known.lower, known.estimate, known.upper) == (0.75, 0.75, 0.75)
    assert known.shares == {} and known.trusted and "no variance" in repr(known)
    perfect = rel.classical(ONE, {"A": rel.Trials(0, 59, zero_failure=0)})
    assert (perfect.lower, perfect.upper) == pytest.approx((0.05 ** (1 / 59), 1))
    assert perfect.shares == {"A": 0} and perfect.equivalent_trials == np.inf
    hopeless = rel.classical(ONE, {"A": rel.Trials(10, 10)})
    assert (hopeless.lower, hopeless.upper) == pytest.approx((0, 1 - 0.05**0.1))


def test_measurements_by_the_delta_method():
    def gauge(count):
        return {"A": rel.Measurements(count=count, mean=1, sd=2, limits=(-3, 6))}

    result = rel.classical(ONE, gauge(500))
    low, high = stats.norm.pdf([2, 2.5])
    assert result.estimate == pytest.approx(stats.norm.cdf(2.5) - stats.norm.cdf(-2), rel=1e-13)
    variance = (low - high) ** 2 / 500 + (2 * low + 2.5 * high) ** 2 / (2 * 499)
    assert result.variance == pytest.approx(variance, rel=1e-12)
    with pytest.warns(rel.AccuracyWarning, match="expansion is poor"):
        result = rel.classical(ONE, {"A": rel.Measurements([0, 1, 2], limits=(-3, 6))})
    assert not result.trusted and "Do not rely" in repr(result)


def test_block_tests_replace_their_parts_or_are_reported_as_left_out():
    models = {"A": rel.BlockTrials(2, 80, parts="P"), "P": rel.Trials(1, 5)}
    result = rel.classical(ONE, models)
    assert result.estimate == pytest.approx(78 / 80) and "its own counts" in repr(result)
    with pytest.warns(rel.AccuracyWarning, match="cannot use the tests 'flights'"):
        result = rel.classical(ONE, {"A": rel.Trials(1, 5), "flights": rel.BlockTrials(9, 10)})
    assert not result.trusted


def test_one_block_can_be_assessed_and_must_give_a_probability():
    models = {"A": rel.Trials(6, 100), "double": rel.Derived(lambda q: 2 * q, "A")}
    assert rel.classical(ONE, models, block="double").estimate == pytest.approx(0.88)
    with pytest.raises(ValueError, match="'double' gave NaN or a value outside"):
        rel.classical(ONE, models | {"A": rel.Trials(60, 100)}, block="double")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moments", None])
@pytest.mark.filterwarnings("ignore:The moment interval")
def test_transformations(method):
    def lower(trials):
        models = {"A": rel.Trials(1, trials), "B": rel.Trials(3, 40)}
        return rel.classical(TWINS, models, method=method).lower

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lower)))(np.array([50.0, 0.5]))
    assert values[0] == pytest.approx(float(lower(50)), rel=1e-12)
    assert slopes[0] == pytest.approx(float(lower(50.001) - lower(49.999)) / 0.002, rel=1e-6)
    assert np.isnan(values[1])
