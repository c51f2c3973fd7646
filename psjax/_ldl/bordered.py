"""A sparse matrix plus a term of low rank, factored as a larger sparse matrix.

    K = ⎡ A  Bᵀ ⎤    stands for    H = A − BᵀE⁻¹B,    where    E = ⎡ C   Gᵀ ⎤
        ⎣ B  E  ⎦                                                  ⎣ G   0  ⎦

and G is p × p with a determinant of ±1. So E has p eigenvalues of each sign, and K has p more of
each sign than H. This holds whether or not A is definite or has an inverse.
"""

import functools
from collections.abc import Sequence

import numpy as np

from .decomposition import Decomposition, Inertia, Numbers, Pair

# This many variables may have diagonal entries so small that their pivots wait for the border.
_MOST_DELAYED = 32


def border_scaling(entries: Pair, values: np.ndarray, diagonal: np.ndarray, n: int) -> np.ndarray:
    """Weights with which the border is too small to delay pivots, which would fill the factor.

    `diagonal` is infinite for the variables that are not free.
    """
    weights, sizes = np.ones(len(diagonal)), abs(diagonal[:n])
    typical = sizes[sizes < np.inf].sum() / n or 1
    weights[:n] = 1 / np.sqrt(np.where(sizes > 0, sizes, typical))
    rows, columns = np.maximum(*entries), np.minimum(*entries)
    inside = (rows >= n) & (columns < n)
    rows, columns = rows[inside], columns[inside]
    squares = (values[inside] * weights[columns]) ** 2
    shares = (
        squares / np.maximum(np.bincount(rows, squares, len(weights)), np.finfo(float).tiny)[rows]
    )
    delayed = np.zeros(n, bool)
    count = min(_MOST_DELAYED, n // 2)
    delayed[np.argpartition(-np.bincount(columns, shares, n), count)[:count]] = True
    norms = np.sqrt(np.bincount(rows, squares * ~delayed[columns], len(weights)))[n:]
    weights[n:] = 1 / np.where(norms > 0, norms, 1)
    sums, equations = np.split(weights[n:], 2)
    own = np.maximum(norms, np.sqrt(abs(diagonal[n:])))[: len(sums)]
    sums[:] = 1 / np.maximum(equations, own)
    return np.ldexp(1.0 * (weights > 0), np.frexp(weights)[1])


class Bordered:
    """The factor of K, with the methods of a `Decomposition` of H."""

    is_cholesky = False

    def __init__(self, whole: Decomposition) -> None:
        self.whole, self._p = whole, whole.plan.border // 2
        self._n = len(whole.numbers.free) - 2 * self._p
        values, *vectors = whole.numbers
        self.numbers = Numbers(values, *(vector[: self._n] for vector in vectors))

    @functools.cached_property
    def inertia(self) -> Inertia:
        _, negative, zero = self.whole.inertia
        negative = max(negative - self._p, 0)
        return Inertia(int(self.numbers.free.sum()) - negative - zero, negative, zero)

    @property
    def fill_ratio(self) -> float:
        return self.whole.fill_ratio

    @property
    def counts(self) -> tuple[int, int]:
        return self.whole.counts

    @property
    def work(self) -> tuple[float, float]:
        return self.whole.work

    def inverse_entries(self) -> np.ndarray:
        """Those of K⁻¹, whose first block is H⁻¹."""
        return self.whole.inverse_entries()

    def slogdet(self) -> tuple[float, float]:
        sign, logarithm = self.whole.slogdet()
        return sign * (-1.0) ** self._p, logarithm

    def solve(self, b: np.ndarray) -> np.ndarray:
        """A single vector is refined at once, since the border's scaling weakens the pivoting."""
        b = self._padded(b)
        x = self.whole.solve(b)
        return (self.whole.refined(x, b) if b.ndim == 1 else x)[: self._n]

    def refined(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.solve(b)

    def solve_refined(self, b: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        x, error = self.whole.solve_refined(self._padded(b), tolerance)
        return x[: self._n], error

    def solve_modified(self, b: np.ndarray) -> np.ndarray:
        is_definite = not self.inertia.negative and not self.inertia.zero
        solve = self.whole.solve if is_definite else self.whole.solve_modified
        return solve(self._padded(b))[: self._n]

    def null_space(self) -> np.ndarray:
        basis = self.whole.null_space()[: self._n]
        return basis / np.linalg.norm(basis, axis=0)

    def null_descent(self, g: np.ndarray) -> np.ndarray | None:
        descent = self.whole.null_descent(self._padded(g))
        return None if descent is None else descent[: self._n]

    def negative_curvature(self, ranks: Sequence[int] | np.ndarray) -> np.ndarray:
        """Among p + 1 such directions of K, one satisfies the last p equations, and so is H's."""
        p, whole, (values, _, shift, _) = self._p, self.whole, self.whole.numbers
        choices = [*([k] for k in range(p)), p + np.asarray(ranks)]
        residuals = [
            whole.plan.multiply(values, shift, whole.negative_curvature(choice))[0][-p:]
            for choice in choices
        ]
        weights = np.linalg.svd(np.array(residuals).T * whole.numbers.weights[-p:, None])[2][-1]
        parts = zip(weights, choices, strict=True)
        terms = (w * whole.negative_curvature(choice)[: self._n] for w, choice in parts)
        return sum(terms, np.zeros(self._n))

    def _padded(self, b: np.ndarray) -> np.ndarray:
        return np.concatenate([b, np.zeros((2 * self._p, *b.shape[1:]))])
