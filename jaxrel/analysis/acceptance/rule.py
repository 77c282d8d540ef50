"""The acceptance rule of each school, behind one interface.

Every school gives a confidence that the failure probability is within the limit: a posterior
probability, a range of them, or the level at which a confidence limit just meets it. That
confidence falls with each further failure, so a test of n items has two thresholds.
"""

import math
from collections.abc import Callable, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.analysis.inputs import admit
from jaxrel.core.checks import Values, broadcast, is_concrete, number
from jaxrel.core.frozen import Frozen
from jaxrel.numerics.buckets import LENGTHS, bucketed, cycled, length_for, rounded_up
from jaxrel.numerics.search.bisection import last_true
from jaxrel.numerics.search.zoom import WIDTH, zoom

TIE = 1e-13
"""A confidence this close to the one required, relative to the smaller tail, meets it."""


class Rule(Frozen, static=("method",)):
    """Accept when the confidence that q <= limit reaches `confidence`.

    Every leaf ends in the axes of the batch. Above a confidence of 1/2 the rule works with the
    upper tail, which keeps its digits.
    """

    model: Any
    method: str
    limit: Values
    confidence: Values

    @property
    def upper(self) -> Array:
        return self.confidence > 0.5

    @property
    def cost(self) -> int:
        """About how many numbers `thresholds` works on for one test."""
        return 8 * max(self.model._axes(), default=1)

    def call(self, kernel: Callable[..., Any], *arrays: Values) -> Any:
        """`kernel(self, *arrays)`, with one compilation for small batches of any shape."""
        if not any(self.model._axes()):
            tabled = max(map(np.ndim, jax.tree.leaves(self.model))) > len(self.model._shape)
            return kernel(self, *arrays) if tabled else bucketed(kernel, self, *arrays)
        shape = np.broadcast_shapes(self.limit.shape, *map(np.shape, arrays))
        members = rounded_up(math.prod(self.model._axes()), LENGTHS[0])
        if not (
            isinstance(self.model, Sized)
            and is_concrete(self, arrays)
            and length_for(shape, members)
        ):
            return kernel(self, *arrays)
        # The members' axis is not one of the batch.
        limit, confidence = (np.broadcast_to(x, shape) for x in (self.limit, self.confidence))
        model = cycled(self.model)._broadcast(shape)
        rule = self._replace(model=model, limit=limit, confidence=confidence)
        return bucketed(kernel, rule, *arrays, shape=shape)

    def margin(self, tail: Array) -> Array:
        """At least 0 where a value of `tails` accepts."""
        upper, confidence, tail = jnp.broadcast_arrays(self.upper, self.confidence, tail)
        return jnp.where(upper, (1 - confidence) * (1 + TIE) - tail, tail - confidence * (1 - TIE))

    def tails(self, failures: Any, trials: Any, upper: Any) -> tuple[Array, Array]:
        """The least and greatest confidence after more tests; where `upper`, of one minus it.

        `failures` has one axis before those of the batch.
        """
        failures, upper = jnp.broadcast_arrays(failures, upper)
        return self.model._add(failures, trials)._tails(self.limit, upper, self.method)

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


class _Robust(Rule):
    """For a set whose failures rise with one coordinate, and that has one more to search."""

    @property
    def cost(self) -> int:
        return 2 * WIDTH

    def thresholds(self, trials: Array) -> Array:
        """By cutting planes: bisect for a few members, then seek one that overturns the answer.

        The set accepts up to the least threshold of its members, and rejects beyond the greatest.
        Bisecting costs two evaluations a step, where a search of the set costs dozens.
        """
        mean = np.array([[1.0], [0.0]])  # the least favourable prior mean, and the most
        first = mean == 1

        def margins(failures: Array, strength: Array) -> Array:
            after = self.model._add(failures, trials)
            members = (after.box() if self.method == "box" else after)._at(mean, strength)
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


def make_rule(
    label: str, model: Any, limit: Any, confidence: Any, method: Any, age: Any = None
) -> Rule:
    """Check the arguments, and broadcast the model's arrays with the limit and the confidence."""
    model, method = admit(label, "the model", model, arrays=True, age=age)._judged(label, method)
    _, limit, confidence = broadcast(
        f"{label}: the model, the limit and the confidence",
        np.broadcast_to(0.0, model._shape),
        number(f"{label}: limit", limit, 0, 1),
        number(f"{label}: confidence", confidence, 0, 1),
    )
    kind = _Robust if hasattr(model, "box") else Rule
    model = model._broadcast(limit.shape)
    return kind(model=model, method=method, limit=limit, confidence=confidence)
