"""Eliminating the pivots of a front by threshold 1×1 and 2×2 pivoting (Duff and Reid, 1983).

The fully summed columns are taken a window at a time. Within the window, each pivot updates the
other columns at once, so that they can be tested; BLAS then updates the columns beyond it. A column
that fails stays in the window, and one that is left at the end is delayed to the parent front. If
many have failed, they go behind the others, whose elimination may give them pivots.
"""

from typing import NamedTuple

import numpy as np

from .._system.compilation import inlined, unsigned
from . import blas, vectors

# Columns to a window and to a strip, and the multiply-adds from which BLAS is faster than loops.
_WINDOW, _STRIP, _BLAS_UPDATE = 16, 64, 1_500
_UNSTABLE, _ZERO = -1, -2


class PivotRules(NamedTuple):
    """No entry of L may exceed 1/`threshold`, and a column within `negligible` of zero is zero.

    With a threshold below ½, a front that has no border always has a pivot.
    """

    threshold: float
    negligible: float


class Front(NamedTuple):
    """A lower triangle, column-major, with its `scaled` columns L·D. Its rows start at `first`."""

    a: np.ndarray
    scaled: np.ndarray
    size: int
    rows: np.ndarray
    first: int


@inlined
def eliminate_pivoting(
    front: Front,
    summed: int,
    rules: PivotRules,
    d: tuple[np.ndarray, np.ndarray, np.ndarray],
    scalars: np.ndarray,
) -> int:
    """Eliminate as many of the first `summed` columns as is stable, and return how many."""
    done, end, untried = 0, 0, summed
    while end < summed:
        begin, end = done, min(summed, end + _WINDOW)
        k, failures = done, 0
        while failures < end - done:
            k = k if done <= k < end else done
            partner = _choose(front.a, front.size, done, end, k, rules)
            if partner == _UNSTABLE:
                k, failures = k + 1, failures + 1
                continue
            if partner in (k, _ZERO):
                _swap(front, done, k)
                _eliminate_one(front, done, end, partner == _ZERO, d)
                done += 1
            else:
                _swap(front, done, min(k, partner))
                _swap(front, done + 1, max(k, partner))
                _eliminate_two(front, done, end, d)
                done += 2
            k, failures = k + 1, 0
        _update(front, begin, done, end, summed, scalars)
        if _WINDOW <= end - done <= untried - end:
            for j in range(done, end):
                untried -= 1
                _swap(front, j, untried)
            end = done
    _update(front, 0, done, summed, front.size, scalars)
    return done


@inlined
def _largest(a: np.ndarray, size: int, done: int, k: int, skip: int) -> float:
    """The largest remaining entry of column k, apart from rows k and `skip`."""
    largest = 0.0
    for j in range(done, k):
        largest = max(largest, abs(a[unsigned(j * size + k)]) if j != skip else 0.0)
    for i in range(k + 1, size):
        largest = max(largest, abs(a[unsigned(k * size + i)]) if i != skip else 0.0)
    return largest


@inlined
def _choose(a: np.ndarray, size: int, done: int, end: int, k: int, rules: PivotRules) -> int:
    """k for a stable 1×1 pivot, its partner in a stable 2×2 pivot, `_ZERO` or `_UNSTABLE`."""
    threshold, negligible = rules
    own, largest = a[unsigned(k * size + k)], _largest(a, size, done, k, k)
    if max(abs(own), largest) <= negligible:
        return _ZERO
    if abs(own) >= threshold * largest:
        return k
    partner, coupling = -1, 0.0
    for j in range(done, end):
        entry = abs(a[unsigned(min(j, k) * size + max(j, k))])
        if j != k and entry > coupling:
            partner, coupling = j, entry
    if partner < 0:
        return _UNSTABLE
    other = a[unsigned(partner * size + partner)]
    determinant = abs(own * other - coupling**2)
    first, second = _largest(a, size, done, k, partner), _largest(a, size, done, partner, k)
    growth = max(abs(other) * first + coupling * second, coupling * first + abs(own) * second)
    regular = determinant > max(negligible * max(abs(own), abs(other), coupling), coupling**2) / 2
    return partner if regular and determinant >= threshold * growth else _UNSTABLE


@inlined
def _swap(front: Front, i: int, j: int) -> None:
    """Exchange variables i ≤ j."""
    a, scaled, size, rows, first = front
    if i == j:
        return
    rows[first + i], rows[first + j] = rows[first + j], rows[first + i]
    a[i * size + i], a[j * size + j] = a[j * size + j], a[i * size + i]
    for k in range(size):
        if k != i and k != j:
            p, q = unsigned(min(k, i) * size + max(k, i)), unsigned(min(k, j) * size + max(k, j))
            a[p], a[q] = a[q], a[p]
            if k < i:
                scaled[p], scaled[q] = scaled[q], scaled[p]


@inlined
def _eliminate_one(
    front: Front, k: int, end: int, zero: bool, d: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> None:
    a, scaled, size, rows, first = front
    column, v = k * size, rows[first + k]
    pivot = 0.0 if zero else a[column + k]
    d[0][v], d[1][v], d[2][v], a[column + k] = pivot, 0.0, v, 1.0
    vectors.copy(scaled, column + k + 1, a, column + k + 1, size - k - 1)
    vectors.scale(a, column + k + 1, size - k - 1, 1 / pivot if pivot != 0 else 0.0)
    for j in range(k + 1, end):
        factor = a[unsigned(column + j)]
        if factor != 0:
            vectors.add(a, j * size + j, -factor, scaled, column + j, size - j)


@inlined
def _eliminate_two(
    front: Front, k: int, end: int, d: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> None:
    a, scaled, size, rows, first = front
    left, right, v, w = k * size, (k + 1) * size, rows[first + k], rows[first + k + 1]
    p, c, q = a[left + k], a[left + k + 1], a[right + k + 1]
    d[0][v], d[1][v], d[2][v] = p, c, w
    d[0][w], d[1][w], d[2][w] = q, c, v
    a[left + k], a[left + k + 1], a[right + k + 1] = 1.0, 0.0, 1.0
    inverse = 1 / (p * q - c * c)
    for i in range(k + 2, size):
        x, y = a[unsigned(left + i)], a[unsigned(right + i)]
        scaled[unsigned(left + i)], scaled[unsigned(right + i)] = x, y
        a[unsigned(left + i)], a[unsigned(right + i)] = (
            (q * x - c * y) * inverse,
            (p * y - c * x) * inverse,
        )
    for j in range(k + 2, end):
        vectors.add(a, j * size + j, -a[unsigned(left + j)], scaled, left + j, size - j)
        vectors.add(a, j * size + j, -a[unsigned(right + j)], scaled, right + j, size - j)


@inlined
def _update(
    front: Front, begin: int, done: int, start: int, stop: int, scalars: np.ndarray
) -> None:
    """Apply pivots `begin` to `done` to columns `start` to `stop`, in strips along the diagonal."""
    a, scaled, size, _, _ = front
    if (done - begin) * (stop - start) * (size - start) < _BLAS_UPDATE:
        for j in range(start, stop):
            for k in range(begin, done):
                vectors.add(
                    a, j * size + j, -a[unsigned(k * size + j)], scaled, k * size + j, size - j
                )
        return
    strip = max(_STRIP, (stop - start) // 8)
    for j in range(start, stop, strip):
        target, shape = (
            blas.block(a, j * size + j, size),
            (size - j, min(strip, stop - j), done - begin),
        )
        lower, weighted = (
            blas.block(a, begin * size + j, size),
            blas.block(scaled, begin * size + j, size),
        )
        blas.subtract_product(scalars, target, lower, weighted, shape, True)
