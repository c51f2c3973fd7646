"""The elimination tree of a graph in elimination order, and the column counts of its factor."""

from typing import NamedTuple

import numpy as np

from .._system.compilation import kernel, unsigned
from .graph import Graph, induced


class Tree(NamedTuple):
    """An order in which every subtree is contiguous. A root's parent is −1."""

    order: np.ndarray
    parent: np.ndarray
    counts: np.ndarray  # of each column of L, with its diagonal

    @property
    def entries(self) -> int:
        return int(self.counts.sum())

    @property
    def operations(self) -> float:
        return float(np.square(self.counts, dtype=float).sum())


def tree_of(graph: Graph, order: np.ndarray) -> Tree:
    """The tree of the graph on the nodes in `order`, rearranged without changing the fill."""
    ordered = induced(graph, order.astype(np.int32))
    parent = _parents(ordered)
    post, place, first = _postorder(parent)
    counts = _column_counts(ordered, parent, post, place, first)
    parent = parent[post]
    return Tree(
        order[post].astype(np.int32), np.where(parent < 0, parent, place[parent]), counts[post]
    )


@kernel
def _parents(graph: Graph) -> np.ndarray:
    """Liu's algorithm: row i adopts the current root above each of its earlier neighbours."""
    starts, neighbours = graph
    n = len(starts) - 1
    parent, shortcut = np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    for i in range(n):
        for k in range(starts[i], starts[i + 1]):
            v = neighbours[unsigned(k)]
            while 0 <= v < i:
                above = shortcut[unsigned(v)]
                shortcut[unsigned(v)] = i
                if above < 0:
                    parent[unsigned(v)] = i
                v = above
    return parent


@kernel
def _postorder(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes in postorder, each node's place in it, and where its subtree starts."""
    n = len(parent)
    size = np.ones(n, np.int32)
    for v in range(n):
        if parent[v] >= 0:
            size[parent[v]] += size[v]
    post, place, first = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, np.int32)
    last_free = np.full(n + 1, n - 1, np.int32)  # under each node; the roots use the last entry
    for v in range(n - 1, -1, -1):
        place[v] = last_free[parent[v]]
        last_free[parent[v]] -= size[v]
        post[place[v]], first[v], last_free[v] = v, place[v] - size[v] + 1, place[v] - 1
    return post, place, first


@kernel
def _column_counts(
    graph: Graph, parent: np.ndarray, post: np.ndarray, place: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """Gilbert, Ng and Peyton (1994), in nearly linear time.

    Row i of L is a subtree under i. Putting +1 on its leaves, and −1 where consecutive leaves meet
    and on i's parent, makes the sum under each node 1 if it is in that subtree and 0 if not.
    """
    starts, neighbours = graph
    n = len(parent)
    counts, latest = np.zeros(n, np.int32), np.full(n, -1, np.int32)
    finished_into = np.arange(n).astype(np.int32)
    for v in post:
        counts[v] += first[v] == place[v]
        for k in range(starts[v], starts[v + 1]):
            i = neighbours[unsigned(k)]
            if i > v:
                previous = latest[unsigned(i)]
                latest[unsigned(i)] = v
                if previous < 0:
                    counts[v] += 1
                elif place[unsigned(previous)] < first[v]:
                    while finished_into[unsigned(previous)] != previous:
                        finished_into[unsigned(previous)] = finished_into[
                            unsigned(finished_into[unsigned(previous)])
                        ]
                        previous = finished_into[unsigned(previous)]
                    counts[v] += 1
                    counts[unsigned(previous)] -= 1
        if parent[v] >= 0:
            counts[parent[v]] += counts[v] - 1
            finished_into[v] = parent[v]
    return counts
