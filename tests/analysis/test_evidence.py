"""Faults in the description of the evidence, which both methods must refuse alike."""

import functools

import jax
import pytest

import jaxrel as rel

SYSTEM = rel.System(rel.series("A", "B"))
COUNTS = rel.Trials(1, 20)
GAUGE = rel.Measurements([1, 2, 4], limits=(0, 9))
WEAR = rel.Ageing([1, 2, 3], [9, 7, 6], threshold=1)


def posterior(system, models, **options):
    return rel.posterior(system, models, key=jax.random.key(0), **options)


def block(*inputs):
    return rel.Derived(lambda *q: q[0], inputs)


@pytest.mark.parametrize("method", [rel.classical, posterior])
@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({}, "missing model for type 'B'"),
        ({"b": COUNTS}, "Did you mean 'b'"),
        ({"B": COUNTS, "C": COUNTS}, "unknown type or source 'C'"),
        ({"B": block("C"), "C": block("B")}, "cycle 'B' -> 'C' -> 'B'"),
        ({"B": rel.BlockTrials(0, 5)}, "depends on itself"),
        ({"B": block("seall"), "seal": COUNTS}, "unknown input 'seall'. Did you mean 'seal'"),
        ({"B": rel.Assembly(["A", "C"], 0, 5)}, "'A' is defined twice"),
        ({"B": rel.series("G.mean"), "G": GAUGE}, "'G.mean' is not one"),
        ({"B": rel.parallel("A", "C"), "C": COUNTS}, "component 'A' appears .* more than once"),
        ({"B": WEAR}, "'B' depends on age"),
        ({"B": block("age")}, "'B' depends on age"),
        ({"B": 1.5}, "'B': a known failure probability must be"),
        ({"B": rel.Trials([1, 2], 9)}, "'B' holds arrays"),
        ({"B": rel.BetaSet((0.1, 0.2), (1, 2))}, "is a BetaSet.*posterior_bounds"),
        ({"B": rel.Weibull(shape=2, mean_life=9, strength=2)}, "pass age=|is a Weibull"),
    ],
)
def test_faults_are_named(method, models, message):
    with pytest.raises(ValueError, match=message):
        method(SYSTEM, {"A": COUNTS} | models)


@pytest.mark.parametrize(
    ("method", "models", "message"),
    [
        (rel.classical, {"B": rel.Beta(1, 50)}, "'B' holds no trials"),
        (rel.classical, {"B": rel.NegLogGamma(1)}, "'B' holds no trials"),
        (functools.partial(rel.classical, confidence=90), {"B": 0.1}, "confidence must be"),
        (functools.partial(rel.classical, block="Z"), {"B": 0.1}, "unknown block 'Z'"),
        (
            functools.partial(rel.classical, age=1),
            {"B": rel.BlockTrials(0, 5, parts="W", age=2), "W": WEAR},
            "parts that age",
        ),
        (
            functools.partial(posterior, age=1),
            {"B": WEAR, "T": rel.BlockTrials(0, 5)},
            "give 'T' the age of its tests",
        ),
        (posterior, {"B": 0.1, "T": rel.BlockTrials(0, 5, parts="B")}, "nothing uncertain"),
        (posterior, {"B": rel.Beta(1e-9, 5)}, "'B': to be sampled"),
        (functools.partial(posterior, draws=0), {"B": 0.1}, "draws must be"),
        (functools.partial(rel.posterior, key=0), {"B": 0.1}, "key must be"),
    ],
)
def test_what_one_method_cannot_do(method, models, message):
    with pytest.raises(ValueError, match=message):
        method(SYSTEM, {"A": COUNTS} | models)
