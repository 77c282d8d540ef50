"""The structure that a study file describes."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxrel.structure import blocks
from jaxrel.structure.network import network
from jaxrel.structure.system import System
from jaxrel.study.document import Keys, Node, table_of

_LISTS = ("series", "parallel", "and_gate", "or_gate", "xor_gate")
_VOTES = ("k_of_n", "at_least_gate")
FORMS = (*_LISTS, *_VOTES, "not_gate", "network", "component")
_SHARED: Keys = {"types": table_of(Node.names), "node_limit": Node.integer}


def read_system(node: Node, own_keys: Keys | None = None) -> tuple[System, dict[str, float]]:
    """A system, and any failure probabilities that come with it.

    `own_keys` are further keys that the caller deals with.
    """
    own_keys = own_keys or {}
    if "openpsa" in node:
        from jaxrel.io.openpsa.reader import read_openpsa

        options = node.read(
            {"openpsa": lambda files: [file.file() for file in files.several()]},
            {"top": Node.text, "mission_time": Node.number, "house_events": table_of(Node.flag)}
            | {"node_limit": Node.integer, **own_keys},
        )
        paths = options.pop("openpsa")
        with node.blamed():
            return read_openpsa(*paths, **{k: v for k, v in options.items() if k not in own_keys})
    named = node["blocks"].entries() if "blocks" in node else {}
    reader = _Blocks(named)
    block = reader.table(node, {**_SHARED, "blocks": Node.entries, **own_keys}, ("openpsa",))
    for name in named.keys() - reader.built.keys():
        named[name].fail(f"nothing uses the block {name!r}; is its name mistyped where it is used?")
    options = {key: convert(node[key]) for key, convert in _SHARED.items() if key in node}
    with node.blamed():
        return System(block, **options), {}


class _Blocks:
    """Builds blocks, putting in those that are defined under a name."""

    def __init__(self, named: Mapping[str, Node]) -> None:
        self.named = named
        self.built: dict[str, Any] = {}

    def part(self, node: Node) -> Any:
        if isinstance(node.value, dict):
            return self.table(node, {})
        name = node.text()
        if name not in self.named:
            return name
        if name not in self.built:
            self.built[name] = None
            self.built[name] = self.part(self.named[name])
        if self.built[name] is None:
            node.fail(f"the block {name!r} contains itself")
        return self.built[name]

    def parts(self, node: Node) -> list[Any]:
        return [self.part(item) for item in node.items()]

    def table(self, node: Node, extra: Keys, other_forms: tuple[str, ...] = ()) -> Any:
        ends: Keys = {"source": Node.text, "sink": Node.text}
        options: Keys = {**ends, "directed": Node.flag, "junctions": Node.names}
        forms = [form for form in FORMS if form in node]
        if len(forms) != 1:
            node.check_keys([*FORMS, *other_forms, *extra, *options, "parts"])
            node.fail(f"give exactly one of {', '.join([*FORMS, *other_forms])}")
        form = forms[0]
        build: Callable[..., Any] = getattr(blocks, form, network)
        with node.blamed():
            if form in _LISTS:
                return build(*node.read({form: self.parts}, extra)[form])
            if form in _VOTES:
                vote = node.read({form: Node.integer, "parts": self.parts}, extra)
                return build(vote[form], *vote["parts"])
            if form == "network":
                links = {form: lambda edges: [tuple(self.parts(edge)) for edge in edges.items()]}
                given = node.read(links, {**options, **extra})
                return build(given[form], **{key: given[key] for key in options if key in given})
            part = node.read({form: self.part}, extra)[form]
            return part if form == "component" else build(part)
