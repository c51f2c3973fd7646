"""The graph of a symmetric pattern."""

from typing import NamedTuple

import numpy as np

from .._system.compilation import inlined, kernel, unsigned
from .vectors import starts_from_counts


class Graph(NamedTuple):
    """Node v's neighbours, each once and never v, are `neighbours[starts[v]:starts[v + 1]]`."""

    starts: np.ndarray
    neighbours: np.ndarray

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    @property
    def degrees(self) -> np.ndarray:
        return np.diff(self.starts)


@kernel
def graph_of(rows: np.ndarray, columns: np.ndarray, keep: np.ndarray) -> Graph:
    """From entries in either triangle, with duplicates. Nodes not kept get no edges."""
    starts, later = _later_neighbours(rows, columns, keep)
    n = len(keep)
    seen, degrees = np.full(n, -1, np.int32), np.zeros(n, np.int64)
    for v in range(n):
        for k in range(starts[v], starts[v + 1]):
            w = unsigned(later[unsigned(k)])
            if seen[w] == v:
                later[unsigned(k)] = -1
            else:
                seen[w] = v
                degrees[v] += 1
                degrees[w] += 1
    bounds = starts_from_counts(degrees)
    free, neighbours = bounds.copy(), np.empty(bounds[n], np.int32)
    for v in range(n):
        for k in range(starts[v], starts[v + 1]):
            u = later[unsigned(k)]
            if u >= 0:
                neighbours[unsigned(free[v])], neighbours[unsigned(free[unsigned(u)])] = u, v
                free[v] += 1
                free[unsigned(u)] += 1
    return Graph(bounds, neighbours)


@inlined
def _later_neighbours(
    rows: np.ndarray, columns: np.ndarray, keep: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    counts = np.zeros(len(keep), np.int64)
    for k in range(len(rows)):
        i, j = unsigned(rows[k]), unsigned(columns[k])
        if i != j and keep[i] and keep[j]:
            counts[min(i, j)] += 1
    starts = starts_from_counts(counts)
    free, later = starts.copy(), np.empty(starts[-1], np.int32)
    for k in range(len(rows)):
        i, j = unsigned(rows[k]), unsigned(columns[k])
        if i != j and keep[i] and keep[j]:
            later[unsigned(free[min(i, j)])] = max(i, j)
            free[min(i, j)] += 1
    return starts, later


@kernel
def induced(graph: Graph, nodes: np.ndarray) -> Graph:
    """The graph on these nodes, in which `nodes[i]` is called i."""
    starts, neighbours = graph
    label = np.full(len(starts) - 1, -1, np.int32)
    for i in range(len(nodes)):
        label[nodes[i]] = i
    bounds, kept, count = np.zeros(len(nodes) + 1, np.int64), np.empty_like(neighbours), 0
    for i in range(len(nodes)):
        for k in range(starts[nodes[i]], starts[nodes[i] + 1]):
            w = label[unsigned(neighbours[unsigned(k)])]
            if w >= 0:
                kept[unsigned(count)] = w
                count += 1
        bounds[i + 1] = count
    return Graph(bounds, kept[:count])


@kernel
def twins(graph: Graph) -> np.ndarray:
    """For each node, the first with the same row pattern, as the unknowns of a mesh node have."""
    starts, neighbours = graph
    n = len(starts) - 1
    checksum, leader, seen = np.arange(n), np.arange(n).astype(np.int32), np.full(n, -1, np.int32)
    for v in range(n):
        for k in range(starts[v], starts[v + 1]):
            checksum[v] += neighbours[unsigned(k)]
    for v in range(n):
        for k in range(starts[v], starts[v + 1] if leader[v] == v else 0):
            w = neighbours[unsigned(k)]
            if (
                w > v
                and checksum[w] == checksum[v]
                and starts[w + 1] - starts[w] == starts[v + 1] - starts[v]
            ):
                if seen[v] != v:
                    seen[v] = v
                    for j in range(starts[v], starts[v + 1]):
                        seen[neighbours[j]] = v
                same = True
                for j in range(starts[w], starts[w + 1]):
                    same &= seen[neighbours[j]] == v
                if same:
                    leader[w] = v
    return leader


@kernel
def is_full_band(graph: Graph) -> bool:
    """Whether each row is full from its first entry to the diagonal, so that nothing can fill."""
    starts, neighbours = graph
    for v in range(len(starts) - 1):
        first, earlier = v, 0
        for k in range(starts[v], starts[v + 1]):
            first = min(first, neighbours[unsigned(k)])
            earlier += neighbours[unsigned(k)] < v
        if earlier != v - first:
            return False
    return True
