"""The Hessian as entries of a sparse symmetric matrix, for a factorization.

Each element gives the lower triangle of its matrix. A long sum s(x) would fill the whole matrix,
so it gets a *border* of two further rows: one for s, and one for the equation that defines it. With
W the elements' Hessian in (x, s), and J = ds/dx, the matrix is

    ⎡ Wₓₓ  Wₓₛ  Jᵀ ⎤
    ⎢ Wₛₓ  Wₛₛ  −I ⎥
    ⎣ J    −I   0  ⎦

and eliminating the border leaves the Hessian. The internal variables of an element that reads very
many variables are treated as such sums too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernels import blocks
from .._kernels.blocks import Matrices
from .._kernels.flow import xp
from .._kernels.pytrees import pytree, static
from .._kernels.tracing import holds_tracers
from .incidence import Incidence
from .operators import dense
from .sums import Chain, Composed

# An element is long if it reads more variables than this, and this many for each internal one.
_LONG, _PER_INTERNAL = 256, 8
# The entries are compact if they are at most this many times the numbers that the elements hold.
_COMPACT = 3

# Which variables a group reads: by its elements, or through sums.
Reads = Incidence | Chain
_FEW_VARIABLES = 50


class Dimensions(NamedTuple):
    """What the costs of working with a Hessian follow from."""

    variables: int
    reads: int  # of a variable by an element
    stored: int  # entries of the element matrices, in internal variables
    entries: int  # that a factorization is given
    has_border: bool
    has_loops: bool  # whether a direct run does most of its algebra in Numba's loops
    is_compact: bool  # whether it is worth assembling for the sake of products

    @property
    def is_small(self) -> bool:
        """Whether its solves cost next to nothing."""
        return self.variables <= _FEW_VARIABLES

    @staticmethod
    def of(variables: int, groups: Sequence[Reads], has_matrices: bool = True) -> "Dimensions":
        def entries(u: Incidence) -> float:
            return u.elemental * (u.internal if _is_long(u) else (u.elemental + 1) / 2)

        incidences = [u for group in groups for u in incidences_in(group)]
        plain = [group for group in groups if isinstance(group, Incidence)]
        reads = sum(u.count * u.elemental for u in incidences)
        stored = sum(u.count * u.internal**2 for u in incidences)
        listed = sum(int(u.count * entries(u)) for u in incidences)
        has_border = any(isinstance(group, Chain) or _is_long(group) for group in groups)
        has_loops = 2 * sum(u.count * u.elemental for u in plain if u.has_loops) > reads
        is_compact = has_matrices and not has_border and listed <= _COMPACT * (stored + reads)
        return Dimensions(variables, reads, stored, listed, has_border, has_loops, is_compact)


@pytree
class Sparsity:
    """Where the entries are: in full triangles, then in the rows of J, and then in −I.

    Attributes:
        rows: For each part of J, the columns that it has and the sums that its rows belong to.
        size: The number of variables. The sums follow them, and then the equations.
        others: The rows and columns of any further entries, which come last.
    """

    triangles: tuple[Incidence, ...]
    rows: tuple[tuple[Incidence, Int[Array, "*r 1 #m"]], ...]
    size: int = static()
    sums: int = static()
    others: tuple[tuple[Int[Array, "a m"], Int[Array, "a m"]], ...] = ()

    @staticmethod
    def of(groups: Sequence[Reads], size: int) -> "Sparsity":
        triangles, rows, first = [], [], size
        for group in groups:
            if isinstance(group, Chain):
                offset = first - group.size
                for link in group.links:
                    u = link.incidence
                    bare = Incidence(u.nodes + offset * (u.nodes >= group.size), None, u.width)
                    triangles.append(bare)
                    rows += [] if link.targets is None else [(bare, link.targets + offset)]
                triangles.append(Incidence(group.nodes[None], None))
                first += group.sums
            elif _is_long(group):
                sums: Any = first + np.arange(group.internal * group.count, dtype=np.int32)
                sums = sums.reshape(-1, group.count)
                triangles.append(Incidence(sums, None))
                rows.append((Incidence(group.nodes, None, group.width), sums[:, None]))
                first += sums.size
            else:
                triangles.append(Incidence(group.nodes, None, group.width))
        return Sparsity(tuple(triangles), tuple(rows), size, first - size)

    def coordinates(self) -> tuple[Any, Any]:
        """The row and the column of each entry: in NumPy, unless the indices are traced."""
        library: Any = jnp if holds_tracers(self) else np
        pairs = []
        for u in self.triangles:
            variables = library.asarray(u.variables)
            pairs.append([variables[side] for side in np.tril_indices(u.elemental)])
        pairs += [library.broadcast_arrays(s + self.sums, u.variables) for u, s in self.rows]
        sums = self.size + np.arange(self.sums, dtype=np.int32)
        rows, columns = zip(*pairs, (sums + self.sums, sums), *self.others, strict=True)
        return tuple(library.concatenate([a.ravel() for a in side]) for side in (rows, columns))

    def terms(self) -> np.ndarray:
        """How many entries add up to each variable's place on the diagonal."""
        read = np.concatenate([u.variables for u in self.triangles], axis=None)
        return np.bincount(read, minlength=self.size)[: self.size]


def entries_of(
    incidences: Sequence[Incidence], matrices: Sequence[Any]
) -> Float[Array, " entries"]:
    """In the order of `Sparsity.coordinates`."""
    triangles, rows, sums = [], [], 0
    for u, h in zip(incidences, matrices, strict=True):
        if isinstance(h, Composed):
            for link, each in zip(h.chain.links, h.inner, strict=True):
                triangles += _lower_triangles(link.incidence.expand(each.weights * each.matrices))
                rows += [] if link.targets is None else [link.incidence.lift(each.slopes).ravel()]
            triangles.append(h.shift.ravel())
            sums += h.chain.sums
        elif _is_long(u):
            triangles += _lower_triangles(dense(h))
            columns = u.lift(blocks.identity(u.internal, xp.ones(u.count, triangles[-1].dtype)))
            rows.append(columns.swapaxes(0, 1).ravel())
            sums += u.internal * u.count
        elif u.transform is not None and (loops := u.loops(h)):
            triangles.append(np.empty(u.count * u.elemental * (u.elemental + 1) // 2))
            loops.lower_triangles(h, triangles[-1].reshape(-1, u.count))
        else:
            triangles += _lower_triangles(u.expand(dense(h)))
    pieces = [*triangles, *rows, *[-xp.ones(sums, triangles[0].dtype)] * (sums > 0)]
    return xp.concatenate(pieces) if len(pieces) > 1 else pieces[0]


def incidences_in(group: Reads) -> list[Incidence]:
    return [link.incidence for link in group.links] if isinstance(group, Chain) else [group]


def _is_long(u: Incidence) -> bool:
    return u.count > 0 and u.elemental > max(_LONG, _PER_INTERNAL * u.internal)


def _lower_triangles(matrices: Matrices) -> list[Array]:
    if len(matrices) <= blocks.UNROLL:
        return [matrices[i, : i + 1].ravel() for i in range(len(matrices))]
    return [matrices[np.tril_indices(len(matrices))].ravel()]
