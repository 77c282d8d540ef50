"""The order in which to evaluate named quantities that are functions of one another."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence

from jaxrel.core.checks import suggestion


def evaluation_order(
    label: str, inputs: Mapping[str, Sequence[str]], leaves: Iterable[str] | None
) -> tuple[str, ...]:
    """The keys of `inputs`, each after all those it depends on.

    Args:
        label: what to call the whole in an error message.
        inputs: for each node, the names it is a function of.
        leaves: the names that depend on nothing, or None to accept any name that is not a node.

    Raises:
        ValueError: for a cycle, which it spells out, or an input that is neither node nor leaf.
    """
    if leaves is not None:
        known = dict.fromkeys([*leaves, *inputs])
        for node, names in inputs.items():
            for name in (name for name in names if name not in known):
                hint = suggestion(name, [other for other in known if other != node])
                raise ValueError(f"{label}: {node!r} has an unknown input {name!r}. {hint}")
    try:
        return tuple(n for n in graphlib.TopologicalSorter(inputs).static_order() if n in inputs)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        spelled = " -> ".join(map(repr, cycle))
        raise ValueError(
            f"{label}: {cycle[0]!r} depends on itself, in the cycle {spelled}"
        ) from None
