"""Kernels that are optimised only when their work can repay it."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxrel.core.progress import is_eager

SMALL_WORK = 2e7
"""Arithmetic operations below which optimising takes longer than it could save in many calls."""

_QUICKLY = {"xla_backend_optimization_level": 0}


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like `jax.jit(**options)`, for a function that is then called with an estimate, `work=`.

    Small concrete calls are compiled about twice as fast, to code that is several times slower.
    """

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        full, quick = jax.jit(fn, **options), jax.jit(fn, compiler_options=_QUICKLY, **options)

        @functools.wraps(fn)
        def call(*arguments: Any, work: float, **named: Any) -> Any:
            small = work < SMALL_WORK and is_eager(arguments, named)
            return (quick if small else full)(*arguments, **named)

        return call

    return decorate
