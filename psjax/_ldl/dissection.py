"""Nested dissection by the levels of a breadth-first search (George and Liu, 1978).

It takes a small part of the time of METIS. On regular grids its separators are as good. On other
graphs they can be far worse, so it is only one candidate.
"""

from typing import NamedTuple

import numpy as np

from .._system.compilation import Integers, inlined, kernel, unsigned
from .graph import Graph

# A part with at most this many nodes is not divided.
_LEAF = 6
_PLACED, _UNSEEN = -2, -1


class _Search(NamedTuple):
    """`level` is that of each node in the latest search, and `queue` the order of that search."""

    level: Integers
    queue: np.ndarray
    ends: np.ndarray  # of each level in the queue


@kernel
def level_dissection(graph: Graph, weights: np.ndarray) -> np.ndarray:
    """The nodes in the order of elimination. Each part that is still to be divided is a range of
    that order, and separators are all that joins it to the others."""
    n = len(weights)
    order, parts = np.arange(n).astype(np.int32), [(0, n)]
    search = _Search(np.full(n, _UNSEEN, np.int32), np.empty(n, np.int32), np.empty(n, np.int32))
    level, queue, ends = search
    while parts:
        first, last = parts.pop()
        if last - first <= _LEAF:
            continue
        # The last node of a search is far from the others, and so is a good root for the next.
        reached, depth = _explore(graph, search, order[last - 1])
        if reached < last - first:
            _split_components(graph, search, order, (first, last), parts)
            continue
        for k in range(reached):
            level[queue[k]] = _UNSEEN
        reached, depth = _explore(graph, search, queue[reached - 1])
        if depth < 3:
            continue
        middle = _best_level(search, weights, depth)
        # The side near the root comes first, then the far side, and the separator last.
        near, far, end = first, reached - ends[middle], last
        for k in range(ends[middle]):
            v = queue[k]
            if level[v] == middle and _touches(graph, level, v, middle + 1):
                end -= 1
                order[end] = v
            else:
                order[near] = v
                near += 1
        order[near : near + far] = queue[ends[middle] : reached]
        for k in range(first, last):
            level[order[k]] = _UNSEEN if k < end else _PLACED
        parts.append((first, near))
        parts.append((near, end))
    return order


@inlined
def _explore(graph: Graph, search: _Search, root: int) -> tuple[int, int]:
    """How many nodes the search reaches, and in how many levels."""
    (starts, neighbours), (level, queue, ends) = graph, search
    queue[0], level[root], head, tail = root, 0, 0, 1
    while head < tail:
        v, head = unsigned(queue[head]), head + 1
        ends[level[v]] = head
        for k in range(unsigned(starts[v]), unsigned(starts[v + unsigned(1)])):
            w = unsigned(neighbours[k])
            if level[w] == _UNSEEN:
                level[w], queue[tail] = level[v] + 1, w
                tail += 1
    return tail, level[queue[tail - 1]] + 1


@inlined
def _split_components(
    graph: Graph, search: _Search, order: np.ndarray, part: tuple[int, int], parts: list
) -> None:
    (first, last), (level, queue, _) = part, search
    members = order[first:last].copy()
    for v in members:
        level[v] = _UNSEEN
    for v in members:
        if level[v] == _UNSEEN:
            reached, _ = _explore(graph, search, v)
            order[first : first + reached] = queue[:reached]
            parts.append((first, first + reached))
            first += reached
    for v in members:
        level[v] = _UNSEEN


@inlined
def _best_level(search: _Search, weights: np.ndarray, depth: int) -> int:
    """The one that is lightest for the product of the weights on its two sides."""
    sums, best, least = np.zeros(depth + 1), 1, np.inf
    for v in search.queue[: search.ends[depth - 1]]:
        sums[search.level[v] + 1] += weights[v]
    for i in range(depth):
        sums[i + 1] += sums[i]
    for i in range(1, depth - 1):
        cost = (sums[i + 1] - sums[i]) / (sums[i] * (sums[depth] - sums[i + 1]))
        if cost < least:
            best, least = i, cost
    return best


@inlined
def _touches(graph: Graph, level: np.ndarray, v: int, other: int) -> bool:
    for k in range(graph.starts[v], graph.starts[v + 1]):  # noqa: SIM110
        if level[graph.neighbours[k]] == other:
            return True
    return False
