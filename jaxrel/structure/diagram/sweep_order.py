"""Orders in which to sweep a network, by four greedy rules from three starting points."""

import heapq
import itertools
from collections import deque

from jaxrel.structure.network import SINK, SOURCE, Graph

Neighbours = dict[int, set[int]]

NARROW = 3
"""An order whose frontier is never wider than this is good enough."""


def sweep_orders(graph: Graph) -> list[tuple[list[int], list[int]]]:
    """Each rule's best order, with the frontier's width at each step; most promising first."""
    near = neighbours(graph)
    inner = {v: others - {SOURCE, SINK} for v, others in near.items() if v > SINK}
    from_source = _distances(near, SOURCE)
    remotest = max(sorted(inner), key=from_source.__getitem__)
    ranks = from_source, _distances(near, SINK), _distances(near, remotest)
    candidates = {}
    for style, rank in itertools.product(("near", "deep", "layered", "narrow"), ranks):
        order = _greedy(inner, rank, style)
        widths = _widths(inner, order)
        candidates[style, sum(3**width for width in widths)] = order, widths
        if max(widths) <= NARROW:
            break
    best: dict[str, tuple[list[int], list[int]]] = {}
    for style, guess in sorted(candidates, key=lambda key: key[1]):
        best.setdefault(style, candidates[style, guess])
    return list(best.values())


def neighbours(graph: Graph) -> Neighbours:
    """The vertices next to each vertex, in either direction."""
    near: Neighbours = {}
    for u, v in graph.arcs:
        near.setdefault(u, set()).add(v)
        near.setdefault(v, set()).add(u)
    return near


def _distances(near: Neighbours, start: int) -> dict[int, int]:
    distance, queue = {start: 0}, deque([start])
    while queue:
        u = queue.popleft()
        for v in near[u]:
            if v not in distance:
                distance[v] = distance[u] + 1
                queue.append(v)
    return distance


def _greedy(near: Neighbours, rank: dict[int, int], style: str) -> list[int]:
    """Take vertices one by one, preferring those that add few new ones to the frontier.

    near: ties go to the lowest rank. deep: ties go to the newest, which finishes one branch
    before starting the next. layered: rank comes first. narrow: vertices that are the last
    undecided neighbour of a decided one count in their favour, which suits failing links.
    """
    touched: dict[int, int] = {}  # when each vertex entered the frontier
    growth = {v: len(others) for v, others in near.items()}
    undecided = {v: set(others) for v, others in near.items()}
    closes = dict.fromkeys(near, 0)
    order: dict[int, None] = {}

    def key(v: int) -> tuple[int, ...]:
        age, outside = touched.get(v, len(near)), v not in touched
        if style == "layered":
            return rank[v], growth[v], age, v
        if style == "narrow":
            return outside, bool(undecided[v]) - closes[v], rank[v], age, v
        if style == "deep":
            return outside, rank[v] if outside else growth[v], -age, v
        return outside, growth[v], rank[v], age, v

    heap = sorted(map(key, near))
    while heap:
        entry = heapq.heappop(heap)
        vertex = entry[-1]
        if vertex in order or entry != key(vertex):
            continue
        order[vertex] = None
        changed = set(near[vertex])
        for v in [vertex, *sorted(near[vertex])]:
            undecided[v].discard(vertex)
            if v in order and len(undecided[v]) == 1:
                closes[min(undecided[v])] += 1
                changed |= undecided[v]
            if v not in touched:
                touched[v] = len(touched)
                for other in near[v]:
                    growth[other] -= 1
                changed |= near[v]
        for v in changed:
            heapq.heappush(heap, key(v))
    return list(order)


def _widths(near: Neighbours, order: list[int]) -> list[int]:
    """After each vertex, the smaller side of the cut between decided and undecided vertices."""
    position = {vertex: step for step, vertex in enumerate(order)}
    ahead, behind = [0] * len(order), [0] * len(order)
    for vertex, step in position.items():
        steps = [step, *(position[v] for v in near[vertex])]
        ahead[min(steps)] += 1
        ahead[step] -= 1
        behind[step] += 1
        behind[max(steps)] -= 1
    return list(map(min, itertools.accumulate(ahead), itertools.accumulate(behind)))
