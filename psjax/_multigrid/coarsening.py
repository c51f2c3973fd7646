"""Two ways from a matrix to a smaller one, each a prolongator P with the product PᵀAP.

With one unknown at each node, variables are joined in pairs, twice (Notay, 2010). The smaller
matrix is then a sum of entries, which is cheap enough to form anew for every solve. With several
unknowns, PyAMG's smoothed aggregation also represents motions that cost little, such as rotations.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._system.compilation import kernel, unsigned
from .matrix import Assembly, Matrix

# A coupling is strong if it is this share of its row's strongest.
_STRONG = 0.25
# Smoothing alone serves a row whose diagonal is this many times the rest of it.
_DOMINANT = 5.0
# Between nodes, a coupling is strong if it is this share of the geometric mean of their diagonals.
_STRONG_BLOCK = 0.02


class Pairs(NamedTuple):
    """Each variable belongs to one aggregate, or to none, which is −1."""

    aggregates: np.ndarray
    assembly: Assembly

    @staticmethod
    def of(a: Matrix) -> "Pairs":
        first = Pairs._with(a, _match(a, _DOMINANT))
        second = _match(first.coarse(a), np.inf)
        return Pairs._with(a, np.append(second, np.int32(-1))[first.aggregates])

    @staticmethod
    def _with(a: Matrix, aggregates: np.ndarray) -> "Pairs":
        rows, count = np.repeat(aggregates, np.diff(a.starts)), aggregates.max(initial=-1) + 1
        return Pairs(aggregates, Assembly.of(int(count), rows, aggregates[a.columns]))

    @property
    def size(self) -> int:
        return len(self.assembly.starts) - 1

    def coarse(self, a: Matrix) -> Matrix:
        coarse = self.assembly.matrix(a.values, mirrored=True)
        return coarse._replace(diagonal=coarse.diagonal + self.restrict(a.diagonal))

    def restrict(self, r: np.ndarray) -> np.ndarray:
        return _restrict(self.aggregates, r, self.size)

    def add_prolonged(self, x: np.ndarray, coarse: np.ndarray) -> None:
        _add_prolonged(self.aggregates, x, coarse)


class Smoothed(NamedTuple):
    """P and its transpose, as SciPy's compressed rows."""

    prolongator: Any
    restrictor: Any

    @staticmethod
    def of(a: Matrix, width: int, motions: np.ndarray) -> tuple["Smoothed", np.ndarray]:
        """For nodes of this many variables. It also gives the motions on the smaller level."""
        from pyamg import aggregation, strength

        lower = a.lower()
        whole = (lower + lower.T).tobsr((width, width))
        strong = strength.symmetric_strength_of_connection(whole, _STRONG_BLOCK)  # pyright: ignore
        aggregates = aggregation.standard_aggregation(strong)[0]
        tentative, motions = aggregation.fit_candidates(aggregates, motions)
        # A step of Jacobi's method, with Gershgorin's bound for each row in place of an eigenvalue.
        sizes = abs(whole) @ np.ones(a.size)
        steps = scipy.sparse.diags_array(np.divide(2, sizes, np.zeros(a.size), where=sizes > 0))
        prolongator = tentative.tocsr() - steps @ (whole @ tentative).tocsr()
        return Smoothed(prolongator, prolongator.T.tocsr()), motions

    @property
    def size(self) -> int:
        return self.prolongator.shape[1]

    def coarse(self, a: Matrix) -> Matrix:
        half = self.restrictor @ (a.lower() @ self.prolongator)
        return Matrix.of(half + half.T)

    def restrict(self, r: np.ndarray) -> np.ndarray:
        return self.restrictor @ r

    def add_prolonged(self, x: np.ndarray, coarse: np.ndarray) -> None:
        x += self.prolongator @ coarse


@kernel
def _match(a: Matrix, dominant: float) -> np.ndarray:
    """From the last row on, each variable takes its strongest earlier neighbour that is left."""
    starts, columns, values, diagonal = a
    n = len(diagonal)
    strongest, rest = np.zeros(n), np.zeros(n)
    for i in range(n):
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            j = unsigned(columns[k])
            strongest[i], strongest[j] = (
                max(strongest[i], -values[k]),
                max(strongest[j], -values[k]),
            )
            rest[i], rest[j] = rest[i] + abs(values[k]), rest[j] + abs(values[k])
    aggregates, count = np.full(n, -1, np.int32), 0
    for i in range(n - 1, -1, -1):
        if aggregates[i] >= 0 or not diagonal[i] < dominant * rest[i]:
            continue
        partner, best = i, 0.0
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            j, coupling = columns[k], -values[k]
            is_left = aggregates[j] < 0 and diagonal[j] < dominant * rest[j]
            # A later neighbour must be clearly stronger, which keeps a grid's aggregates regular.
            if is_left and coupling > max(1.01 * best, _STRONG * max(strongest[i], strongest[j])):
                partner, best = j, coupling
        aggregates[i] = aggregates[partner] = count
        count += 1
    for i in range(n):
        aggregates[i] = count - 1 - aggregates[i] if aggregates[i] >= 0 else -1
    return aggregates


@kernel
def _restrict(aggregates: np.ndarray, r: np.ndarray, size: int) -> np.ndarray:
    coarse = np.zeros(size)
    for i in range(len(r)):
        if aggregates[i] >= 0:
            coarse[unsigned(aggregates[i])] += r[i]
    return coarse


@kernel
def _add_prolonged(aggregates: np.ndarray, x: np.ndarray, coarse: np.ndarray) -> None:
    for i in range(len(x)):
        if aggregates[i] >= 0:
            x[i] += coarse[unsigned(aggregates[i])]
