"""Fault trees in the Open-PSA Model Exchange Format."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxrel.core import checks
from jaxrel.io.openpsa import expressions
from jaxrel.io.openpsa.elements import Element, parse
from jaxrel.io.openpsa.expressions import MANY
from jaxrel.io.openpsa.quantities import READINGS, Calculator, Quantity, as_probability, declared
from jaxrel.structure import blocks
from jaxrel.structure.blocks import FAILED, WORKS, Part
from jaxrel.structure.diagram.trampoline import Steps, run
from jaxrel.structure.system import NODE_LIMIT, System

YEAR = 8760.0
EVENTS = ("gate", "basic-event", "house-event")
CONTAINERS = ("define-fault-tree", "define-component", "model-data")
CONNECTIVES = {
    **dict.fromkeys(["and", "or", "nand", "nor", "xor", "atleast", "cardinality"], (1, MANY)),
    "not": (1, 1),
    "iff": (2, 2),
    "imply": (2, 2),
}


class Tree(NamedTuple):
    """A fault tree, and for each basic event under its top the probability with its origins."""

    system: System
    events: dict[str, Quantity]
    mission_time: float

    @property
    def probabilities(self) -> dict[str, float]:
        return {name: event.value for name, event in self.events.items()}

    def doubts(self, names: Iterable[str]) -> list[str]:
        """What was assumed in reading these events: the first case of each kind."""
        first: dict[str, str] = {}
        for name in names:
            first = self.events[name].doubts | first
        return list(first.values())


def read_openpsa(
    *paths: str | os.PathLike[str],
    top: str | None = None,
    mission_time: float = YEAR,
    house_events: Mapping[str, bool] | None = None,
    node_limit: int = NODE_LIMIT,
    histogram: str | None = None,
) -> tuple[System, dict[str, float]]:
    """Read a fault tree, as a system and the probabilities that `failure_probability` takes.

    Each basic event under the top event is a component. A random deviate stands for its mean.
    Whatever is not supported, such as common-cause groups and event trees, is refused with its
    name and line. Entities are never resolved.

    Args:
        paths: the files that together hold the model.
        top: the gate to analyse; needed if more than one gate is used by no other.
        mission_time: the value of `system-mission-time`, in hours.
        house_events: states that replace those in the files.
        node_limit: as for `System`.
        histogram: what the second entry of a histogram's bin is: the "value" within the bin, as
            the format says, or the bin's "weight", as SCRAM has it. If it is not given, weights
            are assumed, with a warning where that matters.

    >>> import pathlib, tempfile
    >>> text = '''<opsa-mef><define-fault-tree name="cooling">
    ...   <define-gate name="top"><and><event name="A"/><event name="B"/></and></define-gate>
    ...   <define-basic-event name="A"><float value="0.5"/></define-basic-event>
    ...   <define-basic-event name="B"><float value="0.25"/></define-basic-event>
    ... </define-fault-tree></opsa-mef>'''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "tree.xml")).write_text(text)
    ...     system, probabilities = rel.read_openpsa(path)
    >>> print(system.failure_probability(probabilities))
    0.125
    """
    tree = read_tree(paths, top, mission_time, house_events, node_limit, histogram)
    for doubt in tree.doubts(tree.events):
        warnings.warn(doubt, checks.AccuracyWarning, stacklevel=2)
    return tree.system, tree.probabilities


def read_tree(
    paths: Sequence[str | os.PathLike[str]],
    top: str | None = None,
    mission_time: float = YEAR,
    house_events: Mapping[str, bool] | None = None,
    node_limit: int = NODE_LIMIT,
    histogram: str | None = None,
) -> Tree:
    """Like `read_openpsa`, but it leaves any warning to the caller."""
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ValueError(f"read_openpsa takes one or more paths, each an argument; got {paths!r}")
    time = checks.plain("read_openpsa: mission_time", mission_time, 0)
    if histogram not in (None, *READINGS):
        raise ValueError(
            'read_openpsa: histogram must be "value", as the format reads the second entry of a '
            f'bin, or "weight", as SCRAM does; got {histogram!r}'
        )
    model = _Model(float(time), histogram)
    for path in paths:
        model.collect(parse(path))
    model.set_houses({} if house_events is None else house_events)
    for definition in model.definitions:
        run(model.value(definition))
    gate = model.top(top, ", ".join(os.fspath(path) for path in paths))
    names = [part for part in blocks.walk(gate.value) if isinstance(part, str)]
    if not names:
        gate.element.refuse("has no basic event under it")
    events = {name: model.probability(name) for name in names}
    return Tree(System(gate.value, node_limit=node_limit), events, float(time))


@dataclass(slots=True, eq=False)
class _Definition:
    kind: str
    name: str  # a private one starts with its scope: "tree.component.name"
    scope: tuple[str, ...]
    element: Element
    value: Any = None  # a block for a gate or house event, otherwise a Quantity
    open: bool = False
    used: bool = False


class _Model:
    """The definitions of all files. Events share one set of names, and parameters another."""

    def __init__(self, mission_time: float, histogram: str | None) -> None:
        self.calculator = Calculator(mission_time, histogram, self._parameter)
        self.definitions: list[_Definition] = []
        self.named: dict[tuple[bool, str], _Definition] = {}
        self.by_path: dict[tuple[bool, str], _Definition] = {}

    def collect(self, root: Element) -> None:
        stack: list[tuple[Element, tuple[str, ...], str]]
        stack = [(child, (), "public") for child in reversed(root.children)]
        while stack:
            element, scope, role = stack.pop()
            role = element.get("role", role)
            kind = element.tag.removeprefix("define-")
            if role not in ("public", "private"):
                element.refuse(f"must have the role public or private; got {role!r}")
            if element.tag in CONTAINERS:
                inner = scope if kind == "model-data" else (*scope, element.get("name"))
                stack += [(child, inner, role) for child in reversed(element.children)]
            elif kind != element.tag and kind in (*EVENTS, "parameter"):
                path = ".".join([*scope, element.get("name")])
                name = path if role == "private" else element.get("name")
                new = _Definition(kind, name, scope, element)
                for table, key in ((self.named, name), (self.by_path, path)):
                    old = table.setdefault((kind == "parameter", key), new)
                    if old is not new:
                        element.refuse(f"is already defined at {old.element.place}")
                self.definitions.append(new)
            else:
                element.refuse("is not supported")

    def set_houses(self, states: Mapping[str, bool]) -> None:
        label, houses = "read_openpsa: house_events", self._of_kind("house-event")
        if not isinstance(states, Mapping):
            raise ValueError(f"{label} must map names to True or False; got {states!r}")
        checks.match_names(label, states, houses, "house event", complete=False)
        for name, state in states.items():
            if state not in (True, False):
                raise ValueError(f"{label}: {name!r} must be True or False; got {state!r}")
            houses[name].value = FAILED if state else WORKS

    def top(self, name: str | None, files: str) -> _Definition:
        gates = self._of_kind("gate")
        if name is not None:
            checks.match_names(f"{files}: top", [name], gates, "gate", complete=False)
            return gates[name]
        if not gates:
            raise ValueError(f"{files}: no gate is defined")
        unused = [name for name, gate in gates.items() if not gate.used]
        if len(unused) > 1:
            listed = ", ".join(map(repr, unused[:12])) + ", ..." * (len(unused) > 12)
            raise ValueError(
                f"{files}: there are {len(unused)} top events; set top to one of {listed}"
            )
        return gates[unused[0]]

    def probability(self, name: str) -> Quantity:
        event = self.named[False, name]
        if event.value is None:
            event.element.refuse("has no probability")
        return event.value

    def value(self, definition: _Definition) -> Steps:
        if definition.value is not None:
            return definition.value
        element, kind = definition.element, definition.kind
        if definition.open:
            cycle = ", ".join([repr(d.name) for d in self.definitions if d.open][:12])
            element.refuse(f"depends on itself; look among {cycle}")
        definition.open = True
        body = element.arguments(int(kind in ("gate", "parameter")), 1)
        if kind == "house-event":
            if body and body[0].tag not in ("constant", "bool"):
                body[0].refuse("is not supported in a house event, which takes <constant>")
            definition.value = FAILED if body and expressions.literal(body[0]) else WORKS
        elif kind == "gate":
            definition.value = yield self._formula(body[0], definition.scope)
        elif body:
            found = yield self.calculator.evaluate(body[0], definition.scope)
            definition.value = (as_probability if kind == "basic-event" else declared)(
                element, found
            )
        definition.open = False
        return definition.value

    def _of_kind(self, kind: str) -> dict[str, _Definition]:
        return {d.name: d for d in self.definitions if d.kind == kind}

    def _find(self, reference: Element, scope: tuple[str, ...]) -> _Definition:
        """The first that is of the reference's type: in its own container, public, or further out.

        SCRAM looks in the first two places only.
        """
        reference.arguments(0)
        name, numeric = reference.get("name"), reference.tag == "parameter"
        kind = reference.get("type", "") if reference.tag == "event" else reference.tag

        def candidates() -> Iterator[_Definition | None]:
            yield self.by_path.get((numeric, ".".join([*scope, name])))
            yield self.named.get((numeric, name))
            for depth in (0, *range(len(scope) - 1, 0, -1)):
                yield self.by_path.get((numeric, ".".join([*scope[:depth], name])))

        for found in filter(None, candidates()):
            if kind in ("", found.kind):
                found.used = True
                return found
        for other in filter(None, candidates()):
            reference.refuse(
                f"refers to a {kind}, but {other.element.place} makes it a {other.kind}"
            )
        known = [other for is_numeric, other in self.named if is_numeric == numeric]
        reference.refuse(f"is not defined in any file given. {checks.suggestion(name, known)}")

    def _parameter(self, reference: Element, scope: tuple[str, ...]) -> Steps:
        parameter = self._find(reference, scope)
        unit = parameter.element.get("unit", "")
        if unit and reference.get("unit", unit) != unit:
            reference.refuse(f"has another unit than its definition, {unit!r}")
        found = yield self.value(parameter)
        return found if unit else declared(reference, found)

    def _formula(self, element: Element, scope: tuple[str, ...]) -> Steps:
        if element.tag == "event" or element.tag in EVENTS:
            event = self._find(element, scope)
            return event.name if event.kind == "basic-event" else (yield self.value(event))
        if element.tag == "constant":
            return FAILED if expressions.literal(element) else WORKS
        if element.tag not in CONNECTIVES:
            element.refuse("is not supported in a formula")
        events = []
        for child in element.arguments(*CONNECTIVES[element.tag]):
            events.append((yield self._formula(child, scope)))
        return _connect(element, events)


def _connect(element: Element, events: list[Part]) -> Part:
    tag, count = element.tag, len(events)
    if tag in ("and", "nand", "or", "nor"):
        gate = (blocks.and_gate if tag.endswith("and") else blocks.or_gate)(*events)
        return blocks.not_gate(gate) if tag.startswith("n") else gate
    if tag == "not":
        return blocks.not_gate(events[0])
    if tag == "imply":
        return blocks.or_gate(blocks.not_gate(events[0]), events[1])
    names = [child.get("name") for child in element.children if "name" in child.attributes]
    if len(set(names)) < len(names):
        element.refuse(f"lists {max(names, key=names.count)!r} twice")
    if tag in ("xor", "iff"):
        gate = blocks.xor_gate(*events)
        return gate if tag == "xor" else blocks.not_gate(gate)

    def bound(attribute: str, least: int) -> int:
        text = element.get(attribute)
        if not text.removeprefix("+").isdecimal() or not least <= int(text) <= count:
            element.refuse(f"needs a whole {attribute} from {least} to {count}; got {text!r}")
        return int(text)

    def at_least(k: int) -> Part:
        return blocks.Block("vote", tuple(events), count + 1 - k)

    low = bound("min", int(tag == "atleast"))
    if tag == "atleast":
        return at_least(low)
    return blocks.and_gate(at_least(low), blocks.not_gate(at_least(bound("max", low) + 1)))
