"""A symmetric matrix as its diagonal and the rows of its strict lower triangle."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._system.compilation import kernel, read_only, unsigned


class Matrix(NamedTuple):
    """Row i has `values[k]` in `columns[k]` < i, for k from `starts[i]` to `starts[i + 1]`."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    diagonal: np.ndarray

    @staticmethod
    def of(matrix: scipy.sparse.csr_array) -> "Matrix":
        lower = scipy.sparse.csr_array(scipy.sparse.tril(matrix, -1))
        indices = lower.indptr.astype(np.int64), lower.indices.astype(np.int32)
        return Matrix(*indices, lower.data, np.array(matrix.diagonal()))

    @property
    def size(self) -> int:
        return len(self.diagonal)

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    def entries(self) -> np.ndarray:
        """In the order of `Assembly.coordinates`."""
        return np.concatenate([self.diagonal, self.values])

    def lower(self) -> scipy.sparse.csr_array:
        """The matrix is this plus its transpose."""
        starts = self.starts.astype(np.int32) if self.starts[-1] < 2**31 else self.starts
        strict = scipy.sparse.csr_array((self.values, self.columns, starts), (self.size,) * 2)
        return strict + scipy.sparse.diags_array(self.diagonal / 2)

    def times(self, x: np.ndarray) -> np.ndarray:
        """It is zero for any entries of x beyond the matrix."""
        return _times(self, read_only(x))

    def on(self, free: np.ndarray, shift: np.ndarray) -> "Matrix":
        """With the shift on its diagonal, and zeros in the other variables' rows and columns."""
        values = self.values if free.all() else _masked(self, free.astype(float))
        return self._replace(values=values, diagonal=(self.diagonal + shift) * free)


class Assembly(NamedTuple):
    """How a list of entries adds up to a `Matrix`.

    An entry's place counts through the diagonal and then the values, and is −1 if it is left out.
    """

    starts: np.ndarray
    columns: np.ndarray
    places: np.ndarray

    @staticmethod
    def of(n: int, rows: np.ndarray, columns: np.ndarray) -> "Assembly":
        """Each entry stands for its mirror image too. Those outside the matrix are left out."""
        indices = (np.require(each, np.int32, ["C", "W"]) for each in (rows, columns))
        return Assembly(*_number_entries(n, *indices))

    def coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the places."""
        diagonal = np.arange(len(self.starts) - 1, dtype=np.int32)
        return np.r_[diagonal, diagonal.repeat(np.diff(self.starts))], np.r_[diagonal, self.columns]

    def matrix(self, entries: np.ndarray, mirrored: bool = False) -> Matrix:
        """If they are `mirrored`, the entries that fall on the diagonal count twice."""
        n = len(self.starts) - 1
        sums = _add_up(self.places, read_only(entries), n + len(self.columns))
        return Matrix(self.starts, self.columns, sums[n:], (1 + mirrored) * sums[:n])


@kernel
def _number_entries(
    n: int, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort the entries by row, and give those of one row and column the same place."""
    places, ends = np.empty(len(rows), np.int32), np.zeros(n + 1, np.int64)
    for k in range(len(rows)):
        i, j = max(rows[k], columns[k]), min(rows[k], columns[k])
        places[k] = -1 if j < 0 or i >= n else i
        if 0 <= j < i < n:
            ends[unsigned(i + 1)] += 1
    for i in range(n):
        ends[i + 1] += ends[i]
    order = np.empty(ends[n], np.int32)
    for k in range(len(rows)):
        if places[k] >= 0 and rows[k] != columns[k]:
            i = unsigned(places[k])
            order[unsigned(ends[i])] = k
            ends[i] += 1
    starts, latest, first = np.zeros(n + 1, np.int64), np.full(n, -1, np.int64), 0
    for i in range(n):
        count = starts[i]
        for position in range(first, ends[i]):
            k = unsigned(order[unsigned(position)])
            j = min(rows[k], columns[k])
            if latest[unsigned(j)] < starts[i]:
                # This place in the order has been read, and now holds a column.
                latest[unsigned(j)], order[unsigned(count)] = count, j
                count += 1
            places[k] = n + latest[unsigned(j)]
        starts[i + 1], first = count, ends[i]
    return starts, order[: starts[n]].copy(), places


@kernel
def _add_up(places: np.ndarray, entries: np.ndarray, size: int) -> np.ndarray:
    sums = np.zeros(size)
    for k in range(len(places)):
        if places[k] >= 0:
            sums[unsigned(places[k])] += entries[k]
    return sums


@kernel
def _masked(a: Matrix, free: np.ndarray) -> np.ndarray:
    starts, columns, values, _ = a
    masked = np.empty(len(values))
    for i in range(len(free)):
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            masked[k] = values[k] * free[i] * free[unsigned(columns[k])]
    return masked


@kernel
def _times(a: Matrix, x: np.ndarray) -> np.ndarray:
    starts, columns, values, diagonal = a
    y = np.empty(len(x))
    for i in range(len(diagonal), len(x)):
        y[i] = 0.0
    for i in range(len(diagonal)):
        own, total = x[i], diagonal[i] * x[i]
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            j = unsigned(columns[k])
            total += values[k] * x[j]
            y[j] += values[k] * own
        y[i] = total
    return y


@kernel
def sweep_forward(a: Matrix, inverse: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gauss-Seidel sweep from zero with this inverse diagonal, and its residual."""
    starts, columns, values, _ = a
    x, residual = np.empty(len(b)), np.zeros(len(b))
    for i in range(len(b)):
        total = b[i]
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            total -= values[k] * x[unsigned(columns[k])]
        x[i] = own = total * inverse[i]
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            residual[unsigned(columns[k])] -= values[k] * own
    return x, residual


@kernel
def sweep_backward(a: Matrix, inverse: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
    """A Gauss-Seidel sweep on x, from the last row to the first."""
    starts, columns, values, _ = a
    rest = b.copy()
    for row in range(len(b) - 1, -1, -1):
        i, total = unsigned(row), 0.0
        for k in range(unsigned(starts[i]), unsigned(starts[row + 1])):
            total += values[k] * x[unsigned(columns[k])]
        x[i] = own = (rest[i] - total) * inverse[i]
        for k in range(unsigned(starts[i]), unsigned(starts[row + 1])):
            rest[unsigned(columns[k])] -= values[k] * own
