"""Every promised gradient agrees with finite differences, at the ends of ranges as well."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.core.compiling import kernel
from tests.calls import CALLS, SYSTEM, key, numbers
from tests.test_transforms import SUPPORT

ONE = rel.System("A")
PAIR = rel.System(rel.parallel("A", "B"), {"T": ["A", "B"]})
VOTE = rel.System(rel.k_of_n(3, *"ABCDEF"), {"T": list("ABCDEF")})


def life(shape=1):
    return rel.Weibull(shape, 10, 2)


def lives(shape=1):
    return rel.WeibullSet(shape, (9, 11), (2, 5))


def band(mean=(0.1, 0.3), strength=(2, 9)):
    return rel.BetaSet(mean, strength).update(1, 5)


def with_b(a):
    return {"A": a, "B": rel.Beta(1, 4)}


def with_a(b):
    return {"A": rel.Beta(1, 9), "B": b}


def chances(model, x):
    return rel.operating_characteristic(model, 60, x).accept


# Functions of x >= 0, to be differentiated at 0.
EDGES = {
    "survival: now": lambda x: rel.survival(ONE, {"A": life()}, 5.0, x),
    "survival: now, with wear": lambda x: rel.survival(VOTE, {"T": life(2)}, 5.0, x),
    "survival: now, shared": lambda x: rel.survival(VOTE, {"T": life()}, 5.0, x),
    "survival: time": lambda x: rel.survival(SYSTEM, {"A": life(), "B": life()}, x),
    "survival: time = now": lambda x: rel.survival(PAIR, {"T": life(2)}, 3 + x, 3, {"A": 1}),
    "survival: failed at 0": lambda x: rel.survival(PAIR, {"T": life()}, 5.0, 3, {"A": x}),
    "survival: failed now": lambda x: rel.survival(PAIR, {"T": life(2)}, 5.0, 3, {"A": 3 - x}),
    "survival: replaced now": lambda x: rel.survival(
        PAIR, {"T": life()}, 5.0, 3, {"A": 1}, replaced={"A": 3 - x}
    ),
    "survival: known 0": lambda x: rel.survival(SYSTEM, {"A": x, "B": x}, 1.0),
    "survival: known 1": lambda x: rel.survival(SYSTEM, {"A": life(), "B": 1 - x}, 1.0),
    "survival: shape at time 0": lambda x: rel.survival(PAIR, {"T": life(0.5 + x)}, [0.0, 1.0]),
    "survival: strength 0": lambda x: rel.survival(
        PAIR, {"T": rel.Nonparametric(0.5, x).update([1, 3, 4])}, 2.0
    ),
    "survival: prior survival 1": lambda x: rel.survival(
        PAIR, {"T": rel.Nonparametric(1 - x, 2).update([3, 4])}, 2.0
    ),
    "survival_bounds: now": lambda x: rel.survival_bounds(PAIR, {"T": lives()}, 5.0, x),
    "survival_bounds: time": lambda x: rel.survival_bounds(ONE, {"A": lives()}, x),
    "Weibull: age": lambda x: life().reliability(5, x),
    "Weibull: time": lambda x: life().reliability(x),
    "Weibull: censored": lambda x: life().update([2], [x]).reliability(5),
    "Weibull: density": lambda x: life().density(x),
    "Weibull: density with wear": lambda x: life(2).density(x),
    "Weibull: survivors": lambda x: life().survivors(6, x),
    "Weibull: survivors' age": lambda x: life().survivors(3, 2.0, x),
    "Weibull: lambda_cdf": lambda x: life().lambda_cdf(x),
    "WeibullSet: age": lambda x: lives().reliability(5, x),
    "WeibullSet: time": lambda x: lives().reliability(x),
    "Beta: alpha": lambda x: [getattr(rel.Beta(x, 4), n)() for n in ("mean", "variance")],
    "Beta: alpha in cdf": lambda x: rel.Beta(x, 4).cdf(0.2),
    "Beta: beta in cdf": lambda x: rel.Beta(2, x).cdf(0.2),
    "Beta: alpha in predictive": lambda x: rel.Beta(x, 4).predictive(np.arange(4), 3),
    "Beta: beta in predictive": lambda x: rel.Beta(4, x).predictive(np.arange(4), 3),
    "Beta: strength": lambda x: rel.Beta.from_mean(0.3, x).cdf(0.2),
    "Beta: strength in predictive": lambda x: rel.Beta.from_mean(0.3, x).predictive([0, 1, 3], 3),
    "Beta: cdf at the ends": lambda x: [rel.Beta(1, 4).cdf(x), rel.Beta(3, 1).cdf(1 - x)],
    "Beta: quantile at the ends": lambda x: [
        rel.Beta(1, 4).quantile(x),
        rel.Beta(3, 1).quantile(1 - x),
    ],
    "Beta: no confidence": lambda x: rel.Beta(2, 4).credible_interval(x),
    "BetaSet: mean 0": lambda x: band(mean=(x, 0.3)).cdf(0.2),
    "BetaSet: strength 0": lambda x: band(strength=(x, 9)).quantile(0.9),
    "BetaSet: no width": lambda x: band(0.2 + x, 4 + x).variance(),
    "BetaSet: cdf at 0": lambda x: rel.BetaSet((0.5, 0.9), 2).cdf(x),
    "NegLogGamma: cdf at 0": lambda x: rel.NegLogGamma(1).update(0, 3).cdf(x),
    "NegLogGamma: cdf at 1": lambda x: rel.NegLogGamma(1).update(2, 2).cdf(1 - x),
    "NegLogGamma: quantile at 0": lambda x: rel.NegLogGamma(1).update(0, 3).quantile(x),
    "NegLogGamma: quantile at 1": lambda x: rel.NegLogGamma(1).update(2, 2).quantile(1 - x),
    "NegLogGamma: failures": lambda x: rel.NegLogGamma(0.5).update(x, 3).mean(),
    "Trials: failures": lambda x: rel.Trials(x, 20).upper_limit(),
    "Trials: Wilson": lambda x: rel.Trials(x, 20).upper_limit(method="wilson"),
    "Trials: even odds": lambda x: rel.Trials(2, 20).upper_limit(0.5 + x, method="wilson"),
    "Trials: even odds, Wald": lambda x: rel.Trials(2, 20).upper_limit(0.5 + x, method="wald"),
    "decide: limit": lambda x: rel.decide(rel.Beta(1, 9), x).lower,
    "operating_characteristic: at 0": lambda x: chances(rel.Trials(), x / 10),
    "System: at 0 and 1": lambda x: SYSTEM.failure_probability({"A": x, "B": 1 - x}),
    "importance: at 0": lambda x: rel.importance(SYSTEM, {"A": x, "B": 0.2}).criticality,
    "importance: at 1": lambda x: rel.importance(SYSTEM, {"A": 0.1, "B": 1 - x}).birnbaum,
    "importance: worth at 0": lambda x: (
        rel.importance(SYSTEM, {"A": 0.1, "B": x}).risk_achievement_worth
    ),
    "moments: known 0": lambda x: rel.moments(SYSTEM, with_b(x)),
    "moments: known 1, shared": lambda x: rel.moments(SYSTEM, with_a(1 - x)),
    "moments: alpha, shared": lambda x: rel.moments(SYSTEM, with_a(rel.Beta(x, 4))),
    "moments: strength": lambda x: rel.moments(SYSTEM, with_a(rel.Beta.from_mean(0.2, x))),
    "moment_bounds: mean 0": lambda x: rel.moment_bounds(ONE, {"A": band((x, 0.3))}).variance,
    "sensitivity: alpha": lambda x: rel.sensitivity(SYSTEM, with_b(rel.Beta(x, 4))).total,
    "expected_variance: no tests": lambda x: rel.expected_variance(
        SYSTEM, with_b(rel.Beta(1, 9)), {"A": x}
    ),
    "expected_variance: no tests, shared": lambda x: rel.expected_variance(
        SYSTEM, with_b(rel.Beta(1, 9)), {"B": x}
    ),
    "preposterior: alpha": lambda x: (
        rel.preposterior(SYSTEM, with_b(rel.Beta(x, 4)), {"A": 2}).probability
    ),
    "posterior: known 0": lambda x: rel.posterior(SYSTEM, with_b(x), key=key(), draws=99).mean,
    "special: a = 0": lambda x: rel.special.betaincc(x, 3.0, 0.2),
}


def scalar(fn):
    """Unequal weights, so that the errors of several numbers do not cancel."""

    def weighted(x):
        values = numbers(fn(x))
        return values @ (1 + jnp.arange(values.size) / 7)

    compiled = kernel()(jax.value_and_grad(weighted))
    return lambda x: tuple(map(float, compiled(x, work=0)))


def test_the_slope_in_now_at_the_start():
    # R = ((20 + now) / 25)^3
    assert jax.grad(EDGES["survival: now"])(0.0) == pytest.approx(3 * 20**2 / 25**3, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", EDGES)
def test_at_the_ends_of_ranges(name):
    fn, step = scalar(EDGES[name]), 1e-5
    (start, slope), (near, _), (far, _) = map(fn, (0.0, step, 2 * step))
    assert slope == pytest.approx((4 * near - 3 * start - far) / (2 * step), rel=1e-5, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in CALLS if SUPPORT[name][2] == "yes" and "_draws" not in name]
)
def test_inside_ranges(name):
    fn, step = scalar(CALLS[name]), 1e-6
    (_, slope), (above, _), (below, _) = map(fn, (0.31, 0.31 + step, 0.31 - step))
    assert slope == pytest.approx((above - below) / (2 * step), rel=1e-5, abs=1e-8)
