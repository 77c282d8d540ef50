"""A question about a running system, checked and arranged for the survival kernels."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.analysis.inputs import check_models
from jaxrel.analysis.joint.default_priors import check_defaults
from jaxrel.core.checks import (
    Values,
    broadcast,
    match_names,
    namespace,
    number,
    require,
    single,
)
from jaxrel.core.frozen import Frozen
from jaxrel.models.forecast import MAX_STATES, Forecast, Service
from jaxrel.structure.factorised import Chain, count_chain
from jaxrel.structure.system import System

SIDES: Values = np.array([False, True])[:, None, None]
"""Failing and working, on an axis before points and cases."""

Replaced = Mapping[str, Any] | Iterable[str] | None


class Outlook(Frozen, static=("chain", "groups")):
    """The structure and the forecasts, for a flat list of cases on the arrays' last axis.

    Types whose forecasts have one form are stacked on the axis before that, so that the size of
    the compiled code follows the number of forms, not of types.

    Attributes:
        groups: per stack, the indices of its types in `system.types`.
    """

    chain: Chain
    groups: tuple[tuple[int, ...], ...]
    forecasts: tuple[Forecast, ...]

    @property
    def order(self) -> list[int]:
        """The type index of each row of the stacks, one stack after another."""
        return [index for group in self.groups for index in group]

    @property
    def cases(self) -> int:
        return self.forecasts[0].early.shape[-1]

    @property
    def cost(self) -> int:
        """About how many numbers one evaluation of one case works on."""
        return self.chain.cost + 16 * sum(self.chain.sizes)

    def split(self, rows: Array) -> list[Array]:
        """An array with a row per type, in `order`, cut into the stacks."""
        return jnp.split(rows, np.cumsum([len(group) for group in self.groups])[:-1])

    def counts(self, settings: Sequence[Array], favourable: Array) -> list[Array]:
        """Per stack, (states, types, points, cases) from settings (types, points, cases)."""
        return [
            forecast.counts(setting, favourable[None, None])
            for forecast, setting in zip(self.widened(), settings, strict=True)
        ]

    def settings(self, position: Array) -> list[Array]:
        """Per stack, the settings at positions (all types, points, cases)."""
        return [f.setting(x) for f, x in zip(self.widened(), self.split(position), strict=True)]

    def widened(self) -> tuple[Forecast, ...]:
        """The forecasts with an axis for points, between the types and the cases."""
        return jax.tree.map(lambda leaf: leaf[..., None, :], self.forecasts)

    def probability(self, counts: Sequence[Array], works: bool | Array) -> Array:
        """P(the system works), or P(it fails), from each stack's (states, types, ...)."""
        rows = [row for stack in counts for row in jnp.unstack(stack, axis=1)]
        return self.chain.probability([rows[i] for i in np.argsort(self.order)], works)

    def chances(self, counts: Sequence[Array]) -> Array:
        """P(fails) and P(works), each with its own digits, from (states, types, points, cases)."""
        return self.probability([stack[:, :, None] for stack in counts], SIDES)

    def defined(self) -> Array:
        """Per case, 1 or else NaN if any input is, even that of a type that cannot matter."""
        leaves = [jax.tree.leaves(forecast) for forecast in self.forecasts]
        bad = [
            jnp.any(sum(jnp.isnan(x).any(range(x.ndim - 2)) for x in own), axis=0) for own in leaves
        ]
        return jnp.where(sum(bad), jnp.nan, 1.0)


class Question(Frozen):
    """What a user asked, with `times` on the elapsed scale and in the shape of the answer."""

    outlook: Outlook
    times: Values
    now: Values


def ask(
    label: str,
    system: System,
    models: Mapping[str, Any],
    times: Any,
    now: Any,
    failed: Mapping[str, Any] | None,
    replaced: Replaced,
    timescale: str,
) -> Question:
    """Check the arguments that the survival analyses share."""
    checked = check_models(label, system, models, arrays=True)
    match_names(label, [timescale], ("elapsed", "prospective"), "timescale", complete=False)
    if not system.is_monotone:
        raise ValueError(
            f"{label} needs a monotone system, one that no failure can put right. With its NOT or "
            "XOR gates, working at a time does not mean having survived until then."
        )
    now = single(f"{label}: now", now, 0)
    times = number(f"{label}: times", times, 0)
    horizon = namespace(times, now).where(times < now, 0.0, times - now)
    if timescale == "prospective":
        horizon, times = times, times + now
    failures = _failures(label, system, failed, now)
    cohorts = _replacements(label, replaced, failures, now)
    renewed = {name for names, _ in cohorts for name in names}

    forecasts, apart = [], []
    for name, members in system.members.items():
        own = [(tuple(m for m in members if m in names), age) for names, age in cohorts]
        # A new component differs from the rest only if they age.
        own = [(names, age) for names, age in own if names and checked[name]._example()._needs_age]
        apart += [names for names, _ in own]
        new = [len(names) for names, _ in own]
        sizes = (sum(m not in failures or m in renewed for m in members) - sum(new), *new)
        if np.prod([size + 1.0 for size in sizes]) > MAX_STATES:
            raise ValueError(
                f"{label}: type {name!r} has more than {MAX_STATES:,} combinations of working "
                "components. Each replacement with a time of its own doubles them."
            )
        service = Service(
            label=f"{label}: type {name!r}",
            failures=[failures[m] for m in members if m in failures],
            ages=[now, *(age for _, age in own)],
            sizes=sizes,
        )
        forecasts.append(checked[name]._forecast(horizon, service))
    shaped = [forecast.early for forecast in forecasts]
    times = broadcast(f"{label}: the times and the models", times, *shaped)[0]
    if times.size == 0:
        raise ValueError(f"{label}: times is empty")
    check_defaults(label, system, checked, times.max())
    chain = count_chain(system, frozenset(failures) - renewed, tuple(apart))
    return Question(outlook=_stack(chain, forecasts, times.shape), times=times, now=now)


def _failures(
    label: str, system: System, failed: Mapping[str, Any] | None, now: Values
) -> dict[str, Values]:
    if failed is None:
        return {}
    if not isinstance(failed, Mapping):
        raise ValueError(f'{label}: failed must map components to times, as in {{"C2": 6.0}}')
    match_names(f"{label}: failed", failed, system.components, "component", complete=False)
    failures = {}
    for name, value in failed.items():
        time = single(f"{label}: the failure time of {name!r}", value, 0)
        message = f"{label}: component {name!r} failed at {{}}, which is after now = {{}}"
        failures[name] = require(time <= now, time, message, time, now)
    return failures


def _replacements(
    label: str, replaced: Replaced, failures: Mapping[str, Values], now: Values
) -> list[tuple[list[str], Values]]:
    """Groups of new components, and how long each group has run."""
    names = [replaced] if isinstance(replaced, str) else list(replaced or ())
    match_names(f"{label}: replaced", names, failures, "failed component", complete=False)
    if not isinstance(replaced, Mapping):
        return [(names, np.zeros(()))]
    cohorts = []
    for name in sorted(names):
        time = single(f"{label}: the replacement time of {name!r}", replaced[name], 0)
        ok = (failures[name] <= time) & (time <= now)
        message = f"{label}: {name!r} was replaced at {{}}, not between its failure and now"
        cohorts.append(([name], now - require(ok, time, message, time)))
    return cohorts


def _stack(chain: Chain, forecasts: Sequence[Forecast], shape: tuple[int, ...]) -> Outlook:
    def flatten(forecast: Forecast) -> Forecast:
        rank = forecast.early.ndim

        def flat(leaf: Values) -> Values:
            lead, own = leaf.shape[: leaf.ndim - rank], leaf.shape[leaf.ndim - rank :]
            leaf = leaf.reshape((*lead, *[1] * (len(shape) - rank), *own))
            full = namespace(leaf).broadcast_to(leaf, (*lead, *shape))
            return full.reshape(*lead, int(np.prod(shape)))

        return jax.tree.map(flat, forecast)

    groups: dict[Any, list[int]] = {}
    for index, forecast in enumerate(forecasts):
        groups.setdefault(jax.tree.structure(forecast), []).append(index)
    stacks = [
        jax.tree.map(
            lambda *leaves: namespace(leaves).stack(leaves, axis=-2),
            *(flatten(forecasts[index]) for index in group),
        )
        for group in groups.values()
    ]
    return Outlook(chain=chain, groups=tuple(map(tuple, groups.values())), forecasts=tuple(stacks))
