"""The public interface is a promise: a line of public.txt may gain options, but never lose any."""

import ast
import importlib
import inspect
import pkgutil
from pathlib import Path

import jaxrel as rel
from jaxrel.core.table import Result

ROOT = Path(__file__).parent.parent


def signature(name, function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return f"{name}{found.replace(parameters=bare, return_annotation=found.empty)}"


def members(name, cls):
    own = {*getattr(cls, "_fields", ()), *inspect.get_annotations(cls)}
    own |= {n for base in cls.__mro__ if base.__module__.startswith("jaxrel") for n in vars(base)}
    for member in sorted(n for n in own if not n.startswith("_")):
        value = getattr(cls, member, None)
        yield signature(f"{name}.{member}", value) if callable(value) else f"{name}.{member}"


def results(cls=Result):
    return {found for sub in cls.__subclasses__() for found in (sub, *results(sub))}


def interface():
    lines = []
    for prefix, module in (("", rel), ("special.", rel.special), ("plot.", rel.plot)):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value):
                lines.append(signature(prefix + name, value))
            elif inspect.isclass(value):
                made_by_users = not issubclass(value, Result | Warning)
                lines += [signature(name, value.__init__) if made_by_users else name]
                lines += members(name, value)
    for module in pkgutil.walk_packages(rel.__path__, "jaxrel."):
        importlib.import_module(module.name)
    for cls in results() - {rel.Bounds}:
        lines += members(f"result {cls.__name__}", cls)
    return sorted(set(lines))


def test_names_and_signatures():
    assert interface() == (ROOT / "tests" / "public.txt").read_text("utf-8").splitlines()


def test_type_checkers_see_the_same_names():
    tree = ast.parse(Path(rel.__file__).read_text("utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert sorted(a.asname for node in imports for a in node.names if a.asname) == rel.__all__


def test_the_reference_lists_every_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [
        *rel.__all__,
        *(f"{m}.{n}" for m in ("special", "plot") for n in getattr(rel, m).__all__),
    ]
    assert [name for name in names if f"`{name}" not in page] == []
