"""The readers' options, and refusals that show them as Python or a study file spells them."""

import datetime
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Options:
    name: str | None = None
    columns: Mapping[str, str] | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    ignore: str | Sequence[str] | None = None
    skip: int | Sequence[int] | None = None
    keep: int | Sequence[int] | None = None
    codes: Mapping[Any, str] | None = None
    unit: str | None = None
    as_of: str | datetime.date | None = None
    day_first: bool | None = None
    mode: str | Sequence[str] | None = None

    def extended(self, key: str, value: Any) -> Any:
        """An option's value with more added, so that advice does not undo what was given."""
        given = getattr(self, key)
        if isinstance(value, dict):
            kept = {str(k): v for k, v in (given or {}).items()}
            if key == "columns":
                kept = {role: title for role, title in kept.items() if title not in value.values()}
            return kept | value
        return [*listed(given), *value] if isinstance(value, list) else value


def listed(given: Any) -> list[Any]:
    """An option that takes one value or several."""
    if given is None:
        return []
    return [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)


class Wording(NamedTuple):
    """Words that differ between the two places where a reader is used."""

    python: str
    study: str


Part = str | Wording | dict[str, Any]
"""A piece of a message. A dictionary holds options."""


class Refusal(ValueError):
    """Records that cannot be read without a guess."""

    def __init__(self, *parts: Part) -> None:
        super().__init__("".join(_spelled(part, study=False) for part in parts))
        self.parts = parts
        self.advises = any(isinstance(part, dict) for part in parts)

    def in_study(self) -> str:
        return "".join(_spelled(part, study=True) for part in self.parts)


def _spelled(part: Part, study: bool) -> str:
    if isinstance(part, str):
        return part
    if isinstance(part, Wording):
        return part.study if study else part.python
    equals = " = " if study else "="
    return ", ".join(f"{key}{equals}{_value(value, study)}" for key, value in part.items())


def _value(value: Any, study: bool) -> str:
    if isinstance(value, bool) and not study:
        return str(value)
    if isinstance(value, dict) and study:
        keys = (k if k.isascii() and k.isidentifier() else _value(k, study) for k in value)
        pairs = (f"{k} = {_value(v, study)}" for k, v in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False, default=int)
