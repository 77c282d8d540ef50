import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

KEY = jax.random.key(0)
NODES = {"top": (jnp.exp, ("sum",)), "sum": (jnp.add, ("b", "a")), "idle": (jnp.sin, ("c",))}
LOGNORMAL = rel.Hierarchy(NODES, root="top", limits=(0.5, 2.0))
KNOWN = {"a": [0.1, 0.3], "b": rel.Chaos(coefficients=[0.0, 0.4])}
LAW = stats.lognorm(0.5, scale=math.exp(0.1))


def test_output_follows_names_and_broadcasts():
    nodes = {"top": (lambda x, y, z: x - y if z is x else y, ("b", "a", "b"))}
    system = rel.Hierarchy(nodes, "top")
    np.testing.assert_array_equal(system.output({"a": [1, 2], "b": 5}), [4, 3])
    assert LOGNORMAL.leaves == ("a", "b")
    assert jax.grad(lambda a: LOGNORMAL.output({"a": a, "b": 1.0}))(1.0) == pytest.approx(math.e**2)


def test_reliability_of_a_batch_with_either_limit_open():
    means = np.array([-0.5, 0.1, 0.6])
    batch = KNOWN | {"a": np.stack([means, np.full(3, 0.3)], axis=1)}
    law = stats.lognorm(0.5, scale=np.exp(means))
    for low, high in [(0.5, 2.0), (-np.inf, 2.0), (0.5, np.inf)]:
        found = rel.Hierarchy(NODES, "top", (low, high)).reliability(batch, key=KEY)
        error = np.abs(np.asarray(found.reliability) - (law.cdf(high) - law.cdf(low)))
        assert np.all(error < 4 * np.asarray(found.standard_error))
        assert np.all(np.asarray(found.standard_error) < 1e-3)


@pytest.mark.parametrize(
    ("limits", "side", "tails"),
    [
        (None, None, (0.1, 0.9)),
        ((0, np.inf), None, (0.2, None)),
        ((0, np.inf), "both", (0.1, 0.9)),
        (None, "upper", (None, 0.8)),
    ],
)
def test_calibration(limits, side, tails):
    found = rel.Hierarchy(NODES, "top", limits).calibrate(KNOWN, 0.8, key=KEY, side=side).limits
    expected = [LAW.ppf(p) if p else end for p, end in zip(tails, (-np.inf, np.inf), strict=True)]
    np.testing.assert_allclose(np.array(found), expected, rtol=2e-3)


def test_expansion_of_a_lognormal_and_its_gradient():
    expected = [LAW.mean() * 0.5**i / math.factorial(i) for i in range(4)]

    def expand(mean):
        return LOGNORMAL.expansion(KNOWN | {"a": [mean, 0.3]}, 3, key=KEY)

    for found in jax.jit(lambda mean: jax.jvp(expand, (mean,), (1.0,)))(0.1):
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_counting_has_no_gradient():
    def reliability(mean):
        return LOGNORMAL.reliability(KNOWN | {"a": [mean, 0.3]}, key=KEY).reliability

    with pytest.raises(ValueError, match="no gradient"):
        jax.grad(reliability)(0.1)


def test_a_hierarchy_deeper_than_the_recursion_limit():
    nodes = {f"n{i}": (jnp.negative, f"n{i - 1}") for i in range(1501, 0, -1)}
    assert rel.Hierarchy(nodes, "n1501").output({"n0": 2.0}) == -2


def one_node(function):
    return rel.Hierarchy({"top": (function, ("a",))}, "top", (0, 1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rel.Hierarchy({"x": (abs, "y"), "y": (abs, "x")}, "x"), "cycle 'x' -> 'y' -> 'x'"),
        (lambda: rel.Hierarchy(NODES, "Top"), "unknown node 'Top'. Did you mean 'top'"),
        (lambda: rel.Hierarchy({"x": ("a", "b")}, "x"), "node 'x' must be"),
        (lambda: rel.Hierarchy(NODES, "top", (2, 1)), "reversed"),
        (lambda: rel.Hierarchy(NODES, "top", 2), "open end"),
        (lambda: rel.Hierarchy(NODES, "top", (np.nan, 1)), "limits must be"),
        (lambda: rel.Hierarchy(NODES, "top").reliability(KNOWN, key=KEY), "no limits"),
        (lambda: LOGNORMAL.output({"a": 1}), "'sum' has an unknown input 'b'"),
        (lambda: LOGNORMAL.output({"a": 1, "b": 1, "d": 1}), "unknown leaf 'd'"),
        (lambda: LOGNORMAL.output({"a": 1, "b": 1, "sum": 1}), "not a leaf"),
        (lambda: LOGNORMAL.calibrate(KNOWN, 1e-6, key=KEY), "too few"),
        (lambda: LOGNORMAL.calibrate(KNOWN, 0.9, key=KEY, points=10**10), r"at most 2\*\*26"),
        (lambda: LOGNORMAL.reliability(KNOWN, key=KEY, points=2**40), r"at most 2\*\*30"),
        (lambda: LOGNORMAL.expansion(KNOWN, 10**10, key=KEY), "at most 170"),
        (lambda: LOGNORMAL.reliability(KNOWN, key=KEY, points=1000), "power of two"),
        (lambda: LOGNORMAL.reliability(KNOWN | {"a": rel.Chaos(1, 0, 1, 1)}, key=KEY), "leaf 'a'"),
        (lambda: one_node(math.sin).output({"a": 1}), "node 'top' must be a JAX function"),
        (lambda: one_node(lambda a: [a, a]).output({"a": 1}), "one real number"),
        (lambda: one_node(jnp.sqrt).reliability({"a": [1, 1]}, key=KEY), "output is NaN"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
