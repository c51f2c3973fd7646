"""Users' matrices are checked here, and turned into entries of one triangle."""

from typing import Any

import numpy as np
import scipy.sparse

from .._system.compilation import kernel, unsigned

# Mirror entries may differ by this share of the geometric mean of their rows' largest entries, in
# double precision: assembly in another order is enough to cause that.
_ASYMMETRY = 1e-12


class Reader:
    """The pattern of a first matrix, with which to read the values of later ones."""

    def __init__(self, matrix: Any) -> None:
        self._stored: tuple[np.ndarray, np.ndarray] | None = None
        if hasattr(matrix, "__triplets__"):
            self.n, self.rows, self.columns, self.values = _finite_triplets(matrix)
            self.border = max(int(self.rows.max(initial=0)) + 1 - self.n, 0)
            return
        csr, self.border = _canonical(matrix), 0
        self.n, self._stored = len(csr.indptr) - 1, (csr.indptr.copy(), csr.indices.copy())
        self.rows, self.columns, self._places = _mirror(*(a.astype(np.int64) for a in self._stored))
        self.values = self._read(csr, matrix.dtype)

    def values_of(self, matrix: Any) -> np.ndarray:
        """The values of a matrix whose nonzeros all lie in the first one's pattern."""
        if hasattr(matrix, "__triplets__"):
            n, rows, columns, values = _finite_triplets(matrix)
            if (
                n == self.n
                and np.array_equal(rows, self.rows)
                and np.array_equal(columns, self.columns)
            ):
                return values
            matrix = matrix.to_scipy()
        if self._has_our_rows(matrix) and self._stored is not None:
            is_alike = np.array_equal(matrix.indices, self._stored[1])
            ordered = matrix if is_alike else matrix.sorted_indices()  # Products are not sorted.
            if is_alike or np.array_equal(ordered.indices, self._stored[1]):
                return self._read(ordered, matrix.dtype)
        return self._fit(Reader(matrix))

    def _has_our_rows(self, matrix: Any) -> bool:
        """Whether it is compressed, with as many entries in each row as the first matrix."""
        if not scipy.sparse.issparse(matrix) or matrix.format not in ("csr", "csc"):
            return False
        if self._stored is None or matrix.shape != (self.n, self.n) or matrix.dtype.kind != "f":
            return False
        starts, columns = self._stored
        is_whole = len(matrix.data) == len(matrix.indices) == len(columns)
        return is_whole and np.array_equal(matrix.indptr, starts)

    def _read(self, csr: Any, dtype: np.dtype) -> np.ndarray:
        data = np.require(csr.data, float, ["C", "W"])
        values, exact = _lower_values(data, self._places)
        if not np.isfinite(data.sum()):
            _refuse_not_finite(self.rows, self.columns, values)
        if not exact:
            lower, upper = np.where(self._places < 0, 0, data[self._places]).T
            largest = np.sqrt(abs(csr).max(axis=1).toarray().ravel().astype(float))
            tolerance = max(_ASYMMETRY, 4 * np.finfo(dtype if dtype.kind == "f" else float).eps)
            for k in np.flatnonzero(
                abs(lower - upper) > tolerance * largest[self.rows] * largest[self.columns]
            )[:1]:
                i, j = (self.rows[k], self.columns[k])[:: 1 if csr.format == "csr" else -1]
                raise ValueError(
                    f"the matrix is not symmetric: entry ({i}, {j}) is {lower[k]} and entry "
                    f"({j}, {i}) is {upper[k]}. Give both triangles."
                )
        return values

    def _fit(self, other: "Reader") -> np.ndarray:
        if other.n != self.n:
            raise ValueError(
                f"refactor needs the same pattern, but the matrix has {other.n} rows, not {self.n}"
            )
        ours, theirs = (
            np.maximum(r.rows, r.columns) * np.int64(self.n) + np.minimum(r.rows, r.columns)
            for r in (self, other)
        )
        keys, first = np.unique(ours, return_index=True)
        known = np.isin(theirs, keys)
        for k in np.flatnonzero(~known & (other.values != 0))[:1]:
            raise ValueError(
                f"refactor needs the same pattern, but entry ({other.rows[k]}, {other.columns[k]}) "
                "is not in the one that was analysed. Call ldl again."
            )
        values = np.zeros(len(ours))
        values[first[np.searchsorted(keys, theirs[known])]] = other.values[known]
        return values


def _canonical(matrix: Any) -> Any:
    """CSR with sorted indices and no duplicates, without touching the user's matrix."""
    if not scipy.sparse.issparse(matrix):
        raise TypeError(
            "ldl needs a SciPy sparse matrix or a PartitionedHessian, not "
            f"{type(matrix).__name__}. Convert a dense array with scipy.sparse.csr_array."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"the matrix is not square: its shape is {matrix.shape}")
    if matrix.dtype.kind == "c":
        raise TypeError("the matrix is complex; ldl factors real symmetric matrices")
    if matrix.format in ("csr", "csc", "bsr"):
        matrix = matrix.copy()
        matrix.check_format(full_check=True)
    csr = scipy.sparse.csr_array(matrix.astype(float, copy=False))
    csr.has_canonical_format = csr.has_sorted_indices = False
    csr.sum_duplicates()
    return csr


def _finite_triplets(hessian: Any) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    n, rows, columns, values = hessian.__triplets__()
    _refuse_not_finite(rows, columns, values)
    return n, rows, columns, np.array(values, float)


def _refuse_not_finite(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    for k in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(
            f"the matrix holds NaN or infinity: ({rows[k]}, {columns[k]}) is {values[k]}"
        )


@kernel
def _mirror(starts: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair the entries of a canonical CSR matrix with their mirror images.

    Returns each pair's row ≥ column, and its places below and above the diagonal, −1 if missing.
    """
    n, count = len(starts) - 1, 0
    rows, columns = np.empty(len(indices), np.int32), np.empty(len(indices), np.int32)
    places, unpaired = np.empty((len(indices), 2), np.int64), np.empty(n, np.int64)
    paired = np.zeros(len(indices), np.bool_)
    for i in range(n):
        k = starts[i]
        while k < starts[i + 1] and indices[k] <= i:
            j, unpaired[i] = indices[k], k
            while unpaired[j] < starts[j + 1] and indices[unpaired[j]] < i:
                unpaired[j] += 1
            found = unpaired[j] < starts[j + 1] and indices[unpaired[j]] == i
            rows[count], columns[count], places[count, 0] = i, j, k
            places[count, 1] = unpaired[j] if found else -1
            paired[k] = True
            paired[max(places[count, 1], 0)] |= found
            count, k = count + 1, k + 1
        unpaired[i] = k
    for i in range(n):
        for k in range(starts[i], starts[i + 1]):
            if not paired[k]:
                rows[count], columns[count], places[count, 0], places[count, 1] = (
                    indices[k],
                    i,
                    -1,
                    k,
                )
                count += 1
    return rows[:count], columns[:count], places[:count]


@kernel
def _lower_values(data: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, bool]:
    """The mean of each pair, and whether all pairs are equal."""
    values, exact = np.empty(len(places)), True
    for k in range(len(places)):
        lower = data[unsigned(places[k, 0])] if places[k, 0] >= 0 else 0.0
        upper = data[unsigned(places[k, 1])] if places[k, 1] >= 0 else 0.0
        values[k] = lower if lower == upper else lower / 2 + upper / 2
        exact &= lower == upper
    return values, exact
