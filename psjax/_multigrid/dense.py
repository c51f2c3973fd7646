"""The smallest level, and inner products. BLAS's threads would cost more than they gain."""

import numpy as np

from .._system.compilation import kernel, unsigned
from .matrix import Matrix

# A pivot below this share of its diagonal entry counts as not positive.
_LEAST_PIVOT = 1e-12


class Coarsest:
    """A dense Cholesky factor, whose pivots are made positive where they are not."""

    def __init__(self, a: Matrix) -> None:
        self._lower = np.diag(a.diagonal)
        self._lower[a.rows, a.columns] = a.values
        _factor(self._lower)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return _substitute(self._lower, b)


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _factor(lower: np.ndarray) -> None:
    """In place, with the inverse of each pivot on the diagonal. That is zero for an empty row."""
    for i in range(len(lower)):
        own = lower[i, i]
        for j in range(i + 1):
            total = lower[i, j]
            for k in range(unsigned(j)):
                total -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = total * lower[j, j]
            else:
                # A pivot that is not positive is replaced by one that keeps the next rows small.
                pivot = total if total > _LEAST_PIVOT * abs(own) else max(abs(total), abs(own))
                lower[i, i] = 1 / np.sqrt(pivot) if pivot > 0 else 0.0


@kernel
def _substitute(lower: np.ndarray, b: np.ndarray) -> np.ndarray:
    x = b.copy()
    for i in range(len(x)):
        total = x[i]
        for k in range(unsigned(i)):
            total -= lower[i, k] * x[k]
        x[i] = total * lower[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] = own = x[i] * lower[i, i]
        for k in range(unsigned(i)):
            x[k] -= lower[i, k] * own
    return x
