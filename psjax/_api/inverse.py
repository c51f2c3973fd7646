"""`result.hess_inv`: the inverse of the Hessian on the free variables."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.linalg import LinearOperator

from .._structure.hessian import PartitionedHessian

if TYPE_CHECKING:
    from .._ldl import Decomposition

# With a unit diagonal, an inverse that amplifies by this much is rounding error and nothing else.
_SINGULAR = 1e14

_ADVICE = (
    "If f does not change when all variables move together, as in a pose graph or a bundle, hold "
    "enough of them with Problem(..., fixed=mask). If the run did not converge, go on with it."
)


class InverseHessian(LinearOperator):
    """H⁻¹ on the free variables, with zeros in the rows and columns of the others.

    Its rows follow `x.ravel()`. The Hessian is factored when it is first needed.
    """

    def __init__(self, hessian: PartitionedHessian, free: Bool[np.ndarray, " n"]) -> None:
        super().__init__(np.dtype(float), hessian.shape)
        self._hessian, self._free = hessian, free

    def diagonal(self) -> Float[np.ndarray, " n"]:
        """By a selected inversion, which costs about two factorizations."""
        return self._factor.inverse_diagonal()

    def todense(self) -> Float[np.ndarray, "n n"]:
        return self._matmat(np.eye(len(self._free)))

    def _matmat(self, X: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(X):
            return self._matmat(np.real(X)) + 1j * self._matmat(np.imag(X))
        return self._factor.solve(np.asarray(X, float))

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._matmat(x.ravel())

    def _adjoint(self) -> Any:
        return self

    def __reduce__(self) -> tuple:
        return type(self), (self._hessian, self._free)

    @functools.cached_property
    def _factor(self) -> "Decomposition":
        from .. import _ldl  # Numba is loaded only by those who need it.

        size, rows, columns, values = map(np.asarray, self._hessian.__triplets__())
        diagonal, free = self._hessian.diagonal(), self._free
        if len(flat := np.flatnonzero(free & ~(diagonal > 0))):
            raise np.linalg.LinAlgError(
                f"the Hessian has no inverse that is positive definite: its diagonal is "
                f"{diagonal[flat[0]]} for variable {flat[0]} of x.ravel(). If f does not depend on "
                "that variable, hold it with Problem(..., fixed=mask)."
            )
        symbolic = _ldl.analyse(int(size), rows, columns, keep=free)
        factor = _ldl.decompose_definite(symbolic, values, free, np.zeros(len(free)))
        if factor is None or _amplification(factor, np.sqrt(diagonal * free)) > _SINGULAR:
            raise np.linalg.LinAlgError(
                f"the Hessian is singular or indefinite on the free variables. {_ADVICE}"
            )
        return factor


def _amplification(factor: "Decomposition", roots: np.ndarray) -> float:
    """The norm of the inverse after scaling to a unit diagonal, by the power method."""
    v = np.random.default_rng(0).normal(size=len(roots))
    for _ in range(2):
        v = roots * factor.solve(roots * v / (np.linalg.norm(v) or 1))
    return float(np.linalg.norm(v))
