"""Outcomes of plans, with precise priors and with sets, against brute force and the paper."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxrel as rel
from jaxrel.analysis.moments import extreme_priors as extremes
from jaxrel.analysis.moments import transitions as chain
from jaxrel.analysis.moments.priors import Priors

PAPER = rel.System(rel.series("A", rel.parallel("B", "C")))
SHARED = rel.System(rel.series(rel.k_of_n(2, "A1", "A2", "B"), "C"), {"A": ["A1", "A2"]})
COUNTS = [(12, 0, 0), (0, 12, 0), (0, 0, 12), (4, 4, 4), (6, 6, 0), (6, 0, 6), (0, 6, 6)]
PLANS = [dict(zip("ABC", counts, strict=True)) for counts in COUNTS]
PRECISE = {"A": rel.Beta(1.5, 8.5), "B": rel.Beta(0.3, 1.7), "C": rel.Beta(1.5, 8.5)}
FORMULAS = {
    PAPER: lambda a, b, c: a + (1 - a) * b * c,
    SHARED: lambda a, b, c: c + (1 - c) * (a * a + 2 * a * (1 - a) * b),
}


def scenario(mean_of_c, points=None):
    sets = {
        "A": rel.BetaSet((0.15, 0.20), (10, 12)),
        "B": rel.BetaSet((0.15, 0.55), (2, 5)),
        "C": rel.BetaSet(mean_of_c, (10, 12)),
    }
    return sets if points is None else {name: one.grid(points) for name, one in sets.items()}


def brute_force(formula, members, plan):
    """Probability, mean and variance by quadrature, with axes (3 of priors, 3 of outcomes)."""
    points, weights, chances = [], [], []
    for k, name in enumerate("ABC"):
        a, b = (np.atleast_1d(x)[:, None] for x in (members[name].alpha, members[name].beta))
        n = plan.get(name, 0)
        x = np.arange(n + 1)
        rules = np.array(
            [
                special.roots_jacobi(3, q + n - i - 1, p + i - 1)
                for p, q in np.hstack([a, b])
                for i in x
            ]
        )
        shape = np.ones(9, int)
        shape[k::3] = len(a), n + 1, 3
        points.append((rules[:, 0].reshape(shape) + 1) / 2)
        weights.append((rules[:, 1] / rules[:, 1].sum(1, keepdims=True)).reshape(shape))
        chances.append(stats.betabinom.pmf(x, n, a, b).reshape(shape[:6]))
    values, weight = formula(*points), math.prod(weights)
    mean = (weight * values).sum((6, 7, 8), keepdims=True)
    variance = (weight * (values - mean) ** 2).sum((6, 7, 8))
    return math.prod(chances), mean.reshape(variance.shape), variance


@pytest.mark.parametrize("system", [PAPER, SHARED])
def test_outcomes_match_quadrature(system):
    plan = {"C": 1, "A": 5, "B": 3}
    chance, mean, variance = (x[0, 0, 0] for x in brute_force(FORMULAS[system], PRECISE, plan))
    result = rel.preposterior(system, PRECISE, plan)
    assert result.types == ("A", "B", "C")
    np.testing.assert_allclose(result.probability, chance, rtol=1e-12)
    np.testing.assert_allclose(result.mean, mean, rtol=1e-12)
    np.testing.assert_allclose(result.variance, variance, rtol=1e-11)
    np.testing.assert_allclose(result.expected_mean, (chance * mean).sum(), rtol=1e-12)
    np.testing.assert_allclose(result.expected_variance, (chance * variance).sum(), rtol=1e-11)
    assert result.records()[3]["B failures"] == 1


@given(st.tuples(*[st.integers(0, 6)] * 3), st.floats(0, 1), st.sampled_from([0, 0.01, 3, 1e6]))
def test_expected_variance_is_the_average_over_outcomes(counts, mean, strength):
    models = PRECISE | {"A": rel.Beta.from_mean(mean, strength)}
    result = rel.preposterior(SHARED, models, dict(zip("ABC", counts, strict=True)))
    chance = np.asarray(result.probability)
    np.testing.assert_allclose(chance.sum(), 1, rtol=1e-12)
    average = (chance * np.asarray(result.variance)).sum()
    np.testing.assert_allclose(result.expected_variance, average, rtol=1e-11, atol=1e-300)


def test_expected_variance_of_huge_plans_and_its_gradient():
    def variance(tests):
        return rel.expected_variance(PAPER, {"A": rel.Beta(1, 3), "B": 0.0, "C": 0.5}, {"A": tests})

    tests = np.array([0.0, 7.0, 1e15])
    np.testing.assert_allclose(variance(tests), 0.15 / (4 + tests), rtol=1e-14)
    slopes = jax.jit(jax.vmap(jax.grad(variance)))(np.append(tests, -1))
    np.testing.assert_allclose(slopes, np.append(-0.15 / (4 + tests) ** 2, np.nan), rtol=1e-13)


def test_a_large_system_has_axes_for_tested_types_only():
    names = [f"c{i}" for i in range(70)]
    models = dict.fromkeys(names, 0.01) | {"c3": rel.Beta(1, 3)}
    result = rel.preposterior(rel.System(rel.series(*names)), models, {"c3": 2})
    assert result.types == ("c3",)
    np.testing.assert_allclose(result.mean, 1 - 0.99**69 * np.array([5, 4, 3]) / 6, rtol=1e-13)


def test_precise_comparison_and_progress(capsys):
    plans = rel.preposterior(PAPER, PRECISE, PLANS)
    assert capsys.readouterr().err == ""
    rows = plans.records()
    # The paper: plan 1 has a low greatest variance, and plan 3 has the highest least and greatest.
    assert min(rows, key=lambda row: row["greatest variance"])["plan"] == "A: 12"
    assert max(rows, key=lambda row: row["greatest variance"])["plan"] == "C: 12"
    assert max(rows, key=lambda row: row["least variance"])["plan"] == "C: 12"
    assert plans[3].mean.shape == (5, 5, 5)
    rel.preposterior(PAPER, PRECISE, PLANS[3], progress=True)
    assert "125/125" in capsys.readouterr().err


def test_precise_outcomes_under_transforms(capsys):
    def mean(alpha):
        models = {"A": rel.Beta(alpha, 3.0), "B": 0.0, "C": 0.0}
        return rel.preposterior(PAPER, models, {"A": 2}, progress=True).mean[1, 0, 0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(np.array([1.0, -1.0]))
    np.testing.assert_allclose([values, slopes], [[2 / 6, np.nan], [4 / 36, np.nan]], rtol=1e-13)
    assert capsys.readouterr().err == ""


# Least, greatest, least and greatest imprecision.
TABLE_4 = [
    (0.0891, 0.6764, 0.0918, 0.1099),
    (0.1527, 0.3497, 0.0732, 0.1041),
    (0.1587, 0.4800, 0.0853, 0.2567),
    (0.1120, 0.6367, 0.0709, 0.1817),
    (0.0988, 0.5888, 0.0685, 0.1100),
    (0.1065, 0.6375, 0.0809, 0.2190),
    (0.1530, 0.5550, 0.0737, 0.1790),
]
# The same, then the least and greatest average, which the paper has only to 0.0002.
TABLE_5 = [
    (0.0034, 0.0117, 0.0015, 0.0068, 0.0053, 0.0110),
    (0.0097, 0.0181, 0.0045, 0.0061, 0.0098, 0.0155),
    (0.0098, 0.0325, 0.0048, 0.0189, 0.0100, 0.0160),
    (0.0059, 0.0162, 0.0020, 0.0054, 0.0074, 0.0117),
    (0.0048, 0.0146, 0.0019, 0.0062, 0.0067, 0.0114),
    (0.0049, 0.0243, 0.0024, 0.0165, 0.0068, 0.0119),
    (0.0097, 0.0155, 0.0028, 0.0050, 0.0098, 0.0145),
]
# Imprecision of the mean, and average variance. Row 4 and the last number are corrected.
TABLE_8 = [
    (0.1463, 0.2519, 0.0094, 0.0304),
    (0.1085, 0.1486, 0.0103, 0.0153),
    (0.1501, 0.3112, 0.0134, 0.0310),
    (0.1236, 0.2467, 0.0093, 0.0157),
    (0.1172, 0.1952, 0.0083, 0.0150),
    (0.1474, 0.3019, 0.0107, 0.0295),
    (0.1126, 0.2174, 0.0109, 0.0157),
]
RANGES = ["least", "greatest", "least imprecision", "greatest imprecision"]
AVERAGES = ["least expected", "greatest expected"]


def columns(comparison, moment, headings):
    rows = [row for row in comparison.records() if row["moment"] == moment]
    return np.array([[row[heading] for heading in headings] for row in rows])


def test_tables_4_5_and_8():
    second = rel.preposterior_bounds(PAPER, scenario((0.15, 0.20), 5), PLANS)
    np.testing.assert_allclose(columns(second, "mean", RANGES), TABLE_4, atol=1e-4)
    np.testing.assert_allclose(columns(second, "mean", AVERAGES), [[0.1691, 0.2880]] * 7, atol=1e-4)
    table_5, table_8 = np.array(TABLE_5), np.array(TABLE_8)
    np.testing.assert_allclose(columns(second, "variance", RANGES), table_5[:, :4], atol=1e-4)
    np.testing.assert_allclose(columns(second, "variance", AVERAGES), table_5[:, 4:], atol=2e-4)
    prior = second[0].prior_variance
    np.testing.assert_allclose([prior.lower, prior.upper], [0.0100, 0.0173], atol=1e-4)
    assert second[0].exhaustive
    fourth = rel.preposterior_bounds(PAPER, scenario((0.55, 0.60), 5), PLANS)
    np.testing.assert_allclose(columns(fourth, "mean", RANGES[2:]), table_8[:, :2], atol=1e-4)
    np.testing.assert_allclose(columns(fourth, "variance", AVERAGES), table_8[:, 2:], atol=2e-4)


@pytest.mark.parametrize(
    ("mean_of_c", "printed"),
    [
        ((0.15, 0.20), [(0.5438, 0.9590), (0.0210, 0.1819), (0.0095, 0.2515)]),
        ((0.55, 0.60), [(0.1363, 0.7204), (0.2406, 0.6960), (0.0116, 0.2512)]),
    ],
)
def test_tables_3_and_7(mean_of_c, printed):
    listed = rel.sensitivity_bounds(PAPER, scenario(mean_of_c, 5))
    searched = rel.sensitivity_bounds(PAPER, scenario(mean_of_c))
    assert listed.exhaustive and not searched.exhaustive
    for name, ends in zip("ABC", printed, strict=True):
        found = listed.first_order[name]
        np.testing.assert_allclose([found.lower, found.upper], ends, atol=1e-4)
        for kind in ("first_order", "total"):
            grid, wide = getattr(listed, kind)[name], getattr(searched, kind)[name]
            assert -1e-12 < grid.lower - wide.lower < 2e-3
            assert -1e-12 < wide.upper - grid.upper < 2e-3
    attained = rel.sensitivity(PAPER, searched.total["B"].upper_prior).total["B"]
    np.testing.assert_allclose(attained, searched.total["B"].upper, rtol=1e-12)


@pytest.mark.slow
def test_the_search_is_as_wide_as_a_fine_grid():
    searched = rel.preposterior_bounds(PAPER, scenario((0.15, 0.20)), PLANS)
    listed = rel.preposterior_bounds(PAPER, scenario((0.15, 0.20), 17), PLANS)
    assert float(searched[2].variance.upper.max()) > 0.03255  # the paper's grid stops at 0.0325
    assert "search" in repr(searched)
    for wide, grid in zip(searched, listed, strict=True):
        for field in ("mean", "variance", "expected_variance"):
            outer, inner = getattr(wide, field), getattr(grid, field)
            gaps = np.array(
                [np.subtract(inner.lower, outer.lower), np.subtract(outer.upper, inner.upper)]
            )
            assert gaps.min() > -1e-14
    highest = searched[3].variance
    for name, prior in highest.upper_prior.items():  # and no wider than the sets allow
        own = scenario((0.15, 0.20))[name]
        for values, (low, high) in [(prior.mean(), own.prior_mean), (prior.strength, own.strength)]:
            assert low - 1e-14 <= np.min(values) <= np.max(values) <= high + 1e-14
    attaining = jax.tree.map(lambda x: x[1, 2, 3], highest.upper_prior)
    attained = brute_force(FORMULAS[PAPER], attaining, PLANS[3])[2][0, 0, 0, 1, 2, 3]
    np.testing.assert_allclose(highest.upper[1, 2, 3], attained, rtol=1e-12)
    chance = searched[0].probability  # some of these peak inside the ranges of mean and strength
    t, s = np.meshgrid(np.linspace(0.15, 0.2, 201), np.linspace(10, 12, 101))
    pmf = stats.betabinom.pmf(np.arange(13)[:, None], 12, (t * s).ravel(), (s - t * s).ravel())
    np.testing.assert_allclose(np.ravel(chance.upper), pmf.max(1), rtol=1e-6)
    np.testing.assert_allclose(np.ravel(chance.lower), pmf.min(1), rtol=1e-6)


def check_against_brute_force(system, formula, members, plan):
    models = {k: rel.FiniteSet(v) if np.ndim(v.alpha) else v for k, v in members.items()}
    result = rel.preposterior_bounds(system, models, plan)
    chance, mean, variance = brute_force(formula, members, plan)
    expected = {
        "probability": chance,
        "mean": mean,
        "variance": variance,
        "expected_mean": (chance * mean).sum((3, 4, 5)),
        "expected_variance": (chance * variance).sum((3, 4, 5)),
    }
    for field, values in expected.items():
        found = getattr(result, field)
        np.testing.assert_allclose(found.lower, values.min((0, 1, 2)), rtol=1e-10)
        np.testing.assert_allclose(found.upper, values.max((0, 1, 2)), rtol=1e-10)
    assert result.exhaustive
    return result


@pytest.mark.parametrize("seed", range(12))
def test_listed_priors_match_brute_force(seed):
    """Every third case has repeated priors and equal means, which the shortlist must survive."""
    random = np.random.default_rng(seed)
    members = {}
    for name, size in zip("ABC", (19, 7, 6), strict=True):
        mean, strength = random.uniform(0.02, 0.98, size), random.lognormal(1, 1.5, size)
        if seed % 3 == 0:
            mean, strength = random.choice([0.25, 0.5, 0.75], size), random.choice([2, 4, 16], size)
        members[name] = rel.Beta.from_mean(mean / (1 + seed % 2 * 9), strength)
    plan = dict(zip("ABC", random.permutation([0, 2, 3]).tolist(), strict=True))
    result = check_against_brute_force(PAPER, FORMULAS[PAPER], members, plan)
    last = jax.tree.map(lambda x: x[-1, -1, -1], result.variance.upper_prior)
    attained = rel.preposterior(PAPER, last, plan).variance[-1, -1, -1]
    np.testing.assert_allclose(attained, result.variance.upper[-1, -1, -1], rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("tabled", [True, False])
def test_listed_priors_with_a_shared_type(monkeypatch, tabled):
    if not tabled:
        monkeypatch.setattr(Priors, "suits_table", lambda *_: False)
    random = np.random.default_rng(0)
    sizes = {"A": 6, "B": 3, "C": ()}
    members = {k: rel.Beta(*(random.uniform(0.3, 5, n) for _ in "ab")) for k, n in sizes.items()}
    check_against_brute_force(SHARED, FORMULAS[SHARED], members, {"A": 3, "C": 1})


def test_more_priors_of_one_strength_than_a_tile_or_a_group_holds(monkeypatch):
    monkeypatch.setattr(Priors, "suits_table", lambda *_: False)
    random = np.random.default_rng(2)
    sizes = {"A": 37, "B": 15, "C": 11}
    members = {k: rel.Beta.from_mean(random.uniform(0.05, 0.9, n), 3) for k, n in sizes.items()}
    check_against_brute_force(PAPER, FORMULAS[PAPER], members, {"A": 3, "B": 3, "C": 1})


def test_listed_priors_in_a_scanned_incoherent_system(monkeypatch):
    monkeypatch.setattr(chain, "STRAIGHT_LINE", 0)
    monkeypatch.setattr(Priors, "suits_table", lambda *_: False)
    system = rel.System(rel.or_gate(rel.xor_gate("A", "B"), "C"))
    random = np.random.default_rng(1)
    sizes = {"A": 3, "B": 9, "C": ()}
    members = {k: rel.Beta(*(random.uniform(0.3, 5, n) for _ in "ab")) for k, n in sizes.items()}
    check_against_brute_force(
        system, lambda a, b, c: c + (1 - c) * (a + b - 2 * a * b), members, {"A": 3, "B": 1}
    )


def test_too_many_listed_priors_are_searched_with_a_warning(monkeypatch):
    monkeypatch.setattr(extremes, "search_work", lambda *_: 1.0)
    monkeypatch.setattr(extremes.choose_method, "__defaults__", (0.0,))
    with pytest.warns(rel.AccuracyWarning, match="too many combinations"):
        result = rel.moment_bounds(PAPER, scenario((0.15, 0.20), 5))
    assert not result.exhaustive
    ends = [result.variance.lower, result.variance.upper]
    np.testing.assert_allclose(ends, [0.0100, 0.0173], atol=1e-4)


def test_bounds_under_transforms():
    def greatest(alpha):
        listed = rel.FiniteSet(rel.Beta(alpha * np.array([1.0, 0.5]), np.array([3.0, 3.0])))
        result = rel.preposterior_bounds(PAPER, {"A": listed, "B": 0.0, "C": 0.5}, {"A": 1})
        return result.variance.upper[0, 0, 0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(greatest)))(np.array([1.0, -1.0]))
    exact = 4 / (25 * 6)  # Beta(1, 4)
    np.testing.assert_allclose(values, [exact, np.nan], rtol=1e-13)
    np.testing.assert_allclose(slopes[0], exact * (1 - 2 / 5 - 1 / 6), rtol=1e-12)


def test_precise_models_are_sets_of_one():
    result = rel.moment_bounds(PAPER, PRECISE)
    assert result.variance.lower == result.variance.upper
    np.testing.assert_allclose(result.mean.upper, 0.15 + 0.85 * 0.15**2, rtol=1e-14)


@pytest.mark.parametrize(
    ("analysis", "plan", "message"),
    [
        *itertools.product(
            [rel.preposterior, rel.preposterior_bounds],
            [dict.fromkeys("ABC", 9999)],
            ["1,000,000,000,000 outcomes.*expected_variance"],
        ),
        (rel.preposterior, {"A": -1}, r"plan\['A'\] must be at least 0"),
        (rel.preposterior, {"A": 1.5}, "whole number"),
        (rel.preposterior, {"a": 1}, "Did you mean 'A'"),
        (rel.preposterior, [1, 2, 3], "a plan maps each type"),
        (rel.preposterior, [], "list of plans is empty"),
        (rel.expected_variance, {"D": 1}, "unknown type 'D'"),
    ],
)
def test_bad_plans(analysis, plan, message):
    with pytest.raises(ValueError, match=message):
        analysis(PAPER, PRECISE, plan)


def test_models_that_do_not_fit():
    with pytest.raises(ValueError, match="tests 'A', whose failure probability is given as known"):
        rel.preposterior(PAPER, PRECISE | {"A": 0.1}, {"A": 1})
    with pytest.raises(ValueError, match="Use preposterior_bounds"):
        rel.preposterior(PAPER, scenario((0.1, 0.2)), {"A": 1})
    with pytest.raises(ValueError, match="must be a single model"):
        rel.preposterior(PAPER, PRECISE | {"A": rel.Beta([1, 2], 3)}, {"A": 1})


def test_moment_and_sensitivity_bounds_under_transforms():
    system = rel.System(rel.parallel("A", "B"))

    def greatest(beta):
        models = {
            "A": rel.FiniteSet(rel.Beta(1.0, beta * np.array([1.0, 0.5]))),
            "B": rel.Beta(1, 1),
        }
        share = rel.sensitivity_bounds(system, models).first_order["A"].upper
        return share + rel.moment_bounds(system, models).mean.lower

    # The share is 3 beta / (5 beta + 2), and the mean is 1 / (2 beta + 2).
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(greatest)))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(values, [3 / 7 + 1 / 4, 1 / 2 + 1 / 6], rtol=1e-13)
    np.testing.assert_allclose(slopes, [6 / 49 - 1 / 8, 6 / 144 - 1 / 18], rtol=1e-11)
