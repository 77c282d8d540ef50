"""The tail of the normal distribution. XLA's erfc compiles to many separate loops; this is one."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxrel.numerics.special.elementary import polynomial

# (z + 5) exp(z^2 / 2) P(Z > z) in powers of (z - 5) / (z + 5): a Chebyshev fit for 0 <= z <= 45.
_SCALED_TAIL = (
    0.7691930497500634, -0.6653825028900434, 0.49530561596987255, -0.3135331566724747,
    0.16502036617412683, -0.06911863867579371, 0.02079506675169517, -0.0029933771353497464,
    -0.00079786913410142, 0.0005449014379681819, -5.9376170412223146e-05, -4.9771875281899384e-05,
    1.667948362214983e-05, 4.001624912581928e-06, -2.7592629243689546e-06, -3.6403829258134324e-07,
    4.1269999416454977e-07, 6.050054937220152e-08, -4.6193534148209617e-08, -1.2207791743625667e-08,
)  # fmt: skip


@jax.custom_jvp
def normal_tail(z: Array) -> Array:
    """P(Z > z) for a standard normal Z, with relative accuracy however small it is."""
    w = 1 / (jnp.abs(z) + 5)
    tail = jnp.exp(-z * z / 2) * w * polynomial(_SCALED_TAIL, 1 - 10 * w)
    return jnp.where(z < 0, 1 - tail, tail)


normal_tail.defjvps(lambda tangent, _, z: -tangent * jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi))
