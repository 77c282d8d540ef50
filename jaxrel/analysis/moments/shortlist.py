"""Which members of a listed set can give the least or greatest variance, whatever the others are.

If a type has one component, the system failure probability is a + b q, and its variance is

    Var(a) + 2 Cov(a, b) m + Var(b) m^2 + E[b^2] v,

where m and v are the posterior mean and variance of q. This rises with v and is convex in (m, v),
so its maximum is at a vertex of the members' upper hull in that plane. As E[b^2] >= Var(b), it is
concave in (m, v + m^2), so its minimum is at a vertex of the lower hull in that one. The same holds
for the expected variance after tests of other types. Dropping the other members loses nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.analysis.moments.cases import Cases
from jaxrel.analysis.moments.priors import Priors

_MOST_ENTRIES = 2**22  # members times distinct outcomes of one type
_PASSES = 12  # stopping early only leaves a longer list


class Shortlist(NamedTuple):
    """For the low and the high end, the members in an order whose first `length` are enough."""

    order: np.ndarray
    """(members, 2, rows)"""
    length: np.ndarray
    """(2, rows)"""
    row: np.ndarray
    """For each case, its row."""

    def of(self, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The order and the length for some of the cases."""
        return self.order.take(self.row[cases], -1), self.length.take(self.row[cases], -1)


def shortlists(priors: Priors, cases: Cases) -> tuple[Shortlist | None, ...]:
    """The shortlist of each set, or None where every member must be tried."""
    return tuple(
        _shortlist(one, *(None if x is None else x[k] for x in cases[:3]))
        if all(one._axes()) and priors.single[k]
        else None
        for one, k in zip(priors.sets, priors.set_types, strict=True)
    )


def _shortlist(
    listed: Any,
    failures: np.ndarray | None,
    trials: np.ndarray | None,
    tests: np.ndarray | None,
) -> Shortlist | None:
    if failures is None or trials is None:
        failures = trials = np.zeros_like(tests, dtype=int)
    key = trials.astype(np.int64) << 32 | failures.astype(np.int64)
    keys, row = np.unique(
        key if tests is None else np.where(tests > 0, -1, key), return_inverse=True
    )
    if len(keys) * len(listed) > _MOST_ENTRIES:
        return None
    n, x = np.divmod(np.maximum(keys, 0)[:, None], 2**32)
    prior = listed.members
    alpha, beta = np.asarray(prior.alpha) + x, np.asarray(prior.beta) + (n - x)
    strength = alpha + beta
    total = np.where(strength == 0, 1, strength)
    mean = np.where(strength == 0, np.asarray(prior._weightless_mean), alpha / total)
    complement = np.where(strength == 0, 1 - mean, beta / total)
    variance = mean * complement / (strength + 1)
    # A mirror image has the same hulls, and the one nearer to 0 has more digits.
    place = np.where(mean.min(axis=1, keepdims=True) > 0.5, complement, mean)
    rank = np.argsort(place, axis=1)
    kept = _on_hulls(*(np.take_along_axis(y, rank, axis=1) for y in (place, variance)))
    kept[keys < 0] = True
    order = np.take_along_axis(rank[:, None], np.argsort(~kept, axis=2, kind="stable"), axis=2)
    return Shortlist(order.T.astype(np.int32, order="C"), kept.T.sum(axis=0, dtype=np.int32), row)


def _on_hulls(place: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Which points (rows, members), sorted by place, may be on each hull: (rows, 2, members).

    Each pass drops the points that are strictly inside the chord between their neighbours.
    """
    rows, members = place.shape
    x, v = (np.repeat(y, 2, axis=0).ravel() for y in (place, variance))
    alive = np.arange(x.size)
    for _ in range(_PASSES):
        line = alive // members
        high = line[1:-1] % 2 == 1
        xs, vs = x[alive], v[alive]
        left, right = xs[1:-1] - xs[:-2], xs[2:] - xs[1:-1]
        width = left + right
        # Among equal places, either neighbour alone may rule a point out.
        tied = (left == 0) & np.where(high, vs[:-2] >= vs[1:-1], vs[:-2] <= vs[1:-1])
        above = (vs[1:-1] - vs[:-2]) * right + (vs[1:-1] - vs[2:]) * left
        inside = np.where(high, above < 0, above > left * right * width) | tied
        inside &= line[:-2] == line[2:]
        if not inside.any():
            break
        alive = alive[np.concatenate([[True], ~inside, [True]])]
    kept = np.zeros(x.size, dtype=bool)
    kept[alive] = True
    return kept.reshape(rows, 2, members)
