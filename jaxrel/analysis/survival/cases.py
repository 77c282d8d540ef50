"""The survival kernels' input, and the one way to run them on any number of cases."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.core.cache import FEW_CALLS
from jaxrel.core.compiling import is_eager, kernel
from jaxrel.core.frozen import Frozen
from jaxrel.models.forecast import Forecast
from jaxrel.numerics.tiling import sweep, tile_size
from jaxrel.structure.signature.contraction import Signature

MANY, LONG = 2**16, 64
"""Past MANY cases, chunks are LONG times as wide, so that handing them over costs little."""


class Outlook(Frozen):
    """The structure and the forecasts, for a flat list of cases on the forecasts' last axis.

    Types whose forecasts have one form are stacked on the axis before that, so that the size of
    the compiled code follows the number of forms, not of types. Nothing here has a name.
    """

    signature: Signature
    forecasts: tuple[Forecast, ...]

    @property
    def heights(self) -> list[int]:
        """How many types each stack has."""
        return [len(forecast.surprise) for forecast in self.forecasts]

    @property
    def cases(self) -> int:
        return self.forecasts[0].surprise.shape[-1]

    @property
    def cost(self) -> int:
        """About how many numbers one evaluation of one case works on."""
        return self.signature.cost + 16 * sum(len(f.surprise) * f.states for f in self.forecasts)

    @property
    def refinements(self) -> int:
        return max(forecast.refinements for forecast in self.forecasts)

    def offering(self, settings: Any) -> "Outlook":
        """For the next round of a search, from settings (all types, cases)."""
        ends = np.cumsum([0, *self.heights])
        stacks = zip(self.forecasts, ends, ends[1:], strict=False)
        return self._replace(forecasts=tuple(f.offering(settings[i:j]) for f, i, j in stacks))

    def split(self, rows: Array) -> list[Array]:
        """An array with a row per type, cut into the stacks."""
        return jnp.split(rows, np.cumsum(self.heights)[:-1])

    def counts(self, settings: Sequence[Array], favourable: Array) -> list[Array]:
        """Per stack, (states, types, points, cases) from settings (types, points, cases)."""
        return [
            forecast.counts(setting, favourable[None, None])
            for forecast, setting in zip(self.widened(), settings, strict=True)
        ]

    def settings(self, position: Array) -> list[Array]:
        """Per stack, the settings at positions (all types, points, cases)."""
        return [f.setting(x) for f, x in zip(self.widened(), self.split(position), strict=True)]

    def widened(self) -> tuple[Forecast, ...]:
        """The forecasts with an axis for points, between the types and the cases."""
        return jax.tree.map(lambda leaf: leaf[..., None, :], self.forecasts)

    def defined(self) -> Array:
        """Per case, 1 or else NaN if any input is, even that of a type that cannot matter."""
        leaves = [jax.tree.leaves(forecast) for forecast in self.forecasts]
        bad = [
            jnp.any(sum(jnp.isnan(x).any(range(x.ndim - 2)) for x in own), axis=0) for own in leaves
        ]
        return jnp.where(sum(bad), jnp.nan, 1.0)


def each_case(
    fn: Callable[..., Any],
    outlook: Outlook,
    *items: Any,
    cost: int,
    mesh: Mesh | None,
    static: tuple[Any, ...] = (),
    tiles: int = 1,
) -> Any:
    """`fn(outlook, *items, *static)`, where all arrays have the cases on their last axis.

    Concrete cases go through in chunks of `tiles` tiles, so that their number selects no compiled
    code, and come back as NumPy arrays. `cost` is as for `sweep`.
    """
    cases, cased = outlook.cases, (outlook.forecasts, items)
    # A small question is often followed by a large one, which must find the same kernel.
    work = 4 * cases * cost if FEW_CALLS.get() else math.inf
    run = functools.partial(_swept, fn, static, cost, mesh, work=work)
    if mesh is not None or not is_eager(outlook, items):
        return run(outlook.signature, cased)
    width = tiles * 2 ** (tile_size(cost).bit_length() - 1)
    if cases > max(MANY, LONG * width):
        width *= LONG
    leaves, tree = jax.tree.flatten(cased)
    leaves, signature = [np.asarray(leaf) for leaf in leaves], jax.device_put(outlook.signature)
    parts = []
    for start in range(0, cases, width):
        index = np.minimum(np.arange(start, start + width), cases - 1)
        chunk = jax.tree.unflatten(tree, [leaf.take(index, -1) for leaf in leaves])
        parts.append(run(signature, chunk))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1)[..., :cases], *parts)


@kernel(static_argnums=(0, 1, 2, 3))
def _swept(
    fn: Callable[..., Any],
    static: tuple[Any, ...],
    cost: int,
    mesh: Mesh | None,
    signature: Signature,
    cased: Any,
) -> Any:
    def tile(part: Any) -> Any:
        return fn(Outlook(signature=signature, forecasts=part[0]), *part[1], *static)

    return sweep(tile, cased, cost=cost, mesh=mesh, axis=-1)
