"""System reliability from scarce data, on JAX.

The names listed here, with those of `jaxrel.special` and `jaxrel.plot`, are the whole public
interface. Each is imported on first use, so importing jaxrel does not load JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_PUBLIC = {
    "jaxrel.analysis.acceptance.verdict": ("decide", "operating_characteristic"),
    "jaxrel.analysis.acceptance.plan": ("acceptance_plan",),
    "jaxrel.analysis.risk.bayes_risk": ("bayes_risk", "rank_tests"),
    "jaxrel.analysis.planning.best_plan": ("best_plan",),
    "jaxrel.analysis.bounds": ("bounds",),
    "jaxrel.analysis.assessment.classical": ("classical",),
    "jaxrel.analysis.assessment.compare": ("compare",),
    "jaxrel.analysis.importance": ("importance",),
    "jaxrel.analysis.moments.mean_variance": ("moment_bounds", "moments"),
    "jaxrel.analysis.assessment.posterior": ("posterior",),
    "jaxrel.analysis.planning.preposterior": ("expected_variance", "preposterior"),
    "jaxrel.analysis.planning.preposterior_bounds": ("preposterior_bounds",),
    "jaxrel.analysis.risk.bounds": ("bayes_risk_bounds",),
    "jaxrel.analysis.risk.reliability_distribution": ("reliability_distribution",),
    "jaxrel.analysis.moments.sensitivity": ("sensitivity", "sensitivity_bounds"),
    "jaxrel.analysis.survival.precise": ("survival",),
    "jaxrel.analysis.survival.bounds": ("survival_bounds",),
    "jaxrel.analysis.survival.enclosure": ("survival_enclosure",),
    "jaxrel.io.openpsa.reader": ("read_openpsa",),
    "jaxrel.io.records.reader": (
        "read_counts",
        "read_exposure",
        "read_lifetimes",
        "read_measurements",
    ),
    "jaxrel.models.evidence.assembly": ("Assembly",),
    "jaxrel.models.pass_fail.beta": ("Beta",),
    "jaxrel.models.pass_fail.beta_set": ("BetaSet",),
    "jaxrel.models.chaos.leaf": ("Chaos",),
    "jaxrel.models.evidence.derived": ("BlockTrials", "Derived"),
    "jaxrel.models.finite_set": ("FiniteSet",),
    "jaxrel.models.evidence.measurements": ("Ageing", "Measurements"),
    "jaxrel.models.pass_fail.neg_log_gamma": ("NegLogGamma",),
    "jaxrel.models.lifetime.nonparametric": ("Nonparametric",),
    "jaxrel.models.pass_fail.trials": ("Trials",),
    "jaxrel.models.lifetime.weibull": ("Weibull",),
    "jaxrel.models.lifetime.weibull_set": ("WeibullSet",),
    "jaxrel.core.bounds": ("Bounds",),
    "jaxrel.core.checks": ("AccuracyWarning",),
    "jaxrel.numerics.random.sobol": ("sobol",),
    "jaxrel.structure.blocks": (
        "and_gate",
        "at_least_gate",
        "k_of_n",
        "not_gate",
        "or_gate",
        "parallel",
        "series",
        "xor_gate",
    ),
    "jaxrel.structure.hierarchy": ("Hierarchy",),
    "jaxrel.structure.network": ("network",),
    "jaxrel.structure.system": ("System",),
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
_MODULES = ("plot", "special")
__all__ = sorted([*_HOMES, *_MODULES])

if TYPE_CHECKING:
    from jaxrel import plot as plot
    from jaxrel import special as special
    from jaxrel.analysis.acceptance.plan import acceptance_plan as acceptance_plan
    from jaxrel.analysis.acceptance.verdict import decide as decide
    from jaxrel.analysis.acceptance.verdict import (
        operating_characteristic as operating_characteristic,
    )
    from jaxrel.analysis.assessment.classical import classical as classical
    from jaxrel.analysis.assessment.compare import compare as compare
    from jaxrel.analysis.assessment.posterior import posterior as posterior
    from jaxrel.analysis.bounds import bounds as bounds
    from jaxrel.analysis.importance import importance as importance
    from jaxrel.analysis.moments.mean_variance import moment_bounds as moment_bounds
    from jaxrel.analysis.moments.mean_variance import moments as moments
    from jaxrel.analysis.moments.sensitivity import sensitivity as sensitivity
    from jaxrel.analysis.moments.sensitivity import sensitivity_bounds as sensitivity_bounds
    from jaxrel.analysis.planning.best_plan import best_plan as best_plan
    from jaxrel.analysis.planning.preposterior import expected_variance as expected_variance
    from jaxrel.analysis.planning.preposterior import preposterior as preposterior
    from jaxrel.analysis.planning.preposterior_bounds import (
        preposterior_bounds as preposterior_bounds,
    )
    from jaxrel.analysis.risk.bayes_risk import bayes_risk as bayes_risk
    from jaxrel.analysis.risk.bayes_risk import rank_tests as rank_tests
    from jaxrel.analysis.risk.bounds import bayes_risk_bounds as bayes_risk_bounds
    from jaxrel.analysis.risk.reliability_distribution import (
        reliability_distribution as reliability_distribution,
    )
    from jaxrel.analysis.survival.bounds import survival_bounds as survival_bounds
    from jaxrel.analysis.survival.enclosure import survival_enclosure as survival_enclosure
    from jaxrel.analysis.survival.precise import survival as survival
    from jaxrel.core.bounds import Bounds as Bounds
    from jaxrel.core.checks import AccuracyWarning as AccuracyWarning
    from jaxrel.io.openpsa.reader import read_openpsa as read_openpsa
    from jaxrel.io.records.reader import read_counts as read_counts
    from jaxrel.io.records.reader import read_exposure as read_exposure
    from jaxrel.io.records.reader import read_lifetimes as read_lifetimes
    from jaxrel.io.records.reader import read_measurements as read_measurements
    from jaxrel.models.chaos.leaf import Chaos as Chaos
    from jaxrel.models.evidence.assembly import Assembly as Assembly
    from jaxrel.models.evidence.derived import BlockTrials as BlockTrials
    from jaxrel.models.evidence.derived import Derived as Derived
    from jaxrel.models.evidence.measurements import Ageing as Ageing
    from jaxrel.models.evidence.measurements import Measurements as Measurements
    from jaxrel.models.finite_set import FiniteSet as FiniteSet
    from jaxrel.models.lifetime.nonparametric import Nonparametric as Nonparametric
    from jaxrel.models.lifetime.weibull import Weibull as Weibull
    from jaxrel.models.lifetime.weibull_set import WeibullSet as WeibullSet
    from jaxrel.models.pass_fail.beta import Beta as Beta
    from jaxrel.models.pass_fail.beta_set import BetaSet as BetaSet
    from jaxrel.models.pass_fail.neg_log_gamma import NegLogGamma as NegLogGamma
    from jaxrel.models.pass_fail.trials import Trials as Trials
    from jaxrel.numerics.random.sobol import sobol as sobol
    from jaxrel.structure.blocks import and_gate as and_gate
    from jaxrel.structure.blocks import at_least_gate as at_least_gate
    from jaxrel.structure.blocks import k_of_n as k_of_n
    from jaxrel.structure.blocks import not_gate as not_gate
    from jaxrel.structure.blocks import or_gate as or_gate
    from jaxrel.structure.blocks import parallel as parallel
    from jaxrel.structure.blocks import series as series
    from jaxrel.structure.blocks import xor_gate as xor_gate
    from jaxrel.structure.hierarchy import Hierarchy as Hierarchy
    from jaxrel.structure.network import network as network
    from jaxrel.structure.system import System as System
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"jaxrel.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxrel' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
