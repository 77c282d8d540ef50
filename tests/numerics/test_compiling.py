"""Quickly compiled kernels give the same numbers, wherever they are called."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core import compiling


def test_a_kernel_is_right_for_any_work_and_under_transforms():
    fn = compiling.kernel(wide=True, static_argnames="power")(lambda x, power: jnp.exp(x) ** power)
    x = np.linspace(-3, 3, 7)
    for work in (1, 1e12):
        np.testing.assert_allclose(fn(x, power=2, work=work), np.exp(2 * x), rtol=1e-14)
    closed = jax.jit(lambda: fn(x, power=2, work=1))()
    slopes = jax.vmap(jax.grad(lambda y: fn(y, power=2, work=1)))(x)
    np.testing.assert_allclose([closed, slopes / 2], [np.exp(2 * x)] * 2, rtol=1e-14)


def test_options_that_xla_lacks_are_left_out():
    known = {"xla_backend_optimization_level": 0}
    assert compiling._available((*known.items(), ("xla_no_such_option", True))) == known
