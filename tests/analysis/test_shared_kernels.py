"""The next design, name, plan or number of draws compiles nothing, and gives the right numbers."""

import gc
import itertools
import math
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binom

import jaxrel as rel
from jaxrel.analysis.joint import draws as draws_module
from jaxrel.analysis.risk import pass_fail
from jaxrel.core.specialised import specialised
from tests.compilations import no_compiling

KEY = jax.random.key(0)
BRIDGE = rel.System(
    rel.network(
        [tuple(edge) for edge in ("sA", "sB", "AC", "BC", "AD", "CD", "BE", "CE", "Dt", "Et")]
    )
)
VOTES = rel.System(rel.series(rel.k_of_n(2, "p", "q", "r"), rel.parallel("u", "v", "w")))


def vote(k, n, prefix="c"):
    return rel.System(rel.k_of_n(k, *(f"{prefix}{i}" for i in range(n))))


def counts(system):
    return {name: rel.Trials(20 + i, 400 + 30 * i) for i, name in enumerate(system.types)}


def betas(system):
    return {name: rel.Beta(2 + i, 12) for i, name in enumerate(system.types)}


def test_the_count_sees_a_compilation():
    with pytest.raises(AssertionError), no_compiling():
        jax.jit(lambda x: x + 1)(1.0)


def test_other_designs_share_importance_posterior_and_classical():
    def ask(system, draws):
        rel.importance(system, dict.fromkeys(system.types, 0.1))
        rel.classical(system, counts(system))
        found = rel.posterior(system, counts(system), key=KEY, draws=draws)
        found.block(system.types[1]).attribution(draws)
        return found

    ask(vote(4, 7), 1000)
    with no_compiling():
        ask(BRIDGE, 500)
        found = ask(VOTES, 900)
    q = {name: (m.failures + 1) / (m.trials + 2) for name, m in counts(VOTES).items()}
    error = np.sqrt(found.variance / 900)
    assert abs(1 - found.mean - VOTES.failure_probability(q)) < 4 * error


def test_other_designs_and_plans_share_bayes_risk(monkeypatch):
    monkeypatch.setattr(pass_fail, "_QUICK_DRAWS", math.inf)  # a long loop optimises, once

    def ask(system, tests):
        plan = dict(zip(system.types, tests, strict=False))
        return rel.bayes_risk(system, betas(system), plan, 0.85, key=KEY, points=2**12)

    ask(vote(4, 7), [5, 5])
    with no_compiling():
        ask(BRIDGE, [20])
        ask(VOTES, [2, 3, 1, 4])


@given(st.integers(1, 24), st.data())
def test_circuits_as_data_give_binomial_values_and_slopes(n, data):
    k, batch = data.draw(st.integers(1, n)), data.draw(st.sampled_from([1, 40, 700]))
    system, q = vote(k, n), np.linspace(0.4, 1e-6, batch)
    found = rel.importance(system, dict.fromkeys(system.types, q))
    np.testing.assert_allclose(found.failure_probability, binom.sf(n - k, n, q), rtol=1e-12)
    np.testing.assert_allclose(found.birnbaum["c0"], binom.pmf(n - k, n - 1, q), rtol=1e-12)


def test_moments_through_padded_data_match_enumeration():
    models = counts(BRIDGE)
    found = rel.classical(BRIDGE, models, method="moments")
    q = {name: model.failures / model.trials for name, model in models.items()}
    terms = {}
    for name, model in models.items():
        ends = [BRIDGE.failure_probability(q | {name: x}) for x in (0.0, 1.0)]
        terms[name] = float(ends[1] - ends[0]) ** 2 * q[name] * (1 - q[name]) / model.trials
    assert found.variance == pytest.approx(sum(terms.values()), rel=1e-6)
    assert found.shares == pytest.approx({n: x / sum(terms.values()) for n, x in terms.items()})


def test_a_long_batch_goes_in_chunks():
    system, r = vote(15, 30), np.linspace(0, 1, 3 * 7001).reshape(3, -1)
    found = system.reliability(dict.fromkeys(system.types, r))
    np.testing.assert_allclose(found, binom.sf(14, 30, r), rtol=1e-12)


def test_fused_draws_are_the_same_and_serve_other_names_and_counts(monkeypatch):
    def ask(a, b, draws):
        models = {a: rel.Beta(2, 9), b: rel.NegLogGamma(1).update(1, 20)}
        found = rel.posterior(rel.System(rel.parallel(a, b)), models, key=KEY, draws=draws)
        shares = found.attribution(draws).shares
        return [*found.failure_probability.tolist(), shares[a], shares[b]]

    in_turn = ask("A", "B", 40_000)
    monkeypatch.setattr(draws_module, "_SHARED_WORK", 0)
    np.testing.assert_allclose(ask("A", "B", 40_000), in_turn, rtol=1e-11)
    with no_compiling():
        ask("pump", "valve", 50_000)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
def test_kernels_of_old_designs_give_back_their_memory_maps():
    @specialised(keep=2)
    def scaled(x, *, factor):
        return jax.numpy.sin(x) * factor

    def maps(factors):
        for factor in factors:
            assert scaled(1.0, factor=factor).item() == pytest.approx(math.sin(1) * factor)
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    factors = itertools.count(2)
    before = maps(itertools.islice(factors, 4))
    assert maps(itertools.islice(factors, 20)) < before + 20  # each would keep at least 3
