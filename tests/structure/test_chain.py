from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

import jaxrel as rel
from jaxrel.structure import factorised as chain_module
from jaxrel.structure.factorised import count_chain


def multiplied(chain, counts):
    """The failing and the working total, edge by edge."""
    value = np.ones(1)
    for core in chain.cores:
        terms = value[core.state_in] * counts[core.type_index][core.count] * core.coefficient
        value = np.bincount(core.state_out, terms, core.states_out)
    return value


@settings(max_examples=120)
@given(st.integers(0, 2**32), st.booleans(), st.sampled_from(["DENSE_ENTRIES", "QUICK_SWEEP"]))
def test_cores_multiply_out_to_the_signature(random_case, seed, negations, disabled):
    case = random_case(seed, negations)
    down = frozenset(c for c in case.components if case.rng.random() < 0.2)
    new = [c for c in case.components if c not in down and case.rng.random() < 0.2]
    groups = []
    for members in case.system.members.values():
        groups.append([c for c in members if c not in down and c not in new])
        groups += [[c] for c in new if c in members]
    chain_module._count_chain.cache_clear()
    with mock.patch.object(chain_module, disabled, 0):
        chain = count_chain(case.system, down, tuple((c,) for c in new))
    phi = case.signature(groups, down).reshape(chain.sizes)
    counts = [np.random.default_rng([seed, k]).random(n) for k, n in enumerate(chain.sizes)]
    expected = np.stack([1 - phi, phi])
    for count in reversed(counts):
        expected = expected @ count
    np.testing.assert_allclose(multiplied(chain, counts), expected, rtol=1e-13)


def trains(types):
    """Two like trains, so that every type has a component at each end of the diagram."""
    members = {f"T{k}": [f"a{k}", f"b{k}"] for k in range(types)}
    sides = zip(*members.values(), strict=True)
    return rel.System(rel.parallel(*(rel.series(*side) for side in sides)), members)


@pytest.mark.parametrize("shape", ["straight", "dense", "scanned", "uneven"])
def test_each_way_of_multiplying(brakes, grid, shape):
    edges, types = grid(6)
    system = {
        "straight": brakes,
        "dense": rel.System(rel.network(edges), types),
        "scanned": trains(30),
        "uneven": rel.System(rel.network(edges), {"column": [f"{i},0" for i in range(6)]}),
    }[shape]
    chain = count_chain(system)
    r = np.random.default_rng(0).uniform(0.7, 1, len(chain.sizes))
    counts = [binom.pmf(np.arange(n), n - 1, p) for n, p in zip(chain.sizes, r, strict=True)]
    expected = float(system.reliability(dict(zip(system.types, r, strict=True))))
    assert chain.probability(counts, True) == pytest.approx(expected, rel=1e-13)

    def both(first):
        values = chain.probability([first, *counts[1:]], np.array([False, True]))
        return values[0], values

    slope, values = jax.jit(jax.grad(both, has_aux=True))(counts[0])
    np.testing.assert_allclose(values, [1 - expected, expected], rtol=1e-11)
    units = np.eye(chain.sizes[0])
    np.testing.assert_allclose(
        slope, [multiplied(chain, [e, *counts[1:]])[0] for e in units], 1e-13
    )


def test_many_types_stay_cheap_and_keep_small_probabilities():
    chain = count_chain(trains(200))
    assert chain.cost < 3000
    q = 1e-20
    failing, _ = multiplied(chain, [np.array([q * q, 2 * q, 1.0])] * 200)
    assert failing == pytest.approx((200 * q) ** 2, rel=1e-13, abs=0)


def test_refusals(brakes, monkeypatch):
    with pytest.raises(ValueError, match="one type"):
        count_chain(brakes, cohorts=(("C1", "P1"),))
    with pytest.raises(ValueError, match="living"):
        count_chain(brakes, frozenset({"C1"}), (("C1",),))
    monkeypatch.setattr(chain_module, "MAX_EDGES", 100)
    with pytest.raises(ValueError, match="too large even in factorised form"):
        count_chain(trains(41))
