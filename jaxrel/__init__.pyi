# The public names, which __init__.py reads from here and imports on first use.
from jaxrel import extend as extend
from jaxrel import plot as plot
from jaxrel import special as special
from jaxrel.analysis.acceptance.plan import acceptance_plan as acceptance_plan
from jaxrel.analysis.acceptance.verdict import decide as decide
from jaxrel.analysis.acceptance.verdict import operating_characteristic as operating_characteristic
from jaxrel.analysis.assessment.bounds import posterior_bounds as posterior_bounds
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
from jaxrel.analysis.planning.preposterior_bounds import preposterior_bounds as preposterior_bounds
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
from jaxrel.core.cache import setup as setup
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

__version__: str
