"""Reliability bounds for a car's brakes, after failures that do or do not surprise the expert.

This is the example of Walter and Coolen's paper on prior-data conflict.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxrel as rel

CASES = {
    "as expected": (8, {"C2": 6, "C3": 7, "P2": 3, "P3": 4}),
    "early failures": (2, {"C2": 1, "C3": 2, "P2": 0.25, "P3": 0.5}),
    "late failures": (12, {"C2": 11, "C3": 12, "P2": 8, "P3": 9}),
}


def main():
    rel.setup()
    # The master cylinder M drives four wheel cylinders C, each with a pad P. The hand brake H
    # acts on the rear pads.
    edges = [("s", "M"), ("s", "H"), ("H", "P3"), ("H", "P4")]
    for wheel in "1234":
        edges += [("M", f"C{wheel}"), (f"C{wheel}", f"P{wheel}"), (f"P{wheel}", "t")]
    types = {"C": ["C1", "C2", "C3", "C4"], "P": ["P1", "P2", "P3", "P4"]}
    brakes = rel.System(rel.network(edges), types)
    models = {
        "M": rel.WeibullSet(shape=2.5, mean_life=(5, 8), strength=(2, 5)),
        "H": rel.WeibullSet(shape=1.2, mean_life=(2, 20), strength=(1, 10)),
        "C": rel.WeibullSet(shape=2.0, mean_life=(8, 10), strength=(1, 5)),
        "P": rel.WeibullSet(shape=1.5, mean_life=(3, 4), strength=(1, 10)),
    }

    ahead = np.linspace(0, 15, 151)
    results = {"new system": rel.survival_bounds(brakes, models, ahead)}
    for name, (now, failed) in CASES.items():
        results[name] = rel.survival_bounds(brakes, models, now + ahead, now, failed)
    for name, band in results.items():
        print(f"{name} (in conflict: {', '.join(band.conflicts.types) or 'none'})")
        for row in band.records()[20:101:40]:
            print(f"  at {row['time']:4.1f}: {row['lower']:.6f} to {row['upper']:.6f}")

    figure, panels = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    rel.plot.bands(results, ax=panels[0, 0])
    rel.plot.imprecision(results, timescale="prospective", ax=panels[0, 1])

    # What would the expert learn from two lifetimes? Surprising ones leave the band wide.
    part = rel.WeibullSet(shape=2, mean_life=(9, 11), strength=(2, 5))
    scenarios = {
        "prior": part,
        "after failures at 1 and 2": part.update(failures=[1, 2]),
        "after failures at 10 and 11": part.update(failures=[10, 11]),
    }
    x, times = np.linspace(0, 300, 121), np.linspace(0, 30, 121)
    rel.plot.bands({name: m.lambda_cdf(x) for name, m in scenarios.items()}, x, ax=panels[1, 0])
    panels[1, 0].set(xlabel="lambda = scale ^ shape", ylabel="Distribution function")
    curves = {name: model.reliability(times) for name, model in scenarios.items()}
    rel.plot.bands(curves, times, ax=panels[1, 1])
    panels[1, 1].set(xlabel="Age", ylabel="Reliability of one component")
    figure.savefig("brakes.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
