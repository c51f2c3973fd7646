"""Eliminating the pivots of a front in order, for as long as they are positive.

A front is the lower triangle of a column-major `size` × `size` matrix in a flat array.
"""

import numpy as np

from .._system.compilation import inlined, unsigned
from . import blas, vectors

# BLAS is faster than loops from these numbers of multiply-adds on.
_BLAS_PANEL, _BLAS_UPDATE = 30_000, 1_500


@inlined
def eliminate_definite(front: np.ndarray, size: int, pivots: int, scalars: np.ndarray) -> bool:
    """Leave L in the first columns and the Schur complement in the rest, or return False."""
    border = size - pivots
    if size * pivots * pivots >= _BLAS_PANEL:
        corner = blas.block(front, 0, size)
        if not blas.cholesky(scalars, corner, pivots):
            return False
        blas.divide(scalars, blas.block(front, pivots, size), corner, border, pivots, True)
    else:
        for j in range(pivots):
            _update_column(front, size, j, j)
            pivot = front[unsigned(j * size + j)]
            if not pivot > 0:
                return False
            vectors.scale(front, j * size + j, size - j, 1 / np.sqrt(pivot))
    if border * border * pivots >= _BLAS_UPDATE:
        rest = blas.block(front, pivots * size + pivots, size)
        blas.subtract_square(scalars, rest, blas.block(front, pivots, size), border, pivots)
    else:
        for j in range(pivots, size):
            _update_column(front, size, j, pivots)
    return True


@inlined
def _update_column(front: np.ndarray, size: int, j: int, done: int) -> None:
    """Apply the first `done` columns of L to column j."""
    target, count = j * size + j, size - j
    for k in range(0, done - 3, 4):
        row = k * size + j
        factors = (
            front[unsigned(row)],
            front[unsigned(row + size)],
            front[unsigned(row + 2 * size)],
            front[unsigned(row + 3 * size)],
        )
        vectors.subtract_four(front, target, factors, front, row, size, count)
    for k in range(done - done % 4, done):
        vectors.add(front, target, -front[unsigned(k * size + j)], front, k * size + j, count)
