"""What users get from the factorization: `ldl`, `ldl_analysis` and their results."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .._system.arrays import refuse_masked
from .analysis import Symbolic, analyse
from .decomposition import Inertia
from .matrices import Reader
from .numeric import decompose


def ldl(
    matrix: Any,
    *,
    shift: Any = 0.0,
    free: Any = None,
    ordering: Any = "auto",
    memory_limit: float | None = None,
) -> "Factor":
    """Factor a sparse symmetric matrix, which may be indefinite or singular, as L D Lᵀ.

    Args:
        matrix: A `PartitionedHessian`, or a SciPy sparse matrix with both triangles.
        shift: A number or a vector to add to the diagonal.
        free: A Boolean mask. Only these rows and columns are factored.
        ordering: `"auto"`, `"amd"`, `"metis"`, `"levels"`, or the variables in the order to
            eliminate them.
        memory_limit: The most bytes that the factorization may take, by default the machine's
            memory. It is checked before the work begins, and again if delayed pivots need more.
    """
    reader = Reader(matrix)
    analysis = Analysis(_analyse(reader, ordering, memory_limit))
    return Factor(analysis, reader, reader.values, shift, free)


def ldl_analysis(matrix: Any, *, ordering: Any = "auto") -> "Analysis":
    """Predict the `entries`, `operations` and `memory` of `ldl(matrix)` without factoring."""
    return Analysis(_analyse(Reader(matrix), ordering, None))


def _analyse(reader: Reader, ordering: Any, memory_limit: float | None) -> Symbolic:
    n, rows, columns = reader.n, reader.rows, reader.columns
    return analyse(
        n, rows, columns, ordering=ordering, border=reader.border, memory_limit=memory_limit
    )


class Analysis:
    """An ordering of one pattern, with the predicted cost of its factorization.

    Attributes:
        entries: Of L with its diagonal, if no pivot is delayed.
        operations: Floating-point operations of one factorization.
        memory: Bytes that a factorization needs.
        ordering: `"amd"`, `"metis"`, `"levels"`, `"natural"` (nothing can fill) or `"given"`.
        permutation: The variables in the order of elimination.
    """

    def __init__(self, symbolic: Symbolic) -> None:
        self._symbolic = symbolic
        self.entries, self.operations = symbolic.entries, symbolic.operations
        self.memory, self.ordering = symbolic.memory, symbolic.ordering
        order = symbolic.permutation
        self.permutation = order[order < len(order) - symbolic.border] if symbolic.border else order

    def __repr__(self) -> str:
        return (
            f"Analysis({len(self.permutation):,} variables, {self.ordering} ordering: "
            f"{self.entries:,} entries, {self.operations:.3g} operations, "
            f"{self.memory / 1e6:,.1f} MB)"
        )


class Factor:
    """The factorization of a sparse symmetric matrix A, as `ldl` returns it.

    On the free variables W A W = P L D Lᵀ Pᵀ, where W is a diagonal scaling, P is a permutation,
    L is lower triangular, and D is block diagonal with 1×1 and 2×2 blocks.

    Attributes:
        analysis: The ordering and the predictions that it was made with.
    """

    def __init__(
        self, analysis: Analysis, reader: Reader, values: np.ndarray, shift: Any, free: Any
    ) -> None:
        n = reader.n
        refuse_masked(shift, "shift")
        refuse_masked(free, "free")
        shift, free = np.asarray(shift), np.ones(n, bool) if free is None else np.asarray(free)
        is_real = shift.dtype.kind in "iuf" and np.isfinite(shift).all()
        if shift.shape not in ((), (n,)) or not is_real:
            raise ValueError(f"shift must be a finite real number, or {n} of them")
        if free.shape != (n,) or free.dtype != bool:
            raise ValueError(f"free must be a Boolean mask of shape ({n},)")
        self.analysis, self._reader = analysis, reader
        self._ldl = decompose(analysis._symbolic, values, free, np.full(n, shift, float))

    def __repr__(self) -> str:
        return f"Factor({self._reader.n:,} variables, {self.nnz:,} entries, {self.inertia})"

    @property
    def inertia(self) -> Inertia:
        """How many eigenvalues are positive, negative and zero."""
        return self._ldl.inertia

    @property
    def nnz(self) -> int:
        """Entries of L with its diagonal, with the fill of delayed pivots but without padding."""
        fronts = self.analysis._symbolic.fronts
        planned = int((fronts.pivots * (2 * fronts.sizes - fronts.pivots + 1) // 2).sum())
        return self._ldl.counts[0] + max(int(self._ldl.work[0]) - planned, 0)

    @property
    def fill_ratio(self) -> float:
        """The entries of L over those of the lower triangle, leaving delayed pivots aside."""
        return self._ldl.fill_ratio

    def slogdet(self) -> tuple[float, float]:
        """The sign of the determinant and the logarithm of its absolute value."""
        return self._ldl.slogdet()

    def solve(self, b: Any, *, refine: bool = True) -> np.ndarray:
        """A⁻¹b for a vector or for columns, zero on the variables that are not free.

        If A is singular and b is in its range, this is one of the solutions. If b is not, there is
        no solution, and a `scipy.linalg.LinAlgWarning` says so.
        """
        b = self._checked(b)
        x, columns = self._ldl.solve(b), np.atleast_2d(b.T)
        if self.inertia.zero and any(self._ldl.null_descent(c) is not None for c in columns):
            warnings.warn(
                f"the matrix is singular, with {self.inertia.zero} zero eigenvalues, and the "
                "right-hand side is not in its range, so the x that is returned does not solve "
                "the system. Remove the part of b along null_space(), or factor with a shift.",
                scipy.linalg.LinAlgWarning,
                stacklevel=2,
            )
        if refine:
            for column, target in zip(np.atleast_2d(x.T), columns, strict=True):
                column[:] = self._ldl.refined(np.ascontiguousarray(column), target)
        return x

    def negative_curvature(self, k: Any = 0) -> np.ndarray:
        """A direction s with sᵀAs < 0, from the k-th most negative eigenvalue of D.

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
        return self._ldl.negative_curvature(ranks)

    def null_space(self) -> np.ndarray:
        """A basis of the null space, in columns of length 1. They are not orthogonal."""
        return self._ldl.null_space()

    def refactor(self, matrix: Any = None, *, shift: Any = None, free: Any = None) -> "Factor":
        """The factor for new values, shift or free variables. What is not given stays as it is."""
        old = self._ldl.numbers
        values = old.values if matrix is None else self._reader.values_of(matrix)
        shift, free = old.shift if shift is None else shift, old.free if free is None else free
        return Factor(self.analysis, self._reader, values, shift, free)

    def pattern(self) -> scipy.sparse.csc_array:
        """Where L has nonzeros, with rows and columns in the order of elimination."""
        whole: Any = getattr(self._ldl, "whole", self._ldl)
        records, panels, rows = whole.storage[:3]
        nothing = np.zeros(0, int)
        found, pivots = [(nothing, nothing)], [nothing]
        for size, count, _, panel, first, _ in records.tolist():
            j, i = np.nonzero(np.triu(panels[panel : panel + size * count].reshape(count, size)))
            found.append((rows[first + i], rows[first + j]))
            pivots.append(rows[first : first + count])
        place = np.argsort(np.concatenate(pivots))
        i, j = (place[np.concatenate(index)] for index in zip(*found, strict=True))
        return scipy.sparse.csc_array((np.ones(len(i), bool), (i, j)), shape=(len(place),) * 2)

    def _checked(self, b: Any) -> np.ndarray:
        refuse_masked(b, "the right-hand side")
        b, n = b.toarray() if scipy.sparse.issparse(b) else np.asarray(b), self._reader.n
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
