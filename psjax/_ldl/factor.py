"""A factor, and what can be had from it."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from . import blas, substitution
from .entries import multiply
from .storage import Storage

if TYPE_CHECKING:
    from .analysis import Analysis
    from .matrices import Reader

# Refinement stops at this backward error, or when a step fails to halve it.
_REFINED, _MOST_REFINEMENTS = 2 * np.finfo(float).eps, 10
# A right-hand side is in the range of a singular matrix if at most this share of it is not.
_CONSISTENT = 1e-9


class Inertia(NamedTuple):
    """How many eigenvalues are positive, negative and zero."""

    positive: int
    negative: int
    zero: int


class Numbers(NamedTuple):
    """What was factored: W (A + diag(shift)) W on the free variables, with W = diag(weights)."""

    values: np.ndarray
    free: np.ndarray
    shift: np.ndarray
    weights: np.ndarray


class Factor:
    """W A W = P L D Lᵀ Pᵀ on the free variables, with a scaling W and 1×1 and 2×2 blocks in D.

    Attributes:
        analysis: The ordering and the predictions that it was made with.
    """

    _reader: "Reader"

    def __init__(self, analysis: "Analysis", numbers: Numbers, storage: Storage, room: int) -> None:
        self.analysis, self._numbers, self._storage, self._room = analysis, numbers, storage, room

    def __del__(self) -> None:
        self.analysis._spare["storage", self._room] = self._storage

    def __copy__(self) -> "Factor":
        return self  # It is immutable, and must be the only owner of its storage.

    def __repr__(self) -> str:
        return (
            f"Factor({len(self._numbers.free):,} variables, {self.nnz:,} entries, {self.inertia})"
        )

    @functools.cached_property
    def inertia(self) -> Inertia:
        negative, zero = int((self._eigenvalues < 0).sum()), int((self._eigenvalues == 0).sum())
        return Inertia(int(self._numbers.free.sum()) - negative - zero, negative, zero)

    @property
    def nnz(self) -> int:
        """Entries of L with its diagonal, with the fill of delayed pivots but without padding."""
        records, fronts = self._storage.records, self.analysis._fronts
        stored, planned = (
            int((p * (2 * m - p + 1) // 2).sum())
            for m, p in [(records["height"], records["pivots"]), (fronts.sizes, fronts.pivots)]
        )
        return self._counts[0] + max(stored - planned, 0)

    @property
    def fill_ratio(self) -> float:
        """The entries of L over those of the lower triangle, leaving delayed pivots aside."""
        return self._counts[0] / max(self._counts[1], 1)

    def slogdet(self) -> tuple[float, float]:
        """The sign of the determinant and the logarithm of its absolute value."""
        if self.inertia.zero:
            return 0.0, -np.inf
        _, free, _, weights = self._numbers
        of_factor = (
            np.log(abs(self._eigenvalues)).sum()
            + 2 * np.log(substitution.diagonal_of(self._storage)).sum()
        )
        return (-1.0) ** self.inertia.negative, float(of_factor - 2 * np.log(weights[free]).sum())

    def solve(self, b: Any, *, refine: bool = True) -> np.ndarray:
        """A⁻¹b for a vector or for columns, zero on the variables that are not free.

        If A is singular and b is in its range, this is one of the solutions.
        """
        b = self._checked(b)
        x = self._solve(b, self._divide)
        if refine:
            for column, target in zip(np.atleast_2d(x.T), np.atleast_2d(b.T), strict=True):
                column[:] = self._refined(np.ascontiguousarray(column), target)
        return x

    def negative_curvature(self, k: Any = 0) -> np.ndarray:
        """A direction s with sᵀAs < 0, from the k-th most negative eigenvalue of D (5.8).

        For a sequence k it is the sum of those directions, whose curvatures add up.
        """
        ranks, count = np.atleast_1d(k), self.inertia.negative
        if (
            ranks.dtype.kind not in "iu"
            or not len(ranks)
            or not 0 <= ranks.min() <= ranks.max() < count
        ):
            raise ValueError(
                f"there is no direction {k!r}: the matrix has {count} negative eigenvalues"
            )
        chosen = np.zeros(len(self._eigenvalues))
        negative = np.flatnonzero(self._eigenvalues < 0)
        chosen[negative[np.argsort(self._eigenvalues[negative], kind="stable")[ranks]]] = 1
        return self._backward(self._rotate(chosen, -1))

    def null_space(self) -> np.ndarray:
        """A basis of the null space, in columns of length 1. They are not orthogonal."""
        places = np.flatnonzero(self._eigenvalues == 0)
        units = np.zeros((len(self._eigenvalues), len(places)))
        units[places, np.arange(len(places))] = 1
        basis = self._backward(units)
        return basis / np.linalg.norm(basis, axis=0)

    def refactor(self, matrix: Any = None, *, shift: Any = None, free: Any = None) -> "Factor":
        """The factor for new values, shift or free variables. What is not given stays as it is."""
        values, old_free, old_shift, _ = self._numbers
        values = values if matrix is None else self._reader.values_of(matrix)
        return self._reader.factor(
            self.analysis,
            values,
            old_shift if shift is None else shift,
            old_free if free is None else free,
        )

    def pattern(self) -> scipy.sparse.csc_array:
        """Where L has nonzeros, with rows and columns in the order of elimination."""
        records, panels, rows = self._storage[:3]
        nothing = np.zeros(0, int)
        found, pivots = [(nothing, nothing)], [nothing]
        for size, count, _, panel, first, _ in records.tolist():
            j, i = np.nonzero(np.triu(panels[panel : panel + size * count].reshape(count, size)))
            found.append((rows[first + i], rows[first + j]))
            pivots.append(rows[first : first + count])
        place = np.argsort(np.concatenate(pivots))
        i, j = (place[np.concatenate(index)] for index in zip(*found, strict=True))
        return scipy.sparse.csc_array((np.ones(len(i), bool), (i, j)), shape=(len(place),) * 2)

    def _null_descent(self, g: np.ndarray) -> np.ndarray | None:
        """A direction with As = 0 and gᵀs < 0 (5.10), or None if As = −g has a solution."""
        y = self._forward(g)
        outside = np.where(self._eigenvalues == 0, y, 0)
        return self._backward(-outside) if abs(outside).max() > _CONSISTENT * abs(y).max() else None

    def _solve_modified(self, b: np.ndarray) -> np.ndarray:
        """With D's eigenvalues made positive (Gill, Murray, Ponceleón and Saunders, 1992)."""
        sizes = np.where(self._eigenvalues == 0, 1, abs(self._eigenvalues))
        return self._solve(b, lambda y: self._rotate(self._rotate(y, 1) / sizes, -1))

    def _solve(self, b: np.ndarray, divide: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        y = self._forward(b)
        return self._backward(y if self._is_cholesky else divide(y))

    def _forward(self, b: np.ndarray) -> np.ndarray:
        y = np.ascontiguousarray((b.T * self._numbers.weights).T[self.analysis.permutation])
        with self.analysis._schedule.reserved():
            for task in self.analysis._schedule.tasks:
                self._substitute(substitution.forward, task.fronts, y)
        return y

    def _backward(self, y: np.ndarray) -> np.ndarray:
        schedule, y = self.analysis._schedule, np.ascontiguousarray(y)
        with schedule.reserved():
            self._substitute(substitution.backward, schedule.top.fronts, y)
            schedule.side_by_side(
                lambda i: self._substitute(substitution.backward, schedule.subtrees[i].fronts, y)
            )
        x = np.empty_like(y)
        x[self.analysis.permutation] = y
        return (x.T * self._numbers.weights).T

    def _substitute(self, sweep: Callable[..., None], members: np.ndarray, y: np.ndarray) -> None:
        if y.size:
            count = y.size // len(y)
            sweep(
                self._storage,
                members,
                y.reshape(-1),
                count,
                np.empty(self._largest * count),
                blas.new_scalars(),
            )

    def _divide(self, y: np.ndarray) -> np.ndarray:
        own, other = self._inverse
        return (y.T * own + y[self._storage.partner].T * other).T

    def _rotate(self, y: np.ndarray, way: int) -> np.ndarray:
        """Into the eigenvectors of D for `way` = 1, and back for −1."""
        angle = self._angles
        return np.cos(angle) * y + way * np.sin(angle) * y[self._storage.partner]

    def _refined(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        values, free, shift, weights = self._numbers
        best, least = x, np.inf
        for _ in range(_MOST_REFINEMENTS):
            product, size = multiply(self.analysis._entries, values, shift, x)
            residual, size = np.where(free, b - product, 0), (size + abs(b)) * weights
            floor = _REFINED * size.max(initial=0) + np.finfo(float).tiny
            error = (abs(residual) * weights / (size + floor)).max(initial=0)
            best = x if error < least else best
            if not _REFINED < error < least / 2:
                break
            x, least = x + self._solve(residual, self._divide), error
        return best

    def _checked(self, b: Any) -> np.ndarray:
        b, n = b.toarray() if scipy.sparse.issparse(b) else np.asarray(b), len(self._numbers.free)
        if b.dtype.kind not in "biuf":
            raise TypeError(f"the right-hand side must be real, not {b.dtype}")
        if b.ndim not in (1, 2) or len(b) != n:
            raise ValueError(
                f"the right-hand side has shape {b.shape}; it must be ({n},) or ({n}, k)"
            )
        if not np.isfinite(b).all():
            row = np.argwhere(~np.isfinite(b))[0, 0]
            raise ValueError(f"the right-hand side holds NaN or infinity in row {row}")
        return b.astype(float, copy=False)

    @property
    def _is_cholesky(self) -> bool:
        return self._room == 1

    @functools.cached_property
    def _largest(self) -> int:
        return int(self._storage.records["height"].max(initial=0))

    @functools.cached_property
    def _counts(self) -> tuple[int, int]:
        return self.analysis._counts(self._numbers.free)

    @functools.cached_property
    def _angles(self) -> np.ndarray:
        """Of the rotation that makes each block of D diagonal; opposite for its two variables."""
        diagonal, coupling, partner = self._storage[3:]
        angles, first = np.zeros(len(partner)), np.flatnonzero(partner > np.arange(len(partner)))
        angles[first] = (
            np.arctan2(2 * coupling[first], diagonal[first] - diagonal[partner[first]]) / 2
        )
        return angles - angles[partner]

    @functools.cached_property
    def _eigenvalues(self) -> np.ndarray:
        """Of D, each at the place of its eigenvector."""
        diagonal, coupling, partner = self._storage[3:]
        if self._is_cholesky:
            return diagonal
        eigenvalues, first = diagonal.copy(), np.flatnonzero(partner > np.arange(len(partner)))
        p, c, q = diagonal[first], coupling[first], diagonal[partner[first]]
        mean, radius = (p + q) / 2, np.hypot((p - q) / 2, c)
        dominant = mean + np.copysign(radius, mean)  # The other would cancel, so it is a quotient.
        pair = dominant, (p * q - c * c) / dominant
        eigenvalues[first], eigenvalues[partner[first]] = np.maximum(*pair), np.minimum(*pair)
        return eigenvalues

    @functools.cached_property
    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and the couplings of D⁻¹, with zero for a zero pivot."""
        diagonal, coupling, partner = self._storage[3:]
        other = np.where(coupling != 0, diagonal[partner], 1)
        determinant = diagonal * other - coupling**2
        determinant[determinant == 0] = np.inf
        return other / determinant, -coupling / determinant
