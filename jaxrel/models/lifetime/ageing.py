"""Powers of time, which measure a Weibull component's wear."""

import math
from typing import Any

import numpy as np

from jaxrel.core.checks import Values, broadcast, is_concrete, namespace, require
from jaxrel.numerics.special.elementary import lgamma

MAX_POWER = 1e250


def power(time: Values, shape: Values) -> Values:
    """time^shape. Overflow gives infinity, which the callers handle."""
    time, shape = broadcast("Weibull: the times and the shape", time, shape)
    xp = namespace(time, shape)
    with np.errstate(over="ignore"):  # 0^0 is 1 either way, but only 1^0 has a slope
        return xp.power(xp.where((time == 0) & (shape == 0), 1.0, time), shape)


def mean_lambda(mean_life: Values, shape: Values) -> Values:
    """The lambda whose Weibull distribution has this mean."""
    log_gamma: Any = np.vectorize(math.lgamma, otypes=[float]) if is_concrete(shape) else lgamma
    return power(mean_life * namespace(shape).exp(-log_gamma(1 + 1 / shape)), shape)


def in_range(label: str, value: Values, raised: Values, low: float = 0.0) -> Values:
    """Refuse a time whose power float64 cannot hold."""
    message = f"{label} raised to the shape is out of float64's range; use another unit of time"
    return require((raised >= low) & (raised < MAX_POWER), value, message)


def ageing(age: Values, horizon: Values, shape: Values) -> Values:
    """(age + horizon)^shape - age^shape, with its digits when the horizon is short."""
    age, horizon, shape = broadcast("Weibull: the times and the shape", age, horizon, shape)
    xp = namespace(age, horizon, shape)
    short = horizon < age
    ratio = xp.where(short, horizon, 0.0) / xp.where(short, age, 1.0)
    worn = power(age, shape)
    growth = xp.where(short, worn * xp.expm1(shape * xp.log1p(ratio)), 0.0)
    return xp.where(short, growth, power(xp.where(short, 1.0, age + horizon), shape) - worn)
