"""From checked evidence to all that is needed to draw from its posterior."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.joint.default_priors import check_sway, default_priors
from jaxrel.analysis.joint.diagnostics import Diagnostics, diagnose
from jaxrel.analysis.joint.draws import Joint, Variates, draw
from jaxrel.analysis.joint.evidence import Evidence, not_a_probability
from jaxrel.analysis.joint.multilevel import Likelihood, sample_linked
from jaxrel.analysis.joint.steps import SYSTEM
from jaxrel.core import checks
from jaxrel.core.checks import Values, is_concrete, namespace
from jaxrel.core.compiling import kernel
from jaxrel.structure.system import System

NUTS = 0.95, 4, 1000, 5000
"""The default target acceptance, chains, warm-up and chain length."""


def sample(
    evidence: Evidence,
    sources: Mapping[str, Any],
    key: Array,
    age: Values,
    settings: tuple[Any, int, int, int],
    mesh: Mesh | None,
) -> tuple[Joint, Diagnostics | None]:
    """Prepare exact samplers, and run NUTS on the sources that tests of blocks tie together."""
    label = evidence.label
    under = {name: evidence.upstream([name]) for name in evidence.tests}
    tied = set().union(*under.values())
    exact, linked = (
        evidence.batches(
            {n: model for n, model in sources.items() if (n in tied) == wanted},
            lambda name, model: model._posterior()._drawable(f"{label}: {name!r}"),
        )
        for wanted in (False, True)
    )
    uncertain = {n for b in (*exact, *linked) if not b.source._certain for n in b.names}
    tests = []
    for name, test in evidence.tests.items():
        if not under[name] & uncertain:
            raise ValueError(f"{label}: {name!r} tests a block with nothing uncertain in it")
        if fixed := sorted(under[name] & set(evidence.fixed)):
            raise ValueError(f"{label}: {name!r} tests {fixed[0]!r}; give that as model.at(age)")
        at = evidence.checked_age(test.age, under[name], f"give {name!r} the age of its tests")
        steps = evidence.steps_for(under[name])
        tests.append(Likelihood(steps=steps, failures=test.failures, trials=test.trials, age=at))

    exact_key, chain_key = _split(key, work=0)
    states, diagnostics = list[list[Array]](), None
    if tests:
        states_bytes = 64.0 * settings[1] * settings[3] * Variates(linked).size
        checks.require_memory(f"{label}: NUTS", states_bytes, "Shorten the chains.")
        states, positions, divergences = sample_linked(linked, tuple(tests), chain_key, *settings)
        diagnostics = diagnose(positions, divergences)
        _report(diagnostics, states)
    joint = Joint(
        exact=exact,
        samplers=[kind.sampler() for kind in Variates(exact).kinds],
        linked=linked,
        chains=states,
        key=exact_key,
        steps=tuple(evidence.steps.values()),
        names=tuple(evidence.failure_names()),
        groups=_independent_groups(uncertain, list(under.values())),
        mesh=mesh,
    )
    return joint, diagnostics


def failure_draws(joint: Joint, age: Values, name: str, draws: int) -> Array:
    """Draws of a block's failure probability, or the reason why they are NaN."""
    checks.require_memory(f"{draws:,} draws", 40 * draws, "Take fewer.")

    def is_bad(values: Array) -> bool:
        return is_concrete(values) and bool(np.isnan(np.sum(np.asarray(values))))

    values = draw(joint, age, joint.names.index(name), joint.swap_of(()), draws)
    if is_bad(values):
        for which, step in enumerate(joint.steps):
            if callable(step.rule) and is_bad(draw(joint, age, which, joint.swap_of(()), draws)):
                raise not_a_probability("posterior", step.name)
        raise ValueError(f"posterior: the draws of {name!r} are NaN; check its evidence")
    return values


def simulate(
    label: str,
    system: System,
    models: Mapping[str, Any],
    key: Any,
    age: Any,
    mesh: Mesh | None,
    draws: int,
) -> tuple[Joint, Values, Values]:
    """For an exact analysis whose types are not independent: the sampler, the age, the draws."""
    evidence = Evidence(label, system, models, age)
    key = jax.random.key(0) if key is None else checks.check_key(label, key)
    age = evidence.checked_age(age, [*evidence.sources, *evidence.steps], "pass age=")
    joint, diagnostics = sample(evidence, evidence.sources, key, age, NUTS, mesh)
    values = failure_draws(joint, age, SYSTEM, draws)
    values = namespace(values).asarray(values)
    if is_concrete(values) and (defaults := default_priors(evidence, age)) is not None:
        system_itself = defaults._replace(which=defaults.names.index(SYSTEM))
        check_sway(label, system_itself, values.var(), diagnostics is not None)
    return joint, age, values


@kernel()
def _split(key: Array) -> tuple[Array, ...]:
    return tuple(jax.random.split(key))


def _report(diagnostics: Diagnostics, states: list[list[Array]]) -> None:
    if not is_concrete(diagnostics):
        return
    if any(np.isnan(values).any() for values in jax.tree.leaves(states)):
        raise ValueError(
            "posterior: NUTS found no parameters under which the block tests are possible. Either "
            "they contradict the evidence on the parts, or a Derived function gave no probability."
        )
    checks.warn_unless(diagnostics.converged, " ".join(diagnostics.doubts))


def _independent_groups(sources: set[str], ties: list[set[str]]) -> tuple[tuple[str, ...], ...]:
    groups = [{name} for name in sources]
    for tie in ties:
        joined = set().union(*(group for group in groups if group & tie))
        groups = [*(group for group in groups if not group & tie), joined]
    return tuple(sorted(tuple(sorted(group)) for group in groups))
