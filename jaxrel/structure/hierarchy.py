"""A system whose output is a function of its leaves' outputs, and must stay within limits."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxrel.core import checks
from jaxrel.core.checks import Values, check_key
from jaxrel.core.frozen import Frozen
from jaxrel.core.graph import evaluation_order
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.core.table import Result, Table
from jaxrel.numerics import tiling
from jaxrel.numerics.random.sobol import Sobol, direction_numbers, power_of_two
from jaxrel.numerics.special import hermite

Node = tuple[Callable[..., Any], Sequence[str]]

NAN_OUTPUT = (
    "the root's output is NaN for some outputs of the leaves. Leaves range over all the real "
    "numbers, so look for a node that takes a root, a power or a logarithm of a negative one."
)

_RUNS = 16
_BLOCK = 512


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
        return Table({name: getattr(self, name) for name in self._fields})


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
        points = power_of_two(f"{label}: points", points, _RUNS)
        directions = direction_numbers(len(rows), points // _RUNS)
        guarded = refuse_gradient(label, (self, rows))
        result = _reliability(*guarded, check_key(label, key), directions, points, mesh)
        if checks.is_concrete(result) and np.isnan(result.reliability).any():
            raise ValueError(f"{label}: {NAN_OUTPUT}")
        return result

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
        The other arguments are those of `reliability`.
        """
        label = "Hierarchy.calibrate"
        wanted = checks.number(f"{label}: required", required, 0, 1, open_low=True, open_high=True)
        if wanted.ndim:
            raise ValueError(f"{label}: required must be one number; got shape {wanted.shape}")
        if side not in (None, "both", "lower", "upper"):
            raise ValueError(f"{label}: side must be 'both', 'lower' or 'upper'; got {side!r}")
        outputs = self._simulated(label, coefficients, key, time, points)
        wanted = checks.require(
            (points * (1 - wanted) >= 32) & (points * wanted >= 32),
            wanted,
            f"{label}: {points} points are too few to place limits for required={{}}; raise points",
            wanted,
        )
        if side is None:
            low, high = self.limits or (-np.inf, np.inf)
            finite = low > -np.inf, high < np.inf
        else:
            finite = side != "upper", side != "lower"
        # The slope of a sample quantile is that of one point, however many points there are.
        outputs, wanted = refuse_gradient(label, (outputs, wanted))
        return self._replace(limits=_quantile_limits(outputs, wanted, *finite))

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
        order = checks.static_int("Hierarchy.expansion: order", order, 1)
        outputs = self._simulated("Hierarchy.expansion", coefficients, key, time, points)
        return _project(outputs, order)

    def _match(self, label: str, given: Mapping[str, Any], complete: bool = True) -> None:
        """Check that a dict names leaves, and if `complete` all of them."""
        if not isinstance(given, Mapping):
            raise ValueError(f"{label} must be a dict by leaf; got {type(given).__name__}")
        for name, _, _ in self._nodes:
            if name in given:
                raise ValueError(f"{label}: {name!r} is a function of other nodes, not a leaf")
        if complete:
            names = [name for name, _, _ in self._nodes]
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

    def _failures(self, coefficients: Sequence[Any], xi: Any) -> Array:
        """How many units fail, or NaN, for (order + 1, batch) coefficients and (leaves, units)."""
        assert self.limits is not None
        low, high = self.limits
        pairs = zip(coefficients, xi, strict=True)
        root = self._root([hermite.evaluate([x[:, None] for x in c], z[None]) for c, z in pairs])
        root = refuse_gradient("The reliability of a Hierarchy", root)
        outside = jnp.where((root < low) | (root > high), 1.0, jnp.nan)
        failed = jnp.where((root >= low) & (root <= high), 0.0, outside).astype(jnp.float32)
        return (failed @ jnp.ones(failed.shape[1], failed.dtype)).astype(float)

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

    def _simulated(
        self, label: str, given: Mapping[str, Any], key: Array, time: ArrayLike, points: int
    ) -> Array:
        rows = self._known(label, given, time)
        if any(row.ndim > 1 for row in rows):
            raise ValueError(f"{label} takes one vector of coefficients a leaf; use jax.vmap")
        points = power_of_two(f"{label}: points", points, _RUNS)
        directions = direction_numbers(len(rows), points)
        outputs = _simulate(self._replace(limits=None), rows, check_key(label, key), directions)
        if checks.is_concrete(outputs) and np.isnan(outputs).any():
            raise ValueError(f"{label}: {NAN_OUTPUT}")
        return outputs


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


@functools.partial(jax.jit, static_argnames=("points", "mesh"))
def _reliability(
    system: Hierarchy,
    rows: list[Array],
    key: Array,
    directions: Array,
    points: int,
    mesh: Mesh | None,
) -> ReliabilityEstimate:
    batch = np.broadcast_shapes(*(row.shape[:-1] for row in rows))
    columns = [jnp.broadcast_to(r, (*batch, r.shape[-1])).reshape(-1, r.shape[-1]).T for r in rows]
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
    return ReliabilityEstimate(
        reliability=1 - failure, failure_probability=failure, standard_error=error
    )
