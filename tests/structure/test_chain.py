from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, hypergeom

import jaxrel as rel
from jaxrel.structure import factorised as chain_module
from jaxrel.structure.factorised import count_chain
from jaxrel.structure.signature.contraction import packed
from jaxrel.structure.signature.cores import edge_count
from jaxrel.structure.signature.padding import Padding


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


@pytest.mark.parametrize("shape", ["whole", "dense", "scanned", "uneven"])
def test_each_way_of_multiplying(brakes, grid, shape):
    edges, types = grid(6)
    system = {
        "whole": brakes,
        "dense": rel.System(rel.network(edges), types),
        "scanned": trains(30),
        "uneven": rel.System(rel.network(edges), {"column": [f"{i},0" for i in range(6)]}),
    }[shape]
    chain = count_chain(system)
    r = np.random.default_rng(0).uniform(0.7, 1, len(chain.sizes))
    counts = [binom.pmf(np.arange(n), n - 1, p) for n, p in zip(chain.sizes, r, strict=True)]
    expected = float(system.reliability(dict(zip(system.types, r, strict=True))))
    paddings = [Padding.rounded((n - 1,), n - 1) for n in chain.sizes]
    groups = [
        [k for k, p in enumerate(paddings) if p.states == n] for n in {p.states for p in paddings}
    ]
    signature = packed(chain.cores, [[(k, paddings[k]) for k in group] for group in groups])
    stacks = []
    for group in groups:
        n = paddings[group[0]].states
        stacks.append(binom.pmf(np.arange(n)[:, None], n - 1, r[group])[..., None])
    values, given = jax.jit(lambda s, c: (s.chances(c), s.given(c)))(signature, stacks)
    np.testing.assert_allclose(values[:, 0], [1 - expected, expected], rtol=1e-11)
    for group, found in zip(groups, given, strict=True):
        k = group[-1]
        own = [
            multiplied(chain, [*counts[:k], e, *counts[k + 1 :]]) for e in np.eye(chain.sizes[k])
        ]
        size, real = len(found) - 1, chain.sizes[k] - 1
        share = hypergeom.pmf(np.arange(real + 1), size, real, np.arange(size + 1)[:, None])
        np.testing.assert_allclose(found[:, -1, :, 0], share @ own, rtol=1e-12)


def test_many_types_stay_cheap_and_keep_small_probabilities():
    chain = count_chain(trains(200))
    assert edge_count(chain.cores) < 3000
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
