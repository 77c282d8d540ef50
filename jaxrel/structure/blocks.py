"""Blocks and fault-tree gates: how a user says which components a system needs.

Both build the same thing. A name stands for a component in a block and for that component's
failure in a gate, so an or gate is a series block, and the two can be nested in each other.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from jaxrel.core.checks import static_int


@dataclass(frozen=True, eq=False, repr=False)
class Block:
    """A Boolean function of its parts, which says when the block works.

    vote: at least `detail` parts work. not: its one part has failed. xor: an even number of
    parts have failed. network: the graph in `detail` connects its source to its sink.

    Blocks share parts and can be very deep, so they are compared by a digest of their content.
    """

    kind: Literal["vote", "not", "xor", "network"]
    parts: tuple["Part", ...]
    detail: Any = None
    digest: bytes = field(init=False)

    def __post_init__(self) -> None:
        content = [part if isinstance(part, str) else part.digest for part in self.parts]
        text = ascii((self.kind, self.detail, content)).encode()
        object.__setattr__(self, "digest", hashlib.blake2b(text, digest_size=20).digest())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Block) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return _describe(self, depth=3)

    def __reduce__(self) -> tuple[Any, ...]:
        """A flat list, since pickling and copying would recurse once for each level."""
        index = {part: position for position, part in enumerate(walk(self))}
        rows = [
            p if isinstance(p, str) else (p.kind, [index[inner] for inner in p.parts], p.detail)
            for p in index
        ]
        return _rebuild, (rows,)


Part = str | Block

WORKS = Block("vote", (), 0)
FAILED = Block("vote", (), 1)


def series(*parts: Part) -> Block:
    """A block that works while all its parts work. A name used twice is the same hardware.

    >>> rel.series("pump", rel.parallel("valve 1", "valve 2"))
    series('pump', parallel('valve 1', 'valve 2'))
    """
    checked = _parts("series", parts)
    return Block("vote", checked, len(checked))


def parallel(*parts: Part) -> Block:
    """A block that works while any of its parts works.

    >>> print(rel.System(rel.parallel("A", "B")).failure_probability({"A": 0.5, "B": 0.25}))
    0.125
    """
    return Block("vote", _parts("parallel", parts), 1)


def k_of_n(k: int, *parts: Part) -> Block:
    """A block that works while at least `k` of its parts WORK.

    >>> rel.System(rel.k_of_n(2, "A", "B", "C"), {"T": ["A", "B", "C"]}).survival_signature()
    array([0., 0., 1., 1.])
    """
    checked = _parts("k_of_n", parts)
    return Block("vote", checked, _threshold("k_of_n", k, len(checked)))


def or_gate(*events: Part) -> Block:
    """A failure that occurs when any of the events does. A name is that component's failure.

    >>> rel.or_gate("A", "B") == rel.series("A", "B")
    True
    """
    return series(*_parts("or_gate", events))


def and_gate(*events: Part) -> Block:
    """A failure that occurs when all the events do.

    >>> rel.and_gate("A", "B") == rel.parallel("A", "B")
    True
    """
    return parallel(*_parts("and_gate", events))


def at_least_gate(k: int, *events: Part) -> Block:
    """A failure that occurs when at least `k` of the events do, that is when `k` parts FAIL.

    >>> rel.at_least_gate(2, "A", "B", "C", "D") == rel.k_of_n(3, "A", "B", "C", "D")
    True
    """
    checked = _parts("at_least_gate", events)
    return Block("vote", checked, len(checked) + 1 - _threshold("at_least_gate", k, len(checked)))


def not_gate(event: Part) -> Block:
    """A failure that occurs when the event does not.

    >>> rel.System(rel.and_gate("A", rel.not_gate("B"))).is_monotone
    False
    """
    return Block("not", (checked_part("not_gate", event),))


def xor_gate(*events: Part) -> Block:
    """A failure that occurs when an odd number of the events do: of two, exactly one.

    >>> print(rel.System(rel.xor_gate("A", "B")).failure_probability({"A": 0.25, "B": 0.25}))
    0.375
    """
    return Block("xor", _parts("xor_gate", events))


def checked_part(label: str, part: Any) -> Part:
    """A block, or a name as a plain string."""
    if isinstance(part, Block):
        return part
    if isinstance(part, str) and part.strip():
        return str.__str__(part)
    hint = " Unpack a list with *." if isinstance(part, list | tuple | set | Iterator) else ""
    raise ValueError(f"{label}: a part must be a component's name or a block; got {part!r}.{hint}")


def walk(top: Part) -> Iterator[Part]:
    """Every distinct name and block, from left to right, each after its own parts."""
    seen: set[Part] = set()
    stack: list[tuple[Part | None, Iterator[Part]]] = [(None, iter([top]))]
    while stack:
        block, rest = stack[-1]
        for part in rest:
            if part not in seen:
                seen.add(part)
                if isinstance(part, Block):
                    stack.append((part, iter(part.parts)))
                    break
                yield part
        else:
            stack.pop()
            if block is not None:
                yield block


def _rebuild(rows: list[Any]) -> Part:
    built: list[Part] = []
    for row in rows:
        if not isinstance(row, str):
            row = Block(row[0], tuple(built[position] for position in row[1]), row[2])
        built.append(row)
    return built[-1]


def _parts(label: str, parts: tuple[Any, ...]) -> tuple[Part, ...]:
    if not parts:
        raise ValueError(f"{label} needs at least one part")
    return tuple(checked_part(label, part) for part in parts)


def _threshold(label: str, k: Any, count: int) -> int:
    whole = static_int(f"{label}: k", k, low=1)
    if whole > count:
        raise ValueError(f"{label}: k must be at most the number of parts, {count}; got {whole}")
    return whole


def _describe(part: Part, depth: int) -> str:
    if isinstance(part, str):
        return repr(part)
    if part.kind == "network":
        return f"<network of {len(part.parts)} parts>"
    shown = [_describe(inner, depth - 1) for inner in part.parts[: 8 if depth else 0]]
    inside = ", ".join(shown + ["..."] * (len(shown) < len(part.parts)))
    if part.kind != "vote":
        return f"{part.kind}_gate({inside})"
    if part.detail in (1, len(part.parts)):
        return f"{'series' if part.detail == len(part.parts) else 'parallel'}({inside})"
    return f"k_of_n({part.detail}, {inside})"
