"""The questions that a study file can ask. Each one calls the analysis of the same name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxrel
from jaxrel.analysis.assessment.classical import METHODS
from jaxrel.analysis.inputs import is_linked
from jaxrel.core.table import Table
from jaxrel.models.protocols import Model
from jaxrel.study.document import Keys, Node, table_of


class Part(NamedTuple):
    """A result to print as a table, and the function of `jaxrel.plot` that draws it, if any."""

    result: Any
    plots: tuple[str, ...] = ()


@dataclass(frozen=True)
class Subject:
    """What the questions are about."""

    system: Any
    models: Mapping[str, Any]
    seed: int

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.seed)

    def by_type(self, linked: bool = False) -> tuple[Any, dict[str, Any]]:
        """The system, and the models of its types; with all the rest if they follow from them."""
        types = {k: m for k, m in self.models.items() if k in self.system.types}
        whole = len(types) == len(self.system.types) and not is_linked(self.system, types)
        tested = any(isinstance(m, Model) and m._block() for m in self.models.values())
        return self.system, types if whole and not (tested and linked) else dict(self.models)

    def analysis(self, precise: str, bounded: str) -> Callable[..., Any]:
        sets = any(
            isinstance(model, Model) and model._axes() for model in self.by_type()[1].values()
        )
        return getattr(jaxrel, bounded if sets else precise)


def _survival_bounds(subject: Subject, **options: Any) -> list[Part]:
    return [Part(jaxrel.survival_bounds(*subject.by_type(), **options), ("bands",))]


def _survival_enclosure(subject: Subject, **options: Any) -> list[Part]:
    return [Part(jaxrel.survival_enclosure(*subject.by_type(), **options), ("bands",))]


def _life(subject: Subject, **options: Any) -> list[Part]:
    analysis = subject.analysis("life", "life_bounds")
    if analysis is jaxrel.life:
        options["key"] = subject.key
    elif drawn := sorted({"draws", "confidence"} & set(options)):
        raise ValueError(f"{drawn[0]} is for credible intervals, and sets of priors give bounds")
    return [Part(analysis(*subject.by_type(), **options))]


def _best_renewal(subject: Subject, **options: Any) -> list[Part]:
    return [Part(jaxrel.best_renewal(*subject.by_type(), **options))]


def _shape_posterior(subject: Subject, model: str) -> list[Part]:
    if not hasattr(subject.models[model], "shape_posterior"):
        raise ValueError(f"{model!r} must be a Weibull with a prior on its shape")
    return [Part(subject.models[model].shape_posterior(), ("shape",))]


def _decide(subject: Subject, model: str, **options: Any) -> list[Part]:
    return [Part(jaxrel.decide(subject.models[model], **options))]


def _characteristic(subject: Subject, model: str, trials: Any, **options: Any) -> list[Part]:
    sizes = np.array(trials)[:, None]
    curves = jaxrel.operating_characteristic(subject.models[model], sizes, **options)
    return [Part(curves, ("operating_characteristic",))]


def _acceptance_plan(subject: Subject, model: str | None = None, **options: Any) -> list[Part]:
    return [Part(jaxrel.acceptance_plan(model=subject.models[model] if model else None, **options))]


def _assessment(
    subject: Subject,
    methods: Any = None,
    ages: Any = None,
    classical_method: str | None = None,
    limit: float | None = None,
    limit_confidence: float = 0.8,
    **options: Any,
) -> list[Part]:
    results: dict[str, Any] = {}
    parts, judged = [], []
    own = [m for m in subject.models.values() if isinstance(m, Model)]
    if methods is None:
        opinion = any(m._axes() or (m._needs_age and not m._classical("")) for m in own)
        methods = ["classical"] * (not opinion) + ["posterior"]
    if "classical" in methods:
        shared = {key: options[key] for key in ("confidence", "age") if key in options}
        results["classical"] = jaxrel.classical(
            subject.system, subject.models, method=classical_method, **shared
        )
        parts.append(Part(results["classical"], ("pareto",)))
    if "posterior" in methods and any(model._axes() for model in own):
        if ages:
            raise ValueError("a curve over ages needs precise priors; use survival_bounds for sets")
        bounded = jaxrel.posterior_bounds(
            subject.system, subject.models, key=subject.key, **options
        )
        parts.append(Part(bounded))
        judged = [*results.values(), bounded]
    elif "posterior" in methods:
        drawn = jaxrel.posterior(subject.system, subject.models, key=subject.key, **options)
        results["posterior"] = drawn
        parts += [Part(drawn), Part(drawn.attribution(), ("pareto",))]
        parts += [Part(drawn.against_age(ages), ("against_age",))] if ages else []
    if limit is not None:
        parts += [
            Part(jaxrel.decide(one, limit, limit_confidence)) for one in judged or results.values()
        ]
    return [Part(jaxrel.compare(results), ("intervals",)), *parts] if results else parts


def _moments(subject: Subject, **options: Any) -> list[Part]:
    analysis = subject.analysis("moments", "moment_bounds")
    return [Part(analysis(*subject.by_type(linked=True), **options))]


def _sensitivity(subject: Subject, **options: Any) -> list[Part]:
    analysis = subject.analysis("sensitivity", "sensitivity_bounds")
    return [Part(analysis(*subject.by_type(linked=True), **options))]


def _preposterior(subject: Subject, plans: Any) -> list[Part]:
    analysis = subject.analysis("preposterior", "preposterior_bounds")
    return [Part(analysis(*subject.by_type(), plans), ("dispersion",))]


def _bayes_risk(subject: Subject, **options: Any) -> list[Part]:
    analysis = subject.analysis("bayes_risk", "bayes_risk_bounds")
    return [Part(analysis(*subject.by_type(), key=subject.key, **options))]


def _best_plan(subject: Subject, **options: Any) -> list[Part]:
    random: dict[str, Any] = (
        {"key": subject.key} if options.get("objective") == "bayes_risk" else {}
    )
    system, models = subject.by_type()
    best = jaxrel.best_plan(system, models, **options, **random)
    return [Part(best), Part(best.curve, ("budget_curve",))]


def _importance(subject: Subject, **options: Any) -> list[Part]:
    measures = jaxrel.importance(*subject.by_type(linked=True), **options)
    total = Table({"failure_probability": measures.failure_probability}, "System")
    return [Part(total), Part(measures)]


def _by_type(node: Node) -> Any:
    return table_of(Node.number)(node) if isinstance(node.value, dict) else node.number()


def _replaced(node: Node) -> Any:
    return table_of(Node.number)(node) if isinstance(node.value, dict) else node.names()


def _methods(node: Node) -> list[str]:
    if not node.several():
        node.fail("name at least one method")
    return [item.choice(("classical", "posterior"), "method") for item in node.several()]


def _system_prior(node: Node) -> Any:
    """The alpha of a NegLogGamma."""
    alpha = node.number()
    try:
        return jaxrel.NegLogGamma(alpha)
    except ValueError as error:
        node.fail(str(error))


class Kind(NamedTuple):
    ask: Callable[..., list[Part]]
    required: Keys
    optional: Keys
    needs_system: bool = True


_plan = table_of(Node.integer)
_HISTORY: Keys = {
    "now": Node.number,
    "failed": table_of(Node.number),
    "replaced": _replaced,
    "installed": table_of(Node.number),
}
_SERVICE: Keys = {**_HISTORY, "timescale": Node.text, "complement": Node.flag}
_PROOF: Keys = {"tolerance": Node.number, "relative": Node.flag, "max_boxes": Node.integer}
_AGE: Keys = {"age": Node.number}
_RULE: Keys = {"limit": Node.number, "confidence": Node.number, "method": Node.text}
_RISK: Keys = {"losses": lambda node: tuple(node.numbers()), "points": Node.integer}
_SAMPLER: Keys = dict.fromkeys(("draws", "chains", "warmup", "chain_length"), Node.integer)

KINDS = {
    "survival_bounds": Kind(_survival_bounds, {"times": Node.numbers}, _SERVICE),
    "survival_enclosure": Kind(
        _survival_enclosure, {"times": Node.numbers}, {**_SERVICE, **_PROOF}
    ),
    "life": Kind(
        _life,
        {},
        {**_HISTORY, "fractions": Node.numbers, "draws": Node.integer, "confidence": Node.number},
    ),
    "best_renewal": Kind(
        _best_renewal, dict.fromkeys(("planned_cost", "failure_cost"), Node.number), _HISTORY
    ),
    "shape_posterior": Kind(_shape_posterior, {"model": Node.text}, {}, needs_system=False),
    "decide": Kind(_decide, {"model": Node.text}, {**_RULE, **_AGE}, needs_system=False),
    "operating_characteristic": Kind(
        _characteristic,
        {"model": Node.text, "trials": Node.numbers, "true_failure": Node.numbers},
        _RULE,
        needs_system=False,
    ),
    "acceptance_plan": Kind(
        _acceptance_plan,
        {"good": Node.number, "bad": Node.number},
        {**_RULE, "model": Node.text, "producer_risk": Node.number, "consumer_risk": Node.number},
        needs_system=False,
    ),
    "assessment": Kind(
        _assessment,
        {},
        {
            "methods": _methods,
            "classical_method": lambda node: node.choice(METHODS, "classical method"),
            "system_prior": _system_prior,
            **dict.fromkeys(("confidence", "limit", "limit_confidence"), Node.number),
            "age": Node.number,
            "ages": Node.numbers,
            **_SAMPLER,
        },
    ),
    "moments": Kind(_moments, {}, _AGE),
    "sensitivity": Kind(_sensitivity, {}, {"groups": table_of(Node.names), **_AGE}),
    "preposterior": Kind(_preposterior, {"plans": lambda n: [_plan(p) for p in n.several()]}, {}),
    "bayes_risk": Kind(_bayes_risk, {"plan": _plan, "required": Node.number}, _RISK),
    "best_plan": Kind(
        _best_plan,
        {"budget": Node.number},
        {
            **dict.fromkeys(("costs", "setup_costs", "max_tests"), _by_type),
            **{"objective": Node.text, "max_plans": Node.integer, "required": Node.number},
            **_RISK,
        },
    ),
    "importance": Kind(_importance, {}, _AGE),
}
