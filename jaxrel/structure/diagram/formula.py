"""A block as a simplified Boolean formula, cut into independent modules.

A literal is a signed integer: 1 is true, 2 to n + 1 are the n components (true while they work),
higher numbers are gates, and a minus sign negates. Conjunction is the only and/or gate.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxrel.structure.blocks import Part, walk
from jaxrel.structure.diagram.frontier import network_diagram

TRUE, FALSE, FIRST_COMPONENT = 1, -1, 2


class Gate(NamedTuple):
    kind: str  # "and", "vote" (at least `detail` are true), "xor", "diagram" (one per level)
    args: tuple[int, ...]
    detail: Any = None


class Formula:
    """The gates under the literal `top`, by number."""

    def __init__(self, block: Part, components: Sequence[str], limit: int) -> None:
        self.gates: dict[int, Gate] = {}
        self._known: dict[Gate, int] = {}
        self._next = FIRST_COMPONENT + len(components)
        literal: dict[Part, int] = {n: i for i, n in enumerate(components, FIRST_COMPONENT)}
        for part in walk(block):
            if isinstance(part, str):
                continue
            args = [literal[inner] for inner in part.parts]
            if part.kind == "vote":
                literal[part] = self._vote(part.detail, args)
            elif part.kind == "not":
                literal[part] = -args[0]
            elif part.kind == "xor":
                literal[part] = -self._add(Gate("xor", tuple(-arg for arg in args)))
            else:
                diagram, tested = network_diagram(part.detail, limit)
                literal[part] = self._add(Gate("diagram", tuple(args[i] for i in tested), diagram))
        self.top = literal[block]
        self._coalesce()
        while self._factor():
            self._coalesce()

    def below(
        self,
        start: int,
        stop: Callable[[int], bool] = lambda _: False,
        args: Callable[[Gate], Iterable[int]] = lambda gate: gate.args,
    ) -> Iterator[int]:
        """Depth first, each node once and after its arguments; gates that `stop` are leaves."""
        seen = {start}
        stack = [(start, iter(args(self.gates[start]) if start in self.gates else ()))]
        while stack:
            for node in map(abs, stack[-1][1]):
                if node not in seen:
                    seen.add(node)
                    if node in self.gates and not stop(node):
                        stack.append((node, iter(args(self.gates[node]))))
                        break
                    yield node
            else:
                yield stack.pop()[0]

    def modules(self) -> list[int]:
        """The gates that share nothing below them with the rest, innermost first.

        In a depth-first walk, everything below such a gate is met only between entering the
        gate and leaving it.
        """
        top = abs(self.top)
        if top not in self.gates:
            return []
        first, last, left, clock = {top: 0}, {top: 0}, {}, 0
        stack = [(top, iter(self.gates[top].args))]
        while stack:
            clock += 1
            node = abs(next(stack[-1][1], 0))
            if not node:
                left[stack.pop()[0]] = clock
            elif node != TRUE:
                last[node] = clock
                if first.setdefault(node, clock) == clock and node in self.gates:
                    stack.append((node, iter(self.gates[node].args)))
        found = []
        for gate, leaving in left.items():
            args = [abs(arg) for arg in self.gates[gate].args if abs(arg) != TRUE]
            earliest = min((first[arg] for arg in args), default=leaving)
            latest = max((last[arg] for arg in args), default=0)
            if first[gate] < earliest and latest < leaving:
                found.append(gate)
            first[gate], last[gate] = min(first[gate], earliest), max(last[gate], latest)
        return found

    def _add(self, gate: Gate) -> int:
        if gate not in self._known:
            self._known[gate], self.gates[self._next] = self._next, gate
            self._next += 1
        return self._known[gate]

    def _and(self, args: Iterable[int]) -> int:
        distinct = dict.fromkeys(arg for arg in args if arg != TRUE)
        if FALSE in distinct or any(-arg in distinct for arg in distinct):
            return FALSE
        if len(distinct) < 2:
            return next(iter(distinct), TRUE)
        return self._add(Gate("and", tuple(distinct)))

    def _vote(self, k: int, args: list[int]) -> int:
        k -= args.count(TRUE)
        args = [arg for arg in args if abs(arg) != TRUE]
        if not 0 < k <= len(args):
            return TRUE if k <= 0 else FALSE
        if k == len(args):
            return self._and(args)
        if k == 1:
            return -self._and(-arg for arg in args)
        return self._add(Gate("vote", tuple(args), k))

    def _coalesce(self) -> None:
        """Merge each conjunction that has one user, itself a conjunction, into that user."""
        order = [node for node in self.below(abs(self.top)) if node in self.gates]
        users = Counter(abs(arg) for node in order for arg in self.gates[node].args)
        old, self.gates, self._known = self.gates, {}, {}
        merged = {
            arg
            for node in order
            for arg in old[node].args
            if old[node].kind == "and" and arg in old and old[arg].kind == "and" and users[arg] == 1
        }
        renamed: dict[int, int] = {}
        for node in order:
            if node in merged:
                continue
            gate, args, stack = old[node], [], list(reversed(old[node].args))
            while stack:
                arg = stack.pop()
                if arg in merged:
                    stack += reversed(old[arg].args)
                else:
                    args.append(renamed.get(arg, arg))
            if gate.kind == "and":
                renamed[node] = self._and(args)
            else:
                renamed[node] = self._add(gate._replace(args=tuple(args)))
            renamed[-node] = -renamed[node]
        self.top = renamed.get(self.top, self.top)

    def _factor(self) -> bool:
        """Make one module of independent literals that always appear together in conjunctions.

        The new module is written as a unanimous vote, which `_coalesce` leaves alone.
        """
        modules = set(self.modules())
        users: dict[int, list[int]] = {}
        for node in self.below(abs(self.top)):
            for arg in self.gates[node].args if node in self.gates else ():
                users.setdefault(arg, []).append(node)
        groups: dict[tuple[int, ...], list[int]] = {}
        for arg, nodes in users.items():
            independent = abs(arg) in modules or abs(arg) not in self.gates
            if (
                independent
                and -arg not in users
                and all(self.gates[n].kind == "and" for n in nodes)
            ):
                groups.setdefault(tuple(nodes), []).append(arg)
        changed = False
        for parents, args in groups.items():
            if len(args) > 1 and (len(parents) > 1 or len(args) < len(self.gates[parents[0]].args)):
                module = self._add(Gate("vote", tuple(args), len(args)))
                inside = set(args)
                for node in parents:
                    rest = dict.fromkeys(
                        module if a in inside else a for a in self.gates[node].args
                    )
                    self.gates[node] = Gate("and", tuple(rest))
                changed = True
        return changed
