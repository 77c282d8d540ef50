"""Operating curves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrel.analysis.acceptance.verdict import VERDICTS, OperatingCharacteristic
from jaxrel.core.checks import suggestion
from jaxrel.plot.canvas import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {"trials": "Items tested", "true_failure": "True failure probability"}
_LEGENDS = {"trials": "{:.0f} tested", "true_failure": "true value {:g}"}


def operating_characteristic(
    curves: OperatingCharacteristic | Mapping[str, OperatingCharacteristic],
    *,
    verdict: str = "accept",
    against: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the chance of a verdict against the size of the test or the true failure probability.

    Args:
        curves: a result of `rel.operating_characteristic`, or a dict of them by name.
        verdict: "accept", "reject" or "undecided".
        against: "trials" or "true_failure"; by default, the one with more values. Each value of
            the other gets a line.
    """
    label = "plot.operating_characteristic"
    named: Any = curves if isinstance(curves, Mapping) else {"": curves}
    if not named or not all(isinstance(c, OperatingCharacteristic) for c in named.values()):
        raise ValueError(f"{label} takes a result of operating_characteristic, or a dict of them")
    if against is None:
        first = next(iter(named.values()))
        against = max(_TITLES, key=lambda name: np.unique(getattr(first, name)).size)
    for field, value, known in ("verdict", verdict, VERDICTS), ("against", against, _TITLES):
        if value not in known:
            raise ValueError(f"{label}: unknown {field} {value!r}. {suggestion(value, known)}")
    (across,) = set(_TITLES) - {against}
    lines = []
    for name, curve in named.items():
        x, group, y = (np.ravel(getattr(curve, field)) for field in (against, across, verdict))
        groups = np.unique(group)
        for value in groups:
            points = np.unique(np.stack([x, y])[:, group == value], axis=1)
            if _differ(points):
                raise ValueError(
                    f"{label}: the result holds several models, limits or confidences. "
                    "Compute one result for each, and pass them as a dict."
                )
            parts = [plain(name), _LEGENDS[across].format(value) if groups.size > 1 else ""]
            lines.append((points, ", ".join(filter(None, parts))))
    ax = axes(ax)
    for points, words in lines:
        ax.plot(*points, label=words, linewidth=1.2, marker="o" if points.shape[1] == 1 else "")
    ax.set(xlabel=_TITLES[against], ylabel=f"P({verdict})", ylim=(-0.02, 1.02))
    if any(words for _, words in lines):
        ax.legend(fontsize="small")
    return ax


def _differ(points: np.ndarray) -> bool:
    """Whether sorted points have two heights at one place, beyond rounding."""
    steps = np.diff(points, axis=1)
    return bool(np.any((steps[0] == 0) & (steps[1] > 1e-12)))
