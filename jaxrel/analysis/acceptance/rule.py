"""The acceptance rule of each school, behind one interface.

Every school gives a confidence that the failure probability is within the limit: a posterior
probability, a range of them, or the level at which a confidence limit just meets it. That
confidence falls with each further failure, so a test of n items has two thresholds.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import Values, broadcast, suggestion
from jaxrel.core.frozen import Frozen
from jaxrel.models.finite_set import FiniteSet
from jaxrel.models.pass_fail import beta_search
from jaxrel.models.pass_fail.beta import Beta
from jaxrel.models.pass_fail.beta_set import BetaSet
from jaxrel.models.pass_fail.counts import probability
from jaxrel.models.pass_fail.trials import Trials, limit_method
from jaxrel.numerics.buckets import bucketed
from jaxrel.numerics.search.bisection import last_true
from jaxrel.numerics.search.zoom import WIDTH, zoom

TIE = 1e-13
"""A confidence this close to the one required, relative to the smaller tail, meets it."""


class Rule(Frozen):
    """Accept when the confidence that q <= limit reaches `confidence`.

    Every leaf ends in the axes of the batch. Above a confidence of 1/2 the rule works with the
    upper tail, which keeps its digits.
    """

    limit: Values
    confidence: Values

    @property
    def upper(self) -> Array:
        return self.confidence > 0.5

    @property
    def cost(self) -> int:
        """About how many numbers `thresholds` works on for one test."""
        return 8

    def call(self, kernel: Callable[..., Any], *arrays: Values) -> Any:
        """`kernel(self, *arrays)`, with one compilation for small batches of any shape."""
        return bucketed(kernel, self, *arrays)

    def margin(self, tail: Array) -> Array:
        """At least 0 where a value of `tails` accepts."""
        upper, confidence, tail = jnp.broadcast_arrays(self.upper, self.confidence, tail)
        return jnp.where(upper, (1 - confidence) * (1 + TIE) - tail, tail - confidence * (1 - TIE))

    def tails(self, failures: Any, trials: Any, upper: Any) -> tuple[Array, Array]:
        """The least and greatest confidence after more tests; where `upper`, of one minus it.

        `failures` has one axis before those of the batch.
        """
        raise NotImplementedError

    def margins(self, tails: tuple[Array, Array]) -> tuple[Array, Array]:
        """The `margin` of the least confident member and of the most."""
        low, high = map(self.margin, tails)
        return jnp.minimum(low, high), jnp.maximum(low, high)

    def thresholds(self, trials: Array) -> Array:
        """The most failures that are accepted, and the most that are not rejected; -1 if none."""

        def accepted(failures: Array) -> Array:
            worst, best = self.margins(self.tails(failures, trials, self.upper))
            return jnp.stack([worst[0], best[1]]) >= 0

        return last_true(accepted, jnp.full((2, 1), -1.0), trials[None] + 1)


class _Known(Rule):
    value: Values

    def tails(self, failures: Any, trials: Any, upper: Any) -> tuple[Array, Array]:
        value, limit, upper, _ = jnp.broadcast_arrays(self.value, self.limit, upper, failures)
        tail = ((value <= limit) != upper) + 0 * (value + limit)
        return tail, tail


class _Classical(Rule, static=("method",)):
    model: Trials
    method: str

    def tails(self, failures: Any, trials: Any, upper: Any) -> tuple[Array, Array]:
        tail = self.model._add(failures, trials)._tail(self.limit, upper, self.method)
        return tail, tail


class _Precise(Rule):
    model: Beta

    def tails(self, failures: Any, trials: Any, upper: Any) -> tuple[Array, Array]:
        tail = self.model._add(failures, trials)._tail(self.limit, upper)
        return tail, tail


class _Listed(Rule):
    """Beta priors, on the first axis."""

    members: Beta

    @property
    def cost(self) -> int:
        return 8 * len(self.members.alpha)

    def call(self, kernel: Callable[..., Any], *arrays: Values) -> Any:
        return kernel(self, *arrays)  # the members' axis is not one of the batch

    def tails(self, failures: Any, trials: Any, upper: Any) -> tuple[Array, Array]:
        failures, upper = (x[:, None] for x in jnp.broadcast_arrays(failures, upper))
        each = self.members._add(failures, trials)._tail(self.limit, upper)
        return each.min(axis=1), each.max(axis=1)


class _Robust(Rule, static=("box",)):
    model: BetaSet
    box: bool

    @property
    def cost(self) -> int:
        return 2 * WIDTH

    def _after(self, failures: Any, trials: Any) -> BetaSet:
        updated = self.model._add(failures, trials)
        return updated.box() if self.box else updated

    def tails(self, failures: Any, trials: Any, upper: Any) -> tuple[Array, Array]:
        found = beta_search.tail(self._after(failures, trials), self.limit, upper)
        return found.lower, found.upper

    def thresholds(self, trials: Array) -> Array:
        """By cutting planes: bisect for a few members, then seek one that overturns the answer.

        The set accepts up to the least threshold of its members, and rejects beyond the greatest.
        Bisecting costs two evaluations a step, where a search of the set costs dozens.
        """
        mean = np.array([[1.0], [0.0]])  # the least favourable prior mean, and the most
        first = mean == 1

        def margins(failures: Array, strength: Array) -> Array:
            members = self._after(failures, trials)._at(mean, strength)
            return self.margin(members._tail(self.limit, self.upper))

        def improve(state: Any) -> Any:
            low, high, witnesses, _ = state

            def accepted(failures: Array) -> Array:
                accepts = margins(failures, witnesses) >= 0
                return jnp.where(first, accepts.all(axis=0), accepts.any(axis=0))

            found = last_true(accepted, low, high)
            test = jnp.where(first, found, found + 1)
            possible = (test >= 0) & (test <= trials[None])
            test = jnp.clip(test, 0, trials[None])
            sign = np.where(first, 1.0, -1.0)[None]
            at, worst = zoom(lambda at: margins(test, at) * sign, test.shape, sign_only=True)
            overturned = possible & jnp.where(first, worst < 0, worst <= 0)
            low = jnp.where(overturned, jnp.where(first, -1, test), found)
            high = jnp.where(overturned, jnp.where(first, test, trials[None] + 1), found + 1)
            return low, high, jnp.stack([at, at]), overturned.any()

        shape = (2, trials.size)
        ends = jnp.stack([jnp.zeros(shape), jnp.ones(shape)])
        start = jnp.full(shape, -1.0), jnp.broadcast_to(trials + 1, shape), ends, jnp.array(True)
        return lax.while_loop(lambda state: state[3], improve, start)[0]


def make_rule(label: str, model: Any, limit: Any, confidence: Any, method: Any) -> Rule:
    """Check the arguments, and broadcast the model's arrays with the limit and the confidence."""
    shared = {
        "limit": probability(f"{label}: limit", limit),
        "confidence": probability(f"{label}: confidence", confidence),
    }
    listed = model.members if isinstance(model, FiniteSet) else None
    methods = ("exact", "box") if isinstance(model, BetaSet) else ("exact",)
    rule: Rule
    if isinstance(model, Trials):
        rule = _Classical(model=model._counts(), method=limit_method(label, method), **shared)
    elif method not in methods:
        raise ValueError(
            f"{label}: a {type(model).__name__} has no method {method!r}. "
            f"{suggestion(method, methods)}"
        )
    elif isinstance(model, BetaSet):
        rule = _Robust(model=model, box=method == "box", **shared)
    elif isinstance(model, Beta):
        rule = _Precise(model=model, **shared)
    elif isinstance(listed, Beta):
        return _listed(label, listed, shared)
    elif isinstance(model, Frozen):
        kind = type(model).__name__ + ("" if listed is None else f" of {type(listed).__name__}")
        raise ValueError(
            f"{label} takes Trials, a Beta, a BetaSet, a FiniteSet of Betas or a known failure "
            f"probability, not a {kind}"
        )
    else:
        rule = _Known(value=probability(f"{label}: a known failure probability", model), **shared)
    leaves, tree = jax.tree.flatten(rule)
    return jax.tree.unflatten(
        tree, broadcast(f"{label}: the model, the limit and the confidence", *leaves)
    )


def _listed(label: str, members: Beta, shared: dict[str, Values]) -> Rule:
    one, limit, confidence = broadcast(
        f"{label}: the model, the limit and the confidence", members.alpha[0], *shared.values()
    )

    def spread(leaf: Values) -> Values:
        leaf = leaf.reshape(len(leaf), *[1] * (one.ndim + 1 - leaf.ndim), *leaf.shape[1:])
        return broadcast(label, leaf, one)[0]

    return _Listed(members=jax.tree.map(spread, members), limit=limit, confidence=confidence)
