"""`result.hess_inv`: the inverse of the Hessian on the free variables."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, PyTree
from scipy.sparse.linalg import LinearOperator

from .. import _ldl
from .._kernels.tracing import DOUBLE, real_array
from .._structure.partitioned import PartitionedHessian
from .definiteness import LARGEST_DENSE, is_definite, rounding_of
from .variables import Variables

if TYPE_CHECKING:
    from .._ldl import Bordered, Decomposition

_ADVICE = (
    "If f does not change when all variables move together, as in a pose graph or a bundle, hold "
    "enough of them with Problem(..., fixed=mask). If the run did not converge, go on with it."
)


class InverseHessian(LinearOperator):
    """H⁻¹ on the free variables, with zeros in the rows and columns of the others.

    Its rows follow `problem.ravel(x)`. The Hessian is factored when it is first needed.
    """

    def __init__(
        self,
        hessian: PartitionedHessian,
        free: Bool[np.ndarray, " n"],
        variables: Variables,
        single: tuple[int, ...] = (),
    ) -> None:
        super().__init__(np.dtype(float), hessian.shape)
        self._hessian, self._free, self._variables, self._single = hessian, free, variables, single

    def diagonal(self) -> Float[np.ndarray, " n"]:
        """By a selected inversion, which costs about two factorizations."""
        return self._factor.inverse_entries()[-len(self._free) :].copy()

    def blocks(self) -> PyTree:
        """The diagonal block of each row of x, at about the cost of `diagonal`.

        For variables of shape (N, d) that is an array (N, d, d), and for named ones a dict of such
        arrays. On a manifold, d is its dimension.
        """
        variables, rows, columns, shapes = self._variables, [], [], {}
        for i, _, shape in variables.unknowns:
            shapes[i] = shape if len(shape) > 1 or i in self._single else (*shape, 1)
            numbers = np.arange(*variables.starts[i : i + 2]).reshape(-1, shapes[i][-1])
            below = np.tril_indices(numbers.shape[1])
            rows, columns = [*rows, numbers[:, below[0]]], [*columns, numbers[:, below[1]]]
        wanted = [np.concatenate(side, axis=None) for side in (rows, columns)]
        entries = self._factored(*wanted).inverse_entries()[-len(wanted[0]) :]
        leaves: list[Any] = [None] * len(variables.shapes)
        for (i, shape), own in zip(shapes.items(), rows, strict=True):
            lower, entries = entries[: own.size].reshape(*shape[:-1], -1), entries[own.size :]
            leaves[i], below = np.empty((*shape, shape[-1])), np.tril_indices(shape[-1])
            leaves[i][..., *below] = leaves[i][..., *below[::-1]] = lower
        return variables.structure.unflatten(leaves)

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
        return type(self), (self._hessian, self._free, self._variables, self._single)

    @functools.cached_property
    def _factor(self) -> "Decomposition | Bordered":
        return self._factored(*[np.arange(len(self._free))] * 2)

    def _factored(self, *wanted: np.ndarray) -> "Decomposition | Bordered":
        """With entries at these rows and columns after the Hessian's own."""
        size, *given = map(np.asarray, self._hessian.__triplets__())
        rows, columns, values = map(np.append, given, (*wanted, np.zeros(len(wanted[0]))))
        diagonal, free = self._hessian.diagonal(), self._free
        if len(flat := np.flatnonzero(free & ~(diagonal > 0))):
            raise np.linalg.LinAlgError(
                f"the Hessian has no inverse that is positive definite: its diagonal is "
                f"{diagonal[flat[0]]} for variable {flat[0]}, which is "
                f"{self._variables.label(int(flat[0]))}. If f does not depend on it, "
                "hold it with Problem(..., fixed=mask)."
            )
        border = max(rows.max(initial=0) + 1 - size, 0)
        if size <= LARGEST_DENSE:
            plan = _ldl.Dense(rows, columns, free, int(border))
        else:
            plan = _ldl.analyse(int(size), rows, columns, keep=free, border=int(border))
        factor = _ldl.decompose_definite(plan, values, free, np.zeros(len(free)))
        if factor is None or not is_definite(factor, rounding_of(DOUBLE) * diagonal * free):
            raise np.linalg.LinAlgError(
                f"the Hessian is singular or indefinite on the free variables. {_ADVICE}"
            )
        return factor
