"""The structure that a study file describes."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from jaxrel.io.openpsa.reader import Tree, read_tree
from jaxrel.structure import blocks
from jaxrel.structure.diagram.trampoline import Steps, run
from jaxrel.structure.network import network
from jaxrel.structure.system import System
from jaxrel.study.document import Keys, Node, table_of

_LISTS = ("series", "parallel", "and_gate", "or_gate", "xor_gate")
_VOTES = ("k_of_n", "at_least_gate")
FORMS = (*_LISTS, *_VOTES, "not_gate", "network", "component")
_SHARED: Keys = {"types": table_of(Node.names), "node_limit": Node.integer}


class Structure(NamedTuple):
    """A system, and the Open-PSA tree that it comes from, if any."""

    system: System | None = None
    tree: Tree | None = None

    @property
    def probabilities(self) -> dict[str, float]:
        return self.tree.probabilities if self.tree else {}

    def vet(self, question: Node, options: Mapping[str, Any], models: Collection[str]) -> list[str]:
        """The warnings for a question about the system, where `models` replace the tree's events.

        A tree gives its probabilities at one time, so a question about other times is refused.
        """
        if self.tree is None:
            return []
        events = {name: event for name, event in self.tree.events.items() if name not in models}
        doubts, time = self.tree.doubts(events), self.tree.mission_time
        asked = [key for key in ("times", "ages", "age") if key in options]
        asked += ["kind"] * (question["kind"].value in ("life", "best_renewal"))
        word = asked[0].replace("kind", "time") if asked else ""
        ageing = [name for name, event in events.items() if event.timed]
        if asked and ageing and (asked != ["age"] or options["age"] != time):
            question[asked[0]].fail(
                f"the probability of {_some(ageing)} in the Open-PSA tree depends on the mission "
                f"time, and is known only at {time:g} hours, so the answer would not change with "
                f"{word}. Give each such event a lifetime in [models], or ask for `importance` "
                "with mission_time set in [system]."
            )
        fixed = [name for name, event in events.items() if event.lifetime and not event.timed]
        if asked and fixed:
            doubts.append(
                f"The Open-PSA tree takes the lifetime of {_some(fixed)} at a fixed time, so that "
                f"probability does not change with {word}."
            )
        return doubts


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:3])) + f" and {len(names) - 3} more" * (len(names) > 3)


def read_system(node: Node, own_keys: Keys | None = None) -> Structure:
    """The system in a table. `own_keys` are further keys that the caller deals with."""
    own_keys = own_keys or {}
    if "openpsa" in node:
        options = node.read(
            {"openpsa": lambda files: [file.file() for file in files.several()]},
            {"top": Node.text, "mission_time": Node.number, "house_events": table_of(Node.flag)}
            | {"node_limit": Node.integer, "histogram": Node.text, **own_keys},
        )
        paths = options.pop("openpsa")
        with node.blamed():
            tree = read_tree(paths, **{k: v for k, v in options.items() if k not in own_keys})
        return Structure(tree.system, tree)
    named = node["blocks"].entries() if "blocks" in node else {}
    reader = _Blocks(named)
    block = run(reader.table(node, {**_SHARED, "blocks": Node.entries, **own_keys}, ("openpsa",)))
    for name in named.keys() - reader.built.keys():
        named[name].fail(f"nothing uses the block {name!r}; is its name mistyped where it is used?")
    options = {key: convert(node[key]) for key, convert in _SHARED.items() if key in node}
    with node.blamed():
        return Structure(System(block, **options))


class _Blocks:
    """Builds blocks, putting in those that are defined under a name."""

    def __init__(self, named: Mapping[str, Node]) -> None:
        self.named = named
        self.built: dict[str, Any] = {}

    def part(self, node: Node) -> Steps:
        if isinstance(node.value, dict):
            return (yield self.table(node, {}))
        name = node.text()
        if name not in self.named:
            return name
        if name not in self.built:
            self.built[name] = None
            self.built[name] = yield self.part(self.named[name])
        if self.built[name] is None:
            node.fail(f"the block {name!r} contains itself")
        return self.built[name]

    def parts(self, node: Node) -> Steps:
        built = []
        for item in node.items():
            built.append((yield self.part(item)))
        return built

    def table(self, node: Node, extra: Keys, other_forms: tuple[str, ...] = ()) -> Steps:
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
                node.read({form: Node.items}, extra)
                return build(*(yield self.parts(node[form])))
            if form in _VOTES:
                k = node.read({form: Node.integer, "parts": Node.items}, extra)[form]
                return build(k, *(yield self.parts(node["parts"])))
            if form == "network":
                given, links = node.read({form: Node.items}, {**options, **extra}), []
                for edge in given[form]:
                    links.append(tuple((yield self.parts(edge))))
                return build(links, **{key: given[key] for key in options if key in given})
            part = yield self.part(node.read({form: lambda inner: inner}, extra)[form])
            return part if form == "component" else build(part)
