"""The order in which to evaluate named quantities that are functions of one another."""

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
    known = None if leaves is None else dict.fromkeys(leaves)
    order: dict[str, None] = {}
    for start in inputs:
        path = {start: iter(inputs[start])}
        while path:
            node = next(reversed(path))
            for name in path[node]:
                if name in path:
                    names = list(path)
                    cycle = " -> ".join(map(repr, [*names[names.index(name) :], name]))
                    raise ValueError(f"{label}: {name!r} depends on itself, in the cycle {cycle}")
                if name in inputs:
                    if name not in order:
                        path[name] = iter(inputs[name])
                        break
                elif known is not None and name not in known:
                    hint = suggestion(name, [n for n in [*known, *inputs] if n != node])
                    raise ValueError(f"{label}: {node!r} has an unknown input {name!r}. {hint}")
            else:
                order[path.popitem()[0]] = None
    return tuple(order)
