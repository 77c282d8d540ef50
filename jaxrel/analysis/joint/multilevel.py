"""The joint posterior of sources that are tied together by tests of a block above them."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxrel.analysis.joint.draws import Variates
from jaxrel.analysis.joint.steps import Batch, Named, Step
from jaxrel.analysis.joint.wiring import Wiring
from jaxrel.core.checks import Values
from jaxrel.core.frozen import Frozen
from jaxrel.core.no_gradient import refuse_gradient
from jaxrel.core.specialised import specialised
from jaxrel.numerics.random import nuts


class Likelihood(Frozen, static=("steps",)):
    """Pass/fail tests of the block that the last of `steps` computes."""

    steps: tuple[Step, ...]
    failures: Values
    trials: Values
    age: Values

    def log_value(self, batches: Sequence[Batch], values: Sequence[Sequence[Array]]) -> Array:
        outputs = [b.source._drawn(v, self.age) for b, v in zip(batches, values, strict=True)]
        q = Named(batches, outputs, self.age, 1).after(self.steps)[self.steps[-1].name][0]
        successes = self.trials - self.failures
        failed = self.failures * jnp.log(jnp.where(self.failures == 0, 1, q))
        return failed + successes * jnp.log1p(-jnp.where(successes == 0, 0, q))


def sample_linked(
    batches: tuple[Batch, ...],
    tests: tuple[Likelihood, ...],
    key: Array,
    target_acceptance: Array,
    chains: int,
    warmup: int,
    length: int,
) -> tuple[list[list[Array]], Array, Array]:
    """For each variate of each batch, its values along the chains: (sources, chains x length).

    Each source's own posterior serves as the prior for the tests. The free coordinates and the
    number of divergences are returned too, for diagnostics.
    """
    wiring = Wiring(batches, [*dict.fromkeys(step for test in tests for step in test.steps)])
    tests = tuple(test._replace(steps=tuple(map(wiring.step, test.steps))) for test in tests)
    sizes = {"chains": chains, "warmup": warmup, "length": length}
    return _sample(wiring.batches, tests, key, target_acceptance, **sizes)


@specialised(keep=8)
def _sample(
    batches: tuple[Batch, ...],
    tests: tuple[Likelihood, ...],
    key: Array,
    target_acceptance: Array,
    *,
    chains: int,
    warmup: int,
    length: int,
) -> tuple[list[list[Array]], Array, Array]:
    batches, tests = refuse_gradient(
        "posterior", (batches, tests), "evidence that NUTS samples cannot be differentiated"
    )
    variates = Variates(batches)
    trials = sum(test.trials for test in tests)

    def at(free: Array) -> tuple[list[list[Array]], Array]:
        parts = [
            kind.at(rows, trials)
            for kind, rows in zip(variates.kinds, variates.by_kind(free), strict=True)
        ]
        values, densities = zip(*parts, strict=True)
        return variates.by_batch(values), jnp.concatenate(densities).sum()

    def log_density(free: Array) -> Array:
        values, prior = at(free[:, None])
        return prior + sum(test.log_value(batches, values) for test in tests)

    positions, divergences = nuts.sample(
        log_density,
        variates.size,
        key,
        chains=chains,
        warmup=warmup,
        length=length,
        target_acceptance=target_acceptance,
    )
    return at(positions.reshape(-1, variates.size).T)[0], positions, divergences
