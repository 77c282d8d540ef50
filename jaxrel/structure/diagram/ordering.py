"""Variable orders for the diagram of a formula. None suits every tree, so several are tried."""

import functools
import operator
from collections import Counter
from collections.abc import Callable, Iterator

from jaxrel.structure.diagram.formula import Gate

WEIGHING_BUDGET = 10**6
"""Ordering by weight visits each argument once for each leaf; beyond this it is left out."""


def candidate_orders(gates: dict[int, Gate], leaves: list[int]) -> Iterator[list[int]]:
    """Orders of the leaves, the generally better first. The last of `gates` is the top."""
    support = {leaf: 1 << bit for bit, leaf in enumerate(leaves)}
    args: dict[int, list[int]] = {}
    for number, gate in gates.items():
        args[number] = [abs(arg) for arg in gate.args if abs(arg) in support]
        support[number] = functools.reduce(operator.or_, map(support.__getitem__, args[number]), 0)
    users = Counter(arg for below in args.values() for arg in below)

    def shared(node: int) -> bool:
        """A leaf with one user goes first: on top of a diagram it adds one node."""
        return node in gates or users[node] > 1

    def overlap(node: int, placed: int) -> tuple[float, ...]:
        size = support[node].bit_count()
        return shared(node), (support[node] & ~placed).bit_count() / max(1, size), -size

    def depth_first(key: Callable[[int, int], tuple[float, ...]]) -> list[int]:
        order, placed, stack = [], 0, [(next(reversed(gates)), list(args[next(reversed(gates))]))]
        while stack:
            number, rest = stack[-1]
            if not rest:
                stack.pop()
                continue
            # A network has its own order, and a very wide gate is not worth sorting.
            in_turn = gates[number].kind == "diagram" or len(rest) > 200
            node = rest[0] if in_turn else min(rest, key=lambda arg: key(arg, placed))
            rest.remove(node)
            if not support[node] & ~placed:
                continue
            if node in gates:
                stack.append((node, list(args[node])))
            else:
                order.append(node)
                placed |= support[node]
        return order

    yield depth_first(lambda node, _: (shared(node), node not in gates))
    if len(leaves) * users.total() <= WEIGHING_BUDGET:
        yield _by_weight(args, leaves)
    yield depth_first(overlap)
    yield depth_first(lambda node, _: (shared(node), -users[node], support[node].bit_count()))
    # Last, a depth-first order that starts from the widest network, if there is one.
    networks = [number for number, gate in gates.items() if gate.kind == "diagram"]
    if networks:
        widest = support[max(networks, key=lambda number: gates[number].detail.size)]
        yield depth_first(lambda node, _: (-(support[node] & widest).bit_count(),))


def _by_weight(args: dict[int, list[int]], leaves: list[int]) -> list[int]:
    """Let each gate share its weight among its arguments; take the heaviest leaf, and repeat."""
    order, left = [], dict.fromkeys(leaves)
    args = {number: list(below) for number, below in reversed(args.items())}
    users: dict[int, list[int]] = {}
    for number, below in args.items():
        for arg in below:
            users.setdefault(arg, []).append(number)
    while left:
        weight = dict.fromkeys([*args, *left], 0.0)
        weight[next(iter(args))] = 1.0
        for number, below in args.items():
            share = weight[number] / max(1, len(below))
            for arg in below:
                weight[arg] += share
        order.append(max(left, key=weight.__getitem__))
        del left[order[-1]]
        gone = [order[-1]]
        while gone:
            node = gone.pop()
            for user in users.get(node, ()):
                args[user].remove(node)
                if not args[user]:
                    gone.append(user)
    return order
