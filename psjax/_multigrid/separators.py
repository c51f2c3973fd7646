"""A quick estimate of how much a factorization would fill, without an ordering."""

import numpy as np

from .._system.compilation import kernel, unsigned
from .matrix import Assembly

# A variable with this many times the mean number of neighbours is eliminated last, as in an arrow.
_DENSE = 10


def separator_size(assembly: Assembly) -> int:
    """About how many variables must be removed to cut the graph in two.

    It is the level of a breadth-first search that holds the middle variable.
    """
    n = len(assembly.starts) - 1
    degrees = np.diff(assembly.starts) + np.bincount(assembly.columns, minlength=n)
    is_dense = degrees > _DENSE * max(degrees.mean(), 1)
    levels = _levels(assembly.starts, assembly.columns, degrees, is_dense)
    widths = np.bincount(levels[levels > 0], minlength=1)
    return int(widths[np.searchsorted(widths.cumsum(), widths.sum() / 2)] + is_dense.sum())


@kernel
def _levels(
    starts: np.ndarray, columns: np.ndarray, degrees: np.ndarray, is_dense: np.ndarray
) -> np.ndarray:
    """The levels of one component follow those of the last. They are 0 for the dense variables."""
    n = len(degrees)
    ends, neighbours = np.cumsum(degrees), np.empty(2 * len(columns), np.int32)
    first = ends.copy()
    for i in range(n):
        for k in range(starts[i], starts[i + 1]):
            j = unsigned(columns[k])
            first[i], first[j] = first[i] - 1, first[j] - 1
            neighbours[unsigned(first[i])], neighbours[unsigned(first[j])] = j, i
    levels, queue, head, tail = np.zeros(n, np.int32), np.empty(n, np.int32), 0, 0
    for root in range(n):
        if levels[root] == 0 and degrees[root] > 0 and not is_dense[root]:
            levels[root], queue[tail] = 1 + (levels[queue[tail - 1]] if tail else 0), root
            tail += 1
        while head < tail:
            v, head = unsigned(queue[head]), head + 1
            for k in range(unsigned(first[v]), unsigned(ends[v])):
                w = unsigned(neighbours[k])
                if levels[w] == 0 and not is_dense[w]:
                    levels[w], queue[tail] = levels[v] + 1, w
                    tail += 1
    return levels
