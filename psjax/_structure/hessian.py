"""The Hessian as a sum of element matrices, never assembled."""

import functools
from collections.abc import Sequence

from jaxtyping import Array, Float

from .._kernels import blocks, flow
from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._kernels.pytrees import pytree, static
from .incidence import Incidence
from .sparsity import Sparsity, entries_of
from .sums import Composed


@pytree
class Hessian:
    """H = Σ Uᵢᵀ Hᵢ Uᵢ, held as the element matrices Hᵢ in internal variables, exact or updated."""

    matrices: tuple[Matrices, ...]
    incidences: tuple[Incidence, ...]
    size: int = static()

    def times(self, v: Vector) -> Vector:
        """Equation (4.1)."""
        product = xp.zeros(self.size, v.dtype)
        for incidence, matrices in self.groups():
            product = incidence.add_product(product, matrices, v)
        return product

    def curvature(self, v: Vector) -> Scalar:
        """vᵀHv."""
        return blocks.add_up(u.curvature(matrices, v) for u, matrices in self.groups())

    def diagonal(self) -> Vector:
        diagonal = xp.zeros(self.size, self.matrices[0].dtype)
        for incidence, matrices in self.groups():
            diagonal = incidence.add_diagonal(diagonal, matrices)
        return diagonal

    def sparsity(self) -> Sparsity:
        groups = [h.chain if isinstance(h, Composed) else u for u, h in self.groups()]
        return Sparsity.of(groups, self.size)

    def entries(self) -> Float[Array, " entries"]:
        """Those of the sparse matrix that a factorization is given; see `sparsity`."""
        # The rounds of one iteration all factor the same matrices. A trace must not keep arrays.
        return self._entries if flow.is_direct() else entries_of(self.incidences, self.matrices)

    @functools.cached_property
    def _entries(self) -> Float[Array, " entries"]:
        return entries_of(self.incidences, self.matrices)

    def with_matrices(self, matrices: Sequence[Matrices]) -> "Hessian":
        return Hessian(tuple(matrices), self.incidences, self.size)

    def groups(self) -> "zip[tuple[Incidence, Matrices]]":
        return zip(self.incidences, self.matrices, strict=True)
