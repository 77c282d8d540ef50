"""What a reader returns: a model's keyword arguments, and an account of where they came from."""

import dataclasses
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Account:
    """What became of every row and column. It prints as one line."""

    source: str
    rows_used: int
    rows_skipped: dict[str, int]  # by reason; empty rows are not counted
    summary_lines: tuple[int, ...]
    columns_used: dict[str, str]  # the heading for each role
    columns_ignored: tuple[str, ...]
    found: dict[str, float]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        skipped = f"{sum(self.rows_skipped.values()):,} skipped"
        if self.rows_skipped:
            reasons = {why: f"{n:,} {why}" for why, n in self.rows_skipped.items()}
            if lines := self.summary_lines:
                listed = ", ".join(map(str, lines[:6])) + ", ..." * (len(lines) > 6)
                reasons["summary"] += f" on line{'s' * (len(lines) > 1)} {listed}"
            skipped += f" ({'; '.join(reasons.values())})"
        used = (
            title if title.casefold() == role.replace("_", " ") else f"{title} as {role}"
            for role, title in self.columns_used.items()
        )
        parts = [
            f"{self.rows_used:,} row{'s' * (self.rows_used != 1)} used, {skipped}",
            f"columns used: {', '.join(used)}",
            f"ignored: {', '.join(self.columns_ignored) or 'none'}",
            ", ".join(f"{amount:,.12g} {what}" for what, amount in self.found.items()),
            *self.notes,
        ]
        return f"{self.source}: {'; '.join(parts)}"


class Records(dict[str, Any]):
    """A model's keyword arguments. `account` says how they were read."""

    account: Account


# JAX would take a subclass of dict for a leaf. The account does not follow a transformation.
jax.tree_util.register_pytree_node(
    Records,
    lambda data: ([data[key] for key in sorted(data)], tuple(sorted(data))),
    lambda keys, values: Records(zip(keys, values, strict=True)),
)
