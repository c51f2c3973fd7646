"""The Hessian as a sum of element matrices, never assembled."""

import functools
from collections.abc import Sequence

from jaxtyping import Array, Float

from .._kernels import blocks, flow
from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._kernels.pytrees import pytree, static
from .incidence import Incidence, assemble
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
        parts = [incidence.multiply(matrices, v) for incidence, matrices in self.groups()]
        return assemble(self.incidences, parts, self.size)

    def curvature(self, v: Vector) -> Scalar:
        """vᵀHv, which needs no scatter."""
        steps = [(matrices, incidence.restrict(v)) for incidence, matrices in self.groups()]
        return blocks.add_up(xp.vdot(s, blocks.apply(h, s)) for h, s in steps)

    def diagonal(self) -> Vector:
        parts = [incidence.expand_diagonal(matrices) for incidence, matrices in self.groups()]
        return assemble(self.incidences, parts, self.size)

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
