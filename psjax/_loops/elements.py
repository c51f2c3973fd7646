"""Products with the matrices Uᵢ and Hᵢ of a group, in blocks of elements that stay in the cache.

Arrays have the element axis last. The innermost loops run along it, so that they are vectorized
whatever the size of an element.
"""

from typing import NamedTuple

import numpy as np

from .._system.compilation import inlined, kernel, read_only, unsigned

_BLOCK = 1024


class GroupLoops(NamedTuple):
    """As in an `Incidence`. The transform has no rows if there is none."""

    nodes: np.ndarray
    transform: np.ndarray
    width: int

    @staticmethod
    def of(nodes: np.ndarray, transform: np.ndarray | None, width: int) -> "GroupLoops":
        matrix = np.empty((0, 0, 0)) if transform is None else transform
        return GroupLoops(read_only(nodes, np.int32), read_only(matrix), width)

    def restrict(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Uᵢx."""
        _restrict(self, read_only(x), out)
        return out

    def add_lifted(self, vector: np.ndarray, parts: np.ndarray) -> None:
        """Add Σ Uᵢᵀ partsᵢ."""
        _add_lifted(self, vector, read_only(parts))

    def add_product(self, vector: np.ndarray, matrices: np.ndarray, x: np.ndarray) -> None:
        """Add Σ UᵢᵀHᵢUᵢx."""
        _product(self, vector, read_only(matrices), read_only(x))

    def curvature(self, matrices: np.ndarray, x: np.ndarray) -> np.float64:
        return np.float64(_product(self, np.empty(0), read_only(matrices), read_only(x)))

    def add_diagonal(self, vector: np.ndarray, matrices: np.ndarray) -> None:
        """Add that of Σ UᵢᵀHᵢUᵢ."""
        _add_diagonal(self, vector, read_only(matrices))

    def lower_triangles(self, matrices: np.ndarray, out: np.ndarray) -> None:
        """Of UᵢᵀHᵢUᵢ, row after row."""
        _lower_triangles(self, read_only(matrices), out)


@kernel
def _restrict(u: GroupLoops, x: np.ndarray, out: np.ndarray) -> None:
    m, work = u.nodes.shape[1], np.empty(_BLOCK)
    for first in range(0, m, _BLOCK):
        _gather(u, first, x, out, first, work[: m - first])


@kernel
def _add_lifted(u: GroupLoops, vector: np.ndarray, parts: np.ndarray) -> None:
    m, work = u.nodes.shape[1], np.empty(_BLOCK)
    for first in range(0, m, _BLOCK):
        _scatter(u, first, vector, parts, first, work[: m - first])


@kernel
def _product(u: GroupLoops, vector: np.ndarray, matrices: np.ndarray, x: np.ndarray) -> float:
    """With an empty vector it gives xᵀHx instead."""
    (r, _, m), curvature = matrices.shape, 0.0
    work, steps, forces = np.empty(_BLOCK), np.empty((r, _BLOCK)), np.empty((r, _BLOCK))
    for first in range(0, m, _BLOCK):
        count, start = unsigned(min(_BLOCK, m - first)), unsigned(first)
        _gather(u, first, x, steps, 0, work[: m - first])
        for a in range(r):
            for e in range(count):
                forces[a, e] = matrices[a, a, start + e] * steps[a, e]
            for b in range(a):  # The upper triangle need not be read.
                for e in range(count):
                    forces[a, e] += matrices[a, b, start + e] * steps[b, e]
                for e in range(count):
                    forces[b, e] += matrices[a, b, start + e] * steps[a, e]
        if len(vector):
            _scatter(u, first, vector, forces, 0, work[: m - first])
        else:
            for a in range(r):
                for e in range(count):
                    curvature += steps[a, e] * forces[a, e]
    return curvature


@kernel
def _add_diagonal(u: GroupLoops, vector: np.ndarray, matrices: np.ndarray) -> None:
    (nodes, transform, width), (r, _, m) = u, matrices.shape
    work, half = np.empty(_BLOCK), np.empty((r, _BLOCK))
    for first in range(0, m, _BLOCK):
        entry = work[: m - first]
        for i in range(len(nodes) * width):
            if len(transform):
                for b in range(i % width, r, width):
                    _lift(u, first, i, half[b, : len(entry)], matrices[b], first)
                _lift(u, first, i, entry, half, 0)
                _add_at(u, first, i, vector, entry)
            else:
                _add_at(u, first, i, vector, matrices[i, i, first : first + len(entry)])


@kernel
def _lower_triangles(u: GroupLoops, matrices: np.ndarray, out: np.ndarray) -> None:
    """For a group with a transform. `half` holds one row of UᵀH."""
    r, _, m = matrices.shape
    half = np.empty((r, _BLOCK))
    for first in range(0, m, _BLOCK):
        for i in range(len(u.nodes) * u.width):
            for b in range(r):
                _lift(u, first, i, half[b, : m - first], matrices[b], first)
            for j in range(i + 1):
                _lift(u, first, j, out[i * (i + 1) // 2 + j, first : first + _BLOCK], half, 0)


# The functions below serve the block of elements from `first` on. In an array of internal variables
# that block starts at the column `at`. The number i is that of an elemental variable.


@inlined
def _gather(
    u: GroupLoops, first: int, x: np.ndarray, out: np.ndarray, at: int, work: np.ndarray
) -> None:
    for i in range(len(u.nodes) * u.width):
        j, c = divmod(i, u.width)
        nodes, row = u.nodes[j, first:], work if len(u.transform) else out[i, at : at + len(work)]
        for e in range(len(row)):
            row[e] = x[unsigned(nodes[e] * u.width + c)]
        for a in range(len(u.transform)):
            total = out[a * u.width + c, at : at + len(work)]
            _add_scaled(total, j == 0, u.transform[a, j], first, work)


@inlined
def _scatter(
    u: GroupLoops, first: int, vector: np.ndarray, parts: np.ndarray, at: int, work: np.ndarray
) -> None:
    for i in range(len(u.nodes) * u.width):
        if len(u.transform):
            _lift(u, first, i, work, parts, at)
            _add_at(u, first, i, vector, work)
        else:
            _add_at(u, first, i, vector, parts[i, at : at + len(work)])


@inlined
def _lift(u: GroupLoops, first: int, i: int, out: np.ndarray, parts: np.ndarray, at: int) -> None:
    """Row i of Uᵀ times the parts."""
    j, c = divmod(i, u.width)
    for a in range(len(u.transform)):
        _add_scaled(out, a == 0, u.transform[a, j], first, parts[a * u.width + c, at:])


@inlined
def _add_at(u: GroupLoops, first: int, i: int, vector: np.ndarray, row: np.ndarray) -> None:
    j, c = divmod(i, u.width)
    nodes = u.nodes[j, first:]
    for e in range(len(row)):
        vector[unsigned(nodes[e] * u.width + c)] += row[e]


@inlined
def _add_scaled(
    total: np.ndarray, is_first: bool, weights: np.ndarray, first: int, row: np.ndarray
) -> None:
    """There is one weight for all the group's elements, or one for each."""
    if is_first:
        for e in range(len(total)):
            total[e] = 0.0
    if len(weights) > 1:
        for e in range(len(total)):
            total[e] += weights[unsigned(first + e)] * row[e]
    elif weights[0] != 0:
        weight = weights[0]
        for e in range(len(total)):
            total[e] += weight * row[e]
