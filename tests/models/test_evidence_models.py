import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from jaxrel.models.pass_fail.tally import adjusted_binomial


@given(st.integers(1, 60), st.floats(0, 1), st.floats(0, 0.5))
def test_adjusted_binomial_moments_match_enumeration(trials, fraction, zero_failure):
    estimator = adjusted_binomial(np.round(fraction * trials), float(trials), zero_failure)
    outcomes = np.arange(trials + 1)
    p = float(estimator.value)
    chances = stats.binom(trials, p if p > 1e-30 else 0).pmf(outcomes)
    values = np.where(outcomes == 0, zero_failure, outcomes / trials)
    assert estimator.mean == pytest.approx(chances @ values, abs=1e-13)
    assert estimator.variance == pytest.approx(
        chances @ (values - chances @ values) ** 2, abs=1e-13
    )


def test_raw_data_gives_the_usual_summaries():
    rng = np.random.default_rng(0)
    ages = rng.uniform(0, 20, 30)
    values = np.exp(3 - 0.1 * ages + 0.2 * rng.normal(size=30))
    model, fit = rel.Ageing(ages, values, threshold=1), stats.linregress(ages, np.log(values))
    residuals = np.log(values) - fit.intercept - fit.slope * ages
    np.testing.assert_allclose(
        [model.intercept, model.slope, model.slope_error, model.sd, model.mean_age, model.count],
        [fit.intercept, fit.slope, fit.stderr, residuals.std(ddof=2), ages.mean(), 30],
    )
    model = rel.Measurements([1, 2, 6], limits=(-np.inf, 9))
    assert (model.count, model.mean, model.sd**2) == pytest.approx((3, 3, 7))
    assert model.limits == (None, 9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rel.Measurements([1.0], limits=(0, 2)), "too few measurements"),
        (lambda: rel.Measurements(count=1, mean=0, sd=1, limits=(0, 2)), "too few measurements"),
        (lambda: rel.Measurements([0.1] * 3, limits=(0, 2)), "all equal"),
        (lambda: rel.Measurements([1, np.nan], limits=(0, 2)), "values must be a finite"),
        (lambda: rel.Measurements([[1, 2], [3, 4]], limits=(0, 2)), "flat list"),
        (lambda: rel.Measurements([1, 2], limits=(3, 0)), "reversed: the low limit 3"),
        (lambda: rel.Measurements([1, 2], limits=(np.inf, None)), "reversed"),
        (lambda: rel.Measurements([1, 2], limits=(None, None)), "one finite limit"),
        (lambda: rel.Measurements([1, 2], limits=3), "pair"),
        (lambda: rel.Measurements([1, 2], mean=1, limits=(0, 3)), "either values, or all of"),
        (lambda: rel.Ageing([1, 2], [3, 4], threshold=1), "too few measurements"),
        (lambda: rel.Ageing([1, 1, 1], [3, 4, 5], threshold=1), "ages are all equal"),
        (lambda: rel.Ageing([1, 2, 3], [2, 4, 8], threshold=1), "exactly on a line"),
        (lambda: rel.Ageing([1, 2, 3], [3, 0, 5], threshold=1), "values must be .* above 0"),
        (lambda: rel.Ageing([1, 2, 3, 4], [3, 4, 5], threshold=1), "4 ages for 3 values"),
        (lambda: rel.Ageing([1, 2, 3], [3, 4, 6], threshold=0), "threshold"),
        (lambda: rel.Ageing([1, 2, 3], [3, 4, 6], threshold=1, fails="low"), "'below' or"),
        (lambda: rel.Ageing(threshold=1, count=9, slope=1), "got count, slope"),
        (lambda: rel.Assembly(["A", "A"], 0, 5), "twice"),
        (lambda: rel.Assembly("AB", 0, 5), "must list names"),
        (lambda: rel.Assembly({"A": 1, "B": 1e-9}, 0, 5), "share of 'B'"),
        (lambda: rel.Assembly(["A"], 0, 0), "trials must be"),
        (lambda: rel.BlockTrials(6, 5), "more failures"),
        (lambda: rel.BlockTrials(0, 5, parts=[]), "one or more names"),
        (lambda: rel.Derived("A", ["B"]), "callable"),
        (lambda: rel.Derived(max, {"A", "B"}), "not a set"),
    ],
)
def test_bad_evidence_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
