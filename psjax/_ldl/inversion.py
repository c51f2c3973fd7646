"""The diagonal of the inverse from a Cholesky factor, by selected inversion.

Z = A⁻¹ satisfies Z L = L⁻ᵀ. On one front, with pivots p and border b, that reads

    Z_bp = −Z_bb L_bp L_pp⁻¹,    Z_pp = (L_pp⁻ᵀ − Z_pb L_bp) L_pp⁻¹

(Takahashi, Fagan and Chin, 1973). Z_bb lies within the parent's front, so the fronts are visited
from the root down, at about twice the cost of the factorization.
"""

import numpy as np

from .._system.compilation import inlined, kernel
from . import blas
from .fronts import Borders, Fronts
from .storage import Storage


@kernel
def inverse_diagonal(
    fronts: Fronts, borders: Borders, storage: Storage, scalars: np.ndarray
) -> np.ndarray:
    """In the order of elimination. A front's Z is kept until its last child has read it."""
    diagonal, none = np.empty(len(storage.diagonal)), np.empty(0)
    inverses = [none for _ in range(len(fronts.parent))]
    for f in range(len(fronts.parent) - 1, -1, -1):
        record, parent = storage.records[f], fronts.parent[f]
        size, pivots = record.height, record.pivots
        z = np.zeros(size * size)
        if parent >= 0:
            above, stride = inverses[parent], storage.records[parent].height
            places = borders.places[borders.starts[f] : borders.starts[f + 1]]
            for j in range(size - pivots):
                for i in range(size - pivots):
                    z[(pivots + j) * size + pivots + i] = above[places[j] * stride + places[i]]
            if f == fronts.child[parent]:
                inverses[parent] = none
        _invert_front(z, size, pivots, storage.panels, record.panel, scalars)
        for j in range(pivots):
            diagonal[fronts.first[f] + j] = z[j * size + j]
        if fronts.child[f] >= 0:
            inverses[f] = z
    return diagonal


@inlined
def _invert_front(
    z: np.ndarray, size: int, pivots: int, panels: np.ndarray, panel: int, scalars: np.ndarray
) -> None:
    """Complete the column-major Z of a front, of which Z_bb is given and the rest is zero."""
    border = size - pivots
    l_pp, l_bp = blas.block(panels, panel, size), blas.block(panels, panel + pivots, size)
    z_pp, z_bp = blas.block(z, 0, size), blas.block(z, pivots, size)
    z_pb, z_bb = blas.block(z, pivots * size, size), blas.block(z, pivots * size + pivots, size)
    blas.subtract_product(scalars, z_bp, z_bb, l_bp, (border, pivots, border), False)
    blas.divide(scalars, z_bp, l_pp, border, pivots, False)
    for j in range(pivots):
        z[j * size + j] = 1.0
        for i in range(pivots, size):
            z[i * size + j] = z[j * size + i]
    blas.divide(scalars, z_pp, l_pp, pivots, pivots, True)
    blas.subtract_product(scalars, z_pp, z_pb, l_bp, (pivots, pivots, border), False)
    blas.divide(scalars, z_pp, l_pp, pivots, pivots, False)
