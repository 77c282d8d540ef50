"""How far a count is from its expectation: the signed root of its deviance, in standard errors."""

from jax import lax

from jaxrel.core.checks import Values, is_concrete, namespace


def _constant(*values: Values) -> tuple[Values, ...]:
    """A root has no slope at 0."""
    return values if is_concrete(values) else lax.stop_gradient(values)


def _half_deviance(seen: Values, expected: Values) -> Values:
    xp = namespace(seen, expected)
    ratio = xp.maximum(seen, 1e-150) / xp.maximum(expected, 1e-150)
    return seen * xp.log(ratio) - seen + expected


def poisson_surprise(seen: Values, expected: Values) -> Values:
    """No event where fewer than one was expected is no surprise."""
    xp, (seen, expected) = namespace(seen, expected), _constant(seen, expected)
    size = xp.sqrt(2 * xp.maximum(_half_deviance(seen, expected), 1e-300))
    return xp.where((seen == 0) & (expected <= 1), 0.0, xp.sign(seen - expected) * size)


def binomial_surprise(seen: Values, others: Values, chance: Values) -> Values:
    xp, (seen, others, chance) = namespace(seen, others, chance), _constant(seen, others, chance)
    total = seen + others
    half = _half_deviance(seen, total * chance) + _half_deviance(others, total * (1 - chance))
    return xp.sign(seen - total * chance) * xp.sqrt(2 * xp.maximum(half, 1e-300))
