"""Linear algebra on many small vectors and matrices at once.

The element axis comes last, so every operation streams over long contiguous rows. Sums over the
short axes are unrolled, because XLA's CPU reductions over a short leading axis are tens of times
slower. Beyond `UNROLL` terms, compile time matters more, and they are batched matrix products.

The functions that dispatch on their argument also serve an `Operator`, which stores no matrix.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from . import accounts, compiler, flow
from .flow import xp
from .store import kernel

UNROLL = 16

# The search for an element's most negative eigenvalue covers this many octaves below the norm of
# the element, in this many bisections: the answer is at most 2^(1/4) too large.
_OCTAVES, _BISECTIONS = 16, 6
# With this many elements a loop over the rows is the fastest batched product on a CPU: XLA's own
# first moves the element axis to the front, and takes five times as long.
_WIDE, _ROWS_A_TURN = 8, 8
# NumPy's temporary arrays for this many elements stay in the cache.
_IN_CACHE = 4096
# A negative eigenvalue within this many rounding errors of zero counts as zero.
_ROUNDINGS = 100
# Numba's loops repay their loading from this many numbers, and elements, on.
_LOOPS_FROM_NUMBERS, _LOOPS_FROM_ELEMENTS = 60_000, 500

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Scalars = Float[Array, " m"]
Vectors = Float[Array, "r m"]
Matrices = Float[Array, "r r m"]


def add_up(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def any_of(arrays: Iterable[Array | None]) -> Bool[Array, ""]:
    """Whether any of the arrays that exist has an entry that is not zero."""
    return functools.reduce(operator.or_, (a.any() for a in arrays if a is not None), flow.FALSE)


def repays_loops(rows: int, count: int) -> bool:
    return count >= _LOOPS_FROM_ELEMENTS and count * rows >= _LOOPS_FROM_NUMBERS


def loops_for(vectors: Vectors, matrices: Any = None) -> Any:
    """Numba's loops, if a direct run is to use them on a group."""
    is_large = repays_loops(*vectors.shape)
    return compiler.numba_code("_loops") if is_large and can_loop(matrices) else None


def can_loop(matrices: Any = None) -> bool:
    """The loops take stored matrices, and no operator."""
    is_stored = matrices is None or isinstance(matrices, np.ndarray)
    return is_stored and flow.is_direct() and accounts.may_use_loops()


def unrolls(count: int) -> bool:
    """Whether to write out a sum of this many terms. NumPy is better served by one `einsum`."""
    return count <= UNROLL and not flow.is_direct()


def total(a: Float[Array, "r *rest"]) -> Float[Array, "*rest"]:
    """The sum over the leading axis."""
    if flow.is_direct():
        return a.sum(axis=0)
    return add_up(a[i] for i in range(len(a))) if unrolls(len(a)) else dot(a, jnp.ones_like(a))


def dot(a: Array, b: Array, axis: int = 0) -> Array:
    """Σⱼ aⱼbⱼ, with j on axis 0 or 1 of a and on the first of b. The other axes broadcast."""

    def batched(a: Array, b: Array) -> Array:
        return xp.einsum("j...,j...->...", a.swapaxes(0, axis) if axis else a, b)

    def term(a: Array, b: Array, j: Any) -> Array:
        return jax.lax.dynamic_index_in_dim(a, j, axis, keepdims=False) * b[j]

    def by_rows(a: Array, b: Array) -> Array:
        return jax.lax.fori_loop(
            1, len(b), lambda j, s: s + term(a, b, j), term(a, b, 0), unroll=_ROWS_A_TURN
        )

    if unrolls(len(b)):
        return add_up(jax.lax.index_in_dim(a, j, axis, False) * b[j] for j in range(len(b)))
    if flow.is_direct() or b.ndim < 2 or b.shape[-1] < _WIDE:
        return batched(a, b)
    return jax.lax.platform_dependent(a, b, cpu=by_rows, default=batched)


@functools.singledispatch
def apply(matrices: Matrices, v: Vectors) -> Vectors:
    """Each symmetric matrix times its vector."""
    return dot(matrices, v)


def quadratic_forms(matrices: Matrices, v: Vectors) -> Scalars:
    loops = loops_for(v, matrices)
    return loops.quadratic_forms(matrices, v) if loops else dot(v, apply(matrices, v))


def outer(a: Vectors, b: Vectors) -> Matrices:
    return a[:, None] * b[None, :]


def identity(size: int, scale: Scalars) -> Matrices:
    eye = xp.eye(size, dtype=scale.dtype)
    return (eye[:, :, None] if scale.ndim else eye) * scale


@functools.singledispatch
def shifted(matrices: Matrices, shift: Vectors) -> Matrices:
    """With the vectors added to the diagonals."""
    if not flow.is_direct():
        return matrices + identity(len(matrices), shift)
    result = flow.aligned_copy(matrices)
    np.einsum("ii...->i...", result)[...] += shift  # That is a view of the diagonals.
    return result


@functools.singledispatch
def finite(a: Array) -> Array:
    """Zero for NaN and ∞: where a derivative does not exist, as x^1.5″ at 0, we do without."""
    return xp.where(xp.isfinite(a), a, 0)


def pseudo_random(like: Vector) -> Vector:
    """A fixed vector with entries of size ½ to 1, in no pattern that a problem would share."""
    h = xp.arange(1, len(like) + 1, dtype=np.uint32) * np.uint32(2654435761)
    h ^= np.uint32(0x9E3779B9)
    h = (h ^ (h >> 15)) * np.uint32(2246822519)
    u = (h >> 8).astype(like.dtype) / 2**24
    return u - (u < 0.5)


def random_signs(like: Array) -> Array:
    return xp.sign(pseudo_random(like.ravel())).reshape(like.shape)


@functools.singledispatch
def diagonal(matrices: Matrices) -> Vectors:
    if unrolls(len(matrices)):
        return xp.stack([matrices[i, i] for i in range(len(matrices))])
    return matrices.diagonal().T


@functools.singledispatch
def norm(matrices: Matrices) -> Scalars:
    """The Frobenius norm."""
    return xp.sqrt(total(dot(matrices, matrices)))


@functools.singledispatch
def nonconvexity(matrices: Matrices, weights: Vectors) -> Scalars:
    """The least multiple of diag(weights) that makes each matrix semidefinite, or a little more.

    It is 0 where a negative eigenvalue is at rounding level.
    """
    roots = finite(1 / xp.sqrt(weights))
    matrices = matrices * roots * roots[:, None]
    size = norm(matrices)
    negligible = _ROUNDINGS * np.finfo(matrices.dtype).eps * size
    if len(matrices) == 1:
        deficit = -matrices[0, 0]
    elif len(matrices) == 2:
        a, b, c = matrices[0, 0], matrices[0, 1], matrices[1, 1]
        deficit = xp.sqrt(((a - c) / 2) ** 2 + b**2) - (a + c) / 2
    elif len(matrices) <= UNROLL:
        deficit = _bisect_deficit(matrices, size, negligible)
    else:  # Cholesky's method takes a seventh of the time of the eigenvalues.
        deficit = flow.cond(
            is_definite(matrices, negligible + (size == 0)).all(),
            lambda: 0 * size,
            lambda: -xp.linalg.eigvalsh(xp.moveaxis(matrices, -1, 0))[:, 0],
        )
    return xp.where(deficit > negligible, deficit, 0)


@functools.singledispatch
def is_nonconvex(matrices: Matrices) -> Bool[Array, " m"]:
    """Whether each matrix has a negative eigenvalue that rounding cannot explain."""
    size = abs(diagonal(matrices))
    rounding = _ROUNDINGS * np.finfo(size.dtype).eps * size + np.finfo(size.dtype).tiny ** 0.5
    return ~is_definite(matrices, rounding)


def _bisect_deficit(matrices: Matrices, size: Scalars, negligible: Scalars) -> Scalars:
    """Bracket the least shift that makes each matrix definite: far cheaper than eigenvalues.

    The first turn asks only whether any shift is needed, and ends the search if none is.
    """

    def refine(carry: tuple[Array, Scalars]) -> tuple[Array, Scalars]:
        turn, enough = carry
        factor = xp.exp2(-_OCTAVES * xp.exp2(-turn.astype(size.dtype)))
        shift = xp.where(turn == 0, negligible, enough * factor)
        return turn + 1, xp.where(is_definite(matrices, shift), shift, enough)

    def unfinished(carry: tuple[Array, Scalars]) -> Array:
        return (carry[0] <= _BISECTIONS) & (carry[1] > negligible).any()

    return flow.while_loop(unfinished, refine, (xp.int32(0), size))[1]


def is_definite(matrices: Matrices, shift: Scalars | Vectors) -> Bool[Array, " m"]:
    """Whether Gaussian elimination on each shifted matrix meets only positive pivots."""
    if len(matrices) > UNROLL:
        return _has_cholesky_factor(matrices, shift)
    if flow.is_direct() and matrices.shape[-1] > _IN_CACHE:
        parts = (slice(i, i + _IN_CACHE) for i in range(0, matrices.shape[-1], _IN_CACHE))
        return xp.concatenate(
            [is_definite(matrices[..., each], shift[..., each]) for each in parts]
        )
    definite, shifts = xp.ones(matrices.shape[2:], bool), xp.broadcast_to(shift, matrices.shape[1:])
    for j in range(len(matrices)):
        pivot = matrices[0, 0] + shifts[j]
        definite &= pivot > 0
        column = matrices[0, 1:]
        matrices = matrices[1:, 1:] - outer(column, column / pivot)
    return definite


@kernel
def _has_cholesky_factor(matrices: Matrices, shift: Scalars | Vectors) -> Bool[Array, " m"]:
    shifts = jnp.broadcast_to(shift, matrices.shape[1:]).T[..., None]
    stack = matrices.T + jnp.eye(len(matrices), dtype=matrices.dtype) * shifts
    return jnp.isfinite(jnp.linalg.cholesky(stack, symmetrize_input=False)[..., -1, -1])


def range_of(columns: Float[Array, "r k"], least: float) -> Float[Array, "r r"]:
    """The orthogonal projector onto a small matrix's range, by pivoted Gram-Schmidt. What is left
    of the matrix is ignored once its norm is under `least`."""

    def take_longest(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        projector, rest = carry
        unit = rest[:, (rest**2).sum(axis=0).argmax()]
        unit = unit[:, None] / flow.norm(unit)
        return projector + unit * unit.T, rest - unit * (unit * rest).sum(axis=0)

    first = xp.zeros((len(columns),) * 2, columns.dtype), columns
    return flow.while_loop(lambda carry: flow.norm(carry[1]) > least, take_longest, first)[0]
