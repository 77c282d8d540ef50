"""Parameter points for a System of pass/fail components, and the outcomes of testing them."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel import special
from jaxrel.analysis.inputs import check_models
from jaxrel.analysis.joint.default_priors import check_defaults
from jaxrel.analysis.risk.estimate import Bracket, Evidence, Listing, bracket, sources
from jaxrel.analysis.risk.points import Points, Question, Sizes, sobol_runs
from jaxrel.core import checks
from jaxrel.core.frozen import Frozen
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.numerics import tiling
from jaxrel.numerics.random.sobol import direction_numbers
from jaxrel.numerics.search.bisection import last_true
from jaxrel.numerics.special.elementary import lgamma, log, log1p
from jaxrel.structure.system import System

_LOG_ZERO = -745.0
_FUSED_TERMS = 8  # beyond this a matrix product is faster


class PassFailEvidence(Evidence):
    """Observed: failures by type, then passes. Parameters: log q by type, then log(1 - q)."""

    @staticmethod
    def log_likelihood(parameters: Array, observed: Array) -> Array:
        if len(observed) > _FUSED_TERMS:
            return parameters.T @ observed
        terms = (p[:, None] * x[None] for p, x in zip(parameters, observed, strict=True))
        return functools.reduce(jnp.add, terms)


def check_types(label: str, system: System, models: Any) -> list[Any]:
    """The models in the order of the types, with a known failure probability as an array."""
    checked = check_models(
        label, system, models, like=label.replace("best_plan", "bayes_risk_bounds")
    )
    own: Any = (m if m._axes() else m._failure() for m in checked.values())
    check_defaults(label, system, checked)
    return refuse_gradient(label, [m.value if m._certain else m for m in own])


def uncertain_types(models: Sequence[Any]) -> list[int]:
    return [i for i, model in enumerate(models) if isinstance(model, Frozen)]


def sobol_uniforms(models: Sequence[Any], key: Array, sizes: Sizes) -> Array:
    """A coordinate for each uncertain type, and then one for the tests of each."""
    dimensions = max(1, 2 * len(uncertain_types(models)))
    what = f"{sizes.points:,} points of {dimensions // 2:,} uncertain types"
    checks.require_memory(what, 32 * dimensions * sizes.points, "Lower points.")
    directions = direction_numbers(dimensions, sizes.points // sizes.runs)
    return sobol_runs(key, directions, sizes.runs, normal=False)


@jax.jit
def draw(model: Any, uniforms: Array, key: Array, row: Any) -> Array:
    """Failure probabilities of shape (runs, points)."""
    return model._sample(jax.random.fold_in(key, row), uniforms)


class PassFailPoints(Points):
    """Failure probabilities of every type, classified exactly."""

    def __init__(
        self,
        system: System,
        drawn: Sequence[Any],
        uniforms: Array,
        question: Question,
        sizes: Sizes,
    ) -> None:
        """`drawn` has, for each type, an array of (runs, points) or one known number."""
        super().__init__(question, sizes)
        self.uniforms = uniforms
        self.rows = {i: row for row, i in enumerate(i for i, q in enumerate(drawn) if q.ndim)}
        self.failure, self.acceptable = _classify(
            system, drawn, question.required, uniforms.shape[1:], sizes.mesh
        )
        self.uncertain, self.doubts = bool(self.rows), {}

    @classmethod
    def from_models(
        cls, system: System, models: Sequence[Any], question: Question, sizes: Sizes
    ) -> "PassFailPoints":
        uniforms = sobol_uniforms(models, question.key, sizes)
        drawn = list(models)
        for row, i in enumerate(uncertain_types(models)):
            drawn[i] = draw(models[i], uniforms[row], question.key, row)
        return cls(system, drawn, uniforms, question, sizes)

    def _brackets(self, tests: Sequence[int]) -> tuple[Bracket, None, float] | None:
        tested = [(row, tests[i]) for i, row in self.rows.items() if tests[i]]
        if not tested:
            return None
        listed = math.prod(count + 1 for _, count in tested) <= self.sizes.outcomes
        # Padding with untested types lets many plans share one compilation.
        size = min(len(self.rows), max(4, 2 ** (len(tested) - 1).bit_length()))
        rows, counts = np.array(tested + [(0, 0)] * (size - len(tested))).T
        evidence, listing = _outcomes(
            self.failure, self.uniforms, rows, counts, self.sizes.outcomes, listed
        )
        losses, mesh = self.question.losses, self.sizes.mesh
        return bracket([evidence], listing, self.acceptable, losses, mesh), None, 0.0


@functools.partial(jax.jit, static_argnames=("system", "shape", "mesh"))
def _classify(
    system: System,
    drawn: Sequence[Array],
    required: Array,
    shape: tuple[int, ...],
    mesh: Mesh | None,
) -> tuple[Array, Array]:
    """The draws of the uncertain types stacked, and whether each point is acceptable."""
    varying = {name: q for name, q in zip(system.types, drawn, strict=True) if q.ndim}
    known = {name: q for name, q in zip(system.types, drawn, strict=True) if not q.ndim}
    stacked = jnp.stack(list(varying.values())) if varying else jnp.zeros((1, *shape))

    def fails(tile: Array) -> Array:
        q = known | dict(zip(varying, tile, strict=False))
        failure = system._probability(q, {name: 1 - x for name, x in q.items()})
        return jnp.broadcast_to(failure, tile.shape[1:])

    flat = stacked.reshape(len(stacked), -1)
    failure = tiling.sweep(fails, flat, cost=system._circuit(False).cost, mesh=mesh, axis=-1)
    # The allowance lets a failure probability of 0.1 meet a required 0.9, whatever the rounding.
    excess = failure.reshape(shape) - (1 - required) - 2.0**-53
    broken = jnp.isnan(excess) | jnp.isnan(stacked.sum() + sum(known.values()))
    return stacked, jnp.where(broken, jnp.nan, excess <= 0)


@functools.partial(jax.jit, static_argnames=("outcomes", "listed"))
def _outcomes(
    failure: Array, uniforms: Array, rows: Array, tests: Array, outcomes: int, listed: bool
) -> tuple[PassFailEvidence, Listing | None]:
    """Every outcome of the tests if `listed`, and otherwise simulated ones."""
    q, n = failure[rows], tests[:, None].astype(float)
    logs = jnp.maximum(jnp.concatenate([log(q), log1p(-q)]), _LOG_ZERO)
    if listed:
        strides = jnp.cumprod(tests + 1)
        index = jnp.arange(outcomes)
        k = (index[None] % strides[:, None] // (strides // (tests + 1))[:, None]).astype(float)
    else:
        u = sources(uniforms, outcomes)[len(failure) + rows]
        k = _binomial_quantile(u, n, sources(q, outcomes))
    observed = jnp.concatenate([k, n - k])
    listing = None
    if listed:
        best = jnp.maximum(observed, 1) / jnp.maximum(jnp.concatenate([n, n]), 1)
        reference = (observed * log(best)).sum(axis=0)
        ways = lgamma(n + 1).sum() - lgamma(observed + 1).sum(axis=0)
        listing = Listing(strides[-1], jnp.where(index < strides[-1], jnp.exp(ways + reference), 0))
    else:
        reference = (observed * sources(logs, outcomes)).sum(axis=0)
    parameters = jnp.moveaxis(logs, 0, 1)
    return PassFailEvidence(observed=observed, parameters=parameters, reference=reference), listing


def _binomial_quantile(u: Array, n: Array, q: Array) -> Array:
    """The least k with P(at most k failures in n) >= u, by bisection."""
    u, n, q = jnp.broadcast_arrays(u, n, q)
    return 1 + last_true(
        lambda k: special.betaincc(k + 1, jnp.maximum(n - k, 1), q) < u, 0 * n - 1, n
    )
