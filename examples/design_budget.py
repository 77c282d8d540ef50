"""jaxrel inside a larger JAX program: Optax spends a budget to raise the lower reliability bound.

Money spent on a type lengthens its mean life, with diminishing returns. The gradient of the bound
with respect to the spending passes through `survival_bounds`.
"""

import jax
import jax.numpy as jnp
import optax

import jaxrel as rel

BUDGET, MISSION = 10.0, 4.0
# shape, range of mean life, and the spending that would make that life sqrt(2) times as long
DESIGN = {
    "controller": (1.0, (60, 90), 4.0),
    "motor": (1.5, (15, 22), 6.0),
    "pump": (2.0, (6, 9), 3.0),
}
SYSTEM = rel.System(
    rel.series("controller", "motor", rel.parallel("pump 1", "pump 2")),
    types={"pump": ["pump 1", "pump 2"]},
)


def lower_reliability(spending):
    models = {}
    for money, (name, (shape, (low, high), price)) in zip(spending, DESIGN.items(), strict=True):
        gain = jnp.sqrt(1 + money / price)
        models[name] = rel.WeibullSet(shape, (low * gain, high * gain), strength=(2, 8))
    return rel.survival_bounds(SYSTEM, models, MISSION).lower


def main():
    rel.setup()
    optimiser = optax.sgd(learning_rate=200.0)

    @jax.jit
    def step(spending, state):
        value, slope = jax.value_and_grad(lower_reliability)(spending)
        updates, state = optimiser.update(-slope, state)
        moved = optax.apply_updates(spending, updates)
        return optax.projections.projection_simplex(moved, BUDGET), state, value

    spending = jnp.full(len(DESIGN), BUDGET / len(DESIGN), dtype=float)
    state, values = optimiser.init(spending), []
    for _ in range(60):
        spending, state, value = step(spending, state)
        values.append(value)
    print(f"Lower reliability at time {MISSION:g}, with equal shares: {values[0]:.4f}")
    print(f"With the best shares: {values[-1]:.4f}")
    for name, money in zip(DESIGN, spending, strict=True):
        print(f"  {name:10} {money:5.2f}")


if __name__ == "__main__":
    main()
