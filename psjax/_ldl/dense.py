"""A small matrix as one dense front. LAPACK factors it, with no ordering and without Numba."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from . import blas_threads
from .decomposition import Blocks, Decomposition, Numbers, Pair, Plan

# SciPy makes the routines when it is imported, so a type checker does not see them.
blas: Any = scipy.linalg.blas
lapack: Any = scipy.linalg.lapack


class Dense(Plan):
    """For the same entries as `analyse`. It adds up those that repeat."""

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, keep: np.ndarray, border: int = 0
    ) -> None:
        self.keep, self.border = np.pad(keep, (0, border), constant_values=True), border
        n = len(self.keep)
        places = np.maximum(rows, columns) * np.intp(n) + np.minimum(rows, columns)
        is_used = np.bincount(places, minlength=n * n) > 0
        self._numbers = (np.cumsum(is_used) - 1)[places]
        self.given = np.divmod(np.flatnonzero(is_used), n)
        self.entries, self.operations, self.memory = n * (n + 1) // 2, n**3 / 3, 16 * n * n

    def distinct(self, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(self._numbers, values, len(self.given[0]))
        return np.where(self.keep[self.given[0]] & self.keep[self.given[1]], sums, 0)

    def entries_of(self, matrix: np.ndarray) -> np.ndarray:
        """Those of a full matrix, for each of the caller's."""
        return matrix[self.given][self._numbers]

    def multiply(self, values: np.ndarray, shift: np.ndarray, x: np.ndarray) -> Pair:
        rows, columns, places = self._both_triangles
        terms, own = values[places] * x[columns], shift * x
        product, size = (np.bincount(rows, each, len(x)) for each in (terms, abs(terms)))
        return own + product, abs(own) + size

    def row_maxima(self, values: np.ndarray, shift: np.ndarray, weights: np.ndarray) -> np.ndarray:
        rows, columns, places = self._both_triangles
        maxima = abs(self._diagonal(values, shift)) * weights
        np.maximum.at(maxima, rows, abs(values[places]) * weights[columns] * (rows != columns))
        return maxima * weights

    def counts(self, free: np.ndarray) -> tuple[int, int]:
        (rows, columns), n = self.given, int(free.sum())
        return n * (n + 1) // 2, n + int((free[rows] & free[columns] & (rows != columns)).sum())

    def lower_triangle(self, numbers: Numbers) -> np.ndarray:
        """Of the scaled matrix, with a 1 for each variable that is not free."""
        (values, free, shift, weights), (rows, columns) = numbers, self.given
        matrix = np.zeros((len(free),) * 2, order="F")
        scale = weights[rows] * weights[columns]
        matrix[rows, columns] = np.where(scale != 0, values * scale, 0)
        np.fill_diagonal(matrix, np.where(free, self._diagonal(values, shift) * weights**2, 1))
        return matrix

    def _diagonal(self, values: np.ndarray, shift: np.ndarray) -> np.ndarray:
        places, variables = self.diagonal_entries
        return shift + np.bincount(variables, values[places], len(shift))

    @functools.cached_property
    def _both_triangles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns = self.given
        below = np.flatnonzero(rows != columns)
        places = np.r_[np.arange(len(rows)), below]
        return np.r_[rows, columns[below]], np.r_[columns, rows[below]], places


class _Triangular(Decomposition):
    """L is a lower triangle, whose row i belongs to the variable `order[i]`."""

    def __init__(
        self,
        plan: Dense,
        numbers: Numbers,
        blocks: Blocks | None,
        lower: np.ndarray,
        order: np.ndarray,
    ) -> None:
        super().__init__(plan, numbers, blocks or _diagonal(np.ones(len(order))), blocks is None)
        self._dense, self._lower, self._order = plan, lower, order

    def inverse_entries(self) -> np.ndarray:
        return self._dense.entries_of(self.solve(np.eye(len(self._order))))

    def pivots(self) -> np.ndarray:
        return self._lower.diagonal() if self.is_cholesky else np.ones(len(self._order))

    def _fronts(self) -> Pair:
        return np.array([len(self._order)]), np.array([len(self._order)])

    def _forward(self, b: np.ndarray) -> np.ndarray:
        return self._substituted((b.T * self.numbers.weights).T[self._order], transposed=False)

    def _backward(self, y: np.ndarray) -> np.ndarray:
        x = np.empty_like(y)
        x[self._order] = self._substituted(y, transposed=True)
        return (x.T * self.numbers.weights).T

    def _substituted(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        unit = not self.is_cholesky
        if b.ndim == 1:
            return blas.dtrsv(self._lower, b, lower=True, trans=transposed, diag=unit)
        return blas.dtrsm(1.0, self._lower, b, lower=True, trans_a=transposed, diag=unit)


class _Orthogonal(_Triangular):
    """The eigenvectors stand in the place of L."""

    def _substituted(self, b: np.ndarray, transposed: bool) -> np.ndarray:
        return (self._lower if transposed else self._lower.T) @ b


@contextlib.contextmanager
def on_one_thread(plan: Dense) -> Iterator[None]:
    """More gain little at these sizes, and on busy cores they can take a hundred times as long."""
    with contextlib.ExitStack() as stack:
        if len(plan.keep) > blas_threads.SMALL_FRONT:
            stack.enter_context(blas_threads.turn)
            stack.enter_context(blas_threads.one_thread())
        yield


def by_cholesky(plan: Dense, numbers: Numbers) -> Decomposition | None:
    lower, failure = lapack.dpotrf(plan.lower_triangle(numbers), True, False, True)
    is_definite = not failure and np.isfinite(lower.diagonal()).all()
    return _Triangular(plan, numbers, None, lower, np.arange(len(lower))) if is_definite else None


def by_pivoting(plan: Dense, numbers: Numbers, negligible: float) -> Decomposition:
    """Bunch and Kaufman's method. A pivot counts as zero if its term of LDLᵀ is `negligible`."""
    n = len(numbers.free)
    # LAPACK's blocked code goes wrong at a column that is exactly zero. Little space turns it off.
    for work in (int(lapack.dsytrf_lwork(n, lower=True)[0]), n):
        matrix = plan.lower_triangle(numbers)
        packed, swaps, has_zero = lapack.dsytrf(matrix, True, work, overwrite_a=True)
        if not has_zero:
            break
    lower, below, _ = lapack.dsyconv(packed, swaps, lower=True, overwrite_a=True)
    blocks, first = _diagonal(lower.diagonal().copy()), np.flatnonzero(swaps < 0)[::2]
    blocks.coupling[first] = blocks.coupling[first + 1] = below[first]
    blocks.partner[first], blocks.partner[first + 1] = first + 1, first
    for j in np.flatnonzero((abs(blocks.diagonal) <= negligible) & (swaps > 0)):
        if abs(blocks.diagonal[j]) * np.square(lower[j + 1 :, j]).max(initial=0) <= negligible:
            blocks.diagonal[j] = lower[j + 1 :, j] = 0
    # Row i was exchanged with row |swaps[i]| − 1, unless it is the first of a pair.
    order, others = list(range(n)), abs(swaps) - 1
    others[first] = first
    for i, j in enumerate(others.tolist()):
        order[i], order[j] = order[j], order[i]
    return _Triangular(plan, numbers, blocks, lower, np.array(order))


def by_eigenvalues(plan: Dense, numbers: Numbers, negligible: float) -> Decomposition:
    """Ten times as slow, but certain of the rank, which Bunch and Kaufman's pivots are not."""
    matrix = plan.lower_triangle(numbers)
    values, vectors = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
    blocks = _diagonal(np.where(abs(values) > negligible, values, 0))
    return _Orthogonal(plan, numbers, blocks, vectors, np.arange(len(values)))


def _diagonal(entries: np.ndarray) -> Blocks:
    return Blocks(entries, np.zeros(len(entries)), np.arange(len(entries)))
