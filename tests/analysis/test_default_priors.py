"""Priors that the user left out: the warning, and one prior shared among the parts."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel

KEY = jax.random.key(0)
UNIFORM = rel.NegLogGamma(1)
NAMES = list("ABCDE")
FIVE = rel.System(rel.series(*NAMES))


def alike(failures, trials, names=NAMES, **options):
    return {name: rel.Trials(failures, trials, **options) for name in names}


def test_default_priors_are_reported_only_where_they_matter():
    with pytest.warns(rel.AccuracyWarning, match="default uniform priors"):
        result = rel.posterior(FIVE, alike(0, 100), key=KEY)
    assert result.prior_sensitive and "system_prior" in repr(result)
    assert not rel.compare({"bare": result}).trusted[0]
    assert not result.block("A").prior_sensitive
    with pytest.warns(rel.AccuracyWarning, match="default uniform priors"):
        rel.posterior(FIVE, alike(0, 10**6) | {"A": rel.Trials()}, key=KEY)
    for models in [
        alike(50, 1000),
        alike(0, 100, prior=rel.Beta(1, 1)),
        alike(0, 10**6) | {"A": rel.Trials(20, 100)},
    ]:
        assert not rel.posterior(FIVE, models, key=KEY).prior_sensitive


def test_a_shared_prior_makes_a_series_one_binomial():
    result = rel.posterior(FIVE, alike(0, 100), key=KEY, system_prior=UNIFORM)
    assert stats.kstest(np.asarray(result.reliability), stats.beta(101, 1).cdf).pvalue > 0.001
    assert not result.prior_sensitive


def test_the_least_tested_part_keeps_most_of_a_shared_prior():
    models = alike(0, 10**6) | {"C": rel.Trials(0, 10)}
    result = rel.posterior(FIVE, models, key=KEY, system_prior=UNIFORM)
    assert result.lower == pytest.approx(0.05 ** (1 / 11), abs=0.005)


@pytest.mark.slow
def test_redundant_parts_and_a_shared_type_keep_a_whole_prior():
    system = rel.System(rel.parallel("A", "b", "c"), {"B": ["b", "c"]})
    result = rel.posterior(system, alike(0, 200, "AB"), key=KEY, system_prior=UNIFORM)
    assert 1 - result.mean == pytest.approx(1 / 202 * 2 / (202 * 203), rel=0.06)


@pytest.mark.slow
def test_a_long_series():
    names = [f"part {i}" for i in range(100)]
    system, models = rel.System(rel.series(*names)), alike(2, 1000, names)
    with pytest.warns(rel.AccuracyWarning, match="default uniform priors"):
        assert rel.posterior(system, models, key=KEY, draws=4000).upper < 0.77
    result = rel.posterior(system, models, key=KEY, draws=4000, system_prior=UNIFORM)
    assert result.lower < 0.998**100 < result.upper
    assert result.estimate == pytest.approx(0.998**100, abs=0.003)


@pytest.mark.slow
def test_assemblies_have_default_priors_too():
    def boards(**options):
        return {name: rel.Assembly([f"{name}1", f"{name}2"], 0, 100, **options) for name in NAMES}

    with pytest.warns(rel.AccuracyWarning, match="default uniform priors"):
        rel.posterior(FIVE, boards(), key=KEY)
    assert not rel.posterior(FIVE, boards(alpha=1.0), key=KEY).prior_sensitive
    result = rel.posterior(FIVE, boards(), key=KEY, system_prior=UNIFORM)
    assert result.lower == pytest.approx(0.05 ** (1 / 101), abs=5e-4)


@pytest.mark.parametrize(
    ("models", "prior", "message"),
    [
        (alike(0, 9), rel.Beta(1, 1), "must be one NegLogGamma"),
        (alike(0, 9), UNIFORM.update(0, 5), "as BlockTrials"),
        (alike(0, 9, prior=UNIFORM), UNIFORM, "no parts to be shared among"),
    ],
)
def test_a_prior_that_cannot_be_shared_is_refused(models, prior, message):
    with pytest.raises(ValueError, match=message):
        rel.posterior(FIVE, models, key=KEY, system_prior=prior)
