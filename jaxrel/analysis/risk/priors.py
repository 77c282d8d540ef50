"""The priors among which the Bayes risk is least and greatest, and the risk under each."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.analysis.risk import pass_fail
from jaxrel.analysis.risk.points import Estimate, Question, Sizes
from jaxrel.core import checks
from jaxrel.core.specialised import specialised
from jaxrel.models.protocols import Model
from jaxrel.numerics.runs import each_run
from jaxrel.structure.circuit.shared import Shared
from jaxrel.structure.system import System

MAX_PRIORS = 4096
"""Combinations of one member from each listed set."""

_LEVELS = 5  # along a continuous coordinate, before the search closes in
_STEPS = 0.5 ** np.array([3, 3, 4, 5, 6, 7, 8])
_SEARCH_POINTS = 2**13

Plans = tuple[tuple[int, ...], ...]


class Candidates(NamedTuple):
    """By type: models or known numbers on a first axis, and the one that each prior takes."""

    members: list[Any]
    choices: list[Any]

    def prior(self, index: int) -> list[Any]:
        return [
            jax.tree.map(lambda x, i=i: x[i[index]], members)
            for members, i in zip(self.members, self.choices, strict=True)
        ]


def axes_of(models: Sequence[Any]) -> list[tuple[int, ...]]:
    return [model._axes() if isinstance(model, Model) else () for model in models]


def candidates(
    label: str,
    system: System,
    models: Sequence[Any],
    question: Question,
    plans: Plans,
    sizes: Sizes,
    signs: tuple[float, ...] = (-1.0, 1.0),
) -> Candidates:
    """Every combination of listed priors; or else a search's best for no tests and for each plan.

    `signs` says which extremes to search for: -1 the least risk, 1 the greatest.
    """
    axes = axes_of(models)
    counts = [math.prod(own) for own in axes]
    if math.prod(counts) > MAX_PRIORS:
        raise ValueError(
            f"{label}: the sets give {math.prod(counts):,} combinations of priors, and at most "
            f"{MAX_PRIORS:,} can be assessed. List fewer members."
        )
    if all(counts):
        what = f"{label} with {sizes.points:,} points for each of {sum(counts):,} priors"
        checks.require_memory(what, 8 * sum(counts) * sizes.points, "Lower points.")
        places = [
            np.tile(np.linspace(0, 1, n), (len(own), 1))
            for n, own in zip(counts, axes, strict=True)
        ]
        strides, index = np.cumprod([1, *counts]), np.arange(math.prod(counts))
        choices = [index // stride % n for stride, n in zip(strides, counts, strict=False)]
        return Candidates(_members(models, places), choices)
    points = min(sizes.points, max(_SEARCH_POINTS, 16 * sizes.runs))
    rough = Sizes(points, min(sizes.outcomes, max(points // 8, 4 * sizes.runs)), sizes.runs, None)
    uniforms = pass_fail.sobol_uniforms(models, question.key, rough)
    aims = tuple(dict.fromkeys([(0,) * len(models), *plans]))
    inputs = system._circuit(False).shared, models, uniforms, question, _tests(models, aims, rough)
    found = _search(*inputs, sizes=rough, signs=signs)
    index = np.arange(len(aims) * len(signs))
    return Candidates(_members(models, found), [index * bool(own) for own in axes])


@specialised(keep=16)
def _members(models: Sequence[Any], places: Sequence[Array]) -> list[Any]:
    return [
        model._member(place)._failure()._broadcast(place.shape[1:])
        if len(place)
        else jax.tree.map(lambda x: jnp.asarray(x)[None], model)
        for model, place in zip(models, places, strict=True)
    ]


def _tests(models: Sequence[Any], plans: Plans, sizes: Sizes) -> list[pass_fail.Tests]:
    uncertain = pass_fail.uncertain_types(models)
    return [pass_fail.Tests.of(plan, uncertain, sizes.outcomes) for plan in plans]


def each_prior(
    system: System,
    listed: Candidates,
    uniforms: Array,
    question: Question,
    plans: Plans,
    sizes: Sizes,
) -> tuple[Estimate, Estimate]:
    """With no testing, (priors,), and with each plan, (priors, plans)."""
    circuit, tests = system._circuit(False).shared, _tests(listed.members, plans, sizes)
    return _each_prior(circuit, listed, uniforms, question, tests, sizes=sizes)


@specialised(keep=4)
def _each_prior(
    circuit: Shared,
    listed: Candidates,
    uniforms: Array,
    question: Question,
    plans: Sequence[pass_fail.Tests],
    *,
    sizes: Sizes,
) -> tuple[Estimate, Estimate]:
    tables = list(listed.members)
    for row, i in enumerate(pass_fail.uncertain_types(tables)):
        draw = functools.partial(
            pass_fail.draw, uniforms=uniforms[row], key=question.key, row=row, work=np.inf
        )
        tables[i] = lax.map(draw, tables[i])

    def assess(index: Array) -> tuple[Estimate, Estimate]:
        drawn = [table[i[index]] for table, i in zip(tables, listed.choices, strict=True)]
        alone = sizes._replace(mesh=None)
        sample = pass_fail.PassFailPoints(circuit, drawn, uniforms, question, alone)
        return sample.prior, sample.estimates(plans)

    return each_run(assess, jnp.arange(len(listed.choices[0])), sizes.mesh)


@specialised(keep=4)
def _search(
    circuit: Shared,
    models: Sequence[Any],
    uniforms: Array,
    question: Question,
    plans: Sequence[pass_fail.Tests],
    *,
    sizes: Sizes,
    signs: tuple[float, ...],
) -> list[Array]:
    """By type, positions (coordinates, plans x signs). The risk has kinks, so no slope is used."""
    axes = axes_of(models)
    ends = np.cumsum([len(own) for own in axes])

    def risk(position: Array, plan: Array) -> Array:
        places = jnp.split(position, ends[:-1])
        drawn = [
            m._member(x)._failure() if len(x) else m for m, x in zip(models, places, strict=True)
        ]
        for row, i in enumerate(pass_fail.uncertain_types(models)):
            drawn[i] = pass_fail.draw(drawn[i], uniforms[row], question.key, row, work=np.inf)
        sample = pass_fail.PassFailPoints(circuit, drawn, uniforms, question, sizes)
        sample.prior  # noqa: B018  (it is cached, so it must be found outside the branches)
        return lax.switch(
            plan, [lambda tests=tests: sample.estimate(tests).risk for tests in plans]
        )

    def climb(aim: tuple[Array, Array]) -> Array:
        def attempt(best: tuple[Array, Array], move: Any) -> Any:
            position = jnp.clip(move[0] * best[0] + move[1], 0, 1)
            value = aim[1] * risk(position, aim[0])
            better = value > best[1]
            return (jnp.where(better, position, best[0]), jnp.where(better, value, best[1])), None

        return lax.scan(attempt, (jnp.full(ends[-1], 0.5), jnp.array(-np.inf)), _moves(axes))[0][0]

    aims = np.repeat(np.arange(len(plans)), len(signs)), np.tile(signs, len(plans))
    return jnp.split(lax.map(climb, aims).T, ends[:-1])


def _moves(axes: Sequence[tuple[int, ...]]) -> tuple[np.ndarray, np.ndarray]:
    """Trials as (kept x position + added): one set's whole lattice at a time, then small steps."""
    ends = np.cumsum([0, *map(len, axes)])
    jumps, steps = [], []
    for start, own in ((start, own) for start, own in zip(ends, axes, strict=False) if own):
        rest = start, ends[-1] - start - len(own)
        kept = 1 - np.pad(np.ones(len(own)), rest)
        lattice = itertools.product(*(np.linspace(0, 1, axis or _LEVELS) for axis in own))
        jumps += [(kept, np.pad(point, rest)) for point in lattice]
        ways = itertools.product(*((0.0,) if axis else (-1.0, 0.0, 1.0) for axis in own))
        steps += [np.pad(way, rest) for way in ways if any(way)]
    moves = jumps * min(sum(map(bool, axes)), 2)
    moves += [(np.ones(ends[-1]), size * way) for size in _STEPS for way in steps]
    return np.array([kept for kept, _ in moves]), np.array([added for _, added in moves])
