"""Parameter points for a Hierarchy of Chaos leaves."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.analysis.inputs import admit
from jaxrel.analysis.risk import measurements
from jaxrel.analysis.risk.classify import BLOCK, classify, classify_rare
from jaxrel.analysis.risk.estimate import Bracket, Evidence, bracket
from jaxrel.analysis.risk.points import BINS, Points, Question, Sizes, sobol_runs, split_key
from jaxrel.core import checks
from jaxrel.core.checks import Values
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.numerics.random.sobol import direction_numbers, with_index_coordinate
from jaxrel.structure.hierarchy import NAN_OUTPUT, Hierarchy, check_size

MOST_BINNED_TESTS = 10_000

_RARE = 2**-9  # failures, or units that work, below this share are found by importance sampling
_PRECISION = 1 / 32  # of such a share, unless inner_points is given
_MOST_BINS = 2**12  # the size of the sample that places them
_TABLE_BYTES = 2**28  # kept for reuse by later plans
_DOUBTFUL = (
    "the reliability of many parameter points is too near the required one to tell which side "
    "they are on. Raise inner_points."
)
_FEW_UNITS = "few simulated units fail at the required reliability. Raise inner_points."


def check_leaves(label: str, system: Hierarchy, models: Mapping[str, Any]) -> list[Any]:
    """The models, in the order of the leaves."""
    system._require_limits(label)
    system._match(f"{label}: models", models)
    for name in system.leaves:
        admit(label, f"leaf {name!r}", models[name], arrays=True, like="reliability_distribution")
        models[name]._require_single(f"{label}: leaf {name!r}")
    return [models[name] for name in system.leaves]


def check_tests(label: str, name: str, leaf: Any, tests: int) -> None:
    """Refuse tests that a leaf cannot have."""
    if tests and not leaf.measurable:
        raise ValueError(
            f"{label}: {name!r} is an error node (measurable=False) and cannot be tested"
        )
    if tests > MOST_BINNED_TESTS and leaf.order > 1:
        raise ValueError(
            f"{label}: a leaf above order 1 can have at most {MOST_BINNED_TESTS:,} tests; "
            f"{name!r} has {tests:,}"
        )


class LeafDraws:
    """Sobol draws of every leaf's coefficients, at the time of the verdict and of the tests."""

    def __init__(
        self,
        leaves: Sequence[Any],
        times: tuple[Values, Values],
        keys: Sequence[Array],
        sizes: Sizes,
    ) -> None:
        """`keys` has one for the Sobol points, and then one for each leaf."""
        # The first Sobol coordinates are the most even, so they go to what matters most: each
        # leaf's mean, then its measurement's mean, then the rest of each.
        counts = [leaf._dimensions() for leaf in leaves]
        free = itertools.count()
        rows = [[next(free)] if count else [] for count in counts]
        noise = [[next(free)] if count else [] for count in counts]
        for level in range(1, max(counts)):
            for row, count in zip(rows, counts, strict=True):
                row += [next(free)] if level < count else []
        for row, leaf in zip(noise, leaves, strict=True):
            row += [next(free)] if row and leaf.order == 1 and not leaf._has_fixed_spread() else row
        dimensions = max(1, next(free))
        each = 2 * dimensions + 4 * sum(leaf.order + 1 for leaf in leaves)
        what = f"{sizes.points:,} points of {len(leaves):,} leaves"
        checks.require_memory(what, 8 * each * sizes.points, "Lower points.")
        directions = direction_numbers(dimensions, sizes.points // sizes.runs)
        directions = with_index_coordinate(directions, sizes.outcomes // sizes.runs)
        self.normals = sobol_runs(keys[0], directions, sizes.runs, normal=True)
        self.noise = [np.array(row, int) for row in noise]
        self._warning = leaves[0]._unsettled
        when = checks.namespace(times).stack(times)
        drawn = [
            _draw(
                leaf._replace(measurable=True), self.normals, np.array(r, int), k, when, sizes.mesh
            )
            for leaf, r, k in zip(leaves, rows, keys[1:], strict=True)
        ]
        self.at_time = list(zip(*(each for each, _ in drawn), strict=True))
        self.unsettled = [unsettled for _, unsettled in drawn]

    def doubts(self, names: Sequence[str]) -> dict[str, Any]:
        pairs = zip(names, self.unsettled, strict=True)
        return {f"for leaf {name!r}, {self._warning}": flag for name, flag in pairs}


@functools.partial(jax.jit, static_argnames="mesh")
def _draw(
    leaf: Any, normals: Array, rows: Array, key: Array, times: Array, mesh: Mesh | None
) -> tuple[tuple[Array, ...], Array]:
    drawn, settled = leaf._coefficients(normals[rows], key, times, mesh)
    return tuple(drawn), ~settled


class HierarchyPoints(Points):
    """Coefficients of every leaf, classified at `time` and measured at `test_time`."""

    def __init__(
        self,
        label: str,
        system: Hierarchy,
        leaves: Sequence[Any],
        question: Question,
        sizes: Sizes,
        time: Any = None,
        test_time: Any = None,
        inner_points: int | None = None,
        bins: int | None = None,
    ) -> None:
        super().__init__(question, sizes)
        time = checks.single(f"{label}: time", 0.0 if time is None else time)
        test_time = time if test_time is None else checks.single(f"{label}: test_time", test_time)
        self.bins = check_size(f"{label}: bins", BINS if bins is None else bins, 4, _MOST_BINS)
        units, required, rare = _inner_points(label, inner_points, question.required)
        system, self.leaves, times = refuse_gradient(label, (system, leaves, (time, test_time)))
        inner, *keys = split_key(question.key, 2 + 3 * len(leaves))
        self.keys, outer = keys[: 2 * len(leaves)], keys[2 * len(leaves) :]
        self.draws = LeafDraws(self.leaves, times, outer, sizes)
        judged, self.measured = self.draws.at_time
        rest = inner, direction_numbers(len(leaves) + rare, units)
        if rare:
            precision = _PRECISION if inner_points is None else 0.0
            self.acceptable, doubtful = classify_rare(
                system, judged, required, precision, *rest, mesh=sizes.mesh
            )
        else:
            self.acceptable, doubtful = classify(system, judged, required, *rest, mesh=sizes.mesh)
        if checks.is_concrete(self.acceptable) and np.isnan(self.acceptable).any():
            raise ValueError(f"{label}: {NAN_OUTPUT}")
        self.uncertain = not all(leaf._is_known() for leaf in leaves)
        self.doubts = self.draws.doubts(system.leaves)
        self.doubts[_DOUBTFUL] = checks.namespace(doubtful).asarray(doubtful) > 0.2
        if not rare:
            rarer = checks.namespace(required).minimum(required, 1 - required)
            self.doubts[_FEW_UNITS] = units * rarer < 32
        self._tables: dict[int, measurements.Bins] = {}

    def _brackets(self, tests: Sequence[int]) -> tuple[Bracket, Bracket | None, Any] | None:
        normal: list[Evidence] = []
        binned: list[tuple[Evidence, Evidence]] = []
        crowding = []
        normals, outcomes = self.draws.normals, self.sizes.outcomes
        for i, (leaf, count) in enumerate(zip(self.leaves, tests, strict=True)):
            if not count or leaf._is_known():
                continue
            drawn, noise, n = self.measured[i], self.draws.noise[i], float(count)
            if not normal and not binned:  # one leaf of a plan can have the best coordinate
                noise = np.array([len(normals) - 1, noise[1]])
            if leaf.order == 1:
                fixed = leaf._has_fixed_spread()
                normal.append(
                    measurements.normal_evidence(drawn, normals, noise, n, outcomes, fixed)
                )
            else:
                table, key = self._table(i), self.keys[2 * i]
                binned.append(
                    measurements.binned_evidence(drawn, table, normals, noise, key, n, outcomes)
                )
                crowding.append(table.crowding)
        rest = None, self.acceptable, self.question.losses, self.sizes.mesh
        if not binned:
            return (bracket(normal, *rest), None, 0.0) if normal else None
        fine, coarse = (bracket([*normal, *terms], *rest) for terms in zip(*binned, strict=True))
        return fine, coarse, checks.namespace(crowding).asarray(crowding).max()

    def _table(self, i: int) -> measurements.Bins:
        if i not in self._tables:
            if len(self._tables) * 6 * self.bins * self.sizes.points >= _TABLE_BYTES:
                self._tables.popitem()
            each = 12 + 40 * self.leaves[i].order // self.sizes.runs
            what = f"{self.bins:,} bins for {self.sizes.points:,} points"
            checks.require_memory(what, each * self.bins * self.sizes.points, "Lower either.")
            key, mesh = self.keys[2 * i + 1], self.sizes.mesh
            self._tables[i] = measurements.make_bins(self.measured[i], key, self.bins, mesh)
        return self._tables[i]


def _inner_points(label: str, given: int | None, required: Values) -> tuple[int, Values, bool]:
    """The most units to simulate for one point, the checked level, and whether it is a rare one."""
    rarer = checks.namespace(required).minimum(required, 1 - required)
    known = checks.is_concrete(rarer)
    if given is None:  # enough to count some hundreds of the rarer result
        wanted = math.ceil(8 - math.log2(rarer)) if known else 0
        given = 2 ** min(max(14, wanted), 17)
    units = check_size(f"{label}: inner_points", given, BLOCK)
    if known and (rarer < _RARE or (units * rarer < 32 and rarer < 1 / 16)):
        return units, required, True
    message = f"{label}: {units:,} simulated units cannot tell whether a reliability reaches {{}}"
    return units, checks.require(units * rarer >= 16, required, message, required), False
