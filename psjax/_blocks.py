"""Linear algebra on many small vectors and matrices at once.

The element axis comes last, so every operation streams over long contiguous rows. Sums over the
short axes are unrolled, because XLA's CPU reductions over a short leading axis are tens of times
slower. Beyond `UNROLL` terms, compile time matters more.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

UNROLL = 16

# The search for an element's most negative eigenvalue covers this many octaves below the norm of
# the element, in this many bisections: the answer is at most 2^(1/4) too large.
_OCTAVES, _BISECTIONS = 16, 6

Scalars = Float[Array, " m"]
Vectors = Float[Array, "r m"]
Matrices = Float[Array, "r r m"]


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def total(a: Float[Array, "r *rest"]) -> Float[Array, "*rest"]:
    """The sum over the leading axis."""
    return add_up(a[i] for i in range(len(a))) if len(a) <= UNROLL else a.sum(axis=0)


def dot(a: Vectors, b: Vectors) -> Scalars:
    return add_up(a[i] * b[i] for i in range(len(a))) if len(a) <= UNROLL else (a * b).sum(axis=0)


def apply(matrices: Matrices, v: Vectors) -> Vectors:
    """Each symmetric matrix times its vector."""
    if len(v) > UNROLL:
        return jnp.einsum("ijm,jm->im", matrices, v)
    return add_up(matrices[j] * v[j] for j in range(len(v)))


def outer(a: Vectors, b: Vectors) -> Matrices:
    return a[:, None] * b[None, :]


def identity(size: int, scale: Scalars) -> Matrices:
    return jnp.eye(size, dtype=scale.dtype)[:, :, None] * scale


def diagonal(matrices: Matrices) -> Vectors:
    if len(matrices) > UNROLL:
        return jnp.diagonal(matrices).T
    return jnp.stack([matrices[i, i] for i in range(len(matrices))])


def norm(matrices: Matrices) -> Scalars:
    """The Frobenius norm."""
    return jnp.sqrt(total(total(matrices**2)))


def nonconvexity(matrices: Matrices) -> Scalars:
    """max(0, −λ_min) of each matrix, or a little more; 0 for an eigenvalue at rounding level."""
    size = norm(matrices)
    negligible = 100 * jnp.finfo(matrices.dtype).eps * size
    if len(matrices) == 1:
        deficit = -matrices[0, 0]
    elif len(matrices) == 2:
        a, b, c = matrices[0, 0], matrices[0, 1], matrices[1, 1]
        deficit = jnp.sqrt(((a - c) / 2) ** 2 + b**2) - (a + c) / 2
    elif len(matrices) <= UNROLL:
        deficit = _bisect_deficit(matrices, size, negligible)
    else:
        deficit = -jnp.linalg.eigvalsh(jnp.moveaxis(matrices, -1, 0))[:, 0]
    return jnp.where(deficit > negligible, deficit, 0)


def _bisect_deficit(matrices: Matrices, size: Scalars, negligible: Scalars) -> Scalars:
    """Bracket the least shift that makes each matrix definite: far cheaper than eigenvalues.

    The first turn asks only whether any shift is needed, and ends the search if none is.
    """

    def refine(carry: tuple[Array, Scalars]) -> tuple[Array, Scalars]:
        turn, enough = carry
        factor = jnp.exp2(-_OCTAVES * jnp.exp2(-turn.astype(size.dtype)))
        shift = jnp.where(turn == 0, negligible, enough * factor)
        return turn + 1, jnp.where(_is_definite(matrices, shift), shift, enough)

    def unfinished(carry: tuple[Array, Scalars]) -> Array:
        return (carry[0] <= _BISECTIONS) & jnp.any(carry[1] > negligible)

    return jax.lax.while_loop(unfinished, refine, (jnp.int32(0), size))[1]


def _is_definite(matrices: Matrices, shift: Scalars) -> Bool[Array, " m"]:
    """Whether Gaussian elimination on each shifted matrix meets only positive pivots."""
    definite = jnp.ones(shift.shape, bool)
    for _ in range(len(matrices)):
        pivot = matrices[0, 0] + shift
        definite &= pivot > 0
        column = matrices[0, 1:]
        matrices = matrices[1:, 1:] - outer(column, column / pivot)
    return definite
