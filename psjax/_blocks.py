"""Linear algebra on many small vectors and matrices at once.

The element axis comes last, so every operation streams over long contiguous rows. Sums over the
short axes are unrolled, because XLA's CPU reductions over a short leading axis are tens of times
slower. Beyond `UNROLL` terms, compile time matters more.

The functions that dispatch on their argument also serve `Products`, which stores no matrix.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

T = TypeVar("T")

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


@functools.singledispatch
def apply(matrices: Matrices, v: Vectors) -> Vectors:
    """Each symmetric matrix times its vector."""
    if len(v) > UNROLL:
        return jnp.einsum("ij...,j...->i...", matrices, v)
    return add_up(matrices[j] * v[j] for j in range(len(v)))


def outer(a: Vectors, b: Vectors) -> Matrices:
    return a[:, None] * b[None, :]


def identity(size: int, scale: Scalars) -> Matrices:
    return jnp.eye(size, dtype=scale.dtype)[:, :, None] * scale


@functools.singledispatch
def shifted(matrices: Any, shift: Scalars) -> Any:
    return matrices + identity(len(matrices), shift)


def finite(matrices: T) -> T:
    """Zero for NaN and ∞: where a derivative does not exist, as x^1.5″ at 0, we do without."""
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), matrices)


def scattered(like: Float[Array, " n"]) -> Float[Array, " n"]:
    """A fixed vector with entries of size ½ to 1, in no pattern that a problem would share."""
    h = (jnp.arange(1, len(like) + 1, dtype=jnp.uint32) * np.uint32(2654435761)) ^ np.uint32(
        0x9E3779B9
    )
    h = (h ^ (h >> 15)) * np.uint32(2246822519)
    u = (h >> 8).astype(like.dtype) / 2**24
    return jnp.where(u < 0.5, u - 1, u)


@functools.singledispatch
def diagonal(matrices: Matrices) -> Vectors:
    if len(matrices) > UNROLL:
        return jnp.diagonal(matrices).T
    return jnp.stack([matrices[i, i] for i in range(len(matrices))])


@functools.singledispatch
def norm(matrices: Matrices) -> Scalars:
    """The Frobenius norm."""
    return jnp.sqrt(total(total(matrices**2)))


@functools.singledispatch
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
        return turn + 1, jnp.where(is_definite(matrices, shift), shift, enough)

    def unfinished(carry: tuple[Array, Scalars]) -> Array:
        return (carry[0] <= _BISECTIONS) & jnp.any(carry[1] > negligible)

    return jax.lax.while_loop(unfinished, refine, (jnp.int32(0), size))[1]


def is_definite(matrices: Matrices, shift: Scalars) -> Bool[Array, " m"]:
    """Whether Gaussian elimination on each shifted matrix meets only positive pivots."""
    definite = jnp.ones(shift.shape, bool)
    for _ in range(len(matrices)):
        pivot = matrices[0, 0] + shift
        definite &= pivot > 0
        column = matrices[0, 1:]
        matrices = matrices[1:, 1:] - outer(column, column / pivot)
    return definite
