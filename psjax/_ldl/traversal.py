"""The multifrontal traversal: assemble a front, eliminate its pivots, store it, pass the rest up.

A front's rows are the pivots that its children delayed, its own pivots, and its border. In that
order a child's rows keep their order in its parent, so lower triangles add to lower triangles.
"""

from typing import NamedTuple

import numpy as np

from .._system.compilation import inlined, kernel, unsigned
from . import vectors
from .cholesky import eliminate_definite
from .fronts import Borders, Fronts, Placement
from .pivoting import Front, PivotRules, eliminate_pivoting
from .storage import Buffers, Storage

FACTORED, NOT_DEFINITE, OUT_OF_SPACE = range(3)
# From this size on, a contribution is added in runs of consecutive rows.
_LONG_RUNS = 48


class ScaledMatrix(NamedTuple):
    """W (A + diag(shift)) W, with W = diag(weights) and a 1 on the diagonal where W has a 0.

    `values` is in the order of the input, the others in the order of elimination.
    """

    values: np.ndarray
    weights: np.ndarray
    shift: np.ndarray


@kernel
def factor_fronts(
    members: np.ndarray,
    symbolic: tuple[Fronts, Borders, Placement],
    matrix: ScaledMatrix,
    storage: Storage,
    buffers: Buffers,
    rules: PivotRules | None,
) -> int:
    """Factor some fronts, whose children are among them or done already.

    Without rules it is Cholesky's method. Numba then leaves out the pivoting, which is compiled
    only for a matrix that needs it.
    """
    fronts, borders, assembly = symbolic
    records, rows, front, stack = storage.records, storage.rows, buffers.front, buffers.stack
    d, outcome = (storage.diagonal, storage.coupling, storage.partner), FACTORED
    (panel_at, rows_at, stack_at), (panel_end, rows_end, stack_end) = (
        buffers.limits[0],
        buffers.limits[1],
    )
    stack_start = stack_at
    for f in members:
        own, delayed = fronts.first[f + 1] - fronts.first[f], 0
        c = fronts.child[f]
        while c >= 0:
            delayed += records[c].delayed
            c = fronts.sibling[c]
        summed = delayed + own
        size = summed + fronts.borders[f]
        if size > len(buffers.weights) or rows_at + size > rows_end:
            outcome = OUT_OF_SPACE
            break
        for j in range(own):
            rows[unsigned(rows_at + delayed + j)] = fronts.first[f] + j
        vectors.copy(rows, rows_at + summed, borders.rows, borders.starts[f], size - summed)
        _assemble_entries(
            front, size, delayed, own, rows, rows_at, assembly, f, matrix, buffers.weights
        )

        c, taken = fronts.child[f], 0
        while c >= 0:
            child = records[c]
            for j in range(child.delayed):
                buffers.places[j], rows[rows_at + taken + j] = (
                    taken + j,
                    rows[child.rows + child.pivots + j],
                )
            for j in range(fronts.borders[c]):
                buffers.places[unsigned(child.delayed + j)] = (
                    delayed + borders.places[unsigned(borders.starts[c] + j)]
                )
            _extend_add(
                front, size, stack, child.stack, buffers.places, child.height - child.pivots
            )
            if stack_start <= child.stack < stack_at:
                stack_at = child.stack
            c, taken = fronts.sibling[c], taken + child.delayed

        if rules is not None:
            pivots = eliminate_pivoting(
                Front(front, buffers.scaled, size, rows, rows_at),
                summed,
                rules,
                d,
                buffers.scalars,
            )
        elif eliminate_definite(front, size, summed, buffers.scalars):
            pivots = summed
        else:
            outcome = NOT_DEFINITE
            break

        contribution = (size - pivots) * (size - pivots + 1) // 2
        if panel_at + size * pivots > panel_end or stack_at + contribution > stack_end:
            outcome = OUT_OF_SPACE
            break
        record = records[f]
        record.height, record.pivots, record.delayed = size, pivots, summed - pivots
        record.panel, record.rows, record.stack = panel_at, rows_at, stack_at
        _store(front, size, pivots, storage.panels, panel_at, stack, stack_at)
        panel_at, rows_at, stack_at = (
            panel_at + size * pivots,
            rows_at + size,
            stack_at + contribution,
        )
    return outcome


@inlined
def _assemble_entries(
    front: np.ndarray,
    size: int,
    delayed: int,
    own: int,
    rows: np.ndarray,
    rows_at: int,
    assembly: Placement,
    f: int,
    matrix: ScaledMatrix,
    weights: np.ndarray,
) -> None:
    """Start the front from the entries of the elements that its own pivots meet first."""
    if size <= _LONG_RUNS:
        vectors.clear(front, 0, size * size)
    else:
        for j in range(size):
            vectors.clear(front, j * size + j, size - j)
    corner = delayed * size + delayed
    for j in range(size - delayed):
        weights[j] = matrix.weights[unsigned(rows[unsigned(rows_at + delayed + j)])]
    for j in range(own):
        shift = matrix.shift[unsigned(rows[unsigned(rows_at + delayed + j)])]
        front[unsigned(corner + j * size + j)] = (
            shift * weights[j] * weights[j] if weights[j] != 0 else 1.0
        )
    for k in range(assembly.starts[f], assembly.starts[f + 1]):
        i, j = assembly.rows[unsigned(k)], assembly.columns[unsigned(k)]
        front[unsigned(corner + j * size + i)] += (
            matrix.values[assembly.sources[unsigned(k)]] * weights[i] * weights[j]
        )


@inlined
def _extend_add(
    front: np.ndarray, size: int, stack: np.ndarray, start: int, places: np.ndarray, count: int
) -> None:
    """Add a packed contribution at `places[:count]`. The next `count` places are scratch."""
    if count < _LONG_RUNS:
        for j in range(count):
            column = places[j] * size
            for i in range(j, count):
                front[unsigned(column + places[unsigned(i)])] += stack[unsigned(start + i - j)]
            start += count - j
        return
    for i in range(count - 1, -1, -1):  # how many consecutive places start at each
        consecutive = i + 1 < count and places[i + 1] == places[i] + 1
        places[count + i] = places[count + i + 1] + 1 if consecutive else 1
    for j in range(count):
        i = j
        while i < count:
            run = places[unsigned(count + i)]
            vectors.add(front, places[j] * size + places[unsigned(i)], 1.0, stack, start, run)
            i, start = i + run, start + run


@inlined
def _store(
    front: np.ndarray,
    size: int,
    pivots: int,
    panels: np.ndarray,
    panel_at: int,
    stack: np.ndarray,
    stack_at: int,
) -> None:
    vectors.copy(panels, panel_at, front, 0, size * pivots)
    for j in range(pivots, size):
        vectors.copy(stack, stack_at, front, j * size + j, size - j)
        stack_at += size - j
