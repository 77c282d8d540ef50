"""The table in docs/jax.md is true, and all that runs under jit lowers for CUDA.

These tests trace and lower. The values and gradients are checked with each subject's own tests.
"""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrel as rel
from tests.calls import CALLS, SWEEPS, numbers

PAGE = (Path(__file__).parent.parent / "docs" / "jax.md").read_text("utf-8")
ROWS = re.findall(r"(?m)^\| (`.*`) \| (yes|no) \| (yes|no) \| (yes|no) \|$", PAGE)
SUPPORT = {name: marks for names, *marks in ROWS for name in re.findall("`(.*?)`", names)}
HOST_ONLY = re.findall("`(.*?)`", PAGE.split("These run on the host only:")[1].split("\n\n")[0])


def lower_for_cuda(fn):
    module = jax.export.export(jax.jit(fn), platforms=["cuda"])(0.3).mlir_module()
    assert "callback" not in module


def batch(fn):
    assert jax.eval_shape(jax.vmap(fn), np.ones(2)).shape == (2,)


def differentiate(fn):
    assert jax.eval_shape(jax.grad(fn), 0.3).shape == ()


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_table(name):
    def scalar(x):
        return numbers(CALLS[name](x)).sum()

    for transform, mark in zip((lower_for_cuda, batch, differentiate), SUPPORT[name], strict=True):
        if mark == "yes":
            transform(scalar)
        else:
            with pytest.raises(ValueError, match=r"no gradient|cannot run under"):
                transform(scalar)


def test_the_table_is_complete():
    functions = {name for name in rel.__all__ if inspect.isfunction(getattr(rel, name))}
    assert set(SUPPORT) == set(CALLS)
    assert functions | {f"special.{name}" for name in rel.special.__all__} <= {*SUPPORT, *HOST_ONLY}
    parameters = {name: inspect.signature(getattr(rel, name)).parameters for name in functions}
    assert {name for name in functions if "mesh" in parameters[name]} <= set(SWEEPS)
