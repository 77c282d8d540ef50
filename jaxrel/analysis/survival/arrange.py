"""Pad and stack the types' forecasts, so that only rounded sizes select compiled code."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxrel.analysis.survival.cases import Outlook
from jaxrel.core.checks import Values, namespace
from jaxrel.models.forecast import Forecast, Tabulated
from jaxrel.numerics.special.common_shocks import FEW
from jaxrel.structure.factorised import count_chain
from jaxrel.structure.signature.contraction import Signature, Stacks, is_whole, packed
from jaxrel.structure.signature.padding import Padding
from jaxrel.structure.system import System


class Counted(NamedTuple):
    """One type's forecast, the sizes of its living cohorts, and how many members it ever had."""

    forecast: Forecast
    sizes: tuple[int, ...]
    members: int

    @property
    def is_mixed(self) -> bool:
        return sum(size > 0 for size in self.sizes) > 1


def arrange(
    system: System,
    down: frozenset[str],
    cohorts: tuple[tuple[str, ...], ...],
    types: Sequence[Counted],
    shape: tuple[int, ...],
    pad_cohorts: bool,
) -> tuple[Outlook, list[int]]:
    """The outlook for cases of this shape, and the type that each row of its stacks holds.

    `down` and `cohorts` are as for `count_chain`. Without `pad_cohorts`, a type whose components
    differ in age keeps its own states.
    """
    singly = pad_cohorts and any(own.is_mixed and own.members <= FEW for own in types)
    padded = [
        _padded(own, singly)
        if pad_cohorts or not own.is_mixed
        else (own.forecast, Padding.none(own.sizes))
        for own in types
    ]
    found: dict[Any, list[int]] = {}
    for index, (forecast, _) in enumerate(padded):
        found.setdefault((forecast.states, jax.tree.structure(forecast)), []).append(index)
    groups = [found[form] for form in sorted(found, key=lambda form: (form[0], str(form[1])))]
    forecasts = tuple(
        jax.tree.map(
            lambda *leaves: namespace(leaves).stack(leaves, axis=-2),
            *(_flattened(padded[index][0], shape) for index in group),
        )
        for group in groups
    )
    stacks = tuple(tuple((index, padded[index][1]) for index in group) for group in groups)
    outlook = Outlook(signature=_signature(system, down, cohorts, stacks), forecasts=forecasts)
    return outlook, [index for group in groups for index in group]


def _padded(own: Counted, singly: bool) -> tuple[Forecast, Padding]:
    """With `singly`, small types count their components one by one, which covers any ages."""
    forecast, rounded = own.forecast, Padding.rounded(own.sizes, own.members)
    wanted = [Padding.singly(own.sizes, FEW)] if singly and 1 < own.members <= FEW else []
    for padding in [*wanted, rounded]:
        if (regrouped := forecast.regrouped(padding.sources, padding.sizes)) is not None:
            return regrouped, padding
    if len(own.sizes) == 1 and forecast.sizes == rounded.sizes:  # it was made with its spares
        return forecast, rounded
    exact = Padding.none(own.sizes)
    if isinstance(forecast, Tabulated) and rounded.states >= exact.states:
        extra = rounded.states - exact.states
        return forecast.extended(extra), exact._replace(extra=extra)
    return forecast, exact


@functools.lru_cache(maxsize=64)
def _signature(
    system: System, down: frozenset[str], cohorts: tuple[tuple[str, ...], ...], stacks: Stacks
) -> Signature:
    cores = like = count_chain(system, down, cohorts).cores
    if down and not is_whole(stacks):
        with contextlib.suppress(ValueError):  # the system may be in reach only as it is now
            like = count_chain(system, frozenset(), cohorts).cores
    return packed(cores, stacks, like)


def _flattened(forecast: Forecast, shape: tuple[int, ...]) -> Forecast:
    rank = forecast.surprise.ndim

    def flat(leaf: Values) -> Values:
        lead, own = leaf.shape[: leaf.ndim - rank], leaf.shape[leaf.ndim - rank :]
        if own != shape:
            xp = namespace(leaf)
            leaf = xp.asarray(leaf).reshape((*lead, *[1] * (len(shape) - rank), *own))
            leaf = xp.broadcast_to(leaf, (*lead, *shape))
        return namespace(leaf).asarray(leaf).reshape(*lead, -1)

    return jax.tree.map(flat, forecast)
