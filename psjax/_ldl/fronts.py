"""The assembly tree: columns merged into fronts, and where each entry goes in its front."""

from typing import NamedTuple

import numpy as np

from .._system.compilation import Integers, inlined, kernel, unsigned
from .graph import Graph
from .tree import Tree
from .vectors import starts_from_counts

# A child is merged into its parent if the zeros that this stores cost less than the child as a
# front of its own. In multiply-adds: a front's overhead, moving one entry of its contribution, and
# storing and later reading one entry of L.
_FRONT_COST, _CONTRIBUTION_COST, _STORAGE_COST = 700.0, 8.0, 20.0
# Rows within a front are numbered in 16 bits. A front of this size would fill 34 GB.
LARGEST_FRONT = 2**16 - 1


class Fronts(NamedTuple):
    """Front f eliminates columns `first[f]` up to `first[f + 1]`. Children come before parents.

    Its other rows are its border, of size `borders[f]`. Its children are `child[f]`,
    `sibling[child[f]]` and so on, until −1.
    """

    first: Integers
    borders: Integers
    parent: Integers
    child: Integers
    sibling: Integers

    @property
    def pivots(self) -> np.ndarray:
        return np.diff(self.first)

    @property
    def sizes(self) -> np.ndarray:
        return self.pivots + self.borders


class Borders(NamedTuple):
    """From `starts[f]` on: front f's border rows in order, and their places in its parent."""

    starts: Integers
    rows: np.ndarray
    places: np.ndarray


class Placement(NamedTuple):
    """From `starts[f]` on: which input values front f receives, and at which row and column."""

    starts: np.ndarray
    sources: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def merge_columns(tree: Tree) -> tuple[Fronts, np.ndarray]:
    """The fronts, and the elimination order that makes each one's columns consecutive."""
    merges = _merges(tree.parent, tree.counts)
    fronts, place = _number_fronts(tree.parent, tree.counts, merges, int((~merges).sum()))
    order = np.empty_like(tree.order)
    order[place] = tree.order
    return fronts, order


@inlined
def _children(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    child, sibling = np.full(len(parent), -1, np.int32), np.full(len(parent), -1, np.int32)
    for v in range(len(parent) - 1, -1, -1):
        if parent[v] >= 0:
            sibling[v], child[parent[v]] = child[parent[v]], v
    return child, sibling


@kernel
def _merges(parent: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Whether each column joins its parent's front. The longest child is asked first."""
    child, sibling = _children(parent)
    pivots, zeros = np.ones(len(parent), np.int64), np.zeros(len(parent))
    merges = np.zeros(len(parent), np.bool_)
    for v in range(len(parent)):
        longest = c = child[v]
        while c >= 0:
            longest = c if counts[c] >= counts[longest] else longest
            c = sibling[c]
        c, following = longest, child[v]
        while c >= 0:
            size, border = pivots[v] + counts[v] - 1, counts[c] - 1.0
            added = pivots[c] * (size - border)
            saved = _FRONT_COST + _CONTRIBUTION_COST * border**2 / 2
            if added == 0 or (added + zeros[c]) * (size + _STORAGE_COST) <= saved:
                merges[c] = True
                pivots[v] += pivots[c]
                zeros[v] += added + zeros[c]
            c = sibling[following] if following == longest else following
            following = sibling[c] if c >= 0 else c
    return merges


@kernel
def _number_fronts(
    parent: np.ndarray, counts: np.ndarray, merges: np.ndarray, count: int
) -> tuple[Fronts, np.ndarray]:
    n = len(parent)
    front, pivots = np.empty(n, np.int32), np.zeros(count, np.int64)
    borders, above = np.empty(count, np.int64), np.full(count, -1, np.int32)
    for v in range(n - 1, -1, -1):
        if merges[v]:
            front[v] = front[parent[v]]
        else:
            count -= 1
            front[v], borders[count] = count, counts[v] - 1
            above[count] = front[parent[v]] if parent[v] >= 0 else -1
        pivots[front[v]] += 1
    first = starts_from_counts(pivots)
    free, place = first.copy(), np.empty(n, np.int32)
    for v in range(n):
        place[v] = free[front[v]]
        free[front[v]] += 1
    child, sibling = _children(above)
    return Fronts(first, borders, above, child, sibling), place


def map_fronts(
    fronts: Fronts,
    graph: Graph,
    order: np.ndarray,
    entries: tuple[np.ndarray, np.ndarray],
    keep: np.ndarray,
) -> tuple[Borders, Placement]:
    owner = np.repeat(np.arange(len(fronts.parent), dtype=np.int32), fronts.pivots)
    place = np.empty_like(order)
    place[order] = np.arange(len(order), dtype=np.int32)
    starts, rows = _border_rows(fronts, graph, order, place, owner)
    borders = Borders(starts, rows, np.empty(len(rows), np.int32))
    place[~keep] = -1
    entry_starts, sources = _sort_entries(entries, place, owner, len(fronts.parent))
    assembly = Placement(entry_starts, sources, *np.empty((2, len(sources)), np.uint16))
    _find_places(fronts, borders, assembly, entries, place)
    return borders, assembly


@kernel
def _border_rows(
    fronts: Fronts, graph: Graph, order: np.ndarray, place: np.ndarray, owner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Row i joins every front on the paths from its earlier neighbours up to its own front."""
    starts = starts_from_counts(fronts.borders)
    rows, free, seen = (
        np.empty(starts[-1], np.int32),
        starts.copy(),
        np.full(len(starts), -1, np.int32),
    )
    for i in range(len(order)):
        for k in range(graph.starts[order[i]], graph.starts[order[i] + 1]):
            f = owner[unsigned(place[unsigned(graph.neighbours[unsigned(k)])])]
            while f < owner[i] and seen[unsigned(f)] != i:
                seen[unsigned(f)], rows[unsigned(free[unsigned(f)])] = i, i
                free[unsigned(f)] += 1
                f = fronts.parent[unsigned(f)]
    return starts, rows


@kernel
def _sort_entries(
    entries: tuple[np.ndarray, np.ndarray], place: np.ndarray, owner: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """An entry belongs to the front that eliminates the earlier of its two variables."""
    rows, columns = entries
    counts = np.zeros(count, np.int64)
    for k in range(len(rows)):
        column = min(place[unsigned(rows[k])], place[unsigned(columns[k])])
        if column >= 0:
            counts[unsigned(owner[unsigned(column)])] += 1
    starts = starts_from_counts(counts)
    free, sources = starts.copy(), np.empty(starts[-1], np.uint32)
    for k in range(len(rows)):
        column = min(place[unsigned(rows[k])], place[unsigned(columns[k])])
        if column >= 0:
            f = unsigned(owner[unsigned(column)])
            sources[unsigned(free[f])] = k
            free[f] += 1
    return starts, sources


@kernel
def _find_places(
    fronts: Fronts,
    borders: Borders,
    assembly: Placement,
    entries: tuple[np.ndarray, np.ndarray],
    place: np.ndarray,
) -> None:
    local = np.empty(len(place), np.int32)
    for f in range(len(fronts.parent)):
        pivots = fronts.first[f + 1] - fronts.first[f]
        for j in range(pivots):
            local[fronts.first[f] + j] = j
        for j in range(fronts.borders[f]):
            local[unsigned(borders.rows[unsigned(borders.starts[f] + j)])] = pivots + j
        c = fronts.child[f]
        while c >= 0:
            for k in range(borders.starts[c], borders.starts[c + 1]):
                borders.places[unsigned(k)] = local[unsigned(borders.rows[unsigned(k)])]
            c = fronts.sibling[c]
        for k in range(assembly.starts[f], assembly.starts[f + 1]):
            source = assembly.sources[unsigned(k)]
            i, j = (
                local[unsigned(place[unsigned(entries[0][source])])],
                local[unsigned(place[unsigned(entries[1][source])])],
            )
            assembly.rows[unsigned(k)], assembly.columns[unsigned(k)] = max(i, j), min(i, j)
