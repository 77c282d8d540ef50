"""Recursion that is not limited by Python's stack."""

from collections.abc import Generator
from typing import Any

Steps = Generator[Any, Any, Any]
"""A recursive function written as a generator: `value = yield f(x)` stands for `value = f(x)`."""


def run(steps: Steps) -> Any:
    """The value of a recursive call."""
    stack, value = [steps], None
    while stack:
        try:
            stack.append(stack[-1].send(value))
            value = None
        except StopIteration as finished:
            stack.pop()
            value = finished.value
    return value
