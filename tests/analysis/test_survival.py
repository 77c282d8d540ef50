import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from tests.analysis.survival_cases import brute_force, random_structure

TYPES = {"A": ["a1", "a2", "a3"], "B": ["b1", "b2"], "C": ["c1", "c2"]}
PRIORS = {"A": (2.0, 9.0, 2.0), "B": (0.8, 12.0, 0.4), "C": (3.5, 7.0, 30.0)}
MODELS = {name: rel.Weibull(*prior) for name, prior in PRIORS.items()}
PAIR = rel.System(rel.parallel("x", "y"), {"pump": ["x", "y"]})
PUMP = {"pump": rel.Weibull(2, 9, 2)}


@pytest.mark.parametrize(
    ("seed", "history"),
    [
        (0, {}),
        (0, {"now": 3.0, "failed": {"a2": 1.5}}),
        (4, {"now": 3.0, "failed": {"a1": 1.0, "c1": 2.0, "c2": 3.0}, "replaced": {"a1": 2.5}}),
    ],
)
def test_random_systems_against_brute_force(seed, history):
    system, works = random_structure(seed, TYPES)
    times = np.array([3.0, 4.0, 9.0])
    expected = brute_force(works, TYPES, PRIORS, times, **history)
    assert 0 < expected[1] < 1
    np.testing.assert_allclose(rel.survival(system, MODELS, times, **history), expected, rtol=1e-9)


def test_replacing_now_and_the_prospective_scale():
    history = {"now": 5.0, "failed": {"x": 2.0, "y": 4.0}}
    got = rel.survival(PAIR, PUMP, 3.0, **history, replaced=["x", "y"], timescale="prospective")
    renewed = {"x": 5.0, "y": 5.0}
    expected = brute_force(
        bool, PAIR.members, {"pump": (2, 9, 2)}, 8.0, **history, replaced=renewed
    )
    assert got == pytest.approx(expected, rel=1e-10)


def test_a_failed_system_has_no_reliability_and_a_working_one_is_sure_until_now():
    times = [0.0, 5.0, 7.0]
    assert rel.survival(PAIR, PUMP, times, 5, {"x": 2, "y": 4}).tolist() == [0, 0, 0]
    assert rel.survival(PAIR, PUMP, times, 5, {"x": 2}).tolist()[:2] == [1, 1]


def test_rare_failure_keeps_its_digits():
    names = [f"p{i}" for i in range(40)]
    system = rel.System(rel.parallel(*names), {"pump": names})
    with mpmath.workdps(120):
        z = mpmath.mpf("0.09") / (2 * (9 / mpmath.gamma(1.5)) ** 2)
        exact = sum((-1) ** j * mpmath.binomial(40, j) * (1 + j * z) ** -3 for j in range(41))
    assert exact < 1e-30
    got = rel.survival(system, PUMP, 0.3, complement=True)
    assert got == pytest.approx(float(exact), rel=1e-10, abs=0)


def test_known_and_nonparametric_types_mix_with_weibull():
    system = rel.System(
        rel.series(rel.parallel("v1", "v2"), rel.k_of_n(2, "s1", "s2", "s3"), "pump"),
        {"valve": ["v1", "v2"], "seal": ["s1", "s2", "s3"]},
    )
    times, prior = np.array([1.0, 4.0, 6.0]), np.array([0.95, 0.7, 0.5])
    seal = rel.Nonparametric((prior, prior), (2, 2)).update(failures=[2, 4, 7], censored=[6, 9])
    outlived = np.array([5, 3, 3])
    expected = (
        (1 - 0.1**2)
        * stats.betabinom.sf(1, 3, 2 * prior + outlived, 2 * (1 - prior) + 5 - outlived)
        * (1 + times**2 * np.pi / 4 / 162) ** -3
    )
    got = rel.survival(system, PUMP | {"valve": 0.1, "seal": seal}, times)
    np.testing.assert_allclose(got, expected, rtol=1e-12)


def predict(life, failure, now, time):
    return rel.survival(PAIR, {"pump": rel.Weibull(2, life, 2)}, time, now, {"x": failure})


def test_jit_vmap_and_grad():
    point = np.array([9.0, 2.0, 5.0, 7.0])
    values = jax.jit(jax.vmap(lambda p: predict(*p)))(
        point + 1e-5 * np.vstack([np.eye(4), -np.eye(4)])
    )
    slope = jax.jit(jax.grad(lambda p: predict(*p)))(point)
    np.testing.assert_allclose(slope, (values[:4] - values[4:]) / 2e-5, rtol=1e-6)


def test_gradients_with_components_of_different_ages():
    def renewed(life, renewal, ahead):
        model, history = {"pump": rel.Weibull(2, life, 2)}, (5.0, {"x": 2.0})
        system = rel.System(rel.series("x", "y"), PAIR.members)
        return rel.survival(system, model, 5 + ahead, *history, replaced={"x": renewal})

    def exact(life, renewal, ahead):
        priors, history = {"pump": (2, life, 2)}, (5.0, {"x": 2.0}, {"x": renewal})
        return brute_force(lambda up: len(up) == 2, PAIR.members, priors, 5 + ahead, *history)

    slope = jax.jit(jax.grad(lambda point: renewed(*point)))
    for point in np.array([[9.0, 3.0, 2.0], [9.0, 3.0, 0.0]]):
        expected = [(exact(*point + h) - exact(*point - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(slope(point), expected, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("bad", [(9, 6, 5, 7), (-9, 2, 5, 7), (9, 2, 5, -1), (9, np.nan, 5, 7)])
def test_traced_bad_values_give_nan(bad):
    assert np.isnan(jax.jit(predict)(*map(float, bad)))


def test_grids_of_priors_broadcast_with_times():
    life, times = np.array([[5.0], [9.0]]), np.array([1.0, 4.0, 8.0])
    expected = brute_force(bool, PAIR.members, {"pump": (2, life, 2)}, times)
    got = rel.survival(PAIR, {"pump": rel.Weibull(2, life, 2)}, times)
    np.testing.assert_allclose(got, expected, rtol=1e-10)


SEAL = rel.Nonparametric(0.8, 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"models": {"pmup": 0.1}}, "unknown type 'pmup'. Did you mean 'pump'"),
        ({"models": {}}, "missing type 'pump'"),
        ({"models": {"pump": 1.5}}, "type 'pump'.* at most 1"),
        ({"models": {"pump": rel.Chaos(coefficients=[1])}}, "type 'pump' is a Chaos"),
        ({"models": {"pump": rel.WeibullSet(2, (9, 11), 2)}}, "'pump' .* Use survival_bounds"),
        ({"models": {"pump": rel.Nonparametric((0.5, 0.9), 2)}}, "'pump' .* Use survival_bounds"),
        ({"models": {"pump": SEAL}, "now": 1}, "'pump' is Nonparametric, which cannot condition"),
        ({"models": {"pump": SEAL.update(censored=[3])}}, "censored at 3, .* time 5"),
        ({"models": {"pump": rel.Nonparametric([0.9, 0.8, 0.7], 1)}}, "one value per time"),
        ({"times": [1, -1]}, "times .* got -1"),
        ({"times": [np.nan]}, "times .* got nan"),
        ({"times": []}, "times is empty"),
        ({"now": 3, "failed": {"x": 4}}, "'x' failed at 4, which is after now = 3"),
        ({"now": 3, "failed": {"z": 1}}, "unknown component 'z'"),
        ({"now": 3, "failed": ["x"]}, "failed must map components to times"),
        ({"now": 3, "replaced": ["x"]}, "unknown failed component 'x'"),
        ({"now": 3, "failed": {"x": 2}, "replaced": {"x": 1}}, "'x' was replaced at 1"),
        ({"timescale": "prospectve"}, "Did you mean 'prospective'"),
        ({"system": rel.System(rel.xor_gate("x", "y"), PAIR.members)}, "needs a monotone system"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        rel.survival(**{"system": PAIR, "models": PUMP, "times": [1.0, 5.0]} | change)


def test_float64_is_required():
    with (
        jax.enable_x64(False),
        pytest.raises(ValueError, match=r'update\("jax_enable_x64", True\)'),
    ):
        rel.survival(PAIR, PUMP, 1.0)
