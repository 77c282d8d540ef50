"""Fault trees in the Open-PSA Model Exchange Format."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxrel.core import checks
from jaxrel.io.openpsa import expressions
from jaxrel.io.openpsa.elements import Element, parse
from jaxrel.io.openpsa.expressions import MANY
from jaxrel.structure import blocks
from jaxrel.structure.blocks import FAILED, WORKS, Part
from jaxrel.structure.diagram.trampoline import Steps, run
from jaxrel.structure.system import NODE_LIMIT, System

EVENTS = ("gate", "basic-event", "house-event")
CONTAINERS = ("define-fault-tree", "define-component", "model-data")
CONNECTIVES = {
    **dict.fromkeys(["and", "or", "nand", "nor", "xor", "atleast", "cardinality"], (1, MANY)),
    "not": (1, 1),
    "iff": (2, 2),
    "imply": (2, 2),
}
EXPRESSIONS = {
    *expressions.OPERATIONS,
    *("float", "int", "bool", "parameter", "system-mission-time", "mission-time"),
    *("ite", "switch", "case", "histogram", "bin"),
}
TIME_UNITS = {"hours": "h", "hours-1": "h", "years": "y", "years-1": "y", "fit": "1e9 h"}


def read_openpsa(
    *paths: str | os.PathLike[str],
    top: str | None = None,
    mission_time: float = 8760.0,
    house_events: Mapping[str, bool] | None = None,
    node_limit: int = NODE_LIMIT,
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
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise ValueError(f"read_openpsa takes one or more paths, each an argument; got {paths!r}")
    time = checks.number("read_openpsa: mission_time", mission_time, 0)
    if not checks.is_concrete(time) or time.ndim:
        raise ValueError("read_openpsa: mission_time must be one number, and cannot be traced")
    model = _Model(float(time))
    for path in paths:
        model.collect(parse(path))
    model.set_houses({} if house_events is None else house_events)
    for definition in model.definitions:
        run(model.value(definition))
    gate = model.top(top, ", ".join(os.fspath(path) for path in paths))
    names = [part for part in blocks.walk(gate.value) if isinstance(part, str)]
    if not names:
        gate.element.refuse("has no basic event under it")
    probabilities = {name: model.probability(name) for name in names}
    return System(gate.value, node_limit=node_limit), probabilities


@dataclass(slots=True, eq=False)
class _Definition:
    kind: str
    name: str  # a private one starts with its scope: "tree.component.name"
    scope: tuple[str, ...]
    element: Element
    value: Any = None  # a block for a gate or house event, otherwise a number
    open: bool = False
    used: bool = False


class _Model:
    """The definitions of all files. Events share one set of names, and parameters another."""

    def __init__(self, mission_time: float) -> None:
        self.mission_time = mission_time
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

    def probability(self, name: str) -> float:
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
            definition.value = yield self._expression(body[0], definition.scope)
            if kind == "basic-event" and not 0 <= definition.value <= 1:
                element.refuse(f"must have a probability from 0 to 1; got {definition.value:.12g}")
        definition.open = False
        return definition.value

    def _of_kind(self, kind: str) -> dict[str, _Definition]:
        return {d.name: d for d in self.definitions if d.kind == kind}

    def _find(self, reference: Element, scope: tuple[str, ...]) -> _Definition:
        """What a reference names: something in the nearest enclosing scope, or else public."""
        reference.arguments(0)
        name, numeric = reference.get("name"), reference.tag == "parameter"
        paths = (".".join([*scope[:depth], name]) for depth in range(len(scope), -1, -1))
        local = (self.by_path.get((numeric, path)) for path in paths)
        found = next(filter(None, local), None) or self.named.get((numeric, name))
        if found is None:
            known = [other for is_numeric, other in self.named if is_numeric == numeric]
            reference.refuse(f"is not defined in any file given. {checks.suggestion(name, known)}")
        kind = reference.get("type", found.kind) if reference.tag == "event" else reference.tag
        if kind != found.kind:
            reference.refuse(
                f"refers to a {kind}, but {found.element.place} makes it a {found.kind}"
            )
        found.used = True
        return found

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

    def _expression(self, element: Element, scope: tuple[str, ...]) -> Steps:
        tag = element.tag
        if tag in ("float", "int", "bool"):
            value = expressions.literal(element)
        elif tag == "parameter":
            parameter = self._find(element, scope)
            unit = parameter.element.get("unit", "")
            if unit and element.get("unit", unit) != unit:
                element.refuse(f"has another unit than its definition, {unit!r}")
            value = yield self.value(parameter)
        elif tag in ("system-mission-time", "mission-time"):
            element.arguments(0)
            if element.get("unit", "hours") != "hours":
                element.refuse("is not supported in any unit but hours")
            value = self.mission_time
        elif tag in ("ite", "switch"):
            value = yield self._choice(element, scope)
        elif tag == "histogram":
            value = yield self._histogram(element, scope)
        elif tag in expressions.OPERATIONS:
            values = []
            for child in element.arguments(*expressions.OPERATIONS[tag][:2]):
                values.append((yield self._expression(child, scope)))
            if tag in expressions.LIFETIMES:
                self._check_units(element, scope)
            value = expressions.calculate(element, values)
        else:
            element.refuse("is not supported in an expression")
        if not math.isfinite(value):
            element.refuse("is not a finite number")
        return value

    def _choice(self, element: Element, scope: tuple[str, ...]) -> Steps:
        """Only the branch that is taken is evaluated, since another may divide by zero."""
        inside = list(element.children)
        while inside:
            if (child := inside.pop()).tag not in EXPRESSIONS:
                child.refuse("is not supported in an expression")
            inside += child.children
        if element.tag == "ite":
            *first, otherwise = element.arguments(3)
            cases = [first]
        else:
            *listed, otherwise = element.arguments(1, MANY)
            cases = _pairs(listed, "case")
        for condition, outcome in cases:
            if (yield self._expression(condition, scope)):
                return (yield self._expression(outcome, scope))
        return (yield self._expression(otherwise, scope))

    def _histogram(self, element: Element, scope: tuple[str, ...]) -> Steps:
        start, *bins = element.arguments(2, MANY)
        edges, weights = [(yield self._expression(start, scope))], []
        for edge, weight in _pairs(bins, "bin"):
            edges.append((yield self._expression(edge, scope)))
            weights.append((yield self._expression(weight, scope)))
        try:
            return expressions.histogram_mean(edges, weights)
        except (ArithmeticError, ValueError) as error:
            element.refuse(f"has no mean: {error}")

    def _check_units(self, element: Element, scope: tuple[str, ...]) -> None:
        """The format converts no units, so a yearly rate over hours would be silently wrong."""
        units = set()
        for child in element.children:
            if child.tag == "parameter":
                units.add(self._find(child, scope).element.get("unit", child.get("unit", "")))
            elif child.tag.endswith("mission-time"):
                units.add("hours")
        timed = sorted(units & TIME_UNITS.keys())
        if len({TIME_UNITS[unit] for unit in timed}) > 1:
            element.refuse(f"mixes the units {' and '.join(timed)}; convert them in the model")


def _pairs(elements: list[Element], tag: str) -> list[list[Element]]:
    for element in elements:
        if element.tag != tag:
            element.refuse(f"stands where <{tag}> is expected")
    return [element.arguments(2) for element in elements]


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
