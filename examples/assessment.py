"""The Sandia and Los Alamos case study: one system, assessed by classical and Bayesian methods.

The report prints no raw measurements. Those of J7A, J7B and J7C are simulated here from the
distributions it gives, and the ageing regression is entered by its printed summaries.
"""

import math
import warnings

import jax
import numpy as np
from jax.scipy.special import ndtr

import jaxrel as rel

THRESHOLD = 500_000
END_OF_LIFE = 130


def build_system():
    """Blocks in series with the redundant K network."""
    upper = [rel.series(f"K16({i})", f"K20({i})") for i in (1, 2)]
    lower = [rel.series(f"K15({i})", f"K19({i})") for i in (1, 2)]
    network = rel.parallel(
        rel.series("K14(1)", upper[0], lower[0]),
        rel.series("K14(2)", upper[1], lower[1]),
        rel.series("K14(1)", "K14(2)", upper[0], lower[1]),
        rel.series("K14(1)", "K14(2)", upper[1], lower[0]),
    )
    types = {k: [f"{k}(1)", f"{k}(2)"] for k in ("K14", "K15", "K16", "K19", "K20")}
    return rel.System(rel.series("JE1", "J4", "J5", "J6", "J7", "J8", "JK20", network), types)


def exposed_to(part, events):
    """A part with its own chance of each failure event; the data on the events is shared."""
    types = {event: [f"{part} {event}"] for event in events}
    return rel.System(rel.series(*(f"{part} {event}" for event in events)), types)


def jk20(dead, weak, mean, sd):
    """Two units whose outputs add: both dead, one dead and the other weak, or weak together."""
    weak_pair = ndtr(math.sqrt(2) * (math.log(THRESHOLD / 2) - mean) / sd)
    return dead**2 + 2 * dead * (1 - dead) * weak + (1 - dead) ** 2 * weak_pair


def build_evidence():
    """The report's first case, in which JE1 and J4E never fail."""
    simulated = np.random.default_rng(0).standard_normal
    thirteenth = rel.NegLogGamma(1 / 13)  # J4 is a product of 13 reliabilities
    # The report gives the variance of the fitted line at age 130, and a gamma for the ages.
    mean_age, sd = 1.4 / 0.27, 0.1826
    slope_error = math.sqrt(0.05503 - sd**2 / 400) / (END_OF_LIFE - mean_age)
    return {
        "JE1": 0.0,
        "E1": rel.Trials(0, 200_000, zero_failure=0.0, prior=thirteenth),
        "E2": rel.Trials(0, 200_000, zero_failure=0.0, prior=thirteenth),
        "E3": rel.Trials(0, 1000, zero_failure=0.00069, prior=thirteenth),
        "E4": rel.Trials(1, 516, zero_failure=0.0013, prior=thirteenth),
        "J4A": exposed_to("J4A", ["E1", "E2", "E3", "E4"]),
        "J4B": exposed_to("J4B", ["E1", "E2", "E3", "E4"]),
        "J4C": rel.Trials(1, 5000, zero_failure=0.0003, prior=thirteenth),
        "J4D": exposed_to("J4D", ["E1", "E2", "E3"]),
        "J4E": 0.0,
        "J4": rel.series("J4A", "J4B", "J4C", "J4D", "J4E"),
        "J5": rel.Trials(0, 3513),
        "J6": rel.Trials(6, 31_484),
        "J7A": rel.Measurements(simulated(383), limits=(-4.5, 4.5)),
        "J7B": rel.Measurements(simulated(468), limits=(-3.8, 3.8)),
        # Of 2,327 passes, 383 were measured in full, and 85 only on J7B.
        "J7A passes": rel.BlockTrials(0, 85, parts="J7A"),
        "J7AB": rel.BlockTrials(0, 1859, parts=["J7A passes", "J7B"], zero_failure=0.0001),
        "J7C": rel.Measurements(simulated(15), limits=(-6, 6)),
        "J7D": rel.NegLogGamma(1 / 4).update(0, 6175),
        "J7": rel.series("J7AB", "J7C", "J7D"),
        "J8": 0.0,
        "dead unit": rel.Trials(100, 2500),
        "output": rel.Ageing(
            threshold=THRESHOLD,
            count=400,
            intercept=29.22,
            slope=-0.1204,
            sd=sd,
            mean_age=mean_age,
            slope_error=slope_error,
        ),
        "JK20": rel.Derived(jk20, ["dead unit", "output", "output.mean", "output.sd"]),
        "K assembly": rel.Assembly({"K14": 7, "K15": 7, "K16": 2}, failures=1, trials=4132),
        "K19": rel.Trials(0, 3338),
        "K20": rel.Trials(4, 18_803),
    }


def assess():
    """Both methods under both treatments of zero failures, at the ages the report used."""
    system, first = build_system(), build_evidence()
    second = first | {"J4E": rel.Trials(0, 106, prior=rel.NegLogGamma(1 / 13))}
    # The report's two teams differ on two blocks: J7D's tests were repeats on the same parts, which
    # the classical team set aside, and only the Bayesian method can use an opinion.
    predicted, opinion = {"J7D": 0.0001}, {"JE1": rel.Beta(4.655, 861.2)}
    key = jax.random.key(0)
    with warnings.catch_warnings():
        # The expansion is poor at the end of life, and failures are few. The printed tables say so.
        warnings.filterwarnings("ignore", "The moment", rel.AccuracyWarning)
        return {
            "classical, age 130": rel.classical(
                system, first | predicted, age=END_OF_LIFE, method="moments"
            ),
            "Bayesian, age 0": rel.posterior(system, first, key=key, age=0),
            "classical with J4E, age 130": rel.classical(
                system, second | predicted, age=END_OF_LIFE, method="moments"
            ),
            "Bayesian with J4E and JE1, age 0": rel.posterior(
                system, second | opinion, key=key, age=0
            ),
        }


def main():
    rel.setup()
    results = assess()
    for label, result in results.items():
        print(f"== {label}\n{result}\n")
    print(rel.compare(results), end="\n\n")

    bayesian = results["Bayesian with J4E and JE1, age 0"]
    blocks = ["J4", "J4A", "J4E", "J5", "J6", "J7", "J7D", "JK20", "K assembly"]
    print(rel.compare({name: bayesian.block(name) for name in blocks}), end="\n\n")
    attribution = bayesian.attribution()
    print(attribution, end="\n\n")
    curve = bayesian.against_age([0, 100, 120, 124, 126, 127, 128, 129, 130, 131, 132, 133, 135])
    print(curve)

    rel.plot.intervals(results).figure.savefig("assessment_intervals.png")
    rel.plot.pareto(attribution).figure.savefig("assessment_variance.png")
    ax = rel.plot.against_age(curve)
    ax.set_xlim(100, 135)
    ax.figure.savefig("assessment_age.png")


if __name__ == "__main__":
    main()
