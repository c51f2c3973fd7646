"""Forward and backward substitution with L, a front at a time.

The right-hand sides are the rows of a row-major (n, count) array, flattened. For a single one there
are no `scalars` for BLAS, and Numba leaves that branch out.
"""

import numpy as np

from .._system.compilation import inlined, kernel, unsigned
from . import blas, vectors
from .storage import Storage


@kernel
def forward(
    storage: Storage,
    members: np.ndarray,
    x: np.ndarray,
    count: int,
    w: np.ndarray,
    scalars: np.ndarray | None,
) -> None:
    """x ← L⁻¹x over some fronts. `w` holds a front's rows of x."""
    records, panels, rows = storage.records, storage.panels, storage.rows
    for f in members:
        size, pivots, panel = records[f].height, records[f].pivots, records[f].panel
        _gather(w, x, rows, records[f].rows, size, count)
        if scalars is None:
            _forward_one(w, panels, panel, size, pivots)
        elif pivots > 0:
            solved, rest = blas.block(w, 0, count), blas.block(w, pivots * count, count)
            blas.divide(scalars, solved, blas.block(panels, panel, size), count, pivots, True)
            below = blas.block(panels, panel + pivots, size)
            blas.subtract_product(
                scalars, rest, solved, below, (count, size - pivots, pivots), True
            )
        _scatter(x, w, rows, records[f].rows, size, count)


@kernel
def backward(
    storage: Storage,
    members: np.ndarray,
    x: np.ndarray,
    count: int,
    w: np.ndarray,
    scalars: np.ndarray | None,
) -> None:
    """x ← L⁻ᵀx over some fronts."""
    records, panels, rows = storage.records, storage.panels, storage.rows
    for f in members[::-1]:
        size, pivots, panel = records[f].height, records[f].pivots, records[f].panel
        _gather(w, x, rows, records[f].rows, size, count)
        if scalars is None:
            for j in range(pivots - 1, -1, -1):
                diagonal = panel + j * size + j
                known = vectors.dot(panels, diagonal + 1, w, j + 1, size - j - 1)
                w[unsigned(j)] = (w[unsigned(j)] - known) / panels[unsigned(diagonal)]
        elif pivots > 0:
            unknown, rest = blas.block(w, 0, count), blas.block(w, pivots * count, count)
            below = blas.block(panels, panel + pivots, size)
            blas.subtract_product(
                scalars, unknown, rest, below, (count, pivots, size - pivots), False
            )
            blas.divide(scalars, unknown, blas.block(panels, panel, size), count, pivots, False)
        _scatter(x, w, rows, records[f].rows, pivots, count)


@inlined
def _forward_one(w: np.ndarray, panels: np.ndarray, panel: int, size: int, pivots: int) -> None:
    """Columns are applied to the rows below them four at a time."""
    for j in range(pivots):
        diagonal, group = panel + j * size + j, j - j % 4
        w[unsigned(j)] /= panels[unsigned(diagonal)]
        end = group + 4 if group + 4 <= pivots else size
        vectors.add(w, j + 1, -w[unsigned(j)], panels, diagonal + 1, end - j - 1)
        if j % 4 == 3:
            solved = w[unsigned(j - 3)], w[unsigned(j - 2)], w[unsigned(j - 1)], w[unsigned(j)]
            vectors.subtract_four(
                w, end, solved, panels, panel + group * size + end, size, size - end
            )


@inlined
def _gather(
    w: np.ndarray, x: np.ndarray, rows: np.ndarray, first: int, size: int, count: int
) -> None:
    for i in range(size):
        if count == 1:
            w[i] = x[unsigned(rows[unsigned(first + i)])]
        else:
            vectors.copy(w, i * count, x, rows[unsigned(first + i)] * count, count)


@inlined
def _scatter(
    x: np.ndarray, w: np.ndarray, rows: np.ndarray, first: int, size: int, count: int
) -> None:
    for i in range(size):
        if count == 1:
            x[unsigned(rows[unsigned(first + i)])] = w[i]
        else:
            vectors.copy(x, rows[unsigned(first + i)] * count, w, i * count, count)


@kernel
def diagonal_of(storage: Storage) -> np.ndarray:
    """The diagonal of L."""
    diagonal = np.empty(len(storage.diagonal))
    for record in storage.records:
        for j in range(record.pivots):
            diagonal[unsigned(storage.rows[unsigned(record.rows + j)])] = storage.panels[
                unsigned(record.panel + j * record.height + j)
            ]
    return diagonal
