"""Counts whose prior the user left out: one prior shared among them, and what the defaults do."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrel.analysis.joint.evidence import Evidence
from jaxrel.analysis.joint.response import Response
from jaxrel.analysis.joint.steps import SYSTEM
from jaxrel.core.checks import Values, is_concrete, namespace, warn_unless
from jaxrel.models.protocols import (
    Model,
    has_default_prior,
)
from jaxrel.numerics.random.inversion import SMALLEST_SHAPE
from jaxrel.structure.system import System

MATERIAL = 0.5
"""A shift of this many standard deviations turns a tail of 5% into one of 13%."""


def default_priors(evidence: Evidence, age: Values) -> Response | None:
    """The first block against the sources with default priors, if there are any."""
    free = tuple(name for name, model in evidence.sources.items() if has_default_prior(model))
    if not free:
        return None
    return Response(
        batches=evidence.batches(evidence.sources, _typical),
        age=age,
        which=0,
        steps=tuple(evidence.steps.values()),
        free=free,
        names=tuple(evidence.failure_names()),
    )


class _Typical(Model):
    """A source held at a central value of each of its variates."""

    model: Any

    def _names(self, name: str) -> tuple[str, ...]:
        return self.model._names(name)

    def _estimators(self) -> tuple[()]:
        return ()

    def _estimated(self, values: Any, age: Values) -> Any:
        return self.model._drawn([variate.typical() for variate in self.model._variates()], age)


def _typical(name: str, model: Any) -> Model:
    if has_default_prior(model):
        return model._tally()
    return _Typical(model=model._example()._posterior())


def with_shared_prior(
    sources: Mapping[str, Any], response: Response, alpha: Values
) -> dict[str, Any]:
    """The sources, with each default prior replaced by its share of NegLogGamma(alpha)."""
    shares = _shares(response)[:, 0]
    alphas = namespace(shares, alpha).maximum(alpha * shares, SMALLEST_SHAPE)
    chosen = {name: sources[name]._with_prior(alphas[i]) for i, name in enumerate(response.free)}
    return {**sources, **chosen}


def sway(response: Response, variance: Values, tested: bool) -> Values:
    """How many posterior standard deviations the default priors move the block.

    A uniform prior adds a failure and a success to each count. They are compared, at the posterior
    means, with a share of one failure, and with half a success. Tests of blocks, if `tested`,
    shrink the shift as they shrink the variance.
    """
    shares = _shares(response)
    m, n = response.counts()
    xp = namespace(shares, m, n, variance)
    mean = (m + 1) / (n + 2)
    points = [mean, (m + shares) / (n + 1 + shares), (m + 1) / (n + 1.5)]
    values, slopes = response(xp.concatenate(points, axis=1))
    shift = xp.abs(values[1:] - values[0]).max()
    if tested:
        alone = (slopes[:, :1] ** 2 * mean * (1 - mean) / (n + 3)).sum()
        shift = shift * xp.where(alone > variance, variance / xp.where(alone > 0, alone, 1), 1)
    rounding = 1e-14 * values[0]
    return shift / (xp.sqrt(variance) + rounding + 1e-300)


def check_sway(label: str, response: Response, variance: Values, tested: bool = False) -> None:
    warn_unless(
        not sway(response, variance, tested) > MATERIAL,
        f"{label}: the default uniform priors move this answer materially: each adds a failure and "
        "a success to its counts. Choose each prior (`prior` of Trials, `alpha` of Assembly); for "
        "parts in series, NegLogGamma(1).split(names) shares one uniform prior among them.",
    )


def check_defaults(label: str, system: System, models: Mapping[str, Any], age: Any = None) -> None:
    """Warn if default priors sway independent types, judged at their means and to first order.

    A set stands in by one member, and a batch by its first model.
    """
    if not any(map(has_default_prior, models.values())) or not is_concrete(dict(models), age):
        return
    single, spread = {}, {}
    for name, model in models.items():
        member = model._example().at(age) if model._example()._needs_age else model._example()
        first = (0,) * len(member._shape)
        single[name] = jax.tree.map(lambda leaf, at=first: leaf[at], member._aligned())
        spread[name] = single[name]._failure()._shares()[0], single[name]._failure()._variance()
    if not is_concrete(spread):
        return
    means, variances = np.array([spread[name] for name in system.types]).T
    columns = np.minimum(means[:, None] * (1 + 1e-4 * np.eye(len(means), len(means) + 1)), 1)
    values = system._circuit(False).evaluate_on_host(np.concatenate([columns, 1 - columns]))
    slopes = (values[:-1] - values[-1]) / np.maximum(1e-4 * means, 1e-300)
    held = {n: m if has_default_prior(m) else spread[n][0] for n, m in single.items()}
    response: Any = default_priors(Evidence(label, system, held), np.zeros(()))
    check_sway(label, response._replace(which=response.names.index(SYSTEM)), slopes**2 @ variances)


def _shares(response: Response) -> Values:
    """Each source's part in the block's hazard, -log(reliability), as a column.

    It is the hazard's elasticity, at most 1, where each source has the hazard 1 / (trials + 1),
    which its tests can just resolve. The failures seen play no part. In series the shares sum to
    1, and in parallel each is near 1. A source that the block does not use gets 1.
    """
    _, n = response.counts()
    xp = namespace(response)
    hazard = 1 / (n + 1)
    hazard = hazard / xp.maximum(hazard.sum(), 1)  # or a long series would round to sure failure
    q = -xp.expm1(-hazard)
    values, slopes = response(q * np.array([[1.0, 0.0, 1.0]]))
    xp = namespace(values, q)
    failing, floor = (xp.minimum(value, 1 - 1e-15) for value in values[:2])
    parts = xp.abs(slopes[:, :1]) * (1 - q) * hazard / (1 - failing)
    whole = xp.abs(xp.log1p(-floor) - xp.log1p(-failing))
    # Beside a far larger constant, the difference is only rounding.
    whole = xp.where((whole > 1e-10 * failing) & (whole < parts.sum()), whole, parts.sum())
    return xp.where(parts > 0, xp.minimum(parts / xp.where(whole > 0, whole, 1), 1), 1)
