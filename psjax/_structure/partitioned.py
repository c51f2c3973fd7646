"""The Hessian as users see it."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._kernels import flow
from .._kernels.pytrees import pytree, static
from .._kernels.store import kernel
from .._kernels.tracing import for_user, precision_of_call, real_array, with_dtype
from .._system.memory import require_memory
from .hessian import Hessian
from .operators import Operator, dense
from .sums import Composed

if TYPE_CHECKING:
    import scipy.sparse

# An entry of a SciPy matrix takes this many bytes while the matrix is being built.
_BYTES_PER_ENTRY = 40


@pytree
class Source:
    """What a Hessian knows of the point and the run that it comes from.

    Attributes:
        movable: False for the variables that are fixed.
        free: False also for those on a bound.
        trust: 1, or NaN if the run did not converge. It has a derivative if the problem has one.
        is_differentiable: Whether the matrices are functions of the point and the problem alone.
    """

    movable: Bool[Array, " n"]
    free: Bool[Array, " n"]
    trust: Float[ArrayLike, ""] = 1.0
    is_differentiable: bool = static(default=True)
    has_constraints: bool = static(default=False)


@pytree
class PartitionedHessian:
    """H = Σ Uᵢᵀ Hᵢ Uᵢ, held as the element matrices Hᵢ in internal variables.

    The matrices are exact or approximate, according to the Hessian model of the run. The rows of H
    are in the order of `problem.ravel(x)`.
    """

    _hessian: Hessian
    _source: Source | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self._hessian.size, self._hessian.size

    @property
    def blocks(self) -> tuple[Float[Array, "m r r"], ...]:
        """The element matrices of each group. A function of long sums is one dense element."""
        with precision_of_call(self._like, self) as precision:
            matrices = [
                for_user(dense(with_dtype(h, precision))) if isinstance(h, Operator) else h
                for h in self._hessian.matrices
            ]
        return tuple(h.transpose(2, 0, 1) for h in matrices)

    def __matmul__(self, v: Any) -> Any:
        """H v for a vector, an array in the shape of the variables, or a matrix of columns."""
        v, size = v if isinstance(v, jax.Array) else real_array(v, "the vector"), self.shape[0]
        if v.size != size and (v.ndim != 2 or len(v) != size):
            raise ValueError(f"cannot multiply a Hessian of shape {self.shape} by shape {v.shape}")
        with precision_of_call(v, self) as precision:
            return for_user(_product(*with_dtype((self._hessian, v), precision)))

    def diagonal(self) -> Any:
        """The diagonal of H, as a vector."""
        with precision_of_call(self._like, self) as precision:
            hessian = with_dtype(self._hessian, precision)
            if flow.is_direct() and any(isinstance(h, Composed) for h in hessian.matrices):
                sparse, left, right = self.__low_rank__()
                return sparse.diagonal() + left.multiply(right).sum(axis=0)
            pairs = zip(hessian.incidences, hessian.matrices, strict=True)
            exact = [
                h if getattr(h, "has_diagonal", False) and u.transform is None else dense(h)
                for u, h in pairs
            ]
            return for_user(hessian.with_matrices(exact).diagonal())

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """H assembled, with a stored entry wherever an element could put one."""
        sparse, left, right = self.__low_rank__()
        if not left.shape[0]:
            return sparse
        entries = min(
            np.diff(left.indptr) @ np.diff(right.indptr).astype(float), self.shape[0] ** 2
        )
        advice = "Use @ or psjax.ldl, which keep its term of low rank apart."
        require_memory(_BYTES_PER_ENTRY * entries, "this Hessian as a SciPy matrix", advice)
        product = left.T @ right
        return (sparse + (product + product.T) / 2).tocsr()

    def __low_rank__(self) -> tuple[Any, Any, Any]:
        """SciPy matrices A, B and D, of which the last two have few rows, with H = A + BᵀD."""
        import scipy.sparse

        n, rows, columns, values = self.__triplets__()
        size, off = max(n, rows.max(initial=0) + 1), rows != columns
        mirrored = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        whole = scipy.sparse.coo_array((np.r_[values, values[off]], mirrored), (size, size)).tocsr()
        if size == n:
            return whole, whole[:0], whole[:0]
        sums, equations = slice(n, (n + size) // 2), slice((n + size) // 2, size)
        nested = whole[equations, sums] + scipy.sparse.eye_array((size - n) // 2)
        slopes = deeper = whole[equations, :n]
        while (deeper := nested @ deeper).nnz:  # Sums may read earlier sums.
            slopes = slopes + deeper
        mixed = whole[sums, :n]
        left, right = [slopes, mixed], [whole[sums, sums] @ slopes + mixed, slopes]
        return whole[:n, :n], scipy.sparse.vstack(left, "csr"), scipy.sparse.vstack(right, "csr")

    def __triplets__(self) -> tuple[int, Array, Array, Array]:
        """The size, and the rows, columns and values that `ldl` is given; see `sparsity`."""
        hessian = self._hessian
        rows, columns = jax.device_get(hessian.sparsity()).coordinates()
        with precision_of_call(0.0, self) as precision:
            return hessian.size, rows, columns, for_user(with_dtype(hessian, precision).entries())

    def __repr__(self) -> str:
        count = sum(incidence.count for incidence in self._hessian.incidences)
        return f"PartitionedHessian({self.shape[0]:,} variables, {count:,} elements)"

    @property
    def _like(self) -> Array:
        """An array in the precision of the matrices."""
        first = self._hessian.matrices[0]
        return first.shift if isinstance(first, Operator) else first


def parts_of(hessian: PartitionedHessian) -> tuple[Hessian, Source]:
    """In the matrix that a solver is given, every variable counts as free."""
    everything: Any = np.ones(hessian.shape[0], bool)
    return hessian._hessian, hessian._source or Source(everything, everything)


@kernel
def _product(hessian: Hessian, v: Array) -> Array:
    if v.size == hessian.size:
        return hessian.times(v.ravel()).reshape(v.shape)
    return jax.vmap(hessian.times, 1, 1)(v)
