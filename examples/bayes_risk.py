"""Which part of a twelve-node system should be tested, and how often?

The method is that of Boggs, Grace, Pebay and Ringland (SAND2010-6661), whose report has a tree of
twelve nodes with four measurable leaves but gives it no functions or numbers. Those here are made
up, and the measurements are simulated.
"""

import jax
import jax.numpy as jnp

import jaxrel as rel

REQUIRED = 0.8

# A gas generator drives a piston against a spring and a seal. The stroke must be within limits.
NODES = {
    "stroke": (lambda push, drag, error: 3 * jnp.tanh(push / drag / 2) + error,
               ("push", "drag", "stroke error")),
    "push": (lambda gas, error: gas * jnp.exp(error), ("gas", "push error")),
    "gas": (lambda charge, igniter: jax.nn.softplus(charge) * jax.nn.sigmoid(2 * igniter),
            ("charge", "igniter")),
    "drag": (lambda spring, friction: jnp.sqrt(1 + spring**2 + friction), ("spring", "friction")),
    "friction": (lambda seal, error: jnp.exp(seal / 2 + error), ("seal", "friction error")),
}  # fmt: skip

ERRORS = {
    name: rel.Chaos(coefficients=[0.0, spread], measurable=False)
    for name, spread in [("stroke error", 0.05), ("push error", 0.03), ("friction error", 0.1)]
}


def priors() -> dict[str, rel.Chaos]:
    def leaf(order: int, mean: float, mean_sd: float, variance: float) -> rel.Chaos:
        return rel.Chaos(order, mean, mean_sd, variance_shape=4, variance_scale=variance / 4)

    return ERRORS | {
        "charge": leaf(3, 3.0, 0.30, 0.16),
        "igniter": leaf(2, 1.0, 0.25, 0.09),
        "spring": leaf(1, 1.0, 0.15, 0.04),
        "seal": leaf(2, 0.0, 0.20, 0.16),
    }


def main() -> None:
    rel.setup()
    keys = iter(jax.random.split(jax.random.key(0), 8))
    truth = ERRORS | {
        "charge": rel.Chaos(coefficients=[3.1, 0.35, 0.05, 0.03]),
        "igniter": rel.Chaos(coefficients=[1.0, 0.28, -0.06]),
        "spring": rel.Chaos(coefficients=[1.0, 0.2]),
        "seal": rel.Chaos(coefficients=[0.05, 0.35, 0.1]),
    }
    # A lower limit that the true system meets with some room to spare.
    system = rel.Hierarchy(NODES, root="stroke")
    system = system.calibrate(truth, 0.87, side="lower", key=next(keys))
    print(f"The stroke must be at least {system.limits[0]:.3f}.")
    print("Its expansion in one variable:", system.expansion(truth, 3, key=next(keys)).round(4))

    models = priors()
    belief = rel.reliability_distribution(
        system, models, key=next(keys), points=2**13, inner_points=2**11
    )
    print(f"\n{belief}")
    options = {"required": REQUIRED, "points": 2**13, "inner_points": 2**12}
    ranking = rel.rank_tests(system, models, [1, 2, 5], key=next(keys), **options)
    print(f"\n{ranking}")
    rel.plot.risk_by_leaf(ranking).figure.savefig("bayes_risk.png", dpi=150)

    costs = {"charge": 3, "igniter": 2}
    best = rel.best_plan(
        system, models, objective="bayes_risk", costs=costs, budget=12, key=next(keys), **options
    )
    print(f"\n{best}")

    measured = truth["charge"].simulate(next(keys), 10).round(2)
    models["charge"] = models["charge"].update(measured, resolution=0.01)
    print("\nAfter ten simulated measurements of the charge:", measured)
    print(rel.rank_tests(system, models, 5, key=next(keys), **options))


if __name__ == "__main__":
    main()
