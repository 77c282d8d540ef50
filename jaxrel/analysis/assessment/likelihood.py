"""Confidence limits on a function of binomial probabilities, by a corrected likelihood ratio.

A limit is the extreme of the function over the probabilities whose deviance from the counts is
within z^2. Left at that, it is too narrow when failures are few. So each count is first shifted by
a fraction of a failure, which removes the bias of the deviance's signed root and allows for the
counts being whole. The shifts depend on where the limit lies, so the two are found in turns.

The structure enters only through a `Response`. The rest is arithmetic on small arrays, with a row
for each source and a column for each search, and on concrete input only the climb is compiled.
"""

import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.scipy.special import ndtri as traced_ndtri

from jaxrel.analysis.assessment.propagation import exact_limits
from jaxrel.analysis.joint.response import Response
from jaxrel.core.checks import Values, is_concrete, namespace

_STARTS = 8
_SIDES = np.repeat([-1.0, 1.0, 1.0], _STARTS)[None]  # the three limits of `Limits`
_TAILED = np.repeat([True, True, False], _STARTS)[None]
_WIDTH = 3 * _STARTS
_ROUNDS, _MOVES, _NEWTON_STEPS, _ZOOMS = 3, 10, 5, 8
_NUDGE = 1e-3  # standard deviations, for a difference of slopes
_TURNING = 0.1  # of the largest effect of any source
_ROUNDING = 1e-13  # a smaller loss does not turn a move down, so the limits stay smooth
_TINY = 1e-100


class Limits(NamedTuple):
    """Limits on the failure probability; `middle` is the upper end of the 50% interval."""

    lower: Values
    upper: Values
    middle: Values
    found: Values


class _Counts(NamedTuple):
    """The data as columns, and each search's tail probability and normal quantile as rows."""

    failures: Values
    trials: Values
    bend: Values
    tail: Values
    z: Values


def likelihood_limits(
    response: Response, bend: Values, confidence: Values, fuse: bool = True
) -> Limits:
    """The two-sided limits. `bend` is q (1 - q) f'' / f' for each source, near its estimate.

    Without `fuse` the climb is not compiled: the first call is quicker, and the rest slower.
    """
    m, n = response.counts()
    xp = namespace(response, bend, confidence)
    m = xp.where(m == 0, 0, xp.where(m == n, n, m))  # the limits have no slope off these ends
    if len(response.free) == 1:
        ends = exact_limits(m[0, 0] / n[0, 0], n[0, 0], confidence)
        return _over_exact_interval(response, *ends)
    tail = (1 - confidence) / 2
    levels = (
        xp.where(_TAILED, tail, 0.25),
        xp.where(_TAILED, -normal_quantile(tail), -normal_quantile(0.25)),
    )
    counts = _Counts(m, n, xp.asarray(bend)[:, None], *levels)

    points = _starts(response, counts)
    first, slopes = response(points)
    turning = _turning(counts, slopes)
    counts = counts._replace(bend=xp.where(turning, 0, counts.bend))
    # Near a peak in j sources the deviance has j degrees of freedom, and its root is about this.
    root = xp.where(turning.any(), xp.sqrt(turning.sum()) + 0.71 * counts.z, 0)
    extra = xp.maximum(root**2 - counts.z**2, 0) / 2
    state = points, first, slopes, 0 * first
    _, values, _, gaps = repeat(lambda s: _round(response, counts, extra, fuse, s), state, _ROUNDS)
    gains = _gain(values).reshape(3, _STARTS)
    best = (gains + gaps.reshape(3, _STARTS))[np.arange(3), gains.argmax(axis=1)]
    plain = response(xp.broadcast_to(m / n, points.shape))[0][0]
    lower, uppers = xp.clip(0 - best[0], 0, plain), xp.clip(best[1:], plain, 1)
    blind = ~(slopes != 0).any() & (first != plain).any()
    return Limits(lower, uppers[0], uppers[1], xp.isfinite(best).all() & ~blind)


def shared_fraction(response: Response, zero_failure: Values, most: Values) -> Values:
    """The largest fraction of the zero-failure values that keeps the estimate within `most`."""
    m, n = response.counts()
    xp = namespace(response, zero_failure, most)
    grid = np.linspace(0, 1, _WIDTH)

    def narrow(state: Any) -> Any:
        fractions = state[0] + (state[1] - state[0]) * grid
        values = response(xp.where(m == 0, zero_failure * fractions[None], m / n))[0]
        i = xp.where(values <= most, np.arange(_WIDTH), 0).max().clip(0, _WIDTH - 2)
        return fractions[i], fractions[i + 1], values[i], values[i + 1]

    start, stop, below, above = repeat(narrow, tuple(xp.asarray([0.0, 1.0, 0.0, 0.0])), 4)
    part = (most - below) / xp.where(above > below, above - below, 1)
    return start + (stop - start) * xp.where(above > most, xp.clip(part, 0, 1), 1)


def _over_exact_interval(response: Response, low: Values, high: Values) -> Limits:
    """With one source, the range over its exact interval; the extremes need not be at the ends."""
    xp = namespace(response, low)
    grid = np.linspace(0, 1, _WIDTH)

    def extreme(side: float) -> Values:
        def zoom(state: Any) -> Any:
            points = state[0] * (1 - grid) + state[1] * grid
            gains = _gain(response(points[None])[0], side)
            i = xp.argmax(gains)
            ends = points[xp.maximum(i - 1, 0)], points[xp.minimum(i + 1, _WIDTH - 1)]
            return *ends, xp.where(gains[i] > state[2], gains[i], state[2])

        return repeat(zoom, (low, high, xp.asarray(-np.inf)), _ZOOMS)[2]

    lower, upper = 0 - extreme(-1.0), extreme(1.0)
    return Limits(lower, upper, upper, xp.isfinite(upper))


def _starts(response: Response, counts: _Counts) -> Values:
    """Points that favour long cut sets, short ones, the far side, and the weightiest sources."""
    m, n, xp = counts.failures, counts.trials, namespace(response, counts)
    centre = xp.broadcast_to((m + 0.5) / (n + 1), (len(m), _WIDTH))
    up = _SIDES * response(centre)[1] >= 0
    odds = xp.exp((counts.z + 0.5) / xp.sqrt(centre * (1 - centre) * (n + 1) + 0.5))
    low, high = (centre * x / (centre * x + 1 - centre) for x in (1 / odds, odds))
    near, far = xp.where(up, high, low), xp.where(up, low, high)
    weight = xp.abs(response(near)[1] * (near - m / n))
    rank = xp.argsort(xp.argsort(-weight, axis=0, stable=True), axis=0, stable=True)
    kind = np.arange(_WIDTH)[None] % _STARTS
    points = xp.where((kind == 0) | (rank == kind - 4), near, centre)
    return xp.where(kind == 2, (m + 0.05) / (n + 0.1), xp.where(kind == 3, far, points))


def _turning(counts: _Counts, slopes: Values) -> Values:
    """Whether the function both rises and falls with each source, across the starting points."""
    xp = namespace(counts, slopes)
    centre = (counts.failures + 0.5) / (counts.trials + 1)
    effects = slopes * xp.sqrt(centre * (1 - centre) / counts.trials)
    both_ways = xp.minimum(effects.max(axis=1), -effects.min(axis=1))
    return (both_ways > _TURNING * xp.abs(effects).max())[:, None]


def _round(response: Response, counts: _Counts, extra: Values, fuse: bool, state: Any) -> Any:
    """Shift the counts to suit the points, then climb within the region that they give.

    The state holds the points, their values and slopes, and the gain that the slopes still promise.
    """
    points, values, slopes, _ = state
    shifted, budget = _region(response, counts, points, slopes)
    inputs = slopes, (points, counts.trials, shifted), (values, budget + extra)
    found = response.search(_climb, *inputs) if fuse else _climb(response, *inputs)
    (points, slopes), (values, gaps) = found
    return points, values, slopes, gaps


def _climb(response: Any, slopes: Values, by_source: Any, others: Any) -> Any:
    """Move towards the best point of the region, with shorter steps where that loses."""
    (points, trials, shifted), (values, budget) = by_source, others
    xp = namespace(slopes, by_source, others)

    def move(state: Any) -> Any:
        points, values, slopes, gain, step = state
        target = _furthest(trials, shifted, budget, points, slopes)
        tried = (1 - step[None]) * points + step[None] * target
        there, tilt = response(tried)
        better = _gain(there) >= gain - _ROUNDING * xp.abs(gain)
        return (
            xp.where(better[None], tried, points),
            xp.where(better, there, values),
            xp.where(better[None], tilt, slopes),
            xp.where(better, _gain(there), gain),
            xp.where(better, xp.minimum(1.3 * step, 1), 0.4 * step),
        )

    start = points, values, slopes, xp.full(_WIDTH, -np.inf), xp.ones(_WIDTH)
    points, values, slopes, _, _ = repeat(move, start, _MOVES)
    ahead = _furthest(trials, shifted, budget, points, slopes) - points
    return (points, slopes), (values, xp.maximum((_SIDES * slopes * ahead).sum(axis=0), 0))


def _region(
    response: Response, counts: _Counts, q: Values, slopes: Values
) -> tuple[Values, Values]:
    """The shifted counts, and half the deviance allowed, for limits near the points q.

    A source with the share s of the variance moves by s / 2 outwards for continuity, by
    s (1 - 2 q) / 6 for skewness, and by a term for the curvature of the function's contours. Parts
    in series thus share one correction, and parts in parallel each take their own. At the ends of
    a count's range, the deviance allowed tends to that of its exact limit as s nears 1.
    """
    m, n, xp = counts.failures, counts.trials, namespace(response, counts, q)
    scale = _largest(slopes)
    g, variance = slopes / scale, q * (1 - q) / n
    total = (g * g * variance).sum(axis=0, keepdims=True)
    total = xp.where(total > 0, total, 1)
    share, spread = g * g * variance / total, xp.sqrt(total)
    nudged = response(xp.clip(q + _NUDGE * g * variance / spread, 0, 1))[1] / scale
    # The curvature's term is an expansion, and is kept within about a standard deviation.
    most = (1 - share) * xp.clip(xp.abs(counts.bend), 1, 2 * xp.sqrt(m * (n - m) / n + 1))
    curve = xp.clip(q * (1 - q) * (nudged - g) / (_NUDGE * spread) - counts.bend, -most, most) / 2
    up = _SIDES * g >= 0
    outwards, fewer = xp.where(up, 1, -1), xp.minimum(m, n - m)
    # The expansion may narrow the interval only as far as there are counts to support it.
    curve = xp.where(curve * outwards < 0, curve * fewer / (fewer + 2), curve)
    own = outwards / 2 + (1 - 2 * m / n) / 6

    # The exact limit has a closed form where it moves away from no count, or towards all but one.
    held, whole = xp.where(up, m, n - m), xp.maximum(n, 1)
    log_end = xp.where(held == 0, xp.log(counts.tail), xp.log1p(-counts.tail)) / whole
    moved, stays = -xp.expm1(log_end), xp.exp(log_end)
    left = 2 / 3 - 1 / (3 * whole)  # the last one, once shifted
    beyond = xp.where(held == 0, whole * moved - 2 / 3, left - whole * moved)
    added = xp.maximum(beyond, 0) / xp.where(held == 0, stays, moved)
    exact = _deviance(xp.where(held == 0, 2 / 3, whole - left), whole, added)[0]
    weight = xp.where(held == 0, share, (share * xp.maximum(1 - (n - held - 1) ** 2, 0)) ** 2)
    normal = counts.z**2 / 2
    budget = normal + (weight * (exact - normal)).sum(axis=0, keepdims=True)
    return xp.clip(m + share * own + curve, 0, n), xp.maximum(budget, 1e-12)


def _furthest(n: Values, m: Values, budget: Values, q: Values, slopes: Values) -> Values:
    """The best point of the region, were the function linear in each log q or log(1 - q).

    There each source has had failures, or successes, added in proportion to its pull.
    """
    xp = namespace(n, m, budget, q, slopes)
    up = _SIDES * slopes >= 0
    held = xp.where(up, m, n - m)
    free = xp.where(up, n - m, m)
    pull = xp.abs(slopes) * xp.where(up, q, 1 - q) * (free > 0)
    pull = pull / _largest(pull)
    reach = budget + xp.sqrt(2 * budget * (held + 0.01) * n / xp.where(free > 0, free, 1))
    pull = pull / _largest(pull / reach)

    def newton(size: Values) -> Values:
        spent, rate = (x.sum(axis=0, keepdims=True) for x in _deviance(held, n, size * pull))
        moves = (spent > _TINY) & (rate > _TINY)
        spent, rate = xp.where(moves, spent, budget), xp.where(moves, rate, 1)
        return size * xp.exp(xp.clip(xp.log(budget / spent) * spent / rate, -8, 8))

    added = pull * repeat(newton, xp.ones_like(budget), _NEWTON_STEPS)
    return (m + xp.where(up, added, 0)) / (n + added)


def _deviance(held: Values, n: Values, added: Values) -> tuple[Values, Values]:
    """Half the deviance of (held + added) / (n + added), and its slope in log(added)."""
    xp = namespace(held, n, added)
    held = xp.maximum(held, 1e-30)
    value = n * xp.log1p(added / n) - held * xp.log1p(added / held)
    return value, added / (n + added) * (added / (held + added)) * (n - held)


def _largest(x: Values) -> Values:
    xp = namespace(x)
    largest = xp.abs(x).max(axis=0, keepdims=True)
    return xp.where(largest > 0, largest, 1)


def _gain(values: Values, side: Any = _SIDES[0]) -> Values:
    """What a search maximises. Where a user's function gives no probability is out of bounds."""
    xp = namespace(values)
    return xp.where(xp.isnan(values), -np.inf, side * values)


def normal_quantile(p: Values) -> Values:
    """The standard normal quantile of one number."""
    if is_concrete(p):
        return statistics.NormalDist().inv_cdf(float(p))
    return traced_ndtri(p)


def repeat(step: Callable[[Any], Any], state: Any, times: int) -> Any:
    if not is_concrete(state):
        return lax.fori_loop(0, times, lambda _, s: step(s), state)
    state = step(state)
    return state if times == 1 else repeat(step, state, times - 1)
