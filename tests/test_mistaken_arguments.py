"""Arguments that only look like numbers, or are too large to hold, are refused."""

import datetime

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.models.forecast import Forecast
from jaxrel.models.sets import CONTINUOUS

pd = pytest.importorskip("pandas")

ONE, LIFE = rel.System("A"), rel.Weibull(2, 100, 2)
HOURS = np.array([5, 9, 12], "timedelta64[h]")
DAYS = np.array(["2020-01-01", "2020-02-01", "2020-03-01"], "datetime64[ns]")
MASK = np.array([True, False, True])

LOOKALIKES = [
    *[(x, "durations") for x in (HOURS, list(HOURS), HOURS.astype(object), pd.Series(HOURS))],
    ([1.0, datetime.timedelta(2), 3.0], "durations"),
    *[(x, "dates") for x in (DAYS, pd.Series(DAYS).dt.tz_localize("UTC"), list(pd.Index(DAYS)))],
    *[(x, "true and false") for x in (MASK, [True, 2.0, 3.0], pd.Series(MASK, dtype="boolean"))],
    (np.ma.masked_array([1.0, 2.0, 3.0], MASK), "masked"),
]
PLACES = [
    lambda x: LIFE.update(failures=x),
    lambda x: rel.WeibullSet(2, (9, 11), 2).update([1, 2, 3], censored=x),
    lambda x: rel.Nonparametric(0.5, 2).update(censored=x),
    lambda x: rel.Weibull(2, x, 1),
    LIFE.reliability,
    lambda x: rel.survival(ONE, {"A": LIFE}, x),
    lambda x: rel.Ageing(x, [5, 4, 2], threshold=1),
    lambda x: rel.Measurements(x, limits=(0, None)),
    lambda x: rel.Trials(x, 100),
]


@pytest.mark.parametrize(("value", "cause"), LOOKALIKES)
def test_lookalikes(value, cause):
    for place in PLACES:
        with pytest.raises(ValueError, match=cause):
            place(value)


def test_single_lookalikes_and_traced_masks():
    with pytest.raises(ValueError, match="true and false"):
        rel.survival(ONE, {"A": LIFE}, 5.0, now=3, failed={"A": True})
    with pytest.raises(ValueError, match="durations"):
        rel.survival(ONE, {"A": LIFE}, 5.0, now=pd.Timedelta(hours=3))
    with pytest.raises(ValueError, match="durations"):
        rel.special.betainc(HOURS, 1.0, 0.5)
    with pytest.raises(ValueError, match="true and false"):
        jax.jit(lambda mask: LIFE.update([1, 2, 3], mask).exposure)(MASK)
    with pytest.raises(ValueError, match="status codes"):
        LIFE.update([10, 20, 30], censored=[0, 1, 0])


def test_true_and_false_still_serve_where_they_mean_one_and_zero():
    assert rel.System(rel.series("A", "B")).failure_probability({"A": True, "B": 0.5}) == 1
    assert rel.Beta(1, 1).update(MASK, 1).alpha.tolist() == [2, 1, 2]


def test_a_range_of_shapes_is_not_paired_with_the_times():
    for shape, life in ((1.5, 3), (9, 11)), ([1.5, 3], [9, 11]):
        assert rel.WeibullSet(shape, life, 2).shape.shapes.tolist() == [1.5, 3]
        assert rel.WeibullSet(shape, life, 2)._shape == ()
    with pytest.warns(rel.AccuracyWarning, match="pair of shapes"):
        rel.Weibull((1.5, 3), 10, 2)
    assert rel.WeibullSet(np.array([1.5, 3]), (9, 11), 2).shape.tolist() == [1.5, 3]


@pytest.mark.parametrize("model", [LIFE, rel.Nonparametric(0.5, 2)])
def test_counts_stand_for_repeated_ages(model):
    counted = model.update([3, 1], [7], failure_counts=[2, 3], censored_counts=4)
    repeated = model.update([3, 3, 1, 1, 1], [7] * 4)
    found, wanted = (rel.survival(ONE, {"A": m}, [2.0, 5.0]) for m in (counted, repeated))
    np.testing.assert_allclose(found, wanted, rtol=1e-13)
    with pytest.raises(ValueError, match="3 failure_counts for 2 ages"):
        model.update([3, 1], failure_counts=[1, 1, 1])


def test_a_continuous_set_is_not_proved_from_its_ends():
    calm = np.zeros((1, 1, 1), bool)
    with pytest.raises(ValueError, match="no proof"):
        Forecast(axis=CONTINUOUS, sizes=(1,), surprise=calm).cells(4, calm)


def test_bounds_says_that_the_function_gave_nan():
    with pytest.warns(rel.AccuracyWarning, match="fn gave NaN"):
        found = rel.bounds(lambda m: (m["A"].alpha - 2) ** 0.5, {"A": rel.BetaSet(0.5, 2).grid(2)})
    assert np.isnan(found.lower) and "NaN for some prior" in repr(found)


@pytest.mark.parametrize(
    "call",
    [
        lambda: rel.special.beta_draws(jax.random.key(0), 1.0, 2.0, (10**12,)),
        lambda: rel.sobol(jax.random.key(0), 2**31, 1000),
        lambda: rel.BetaSet.vacuous().grid(10**6),
        lambda: LIFE.survivors(10**9, 1.0),
        lambda: rel.operating_characteristic(0.1, np.ones((10**6, 1)), np.zeros(10**6)),
        lambda: rel.posterior(ONE, {"A": rel.Beta(1, 9)}, key=jax.random.key(0), draws=10**12),
    ],
)
def test_what_cannot_be_held(call):
    with pytest.raises(ValueError, match=r"memory|must be below"):
        call()
