"""Bands between lower and upper bounds, and their width."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel.core.bounds import Bounds
from jaxrel.core.checks import match_names
from jaxrel.core.enclosure import Enclosure
from jaxrel.plot.canvas import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawn = Bounds | Enclosure | Mapping[str, Bounds | Enclosure]


def bands(
    bounds: Drawn, x: Any = None, *, timescale: str = "elapsed", ax: "Axes | None" = None
) -> "Axes":
    """Shade between lower and upper bounds. An enclosure's proved bounds are dashed.

    Args:
        bounds: one result, or a dict of them by legend label.
        x: where the bounds were computed. A survival analysis knows its own times.
        timescale: for survival analyses, "elapsed" since start-up or "prospective" from now.
    """
    ax = axes(ax)
    for label, place, inner, outer in _series(ax, bounds, x, timescale):
        (line,) = ax.plot(*_sorted(place, inner.lower), linewidth=1.2, label=label)
        style: dict[str, Any] = {"color": line.get_color(), "linewidth": 1.2}
        ax.plot(*_sorted(place, inner.upper), **style)
        ax.fill_between(*_sorted(place, inner.lower, inner.upper), alpha=0.2, **style)
        for edge in () if outer is None else (outer.lower, outer.upper):
            ax.plot(*_sorted(place, edge), linestyle="--", **style)
        ax.set_ylabel(getattr(inner, "_quantity", ""))
    return ax


def imprecision(
    bounds: Drawn, x: Any = None, *, timescale: str = "elapsed", ax: "Axes | None" = None
) -> "Axes":
    """Plot upper minus lower. The arguments are those of `bands`."""
    ax = axes(ax)
    for label, place, inner, _ in _series(ax, bounds, x, timescale):
        ax.plot(*_sorted(place, inner.imprecision), label=label)
    ax.set_ylabel("Imprecision (upper - lower)")
    ax.set_ylim(bottom=0)
    return ax


def _series(ax: "Axes", bounds: Drawn, x: Any, timescale: str) -> Iterator[tuple[Any, ...]]:
    """Each result's label, abscissae, inner and outer bounds; then the legend."""
    match_names("plot", [timescale], ("elapsed", "prospective"), "timescale", complete=False)
    named: Mapping[Any, Any] = bounds if isinstance(bounds, Mapping) else {None: bounds}
    for name, result in named.items():
        inner, outer = (
            (result.inner, result.outer) if isinstance(result, Enclosure) else (result, None)
        )
        if not isinstance(inner, Bounds):
            raise ValueError(f"plot: expected Bounds or an enclosure; got {type(result).__name__}")
        place = x
        if x is None:
            if not hasattr(inner, "times"):
                raise ValueError("plot: these bounds do not know where they were computed; give x")
            ahead = timescale == "prospective"
            place = np.asarray(inner.times) - (np.asarray(vars(inner)["now"]) if ahead else 0.0)
            ax.set_xlabel("Time from now" if ahead else "Time since start-up")
        if np.ndim(place) != 1 or np.shape(place) != np.shape(inner.lower):
            raise ValueError(
                f"plot: needs one bound per x, on one axis; got shapes {np.shape(inner.lower)} "
                f"and {np.shape(place)}"
            )
        yield None if name is None else plain(name), place, inner, outer
    ax.grid(alpha=0.3)
    if isinstance(bounds, Mapping):
        ax.legend()


def _sorted(place: Any, *curves: Any) -> list[Any]:
    order = np.argsort(np.asarray(place))
    return [np.asarray(values)[order] for values in (place, *curves)]
