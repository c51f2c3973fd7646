"""The Hessian as a sum of element matrices, never assembled."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernels import blocks, flow
from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._kernels.pytrees import pytree, static
from .._kernels.store import kernel
from .._kernels.tracing import for_user, precision_of_call, real_array, with_dtype
from .incidence import Incidence, assemble
from .products import Products

if TYPE_CHECKING:
    import scipy.sparse


class Dimensions(NamedTuple):
    """What the costs of working with a Hessian follow from."""

    variables: int
    reads: int  # of a variable by an element
    stored: int  # entries of the element matrices, in internal variables
    entries: int  # of their lower triangles, in elemental variables

    @staticmethod
    def of(variables: int, incidences: Sequence[Incidence]) -> "Dimensions":
        return Dimensions(
            variables,
            sum(u.count * u.elemental for u in incidences),
            sum(u.count * u.internal**2 for u in incidences),
            sum(u.count * u.elemental * (u.elemental + 1) // 2 for u in incidences),
        )


@pytree
class Hessian:
    """H = Σ Uᵢᵀ Hᵢ Uᵢ, held as the element matrices Hᵢ in internal variables, exact or updated."""

    matrices: tuple[Matrices, ...]
    incidences: tuple[Incidence, ...]
    size: int = static()

    def times(self, v: Vector) -> Vector:
        """Equation (4.1)."""
        parts = [incidence.multiply(matrices, v) for incidence, matrices in self.groups()]
        return assemble(self.incidences, parts, self.size)

    def curvature(self, v: Vector) -> Scalar:
        """vᵀHv, which needs no scatter."""
        steps = [(matrices, incidence.restrict(v)) for incidence, matrices in self.groups()]
        return blocks.add_up(xp.vdot(s, blocks.apply(h, s)) for h, s in steps)

    def diagonal(self) -> Vector:
        parts = [incidence.expand_diagonal(matrices) for incidence, matrices in self.groups()]
        return assemble(self.incidences, parts, self.size)

    @functools.cached_property
    def _entries(self) -> Float[Array, " entries"]:
        return self._lower_triangles()

    def entries(self) -> Float[Array, " entries"]:
        """The lower triangles of the elements in elemental variables, in `coordinates`' order."""
        # The rounds of one iteration all factor the same matrices. A trace must not keep arrays.
        return self._entries if flow.is_direct() else self._lower_triangles()

    def _lower_triangles(self) -> Float[Array, " entries"]:
        pieces = []
        for incidence, matrices in self.groups():
            full = incidence.expand(matrices)
            if len(full) <= blocks.UNROLL:
                pieces += [full[i, : i + 1].ravel() for i in range(len(full))]
            else:
                pieces.append(full[np.tril_indices(len(full))].ravel())
        return xp.concatenate(pieces)

    def with_matrices(self, matrices: Sequence[Matrices]) -> "Hessian":
        return Hessian(tuple(matrices), self.incidences, self.size)

    def groups(self) -> "zip[tuple[Incidence, Matrices]]":
        return zip(self.incidences, self.matrices, strict=True)


def coordinates(incidences: Sequence[Incidence]) -> tuple[Int[Array, " entries"], ...]:
    """The row and the column of each of `Hessian.entries`: in NumPy, unless the indices are not."""
    on_host = all(isinstance(incidence.nodes, np.ndarray) for incidence in incidences)
    triangles = [(u.variables, np.tril_indices(u.elemental)) for u in incidences]
    sides = ([variables[pair[side]].ravel() for variables, pair in triangles] for side in (0, 1))
    return tuple(map(cast(Callable, np.concatenate) if on_host else jnp.concatenate, sides))


@pytree
class PartitionedHessian:
    """H = Σ Uᵢᵀ Hᵢ Uᵢ, held as the element matrices Hᵢ in internal variables.

    It is exact or updated, after the Hessian model. For variables of shape (N, d) its rows follow
    `x.ravel()`.
    """

    _hessian: Hessian

    @property
    def shape(self) -> tuple[int, int]:
        return self._hessian.size, self._hessian.size

    @property
    def blocks(self) -> tuple[Float[Array, "m r r"], ...]:
        """The element matrices of each group."""
        return tuple(matrices.transpose(2, 0, 1) for matrices in self._stored().matrices)

    def __matmul__(self, v: Any) -> Any:
        """H v for a vector, an array in the shape of the variables, or a matrix of columns."""
        v, size = v if isinstance(v, jax.Array) else real_array(v, "the vector"), self.shape[0]
        if v.size != size and (v.ndim != 2 or len(v) != size):
            raise ValueError(f"cannot multiply a Hessian of shape {self.shape} by shape {v.shape}")
        with precision_of_call(v, self) as precision:
            return for_user(_product(*with_dtype((self._hessian, v), precision)))

    def diagonal(self) -> Any:
        """The diagonal of H, as a vector."""
        with precision_of_call(self._stored().matrices[0], self) as precision:
            return for_user(with_dtype(self._hessian, precision).diagonal())

    def to_scipy(self) -> "scipy.sparse.csr_array":
        """H assembled, with a stored entry wherever an element could put one."""
        import scipy.sparse

        _, rows, columns, values = self.__triplets__()
        off = rows != columns
        mirrored = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        return scipy.sparse.coo_array((np.r_[values, values[off]], mirrored), self.shape).tocsr()

    def __triplets__(self) -> tuple[int, Array, Array, Array]:
        """The size, rows, columns and values of one triangle of every element, for `ldl`."""
        hessian = self._stored()
        rows, columns = coordinates(jax.device_get(hessian.incidences))
        with precision_of_call(0.0, self) as precision:
            return hessian.size, rows, columns, for_user(with_dtype(hessian, precision).entries())

    def __repr__(self) -> str:
        count = sum(incidence.count for incidence in self._hessian.incidences)
        return f"PartitionedHessian({self.shape[0]:,} variables, {count:,} elements)"

    def _stored(self) -> Hessian:
        if any(isinstance(matrices, Products) for matrices in self._hessian.matrices):
            raise ValueError(
                "part of this Hessian is too large to store, so it has only products: use @"
            )
        return self._hessian


def matrices_of(hessian: PartitionedHessian) -> tuple[Matrices, ...]:
    return hessian._hessian.matrices


@kernel
def _product(hessian: Hessian, v: Array) -> Array:
    if v.size == hessian.size:
        return hessian.times(v.ravel()).reshape(v.shape)
    return jax.vmap(hessian.times, 1, 1)(v)
