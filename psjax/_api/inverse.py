"""`result.hess_inv`: the inverse of the Hessian on the free variables."""

import functools
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Bool, Float
from scipy.sparse.linalg import LinearOperator

from .. import _ldl
from .._kernels.tracing import real_array
from .._structure.partitioned import PartitionedHessian
from .variables import Variables

if TYPE_CHECKING:
    from .._ldl import Bordered, Decomposition, SparseDecomposition

# With a unit diagonal, an inverse that amplifies by this much is rounding error and nothing else.
_SINGULAR = 1e14
# Woodbury's formula serves a term of at most this rank, unless it leaves under this share of Â⁻¹.
_MOST_RANK, _CANCELLED = 64, 1e-6
# Otherwise the inverse is formed, this many columns at a time.
_COLUMNS = 64
# Up to this order the Hessian is factored and inverted as a dense matrix, which needs no Numba.
_DENSE = 300

_ADVICE = (
    "If f does not change when all variables move together, as in a pose graph or a bundle, hold "
    "enough of them with Problem(..., fixed=mask). If the run did not converge, go on with it."
)


class InverseHessian(LinearOperator):
    """H⁻¹ on the free variables, with zeros in the rows and columns of the others.

    Its rows follow `problem.ravel(x)`. The Hessian is factored when it is first needed.
    """

    def __init__(
        self, hessian: PartitionedHessian, free: Bool[np.ndarray, " n"], variables: Variables
    ) -> None:
        super().__init__(np.dtype(float), hessian.shape)
        self._hessian, self._free, self._variables = hessian, free, variables

    def diagonal(self) -> Float[np.ndarray, " n"]:
        """By a selected inversion, which costs about two factorizations."""
        factor, n = self._factor, len(self._free)
        if n <= _DENSE:
            return _by_columns(factor, n)
        if not isinstance(factor, _ldl.Bordered):
            return cast("SparseDecomposition", factor).inverse_diagonal()
        diagonal = _by_woodbury(factor, self._hessian, self._free)
        return _by_columns(factor, n) if diagonal is None else diagonal

    def todense(self) -> Float[np.ndarray, "n n"]:
        return self._matmat(np.eye(len(self._free)))

    def _matmat(self, X: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(X):
            return self._matmat(np.real(X)) + 1j * self._matmat(np.imag(X))
        return self._factor.solve(real_array(X, "the vector"))

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._matmat(x.ravel())

    def _adjoint(self) -> Any:
        return self

    def __reduce__(self) -> tuple:
        return type(self), (self._hessian, self._free, self._variables)

    @functools.cached_property
    def _factor(self) -> "Decomposition | Bordered":
        size, rows, columns, values = map(np.asarray, self._hessian.__triplets__())
        diagonal, free = self._hessian.diagonal(), self._free
        if len(flat := np.flatnonzero(free & ~(diagonal > 0))):
            raise np.linalg.LinAlgError(
                f"the Hessian has no inverse that is positive definite: its diagonal is "
                f"{diagonal[flat[0]]} for variable {flat[0]}, which is "
                f"{self._variables.label(int(flat[0]))}. If f does not depend on it, "
                "hold it with Problem(..., fixed=mask)."
            )
        border = max(rows.max(initial=0) + 1 - size, 0)
        if size <= _DENSE:
            plan = _ldl.Dense(rows, columns, free, int(border))
        else:
            plan = _ldl.analyse(int(size), rows, columns, keep=free, border=int(border))
        factor = _ldl.decompose_definite(plan, values, free, np.zeros(len(free)))
        if (
            factor is None
            or factor.inertia.zero
            or _amplification(factor, np.sqrt(diagonal * free)) > _SINGULAR
        ):
            raise np.linalg.LinAlgError(
                f"the Hessian is singular or indefinite on the free variables. {_ADVICE}"
            )
        return factor


def _by_woodbury(
    factor: "Bordered", hessian: PartitionedHessian, free: np.ndarray
) -> np.ndarray | None:
    """For H = A + BᵀD, by H⁻¹ = Â⁻¹ − Â⁻¹(H − Â)H⁻¹. None if Â is not safely definite.

    Â is A with a few larger diagonal entries, since A alone is often singular.
    """
    sparse, left, right = hessian.__low_rank__()
    if left.shape[0] > _MOST_RANK:
        return None
    left, right, diagonal = left.toarray() * free, right.toarray() * free, hessian.diagonal()
    scaled = left / np.sqrt(np.where(free, diagonal, 1))
    raised = scipy.linalg.qr(scaled, mode="r", pivoting=True)[-1][: len(left)]
    units = 1.0 * (raised[:, None] == np.arange(len(free))) * free
    lower = scipy.sparse.tril(sparse, format="coo")
    symbolic = _ldl.analyse(len(free), *lower.coords, keep=free)
    other = _ldl.decompose_definite(symbolic, lower.data, free, units.sum(axis=0) * diagonal)
    if not isinstance(other, _ldl.SparseDecomposition):
        return None
    left, right = np.vstack([left, units]), np.vstack([right, -units * diagonal])
    first = other.inverse_diagonal()
    result = first - (other.solve(left.T) * factor.solve(right.T)).sum(axis=1)
    return result if (result >= _CANCELLED * first).all() else None


def _by_columns(factor: "Decomposition | Bordered", n: int) -> np.ndarray:
    parts = np.array_split(np.arange(n), -(-n // _COLUMNS))
    solved = (factor.solve(1.0 * (np.arange(n)[:, None] == part))[part] for part in parts)
    return np.concatenate([block.diagonal().copy() for block in solved])


def _amplification(factor: "Decomposition | Bordered", roots: np.ndarray) -> float:
    """The norm of the inverse after scaling to a unit diagonal, by the power method."""
    v = np.random.default_rng(0).normal(size=len(roots))
    for _ in range(2):
        v = roots * factor.solve(roots * v / (np.linalg.norm(v) or 1))
    return float(np.linalg.norm(v))
