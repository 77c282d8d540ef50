import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxrel as rel
from jaxrel.models.pass_fail import beta_search

INTERIOR = rel.BetaSet(prior_mean=(0.03, 0.04), strength=(1, 100))
means = st.sampled_from([0.0, 1.0]) | st.floats(0.001, 0.999)


def members(ends, weak, strong, failures, trials):
    """Parameters of many members; a strength of 0 is approached."""
    strength = np.geomspace(max(weak, 1e-12), strong, 3001)[:, None]
    mean = np.linspace(*ends, 3)[None]
    return strength * mean + failures + 1e-300, strength * (1 - mean) + (trials - failures) + 1e-300


sets = st.tuples(
    st.tuples(means, means).map(sorted).map(tuple),
    st.sampled_from([0.0, 0.01, 1.0, 20.0]),
    st.floats(20, 1e4),
    st.sampled_from([0, 1, 3]),
    st.sampled_from([0, 4, 200]),
).filter(lambda case: case[3] <= case[4])


def build(ends, weak, strong, failures, trials):
    return rel.BetaSet(ends, (weak, strong)).update(failures, trials)


@pytest.mark.slow
@given(sets, st.floats(0.001, 0.999))
def test_no_member_has_a_cdf_outside(case, x):
    proof, values = build(*case).cdf_enclosure(x), special.betainc(*members(*case), x)
    assert proof.outer.lower <= values.min() + 1e-14 and values.max() - 1e-14 <= proof.outer.upper
    assert proof.gap <= 1e-3
    np.testing.assert_allclose(
        [proof.inner.lower, proof.inner.upper], [values.min(), values.max()], atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrel.AccuracyWarning")
@given(sets, st.floats(0.01, 0.99))
def test_no_member_has_a_quantile_outside(case, p):
    proof, parameters = build(*case).quantile_enclosure(p), members(*case)
    lower, upper = float(proof.outer.lower), float(proof.outer.upper)
    assert lower == 0 or special.betainc(*parameters, lower).max() < p
    assert upper == 1 or special.betainc(*parameters, upper).min() > p
    assert proof.gap <= 1e-3 or (case[1] < 1 and not proof.converged)


@pytest.mark.slow
def test_a_missed_interior_extreme_is_recovered(monkeypatch):
    def corner(fn):
        return lambda priors, *args: fn(priors._replace(strength=priors.strength[1:] * 2), *args)

    monkeypatch.setattr(beta_search, "tail", corner(beta_search.tail))
    monkeypatch.setattr(beta_search, "quantile", corner(beta_search.quantile))
    proof = INTERIOR.cdf_enclosure([0.05], tolerance=1e-5)
    assert proof.outer.lower[0] < proof.inner.lower[0] == pytest.approx(0.706136, abs=1e-6)
    assert proof.gap <= 1e-5
    proof = INTERIOR.quantile_enclosure([0.706136], tolerance=1e-4, relative=True)
    assert 0.05 * (1 + 2e-4) > proof.outer.upper[0] > proof.inner.upper[0]
    assert proof.inner.upper[0] == pytest.approx(0.05, rel=1e-4)


@pytest.mark.slow
def test_decide_can_rest_on_the_proof():
    decision = rel.decide(INTERIOR, 0.05, np.array([0.706, 0.7062, 0.95]), method="proved")
    assert decision.verdict.tolist() == ["accept", "undecided", "reject"]
    assert 0.706134 < decision.lower[0] < 0.7061365
