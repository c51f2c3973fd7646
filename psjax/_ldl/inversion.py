"""The entries of the inverse where the matrix has entries, by selected inversion.

Z = A⁻¹ satisfies Z L = L⁻ᵀD⁻¹. On one front, with pivots p and border b, that reads

    Z_bp = −Z_bb L_bp L_pp⁻¹,    Z_pp = (L_pp⁻ᵀ D_p⁻¹ − Z_pb L_bp) L_pp⁻¹

(Takahashi, Fagan and Chin, 1973). Z_bb lies within the parent's front, so the fronts are visited
from the root down, at about twice the cost of the factorization.
"""

import numpy as np

from .._system.compilation import inlined, kernel, unsigned
from . import blas, vectors
from .fronts import Borders, Fronts, Placement
from .storage import Storage

# Z_pp is found in strips of this many rows, from the diagonal on, for a third of the work.
_STRIP = 96


@kernel
def inverse_entries(
    symbolic: tuple[Fronts, Borders, Placement],
    storage: Storage,
    inverse_of_d: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
    scalars: np.ndarray,
) -> None:
    """In the order of the input. A front's Z is kept until its last child has read it."""
    (fronts, borders, placement), records, rows = symbolic, storage.records, storage.rows
    # Where each variable is in the present front, and in the latest parent.
    here, above = (
        np.empty(len(storage.diagonal), np.int64),
        np.empty(len(storage.diagonal), np.int64),
    )
    none, latest = np.empty(0), -1
    inverses = [none for _ in range(len(fronts.parent))]
    for f in range(len(fronts.parent) - 1, -1, -1):
        record, parent = records[f], fronts.parent[f]
        size, pivots, own = record.height, record.pivots, rows[record.rows :][: record.height]
        z = np.zeros(size * size)
        if parent >= 0:
            stride, whole = records[parent].height, inverses[parent]
            if parent != latest:
                for i in range(stride):
                    above[rows[records[parent].rows + i]] = i
            places, latest = above[own[pivots:]], parent
            for j in range(size - pivots):
                column, source = (pivots + j) * size + pivots, places[j] * stride
                for i in range(size - pivots):
                    z[unsigned(column + i)] = whole[unsigned(source + places[i])]
            if f == fronts.child[parent]:
                inverses[parent] = none
        for i in range(size):
            here[own[i]] = i
        _invert_front(z, own, pivots, storage, record.panel, inverse_of_d, scalars)
        # Pivoting has moved the rows from the places that the analysis gave them.
        planned = np.empty(size, np.int64)
        count = fronts.first[f + 1] - fronts.first[f]
        for i in range(count + fronts.borders[f]):
            is_own = i < count
            row = fronts.first[f] + i if is_own else borders.rows[borders.starts[f] + i - count]
            planned[i] = here[row]
        for k in range(placement.starts[f], placement.starts[f + 1]):
            i, j = planned[placement.rows[k]], planned[placement.columns[k]]
            out[placement.sources[k]] = z[unsigned(j * size + i)]
        if fronts.child[f] >= 0:
            inverses[f] = z


@inlined
def _invert_front(
    z: np.ndarray,
    rows: np.ndarray,
    pivots: int,
    storage: Storage,
    panel: int,
    inverse_of_d: tuple[np.ndarray, np.ndarray],
    scalars: np.ndarray,
) -> None:
    """Complete the column-major Z of a front, of which Z_bb is given and the rest is zero."""
    size, border, panels, (own, other) = len(rows), len(rows) - pivots, storage.panels, inverse_of_d
    l_pp, l_bp = blas.block(panels, panel, size), blas.block(panels, panel + pivots, size)
    z_bp, z_bb = blas.block(z, pivots, size), blas.block(z, pivots * size + pivots, size)
    blas.subtract_product(scalars, z_bp, z_bb, l_bp, (border, pivots, border), False)
    blas.divide(scalars, z_bp, l_pp, border, pivots, False)
    for j in range(pivots):
        z[j * size + j] = 1.0
        for i in range(pivots, size):
            z[i * size + j] = z[j * size + i]
    for i in range(0, pivots, _STRIP):
        strip, corner = (
            blas.block(z, i * size + i, size),
            blas.block(panels, panel + i * size + i, size),
        )
        blas.divide(scalars, strip, corner, min(_STRIP, pivots - i), pivots - i, True)
    for j in range(pivots):
        v, partner = rows[j], storage.partner[rows[j]]
        if partner == v:
            vectors.scale(z, j * size, pivots, float(own[v]))
        elif j + 1 < pivots and partner == rows[j + 1]:
            for i in range(j * size, j * size + pivots):
                a, b = z[i], z[i + size]
                z[i], z[i + size] = a * own[v] + b * other[v], a * other[v] + b * own[partner]
    for i in range(0, pivots, _STRIP):
        height, start = min(_STRIP, pivots - i), panel + i * size
        strip, z_ib = blas.block(z, i * size + i, size), blas.block(z, pivots * size + i, size)
        below, corner = (
            blas.block(panels, start + pivots, size),
            blas.block(panels, start + i, size),
        )
        blas.subtract_product(scalars, strip, z_ib, below, (height, pivots - i, border), False)
        blas.divide(scalars, strip, corner, height, pivots - i, False)
        for j in range(i + height, pivots):
            for k in range(i, i + height):
                z[k * size + j] = z[j * size + k]
