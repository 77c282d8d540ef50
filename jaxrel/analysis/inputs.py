"""The one check of a system and its models, and advice built from what really fits."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxrel.core.checks import require_float64
from jaxrel.models.known import as_model
from jaxrel.models.protocols import Model
from jaxrel.structure.system import System


class Need(NamedTuple):
    """What an analysis must be able to ask of each precise model."""

    words: str
    met: Callable[[Any], Any]


def _distribution(model: Model) -> Any:
    return model._posterior()


_COUNTS = Need("a chance of failing over time", lambda m: hasattr(m, "_forecast"))
_BETA = Need("a beta distribution", lambda m: m._conjugate())
_DRAWS = Need("a failure probability", lambda m: _distribution(m) or m._block())
_DATA = Need("counts or measurements", lambda m: m._classical("") or m._block())
_TESTS = Need("a prior that pass/fail tests update", lambda m: hasattr(m, "_add"))
_LEAF = Need("a leaf's expansion", lambda m: hasattr(m, "_coefficients"))

ANALYSES: dict[str, tuple[Need, str | None]] = {
    "survival": (_COUNTS, "survival_bounds"),
    "survival_enclosure": (_COUNTS, "survival_enclosure"),
    "decide": (_TESTS, "decide"),
    "operating_characteristic": (_TESTS, "operating_characteristic"),
    "acceptance_plan": (_TESTS, "acceptance_plan"),
    "classical": (_DATA, None),
    "posterior": (_DRAWS, None),
    "moments": (_BETA, "moment_bounds"),
    "sensitivity": (_BETA, "sensitivity_bounds"),
    "preposterior": (_BETA, "preposterior_bounds"),
    "expected_variance": (_BETA, None),
    "best_plan": (_BETA, "best_plan"),
    "bayes_risk": (_TESTS, "bayes_risk_bounds"),
    "rank_tests": (_TESTS, None),
    "reliability_distribution": (_LEAF, None),
}
"""By analysis: its need, and its form for sets of priors."""

_PRECISE_FORM = {form: name for name, (_, form) in ANALYSES.items() if form}


def check_system(label: str, system: Any, models: Any) -> None:
    require_float64(label)
    if not isinstance(system, System):
        raise ValueError(
            f"{label}: system must be a System, as in System(series('A', 'B')); "
            f"got {type(system).__name__}"
        )
    if not isinstance(models, Mapping) or not all(isinstance(name, str) for name in models):
        raise ValueError(f"{label}: models must be a dict from type names to models")


def check_models(
    label: str, system: Any, models: Any, *, arrays: bool = False, like: str | None = None
) -> dict[str, Model]:
    """One model for each type, in the system's order, for the analysis `label` or `like`."""
    check_system(label, system, models)
    system._match_types(f"{label}: models", models)
    return {
        n: admit(label, f"type {n!r}", models[n], arrays=arrays, like=like) for n in system.types
    }


def admit(
    label: str, what: str, given: Any, *, arrays: bool = False, like: str | None = None
) -> Model:
    """A model that the analysis can use. With `arrays` it may stand for a batch of models."""
    model, name = as_model(f"{label}: {what}", given), like or label
    need, for_sets = ANALYSES[_PRECISE_FORM.get(name, name)]
    kind = type(model).__name__
    if not need.met(model._example()):
        raise ValueError(f"{label} needs {need.words}, and {what} is a {kind}. {_advice(model)}")
    if model._axes() and for_sets != name:
        advice = f"Use {for_sets}." if for_sets else _advice(model)
        raise ValueError(f"{label}: {what} is a {kind}, a set of priors. {advice}")
    if not arrays and model._shape:
        raise ValueError(
            f"{label}: {what} holds arrays of shape {model._shape}, but must be a single model. "
            "Use jax.vmap for a batch of problems, or FiniteSet for a list of priors."
        )
    return model


def _advice(model: Model) -> str:
    def fits(need: Need) -> bool:
        try:
            return bool(need.met(model._example()))
        except ValueError:
            return False

    forms = (
        form if model._axes() else name for name, (need, form) in ANALYSES.items() if fits(need)
    )
    return f"It works in: {', '.join(filter(None, forms))}."
