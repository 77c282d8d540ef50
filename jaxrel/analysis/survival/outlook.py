"""A question about a running system, checked and arranged for the survival kernels."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrel.analysis.inputs import check_models
from jaxrel.analysis.joint.default_priors import check_defaults
from jaxrel.analysis.survival.arrange import Counted, arrange
from jaxrel.analysis.survival.cases import Outlook
from jaxrel.core.checks import (
    Values,
    broadcast,
    is_concrete,
    match_names,
    namespace,
    number,
    require,
    single,
)
from jaxrel.models.forecast import MAX_STATES, Service
from jaxrel.structure.signature.padding import Padding
from jaxrel.structure.system import System

Replaced = Mapping[str, Any] | Iterable[str] | None


class Question(NamedTuple):
    """What a user asked, with `times` on the elapsed scale and in the shape of the answer."""

    outlook: Outlook
    order: list[int]  # per row of the outlook's stacks, its index in `system.types`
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
    installed: Mapping[str, Any] | None,
    pad_cohorts: bool = True,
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
    failures, living, cohorts = service_of(label, system, now, failed, replaced, installed)

    types, apart = [], []
    for name, members in system.members.items():
        own = [(tuple(m for m in members if m in names), age) for names, age in cohorts]
        # A new component differs from the rest only if they age.
        ages = checked[name]._example()._needs_age
        own = [(names, age) for names, age in own if names and ages]
        apart += [names for names, _ in own]
        new = [len(names) for names, _ in own]
        sizes = (sum(m in living for m in members) - sum(new), *new)
        if np.prod([size + 1.0 for size in sizes]) > MAX_STATES:
            raise ValueError(
                f"{label}: type {name!r} has more than {MAX_STATES:,} combinations of working "
                "components. Each with an age of its own doubles them, so round the times of "
                "installation or replacement to fewer values."
            )
        service = Service(
            label=f"{label}: type {name!r}",
            failures=[failures[m] for m in members if m in failures],
            ages=[now, *(age for _, age in own)],
            sizes=sizes if ages else Padding.rounded(sizes, len(members)).sizes,
        )
        types.append(Counted(checked[name]._forecast(horizon, service), sizes, len(members)))
    shaped = [counted.forecast.surprise for counted in types]
    times = broadcast(f"{label}: the times and the models", times, *shaped)[0]
    if times.size == 0:
        raise ValueError(f"{label}: times is empty")
    check_defaults(label, system, checked, times.max())
    down = frozenset(failures) - set(living)
    return Question(
        *arrange(system, down, tuple(apart), types, times.shape, pad_cohorts), times, now
    )


class History(NamedTuple):
    """By component, the ages at which some failed and of those that run; and the groups of equal
    age among those that did not start with the system."""

    failures: dict[str, Values]
    ages: dict[str, Values]
    cohorts: list[tuple[list[str], Values]]


def service_of(
    label: str,
    system: System,
    now: Values,
    failed: Mapping[str, Any] | None,
    replaced: Replaced,
    installed: Mapping[str, Any] | None,
) -> History:
    """Check what has happened to the components, and turn its times into ages."""
    times = _failures(label, system, failed, now)
    if not isinstance(installed, Mapping | None):
        raise ValueError(f'{label}: installed must map components to times, as in {{"C2": -3.0}}')
    match_names(
        f"{label}: installed", installed or {}, system.components, "component", complete=False
    )
    failures, alike = dict(times), dict[Any, tuple[list[str], Values]]()
    for name, value in sorted((installed or {}).items()):
        start, end = single(f"{label}: installed[{name!r}]", value), times.get(name, now)
        event = "its failure at" if name in times else "now ="
        message = f"{label}: {name!r} was installed at {{}}, which is after {event} {{}}"
        age = end - require(start <= end, start, message, start, end)
        if name in times:
            failures[name] = age
        elif not is_concrete(start) or start != 0:
            alike.setdefault(float(start) if is_concrete(start) else name, ([], age))[0].append(
                name
            )
    cohorts = [*alike.values(), *_replacements(label, replaced, times, now)]
    ages = {name: now for name in system.components if name not in times}
    return History(
        failures, ages | {name: age for names, age in cohorts for name in names}, cohorts
    )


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
