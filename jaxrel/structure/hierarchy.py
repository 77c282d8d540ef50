"""A system whose output is a function of its leaves' outputs, and must stay within limits."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxrel.core import checks
from jaxrel.core.checks import Values, check_key
from jaxrel.core.frozen import Frozen
from jaxrel.core.graph import evaluation_order
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.core.table import Result, Table
from jaxrel.numerics import tiling
from jaxrel.numerics.random import tails
from jaxrel.numerics.random.sobol import MAX_POINTS, Sobol, direction_numbers, power_of_two
from jaxrel.numerics.runs import cut_tile, each_run
from jaxrel.numerics.special import hermite

Node = tuple[Callable[..., Any], Sequence[str]]

NAN_OUTPUT = (
    "the root's output is NaN for some outputs of the leaves. Leaves range over all the real "
    "numbers, so look for a node that takes a root, a power or a logarithm of a negative one."
)

_RUNS = 16
_BLOCK = 512
MOST_UNITS = _RUNS * MAX_POINTS
_MOST_WORK = 2**42
_MOST_TERMS = 170  # the last factorial that is a float
_FEW = 16  # units of the rarer result, below which a count says too little
_ENOUGH = 256  # and above which it needs no help
_RADII = (1.5, 9.0)  # in standard deviations: tails from 0.07 to 1e-19


@runtime_checkable
class KnownLeaf(Protocol):
    """A model of a leaf that can give its Hermite coefficients."""

    def coefficients_at(self, time: ArrayLike) -> Array: ...


class ReliabilityEstimate(Result):
    """The simulated reliability of a `Hierarchy` with given coefficients.

    Attributes:
        reliability, failure_probability: the shares of outputs inside and outside the limits.
        standard_error: of either, from 16 independent randomisations.
    """

    reliability: Array
    failure_probability: Array
    standard_error: Array

    def _table(self) -> Table:
        return Table({name: getattr(self, name) for name in self._fields[1:]})


class Shares(NamedTuple):
    """The shares of units that work and that fail, each with its own digits."""

    reliability: Array
    failure: Array
    error: Array
    unseen: Array  # a share that the simulation could have missed altogether


class Hierarchy(Frozen, static=("root", "leaves", "_nodes")):
    """Named nodes, each a JAX function of others, with limits on the output of the root.

    A unit works if `low <= root <= high`. Names that are inputs but not nodes are the leaves, and
    each takes a `Chaos` model. A name used twice is the same output.

    Args:
        nodes: `{name: (function, input names)}`. A function takes one scalar for each input and
            returns one. As under `jax.jit`, it must be pure. Nodes that do not feed the root are
            left out.
        root: the node whose output is judged.
        limits: `(low, high)`; either may be infinite. Leave it out to `calibrate` it later.

    Attributes:
        root, limits: as given.
        leaves: the names of the leaves, sorted.

    >>> system = rel.Hierarchy({"top": (jnp.add, ("a", "b"))}, root="top", limits=(-np.inf, 5.0))
    >>> known = {"a": [0.0, 3.0], "b": [0.0, 4.0]}  # normal, so the root is N(0, 5^2)
    >>> print(f"{system.reliability(known, key=jax.random.key(0)).reliability:.2f}")
    0.84
    """

    root: str
    leaves: tuple[str, ...]
    limits: tuple[Values, Values] | None
    _nodes: tuple[tuple[str, "_Function", tuple[str, ...]], ...]

    def __init__(
        self, nodes: Mapping[str, Node], root: str, limits: tuple[Any, Any] | None = None
    ) -> None:
        if not isinstance(nodes, Mapping):
            raise ValueError("Hierarchy: nodes must be a dict of name: (function, input names)")
        checked = {name: _checked_node(name, node) for name, node in nodes.items()}
        if not isinstance(root, str) or root not in nodes:
            hint = checks.suggestion(root, nodes)
            raise ValueError(f"Hierarchy: the root is an unknown node {root!r}. {hint}")
        inputs = {name: node[1] for name, node in checked.items()}
        order = evaluation_order("Hierarchy", inputs, None)
        needed = {root}
        for name in reversed(order):
            needed.update(inputs[name] if name in needed else ())
        self._set(
            root=root,
            leaves=tuple(sorted(needed - set(nodes))),
            limits=None if limits is None else _checked_limits(limits),
            _nodes=tuple((name, *checked[name]) for name in order if name in needed),
        )

    def output(self, outputs: Mapping[str, ArrayLike]) -> Array:
        """The root's output for given outputs of the leaves; arrays broadcast."""
        self._match("Hierarchy.output", outputs)
        values = [checks.number(f"Hierarchy.output: {n!r}", outputs[n]) for n in self.leaves]
        return _output(self, checks.broadcast("Hierarchy.output: the outputs", *values))

    def reliability(
        self,
        coefficients: Mapping[str, Any],
        *,
        key: Array,
        time: ArrayLike = 0.0,
        points: int = 2**16,
        mesh: Mesh | None = None,
    ) -> ReliabilityEstimate:
        """R(theta): the probability that the root is within its limits, by Sobol simulation.

        Where few units fail, or few work, the simulation is repeated with importance sampling, so
        a `failure_probability` of 1e-12 still has a small relative error.

        Args:
            coefficients: for each leaf, a fully known `Chaos` or its Hermite coefficients, on the
                last axis of an array. Leading axes broadcast, and all share the same points.
            key: a random key.
            time: when to judge leaves that drift.
            points: how many units to simulate, a power of two.
            mesh: devices to share a batch of coefficients among.
        """
        label = "Hierarchy.reliability"
        self._require_limits(label)
        rows = self._known(label, coefficients, time)
        units = check_size(f"{label}: points", points, _RUNS, MOST_UNITS)
        return _estimate(self._shares(label, rows, check_key(label, key), units, mesh), units)

    def calibrate(
        self,
        coefficients: Mapping[str, Any],
        required: ArrayLike,
        *,
        key: Array,
        side: str | None = None,
        time: ArrayLike = 0.0,
        points: int = 2**17,
    ) -> Self:
        """This hierarchy with limits at which the given coefficients have reliability `required`.

        `side` is "lower" or "upper" for one finite limit, or "both" for two with equal tails.
        By default a hierarchy with one finite limit keeps that side, and any other gets both.
        Limits far out in a tail are placed by importance sampling. The other arguments are those
        of `reliability`.
        """
        label = "Hierarchy.calibrate"
        wanted = checks.single(f"{label}: required", required, 0, 1, open_low=True, open_high=True)
        if side not in (None, "both", "lower", "upper"):
            raise ValueError(f"{label}: side must be 'both', 'lower' or 'upper'; got {side!r}")
        rows = self._single(label, coefficients, time, points)
        outputs = self._simulated(label, rows, key, points)
        if side is None:
            low, high = self.limits or (-np.inf, np.inf)
            finite = low > -np.inf, high < np.inf
        else:
            finite = side != "upper", side != "lower"
        # The slope of a sample quantile is that of one point, however many points there are.
        outputs, rows, wanted = refuse_gradient(label, (outputs, rows, wanted))
        xp = checks.namespace(wanted, finite)
        tail = xp.where(finite[0] == finite[1], (1 - wanted) / 2, xp.minimum(wanted, 1 - wanted))

        def counted() -> tuple[tuple[Array, ...], Array]:
            enough = points * xp.minimum(wanted, 1 - wanted) >= 32
            return _quantile_limits(outputs, wanted, *finite), enough

        def weighed() -> tuple[tuple[Array, ...], Array]:
            directions = direction_numbers(len(rows) + 1, points)
            system = self._replace(limits=None)
            return _tail_limits(system, rows, key, directions, tail, wanted < 0.5, *finite)

        limits, placed = _either((points * tail < _ENOUGH) & (tail < 1 / 64), weighed, counted)
        if checks.is_concrete(limits) and np.isnan(limits).any():
            raise ValueError(f"{label}: {NAN_OUTPUT}")
        message = f"{label}: {points} points are too few to place limits for required={{}}"
        low, high = (checks.require(placed, x, f"{message}; raise points", wanted) for x in limits)
        return self._replace(limits=(low, high))

    def expansion(
        self,
        coefficients: Mapping[str, Any],
        order: int,
        *,
        key: Array,
        time: ArrayLike = 0.0,
        points: int = 2**17,
    ) -> Array:
        """The root's output as a Hermite expansion in one normal variable: order + 1 coefficients.

        They are `E[Q(Phi(xi)) He_i(xi)] / i!`, where Q is the root's quantile function, and they
        suit `Chaos(coefficients=...)`. The other arguments are those of `reliability`.
        """
        label = "Hierarchy.expansion"
        order = checks.static_int(f"{label}: order", order, 1)
        rows = self._single(label, coefficients, time, points)
        if order > _MOST_TERMS:
            raise ValueError(f"{label}: order must be at most {_MOST_TERMS}; got {order}")
        return _project(self._simulated(label, rows, key, points), order)

    def _match(self, label: str, given: Mapping[str, Any], complete: bool = True) -> None:
        """Check that a dict names leaves, and if `complete` all of them."""
        if not isinstance(given, Mapping):
            raise ValueError(f"{label} must be a dict by leaf; got {type(given).__name__}")
        for name, _, _ in self._nodes:
            if name in given:
                raise ValueError(f"{label}: {name!r} is a function of other nodes, not a leaf")
        if complete:
            names = dict.fromkeys(name for name, _, _ in self._nodes)
            for node, _, inputs in self._nodes:
                for name in inputs:
                    if name not in given and name not in names:
                        near = [n for n in [*given, *names] if n not in (node, *inputs)]
                        hint = checks.suggestion(name, near) if near else ""
                        raise ValueError(
                            f"{label}: {node!r} has an unknown input {name!r}, which is not a "
                            f"node and is missing from the leaves given. {hint}".strip()
                        )
        checks.match_names(label, given, self.leaves, "leaf", complete=False)

    def _require_limits(self, label: str) -> None:
        if self.limits is None:
            raise ValueError(
                f"{label}: the Hierarchy has no limits. Give limits=, or calibrate it."
            )

    def _root(self, outputs: Sequence[Array]) -> Array:
        """The root's output for arrays of one shape, in the order of `leaves`."""

        def one_unit(*leaves: Array) -> Array:
            values = dict(zip(self.leaves, leaves, strict=True))
            for name, function, inputs in self._nodes:
                values[name] = _call(name, function.call, [values[i] for i in inputs])
            return values[self.root].astype(leaves[0].dtype)

        mapped: Callable[..., Array] = one_unit
        for _ in range(outputs[0].ndim):
            mapped = jax.vmap(mapped)
        return mapped(*outputs)

    def _outputs(self, coefficients: Sequence[Any], xi: Any) -> Array:
        """The root's outputs, for (order + 1, batch) coefficients and (leaves, units)."""
        pairs = zip(coefficients, xi, strict=True)
        root = self._root([hermite.evaluate([x[:, None] for x in c], z[None]) for c, z in pairs])
        return refuse_gradient("The reliability of a Hierarchy", root)

    def _failures(self, coefficients: Sequence[Any], xi: Any) -> Array:
        """How many units fail, or NaN, for each of a batch."""
        assert self.limits is not None
        low, high = self.limits
        root = self._outputs(coefficients, xi)
        outside = jnp.where((root < low) | (root > high), 1.0, jnp.nan)
        failed = jnp.where((root >= low) & (root <= high), 0.0, outside).astype(jnp.float32)
        return (failed @ jnp.ones(failed.shape[1], failed.dtype)).astype(float)

    def _rare_weights(
        self, coefficients: Sequence[Any], working: Array, units: tails.Weighted
    ) -> Array:
        """The sums of weights and of their squares, (2, batch), over the units that fail.

        Where `working` is true they are over those that work. A unit that was sent into the tails
        and gives NaN has failed; any other makes the sums NaN.
        """
        assert self.limits is not None
        low, high = self.limits
        root = self._outputs(coefficients, list(units.normals))
        counts = ((root >= low) & (root <= high)) == working[:, None]
        broken = jnp.isnan(root + jnp.where(jnp.isnan(low) | jnp.isnan(high), jnp.nan, 0.0))
        counts = jnp.where(broken & units.plain[None], jnp.nan, counts)
        return (counts @ jnp.stack([units.weights, units.weights**2], axis=1)).T

    def _tails(
        self, columns: Sequence[Array], working: Array, radii: tuple[Any, Any], key: Array
    ) -> tails.Mixture:
        """Where units fail, or work, for (order + 1, searches) coefficients."""
        low, high = self.limits or (-np.inf, np.inf)
        outwards = 1.0 * (high < np.inf) - 1.0 * (low > -np.inf)

        def root(rows: Sequence[Array], xi: Array) -> Array:
            return self._root([hermite.evaluate(c, z) for c, z in zip(rows, xi, strict=True)])

        signs = jnp.where(working, -outwards, outwards)
        return tails.Mixture.towards_extremes(
            root, list(columns), signs, radii, len(columns), jax.random.fold_in(key, 1)
        )

    def _unseen(self, mixture: tails.Mixture, working: Array, points: Any) -> Array:
        """The share of units that fail, or work, that so many from a mixture could all miss."""
        assert self.limits is not None
        # A search leads to the extremes, and not to a narrow band between two limits.
        band = working & jnp.isfinite(self.limits[0]) & jnp.isfinite(self.limits[1])
        return jnp.where(mixture.guided & ~band, 0.0, mixture.blind_spot(points, band))

    def _shares(
        self, label: str, rows: list[Values], key: Array, points: int, mesh: Mesh | None
    ) -> Shares:
        """Count units, and if too few fail or work for any of the batch, weigh them as well."""
        batch = math.prod(np.broadcast_shapes(*(row.shape[:-1] for row in rows)))
        if batch * points > _MOST_WORK:
            raise ValueError(
                f"{label}: {points:,} units for each of {batch:,} sets of coefficients would take "
                "many hours. Their product must be at most 2**42."
            )
        each = 6 * _RUNS + 2 * sum(row.shape[-1] for row in rows)
        advice = "Pass fewer sets of coefficients at a time."
        checks.require_memory(
            f"{label} of {batch:,} sets of coefficients", 8 * each * batch, advice
        )
        system, rows = refuse_gradient(label, (self, rows))
        directions = direction_numbers(len(rows), points // _RUNS)
        counted, few = _count(system, rows, key, directions, points, mesh)

        def weighed() -> Shares:
            directions = direction_numbers(len(rows) + 1, points // _RUNS)
            return _weigh(system, rows, counted, key, directions, points, mesh)

        found = _either(few, weighed, lambda: counted)
        if checks.is_concrete(found) and np.isnan(found.failure).any():
            raise ValueError(f"{label}: {NAN_OUTPUT}")
        return found

    def _known(self, label: str, given: Mapping[str, Any], time: ArrayLike) -> list[Values]:
        checks.require_float64(label)
        self._match(f"{label}: coefficients", given)
        rows = []
        for name in self.leaves:
            leaf = given[name]
            try:
                row = leaf.coefficients_at(time) if isinstance(leaf, KnownLeaf) else leaf
            except ValueError as error:
                raise ValueError(f"{label}: leaf {name!r}: {error}") from None
            row = checks.number(f"{label}: each coefficient of {name!r}", row)
            if row.ndim == 0 or row.shape[-1] == 0:
                raise ValueError(f"{label}: {name!r} needs a sequence of Hermite coefficients")
            rows.append(row)
        batches = (np.empty(row.shape[:-1], bool) for row in rows)
        checks.broadcast(f"{label}: the batches of coefficients", *batches)
        return rows

    def _single(
        self, label: str, given: Mapping[str, Any], time: ArrayLike, points: int
    ) -> list[Values]:
        """One vector of coefficients a leaf, for a simulation that keeps all its outputs."""
        rows = self._known(label, given, time)
        if any(row.ndim > 1 for row in rows):
            raise ValueError(f"{label} takes one vector of coefficients a leaf; use jax.vmap")
        points = check_size(f"{label}: points", points, _RUNS)
        checks.require_memory(f"{label} with {points:,} points", 64 * points, "Lower points.")
        return rows

    def _simulated(self, label: str, rows: list[Values], key: Array, points: int) -> Array:
        directions = direction_numbers(len(rows), points)
        outputs = _simulate(self._replace(limits=None), rows, check_key(label, key), directions)
        if checks.is_concrete(outputs) and np.isnan(outputs).any():
            raise ValueError(f"{label}: {NAN_OUTPUT}")
        return outputs


def check_size(label: str, value: int, low: int, most: int = MAX_POINTS) -> int:
    """Check a number of Sobol points against its limit, and that it is a power of two."""
    count = checks.static_int(label, value, low)
    if count > most:
        limit = f"2**{most.bit_length() - 1} ({most:,})"
        raise ValueError(f"{label} must be at most {limit}; got {count:,}")
    return power_of_two(label, count, low)


class _Function:
    """A node's function, compared by identity so that it need not be hashable."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self.call = call

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and other.call is self.call

    def __hash__(self) -> int:
        return id(self.call)


def _checked_node(name: str, node: Any) -> tuple[_Function, tuple[str, ...]]:
    if isinstance(name, str) and isinstance(node, tuple | list) and len(node) == 2:
        function, inputs = node
        inputs = (inputs,) if isinstance(inputs, str) else inputs
        named = isinstance(inputs, tuple | list) and all(isinstance(i, str) for i in inputs)
        if callable(function) and named and inputs:
            return _Function(function), tuple(inputs)
    raise ValueError(
        f"Hierarchy: node {name!r} must be a name with a pair (function, sequence of input "
        f"names); got {node!r}"
    )


def _checked_limits(limits: Any) -> tuple[Values, Values]:
    if not isinstance(limits, tuple | list) and np.ndim(limits) == 0:
        raise ValueError("Hierarchy: limits must be (low, high); use -inf or inf for an open end")
    low, high = checks.number_range("Hierarchy: limits", limits, finite=False)
    if low.ndim:
        raise ValueError(f"Hierarchy: each of the limits must be one number; got shape {low.shape}")
    return low, high


def _call(name: str, function: Callable[..., Any], inputs: list[Array]) -> Array:
    try:
        value = jnp.asarray(function(*inputs))
    except TypeError as error:
        raise ValueError(
            f"Hierarchy: node {name!r} must be a JAX function of {len(inputs)} scalars (use jnp, "
            f"and jnp.where for branches). Calling it gave: {str(error).splitlines()[0]}"
        ) from error
    if value.ndim or jnp.iscomplexobj(value):
        raise ValueError(
            f"Hierarchy: node {name!r} must return one real number, not {value.dtype} of shape "
            f"{value.shape}"
        )
    return value


@jax.jit
def _output(system: Hierarchy, outputs: Sequence[Array]) -> Array:
    return system._root(outputs)


@jax.jit
def _simulate(system: Hierarchy, rows: list[Array], key: Array, directions: Array) -> Array:
    sequence = Sobol.scrambled(key, directions)

    def outputs(index: Array) -> Array:
        pairs = zip(rows, sequence.normal(index), strict=True)
        return system._root([hermite.evaluate(row, xi) for row, xi in pairs])

    return tiling.sweep(outputs, 2 ** len(directions), cost=len(rows))


@jax.jit
def _quantile_limits(outputs: Array, required: Array, low: Array, high: Array) -> tuple[Array, ...]:
    tail = (1 - required) / jnp.where(low == high, 2, 1)
    lower, upper = jnp.quantile(outputs, jnp.stack([tail, 1 - tail]))
    return jnp.where(high & ~low, -jnp.inf, lower), jnp.where(low & ~high, jnp.inf, upper)


_project = jax.jit(hermite.project, static_argnames="order")


@jax.jit
def _tail_limits(
    system: Hierarchy,
    rows: list[Array],
    key: Array,
    directions: Array,
    tail: Array,
    working: Array,
    low: Array,
    high: Array,
) -> tuple[tuple[Array, ...], Array]:
    """Limits that cut off `tail`, of units that fail or are `working`, and if they are sure."""
    columns = [jnp.broadcast_to(row[:, None], (len(row), tails.SEARCHES)) for row in rows]
    radius = -ndtri(tail)
    mixture = system._tails(columns, jnp.zeros(tails.SEARCHES, bool), (radius, radius + 1), key)
    sequence, points = Sobol.scrambled(key, directions), 2 ** len(directions)

    def simulate(index: Array) -> tuple[Array, Array]:
        xi, weights, _ = mixture.draw(sequence, index)
        root = system._root([hermite.evaluate(c, z) for c, z in zip(rows, xi, strict=True)])
        return root, weights / points

    outputs, weights = tiling.sweep(simulate, points, cost=tails.SEARCHES + len(rows))
    lost = jnp.isnan(outputs)
    broken = jnp.where(lost, weights, 0.0).sum() > tail / 100
    outputs, weights = lax.sort((outputs, jnp.where(lost, 0.0, weights)), num_keys=1)

    def cut(outputs: Array, weights: Array) -> tuple[Array, Array]:
        inside = jnp.cumsum(weights) < tail
        last = inside.sum()
        error = jnp.sqrt(jnp.where(inside, weights**2, 0.0).sum() + weights[last] ** 2)
        return jnp.where(broken, jnp.nan, outputs[last]), error < tail / 10

    ends, sure = jax.vmap(cut)(*(jnp.stack([x, x[::-1]]) for x in (outputs, weights)))
    ends, sure = jnp.where(working, ends[::-1], ends), jnp.where(working, sure[::-1], sure)
    unused = jnp.stack([high & ~low, low & ~high])
    ends = jnp.where(unused, jnp.array([-jnp.inf, jnp.inf]), ends)
    return (ends[0], ends[1]), (sure | unused).all()


def _either(condition: Any, if_so: Callable[[], Any], if_not: Callable[[], Any]) -> Any:
    """`lax.cond`, which compiles only the branch that is taken when that is known."""
    if checks.is_concrete(condition):
        return if_so() if condition else if_not()
    return lax.cond(condition, if_so, if_not)


def _columns(rows: list[Array]) -> tuple[list[Array], tuple[int, ...]]:
    """Coefficients as (order + 1, batch), and the shape of the batch."""
    batch = np.broadcast_shapes(*(row.shape[:-1] for row in rows))
    whole = (jnp.broadcast_to(row, (*batch, row.shape[-1])) for row in rows)
    return [row.reshape(-1, row.shape[-1]).T for row in whole], batch


@functools.partial(jax.jit, static_argnames=("points", "mesh"))
def _count(
    system: Hierarchy,
    rows: list[Array],
    key: Array,
    directions: Array,
    points: int,
    mesh: Mesh | None,
) -> tuple[Shares, Array]:
    """The shares by plain counting, and whether any count is too small to use."""
    columns, batch = _columns(rows)
    each = points // _RUNS
    block = min(each, _BLOCK)

    def run(sequence: Sobol) -> Array:
        def add_block(number: Array, total: Array) -> Array:
            xi = sequence.normal(number * block + jnp.arange(block))
            count = functools.partial(system._failures, xi=xi)
            return total + tiling.sweep(count, columns, cost=block, mesh=mesh, axis=-1)

        return lax.fori_loop(0, each // block, add_block, jnp.zeros(columns[0].shape[1])) / each

    shares = lax.map(run, Sobol.runs(key, directions, _RUNS)).reshape(_RUNS, *batch)
    # Runs that happen to count the same number of failures do not make the count exact.
    error = jnp.sqrt(shares.var(axis=0, ddof=1) / _RUNS + 1 / points**2)
    failure = shares.mean(axis=0)
    few = (jnp.minimum(failure, 1 - failure) * points < _FEW).any()
    return Shares(1 - failure, failure, error, jnp.zeros(batch)), few


@functools.partial(jax.jit, static_argnames=("points", "mesh"))
def _weigh(
    system: Hierarchy,
    rows: list[Array],
    counted: Shares,
    key: Array,
    directions: Array,
    points: int,
    mesh: Mesh | None,
) -> Shares:
    """The shares again, by importance sampling for those of the batch with small counts."""
    columns, batch = _columns(rows)
    failure, error = counted.failure.reshape(-1), counted.error.reshape(-1)
    size, working, rarer = len(failure), failure > 0.5, jnp.minimum(failure, 1 - failure)
    rare = rarer * points < min(_ENOUGH, max(_FEW, points / 64))
    each = points // _RUNS
    block = min(each, _BLOCK)
    width = min(size, tiling.tile_size(8 * block, mesh))
    (chosen,) = jnp.nonzero(rare, size=size + -size % width, fill_value=size)
    packed = jax.tree.map(lambda x: jnp.take(x, chosen, axis=-1, mode="clip"), (columns, working))
    # Steps of the golden ratio pair each part of the batch with the whole range of radii.
    leaders = (np.arange(tails.SEARCHES) * (5**0.5 - 1) / 2 % 1 * rare.sum()).astype(int)
    led, sides = jax.tree.map(lambda x: x[..., leaders], packed)
    mixture = system._tails(led, sides, _RADII, key)

    def run(item: tuple[Sobol, tails.Mixture]) -> Array:
        sequence, mixture = item

        def add_block(number: Array, sums: Array) -> Array:
            units = mixture.draw(sequence, number * block + jnp.arange(block))

            def add_tile(tile: Array, sums: Array) -> Array:
                so_far, (part, side) = cut_tile((sums, packed), tile, width)
                more = so_far + system._rare_weights(part, side, units)[0]
                return lax.dynamic_update_slice_in_dim(sums, more, tile * width, axis=0)

            return lax.fori_loop(0, -(-rare.sum() // width), add_tile, sums)

        return lax.fori_loop(0, each // block, add_block, jnp.zeros(len(chosen))) / each

    runs = each_run(run, (Sobol.runs(key, directions, _RUNS), mixture.copies(_RUNS)), mesh)
    share, spread = (
        jnp.zeros(size).at[chosen].set(x, mode="drop")
        for x in (runs.mean(axis=0), runs.std(axis=0, ddof=1) / _RUNS**0.5)
    )
    # A count far above what the weights predict shows a region that the mixture passes over.
    counts, predicted = rarer * points, (share + 3 * spread) * points
    better = (
        rare & ((counts < _FEW) | (spread < error)) & ((counts == 0) | (counts < 200 * predicted))
    )
    unseen = jnp.where(better, system._unseen(mixture, working, points), 0.0)
    share, error = jnp.where(better, jnp.minimum(share, 1), rarer), jnp.where(better, spread, error)
    found = jnp.where(working, share, 1 - share), jnp.where(working, 1 - share, share), error
    return Shares(*(x.reshape(batch) for x in (*found, unseen)))


@jax.jit
def _estimate(found: Shares, points: Array) -> ReliabilityEstimate:
    rarer = jnp.minimum(found.reliability, found.failure)
    # The searches serve a whole batch, so they prove nothing of one member that they find rough.
    error = tails.doubt(rarer, found.error, found.unseen)
    rough = tails.is_rough(rarer, found.error, found.unseen)
    return ReliabilityEstimate(
        reliability=found.reliability,
        failure_probability=found.failure,
        standard_error=jnp.where(rough, jnp.maximum(error, 1 / points), error),
    )
