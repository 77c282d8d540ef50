"""The moments of one type's count of failures, when its failure probability q is uncertain.

With m components, B_l(q) is the chance that exactly l fail and T_l(q) the chance that more than l
do. The recursion needs the means of B and the covariances of T. The covariances come from the
Jacobi polynomials P_j of q's beta distribution, as

    Cov(f, g) = Var(q) sum_j  s / (j (s + j - 1))  <f', Q_(j-1)> <g', Q_(j-1)>,

where s = alpha + beta, and Q are the orthonormal polynomials of Beta(alpha + 1, beta + 1). No two
moments are subtracted, so a small variance keeps its digits. The same polynomials diagonalise
the effect of n tests: these resolve the share n (n-1) ... (n-j+1) / ((s+n) ... (s+n+j-1)) of
term j, on average over their outcomes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrel.core.checks import namespace


class Belief(NamedTuple):
    """A distribution of q: a beta, or a known value, for which `unit` is 0 instead of 1."""

    mean: Array
    complement: Array
    variance: Array
    strength: Array
    unit: Array
    tests: Array | None
    """Tests still to be made, possibly infinitely many. None if nothing is to be split off."""


class Counts(NamedTuple):
    """Each is indexed by counts of failures first, and may be nested lists."""

    chance: Any
    """The mean of B_l."""
    between: Any
    """The covariance of the posterior means of T, or of T itself if `tests` is None."""
    within: Any
    """The expected posterior covariance of T, or None."""


class Table(NamedTuple):
    """For a model that is no beta: `Counts.chance`, and `Counts.between` over the variance of q."""

    chance: Any
    covariance: Any

    @classmethod
    def of(cls, moments: tuple[Any, Any], beta: Any) -> "Table":
        (chance, covariance), xp = moments, namespace(moments, beta)
        variance = xp.asarray(beta._variance())[None, None]
        return cls(xp.asarray(chance), xp.asarray(covariance) / xp.maximum(variance, 1e-300))

    def spread_to(self, batch: tuple[int, ...]) -> "Table":
        """With the axes that follow the counts broadcast to `batch`."""

        def spread(x: Any, rank: int) -> Any:
            lead, own = x.shape[:rank], x.shape[rank:]
            x = x.reshape(*lead, *[1] * (len(batch) - len(own)), *own)
            return namespace(x).broadcast_to(x, (*lead, *batch))

        return Table(spread(self.chance, 1), spread(self.covariance, 2))

    def counts(self, belief: Belief) -> Counts:
        """Its type is either not tested, or learnt exactly."""
        variance, tests = jnp.broadcast_arrays(
            belief.variance, 0.0 if belief.tests is None else belief.tests
        )
        chance, covariance = self.spread_to(variance.shape)
        covariance = covariance * variance[None, None]
        if belief.tests is None:
            return Counts(chance, covariance, None)
        learnt = jnp.isinf(tests)[None, None]
        return Counts(chance, covariance * learnt, covariance * ~learnt)


def single_counts(belief: Belief) -> Counts:
    """The moments for a type with one component."""
    chance = [belief.complement, belief.mean]
    if belief.tests is None:
        return Counts(chance, [[belief.variance]], None)
    resolved, left = _split(belief.strength, belief.tests, 0.0)
    return Counts(chance, [[belief.variance * resolved]], [[belief.variance * left]])


def shared_counts(belief: Belief, room: int, size: Any) -> Counts:
    """The moments for `size` components, padded with zeros to `room`. `size` may be traced."""
    *arrays, tests = belief
    mean, complement, variance, s, unit, n = (
        x[None] for x in jnp.broadcast_arrays(*arrays, 0.0 if tests is None else tests)
    )
    count = np.arange(room + 1.0).reshape(-1, *[1] * (mean.ndim - 1))
    j = count[:-1]
    a, b = mean * s, complement * s
    centre, mirrored, link = _jacobi_matrix(a + unit, b + unit, unit, j)

    def add_component(state: tuple[Array, Array], i: Any) -> tuple[tuple[Array, Array], None]:
        chance, terms = state  # terms[l, j] = <B_l, Q_j>, for one component fewer
        fails, works = chance * (a + count * unit), chance * (b + (i - count) * unit)
        chance = (works + _shifted(fails, 0, 1)) / (s + i * unit)
        sideways = link[None] * _shifted(terms, 1, 1) + _shifted(link[None] * terms, 1, -1)
        terms = mirrored[None] * terms - sideways + _shifted(centre[None] * terms + sideways, 0, 1)
        return (jnp.where(i < size, chance, state[0]), jnp.where(i < size, terms, state[1])), None

    chance = jnp.where(count == 0, complement, jnp.where(count == 1, mean, 0.0))
    terms = ((j[None] == 0) & (j[:, None] == 0)) * jnp.ones_like(mean)[None]
    chance, terms = lax.scan(add_component, (chance, terms), np.arange(1.0, room))[0]
    weight = size**2 * variance * jnp.where(j == 0, 1.0, s / ((j + 1) * (s + np.maximum(j, 1))))

    def covariance(share: Any) -> Any:
        scaled = (weight * share)[None] * terms
        if room > 6:
            return jnp.einsum("lj...,kj...->lk...", scaled, terms, precision="highest")
        return sum(scaled[:, None, i] * terms[None, :, i] for i in range(room))

    if tests is None:
        return Counts(chance, covariance(1.0), None)
    ratio, rest = _split(s, n, j)
    resolved = jnp.cumprod(ratio, axis=0)
    left = jnp.cumsum(rest * jnp.where(j == 0, 1.0, _shifted(resolved, 0, 1)), axis=0)
    return Counts(chance, covariance(resolved), covariance(left))


def _split(strength: Array, tests: Array, i: Any) -> tuple[Array, Array]:
    """(n - i) / (s + n + i), or 0 if that is negative, and one minus it."""
    endless = jnp.isinf(tests)
    n = jnp.where(endless, 1.0 + i, tests)
    idle = (n < i) | (strength + n + i == 0)
    total = jnp.where(idle, 1.0, strength + n + i)
    ratio, rest = jnp.where(idle, 0.0, (n - i) / total), (strength + 2 * i) / total
    return jnp.where(endless, 1.0, ratio), jnp.where(endless, 0.0, jnp.where(idle, 1.0, rest))


def _jacobi_matrix(a: Array, b: Array, unit: Array, j: np.ndarray) -> tuple[Array, Array, Array]:
    """Multiplication by q in the orthonormal basis of Beta(a, b), where a, b >= 1.

    Returns the diagonal, the diagonal for 1 - q, and the entries that link j - 1 with j.
    """
    total = a + b

    def odd(first: Array, j: np.ndarray) -> Array:
        ratio = (total + (j - 1) * unit) / (total + (2 * j - 1) * unit)
        return (first + j * unit) / (total + 2 * j * unit) * ratio

    def even(second: Array) -> Array:
        k = np.maximum(j, 1)
        ratio = j * unit / (total + (2 * k - 2) * unit)
        return (second + (k - 1) * unit) / (total + (2 * k - 1) * unit) * ratio

    linked = (j > 0) & (unit > 0)
    square = jnp.where(linked, odd(a, np.maximum(j - 1, 0)) * even(b), 1.0)
    return odd(a, j) + even(b), odd(b, j) + even(a), jnp.where(linked, jnp.sqrt(square), 0.0)


def _shifted(x: Array, axis: int, by: int) -> Array:
    """x[i - by] along an axis, with zeros coming in."""
    return lax.pad(x, 0.0, [(by, -by, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)])
