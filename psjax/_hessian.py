"""The Hessian as a sum of element matrices, never assembled."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from . import _blocks, _inputs
from ._blocks import Matrices, Scalars
from ._incidence import Incidence, assemble
from ._products import Products
from ._tracing import run_in_precision

if TYPE_CHECKING:
    import scipy.sparse


class PartitionedHessian(eqx.Module):
    """H = Σ Uᵢᵀ Hᵢ Uᵢ, held as the element matrices Hᵢ in internal variables.

    It is the one Hessian type, exact or updated. For variables of shape (N, d) its rows follow
    `x.ravel()`.
    """

    _matrices: tuple[Matrices, ...]
    _incidences: tuple[Incidence, ...]
    _size: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self._size, self._size

    @property
    def blocks(self) -> tuple[Float[Array, "m r r"], ...]:
        """The element matrices of each group."""
        self._require_stored()
        return tuple(matrices.transpose(2, 0, 1) for matrices in self._matrices)

    def __matmul__(self, v: Any) -> Any:
        """H v for a vector, an array in the shape of the variables, or a matrix of columns."""
        v = v if isinstance(v, jax.Array) else _inputs.real_array(v, "the vector")
        if v.size == self._size:
            return run_in_precision(_product, self, v)
        if v.ndim == 2 and len(v) == self._size:
            return run_in_precision(jax.vmap(_product, (None, 1), 1), self, v)
        raise ValueError(f"cannot multiply a Hessian of shape {self.shape} by shape {v.shape}")

    def diagonal(self) -> Any:
        """The diagonal of H, as a vector."""
        self._require_stored()
        return run_in_precision(_diagonal, self, self._matrices[0][:0])

    def _triplets(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """The size, rows, columns and values of one triangle of every element, for `ldl`."""
        self._require_stored()
        rows, columns = coordinates([np.asarray(each.variables) for each in self._incidences])
        return self._size, rows, columns, run_in_precision(_entries, self, 0.0)

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """H assembled, with a stored entry wherever an element could put one."""
        import scipy.sparse

        _, rows, columns, values = self._triplets()
        off = rows != columns
        mirrored = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        return scipy.sparse.coo_array((np.r_[values, values[off]], mirrored), self.shape).tocsr()

    def __repr__(self) -> str:
        count = sum(incidence.count for incidence in self._incidences)
        return f"PartitionedHessian({self._size:,} variables, {count:,} elements)"

    def _require_stored(self) -> None:
        if any(isinstance(matrices, Products) for matrices in self._matrices):
            raise ValueError(
                "part of this Hessian is too large to store, so it has only products: use @"
            )

    def _times(self, v: Float[Array, " n"]) -> Float[Array, " n"]:
        """Equation (4.1)."""
        parts = [incidence.multiply(matrices, v) for incidence, matrices in self._groups()]
        return assemble(self._incidences, parts, self._size)

    def _curvature(self, v: Float[Array, " n"]) -> Float[Array, ""]:
        """vᵀHv, which needs no scatter."""
        steps = [(matrices, incidence.restrict(v)) for incidence, matrices in self._groups()]
        return _blocks.add_up(_blocks.dot(s, _blocks.apply(h, s)).sum() for h, s in steps)

    def _diagonal(self) -> Float[Array, " n"]:
        parts = [incidence.expand_diagonal(matrices) for incidence, matrices in self._groups()]
        return assemble(self._incidences, parts, self._size)

    def _entries(self) -> Float[Array, " entries"]:
        """The lower triangles of the elements in elemental variables, in `coordinates`' order."""
        pieces = []
        for incidence, matrices in self._groups():
            full = incidence.expand(matrices)
            if len(full) <= _blocks.UNROLL:
                pieces += [full[i, : i + 1].ravel() for i in range(len(full))]
            else:
                pieces.append(full[np.tril_indices(len(full))].ravel())
        return jnp.concatenate(pieces)

    def _entry_count(self) -> int:
        return sum(u.count * u.elemental * (u.elemental + 1) // 2 for u in self._incidences)

    def _damped(self, damping: Sequence[Scalars]) -> "PartitionedHessian":
        """With σᵢI added to each element matrix."""
        pairs = zip(self._matrices, damping, strict=True)
        return self._with([_blocks.shifted(h, sigma) for h, sigma in pairs])

    def _with(self, matrices: Sequence[Matrices]) -> "PartitionedHessian":
        return PartitionedHessian(tuple(matrices), self._incidences, self._size)

    def _groups(self) -> "zip[tuple[Incidence, Matrices]]":
        return zip(self._incidences, self._matrices, strict=True)


def coordinates(variables: Sequence[Int[np.ndarray, "K m"]]) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each of `PartitionedHessian._entries`."""
    triangles = [(each, np.tril_indices(len(each))) for each in variables]
    rows = np.concatenate([each[i].ravel() for each, (i, _) in triangles])
    return rows, np.concatenate([each[j].ravel() for each, (_, j) in triangles])


_product = jax.jit(lambda hessian, v: hessian._times(v.ravel()).reshape(v.shape))
_diagonal = jax.jit(lambda hessian, _: hessian._diagonal())
_entries = jax.jit(lambda hessian, _: hessian._entries())
