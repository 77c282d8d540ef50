"""After one question about a small design, the next compiles nothing, and is still right."""

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.analysis.moments.priors import Priors, check_priors
from tests.analysis.test_moments import explained, quadrature, random_models, random_system
from tests.compilations import no_compiling

FIRST = rel.System(rel.series("A", rel.parallel("B", "C")))
NEXT = rel.System(rel.k_of_n(2, "pump", "valve", "fan"))
KINDS = {
    "precise": lambda mean, _: rel.Beta.from_mean(mean, 7),
    "listed": lambda mean, points: rel.BetaSet((mean, 2 * mean), (3, 9)).grid(points),
    "ranges": lambda mean, _: rel.BetaSet((mean, 2 * mean), (3, 9)),
}
QUESTIONS = {
    "moments": lambda s, m, plan: rel.moments(s, m),
    "sensitivity": lambda s, m, plan: rel.sensitivity(s, m, groups={f"+{k}": [k] for k in plan}),
    "preposterior": lambda s, m, plan: rel.preposterior(s, m, plan),
    "expected_variance": lambda s, m, plan: rel.expected_variance(
        s, m, {k: np.arange(sum(plan.values())) for k in plan}
    ),
    "best_plan": lambda s, m, plan: rel.best_plan(s, m, budget=sum(plan.values())),
    "moment_bounds": lambda s, m, plan: rel.moment_bounds(s, m),
    "sensitivity_bounds": lambda s, m, plan: rel.sensitivity_bounds(
        s, m, groups={f"+{k}": [k] for k in plan}
    ),
    "preposterior_bounds": lambda s, m, plan: rel.preposterior_bounds(s, m, plan),
}


def cases():
    for name in QUESTIONS:
        if not name.endswith("_bounds"):
            yield name, "precise"
        if name.endswith("_bounds") or name == "best_plan":
            yield name, "listed"
            yield pytest.param(name, "ranges", marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "kind"), list(cases()))
def test_another_design_with_other_names_data_and_plan(name, kind):
    ask, model = QUESTIONS[name], KINDS[kind]
    str(ask(FIRST, {"A": model(0.1, 3), "B": model(0.2, 3), "C": 0.3}, {"A": 2}))
    with no_compiling():
        models = {"pump": 0.01, "valve": model(0.3, 4).update(1, 5), "fan": model(0.05, 2)}
        str(ask(NEXT, models, {"valve": 1, "fan": 3}))


@pytest.mark.parametrize("kind", ["listed", pytest.param("ranges", marks=pytest.mark.slow)])
def test_verdicts_for_other_data_and_sizes(kind):
    model = KINDS[kind]
    rel.decide(model(0.02, 3)), rel.operating_characteristic(model(0.02, 3), [10, 20], 0.03)
    with no_compiling():
        other = model(0.04, 5).update(2, 30)
        str(rel.decide(other, limit=[0.1, 0.2], confidence=0.9))
        str(rel.operating_characteristic(other, np.arange(5)[:, None], [0.1, 0.2, 0.3]))


def test_a_loop_over_designs_shares_a_few_kernels():
    systems = [random_system(seed) for seed in range(40)]
    tables = {
        priors.as_table().chain.gaps.shape
        for priors in (check_priors("moments", s, random_models(s, 0)) for s in systems)
    }
    assert len(tables) <= 3
    for seed, system in enumerate(systems[:12]):
        models = random_models(system, seed)
        variance = explained(*quadrature(system, models), range(4))
        np.testing.assert_allclose(rel.moments(system, models).variance, variance, rtol=1e-12)


def test_a_design_under_other_names_shares_its_own_code(monkeypatch):
    monkeypatch.setattr(Priors, "suits_table", lambda *_: False)
    models = [rel.Beta(1, 9), rel.Beta(2, 5), rel.Beta(3, 4)]
    first = rel.moments(FIRST, dict(zip("ABC", models, strict=True)))
    renamed = rel.System(rel.series("z", rel.parallel("y", "x")))
    with no_compiling():
        again = rel.moments(renamed, dict(zip("zyx", models, strict=True)))
    assert jax.tree.leaves(again) == jax.tree.leaves(first)
