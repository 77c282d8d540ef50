"""The likelihood method of `classical`, and when the moment method owns up."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxrel as rel
from benchmarks import levels

ONE = rel.System("A")
SERIES = rel.System(rel.series("A", "B"))
PARALLEL = rel.System(rel.parallel("A", "B"))
FOUR = rel.System(rel.parallel(*"abcd"), {"A": list("abcd")})
VOTE = rel.System(rel.k_of_n(2, *"abc"), {"A": list("abc")})
FIVE = rel.System(rel.series(*"ABCDE"))


def assess(system, *counts, **options):
    models = {name: rel.Trials(*pair) for name, pair in zip(system.types, counts, strict=True)}
    return rel.classical(system, models, **options)


def limits(result):
    return np.array([result.failure_lower, result.failure_upper])


def exact(failures, trials, tail=0.05):
    low = stats.beta.ppf(tail, failures, trials - failures + 1) if failures else 0
    high = stats.beta.isf(tail, failures + 1, trials - failures) if failures < trials else 1
    return np.array([low, high])


@settings(max_examples=25)
@given(st.integers(0, 40), st.sampled_from([0, 1, 99, 10**9]), st.sampled_from([0.5, 0.9, 0.999]))
def test_one_type_gets_the_exact_limits(failures, successes, confidence):
    trials = max(failures + successes, 1)
    result = assess(FOUR, (failures, trials), confidence=confidence)
    assert result.method == "likelihood" and result.trusted
    expected = exact(failures, trials, (1 - confidence) / 2) ** 4
    np.testing.assert_allclose(limits(result), expected, rtol=1e-6)


def test_one_type_that_is_not_monotone_may_peak_inside_its_interval():
    system = rel.System(rel.xor_gate("a", "b"), {"A": ["a", "b"]})
    low = exact(9, 20)[0]
    np.testing.assert_allclose(limits(assess(system, (9, 20))), [2 * low * (1 - low), 0.5])


def test_a_peak_in_two_types_is_inside_the_interval():
    block = rel.or_gate(rel.xor_gate("a", "b"), rel.xor_gate("c", "d"))
    system = rel.System(block, {"A": ["a", "b"], "B": ["c", "d"]})
    for counts in [[(5, 12), (11, 20)], [(42, 100), (58, 100)]]:
        assert 0.75 <= assess(system, *counts).failure_upper < 0.76


@pytest.mark.parametrize("size", [5, pytest.param(100, marks=pytest.mark.slow)])
def test_a_series_with_no_failures_is_as_good_as_its_least_tested_part(size):
    system = rel.System(rel.series(*map(str, range(size))))
    result = assess(system, *[(0, 100)] * size)
    assert (result.lower, result.upper) == pytest.approx((0.05 ** (1 / 100), 1), abs=2e-4)
    assert result.estimate == pytest.approx(0.25 ** (1 / 100), abs=2e-4)
    assert result.bias == pytest.approx(float(result.mean - result.estimate))
    assert result.trusted and sum(result.shares.values()) == pytest.approx(1)
    result = assess(system, *[(0, 10_000)] * (size - 1), (0, 20))
    assert result.lower == pytest.approx(0.05 ** (1 / 20), abs=1e-3)


def test_rare_failures_in_series_pool_as_poisson_counts():
    result = assess(SERIES, (2, 1e10), (3, 1e10))
    np.testing.assert_allclose(limits(result), stats.gamma.ppf([0.05, 0.95], [5, 6]) / 1e10, 0.01)


def test_parts_that_always_failed_mirror_those_that_never_did():
    result = assess(PARALLEL, (50, 50), (50, 50))
    assert (result.lower, result.upper) == pytest.approx((0, 1 - 0.05 ** (1 / 50)), abs=5e-4)


def test_the_worst_cut_set_is_found_among_many():
    system = rel.System(rel.series(*"ABC", rel.parallel("D", "E")))
    result = assess(system, *[(0, 1000)] * 3, (0, 10), (0, 10))
    # Two parts at this value pass all their tests 5% of the time, so no valid limit is lower.
    least = (1 - 0.05 ** (1 / 20)) ** 2
    assert least < result.failure_upper < 2 * least


@pytest.mark.slow
@pytest.mark.parametrize(("system", "trials"), [(SERIES, (8, 30)), (PARALLEL, (12, 20))])
def test_no_side_misses_too_often_by_enumeration(system, trials):
    outcomes = np.array(list(itertools.product(*(range(n + 1) for n in trials))))
    ends = np.transpose(levels.intervals(system, outcomes, np.array(trials), "likelihood")[:2])
    for q in itertools.product(np.linspace(0.01, 0.99, 25), repeat=2):
        chance = stats.binom.pmf(outcomes, trials, q).prod(axis=1)
        truth = math.prod(q) if system is PARALLEL else 1 - (1 - q[0]) * (1 - q[1])
        assert max(chance[truth < ends[:, 0]].sum(), chance[truth > ends[:, 1]].sum()) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("label", ["bridge, 3 types", "12 pairs, a type each"])
def test_no_side_misses_too_often_in_simulation(label):
    system, rng = levels.systems()[label], np.random.default_rng(0)
    for setting in list(levels.settings(len(system.types), rng))[1::4]:
        assert levels.misses(system, setting, 500, rng, "likelihood").max() <= 0.08
    assert levels.relative_width(system) < 1.2


@pytest.mark.parametrize("system", [VOTE, PARALLEL, FIVE])
def test_the_methods_agree_when_failures_are_many(system):
    assert 0.9 < levels.relative_width(system) < 1.2
    assert assess(system, *[(300, 10_000)] * len(system.types), method="moments").trusted


@pytest.mark.parametrize(
    ("system", "counts"),
    [
        (ONE, [(0, 59)]),
        (VOTE, [(1, 300)]),
        (VOTE, [(3, 300)]),
        (FOUR, [(1, 100)]),
        (PARALLEL, [(2, 30), (3, 30)]),
        (FIVE, [(1, 1000)] * 2 + [(0, 1000)] * 3),
        (FIVE, [(0, 100)] * 5),
        (SERIES, [(0, 9, 0), (100, 1e6)]),
    ],
)
def test_the_moment_method_warns_where_it_is_too_narrow(system, counts):
    with pytest.warns(rel.AccuracyWarning, match="too narrow"):
        result = assess(system, *counts, method="moments")
    assert not result.trusted and "Do not rely" in repr(result)


@pytest.mark.filterwarnings("ignore:The moment")
def test_the_evidence_chooses_the_method():
    gauge = rel.Measurements(count=500, mean=0, sd=1, limits=(None, 3))
    for model, method in [
        (rel.Trials(0, 80), "likelihood"),
        (rel.Trials(0, 80, zero_failure=0.001), "moments"),
        (rel.Assembly(["x", "y"], 0, 80), "likelihood"),
        (rel.Assembly(["x", "y"], 0, 80, zero_failure=0.001), "moments"),
        (gauge, "moments"),
    ]:
        result = rel.classical(ONE, {"A": model})
        assert result.method == method and f"by the {method} method" in repr(result)
    with pytest.raises(ValueError, match="'A' holds measurements"):
        rel.classical(ONE, {"A": gauge}, method="likelihood")
    with pytest.raises(ValueError, match="Did you mean 'moments'"):
        rel.classical(ONE, {"A": 0.1}, method="moment")


def test_blocks_functions_and_block_tests():
    models = {
        "A": rel.BlockTrials(0, 40, parts="P"),
        "P": rel.Trials(1, 5),
        "B": rel.Trials(0, 100),
        "mean": rel.Derived(lambda a, b: (a + b) / 2, ["A", "B"]),
        "step": rel.Derived(lambda a, b: jnp.where(a + b > 0.03, 0.5, 0.1), ["A", "B"]),
    }
    result = rel.classical(SERIES, models, block="mean")
    assert result.failure_upper == pytest.approx(exact(0, 40)[1] / 2, rel=0.01)
    with pytest.warns(rel.AccuracyWarning, match="no slope"):
        assert not rel.classical(SERIES, models, block="step").trusted
