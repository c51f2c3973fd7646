"""Gauss-Newton matrices: an element's Hessian without the curvature of its residuals or its loss.

For f = loss(q), where q sums products of residuals rₐ·r_b, the matrix is JᵀWJ, with J the Jacobian
of r, and W the matrix of the quadratic form Σ ∂loss/∂q · 2rₐ·r_b. Leaving out the loss's own
curvature keeps it convex, as in reweighted least squares.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels import blocks
from .._kernels.blocks import Matrices, Vectors
from .._kernels.scalarize import Rows
from .._kernels.store import kernel
from .._structure.group import Functions, jacobian, rows_of, stacked


class _Linearization(NamedTuple):
    residuals: Rows
    pull_back: Callable[[Rows], tuple[Rows]]  # v ↦ Jᵀv
    weights: Float[Array, "terms m"]  # ∂loss/∂q
    left: np.ndarray
    right: np.ndarray


def gauss_newton_matrices(functions: Functions, y: Vectors) -> Matrices:
    """JᵀWJ, or the exact matrices of a group that has no residuals."""
    if functions.residuals is None:
        return functions.hessians(y)
    r, pull_back, weights, left, right = _linearize(functions, y)
    slopes = jacobian(pull_back, r, y).astype(y.dtype)
    weights = weights.astype(y.dtype)
    if len(left) > blocks.UNROLL:
        half = jnp.einsum("itm,jtm->ijm", slopes[:, left] * weights, slopes[:, right])
    else:
        terms = zip(left, right, weights, strict=True)
        half = blocks.add_up(blocks.outer(slopes[:, a], slopes[:, b]) * w for a, b, w in terms)
    return 2 * half if (left == right).all() else half + half.swapaxes(0, 1)


@kernel
def gradients_for_residuals_at(functions: Functions, y: Vectors, other: Vectors) -> Vectors:
    """JᵀW·r(other), with J and W at y. For `other` = y these are the element gradients."""
    like, pull_back, weights, left, right = _linearize(functions, y)
    r = stacked(_linearize(functions, other).residuals)
    weighted = jnp.zeros_like(r).at[left].add(weights * r[right]).at[right].add(weights * r[left])
    (gradients,) = pull_back(list(weighted) if isinstance(like, list) else weighted)
    return functions.only_live(stacked(gradients))


def _linearize(functions: Functions, y: Vectors) -> _Linearization:
    formula, residuals = functions.formula, functions.residuals
    assert formula is not None and residuals is not None

    def inner(y: Rows, params: Sequence[Array]) -> tuple[Rows, list[Rows]]:
        outputs = formula.run(residuals.inner, y, params)
        return _joined(outputs[: residuals.arrays]), outputs[residuals.arrays :]

    def slopes(q: list[Rows], y: Rows, params: Sequence[Array]) -> Array:
        def loss(q: list[Rows]) -> Array:
            return jnp.asarray(formula.run(residuals.loss, y, params, *q)[0]).reshape(())

        return stacked(_joined(jax.grad(loss)(q)))

    rows, params, left, right = rows_of(y), functions.params, residuals.left, residuals.right
    r, pull_back, q = jax.vjp(lambda y: jax.vmap(inner, (-1, 0), -1)(y, params), rows, has_aux=True)
    weights = jax.vmap(slopes, (-1, -1, 0), -1)(q, rows, params)[residuals.product]
    if residuals.absolute.any():
        roots = blocks.finite(weights / (2 * abs(stacked(r)[left])))
        weights = jnp.where(residuals.absolute[:, None], roots, weights)
    pairs, places = np.unique(np.c_[left, right], axis=0, return_inverse=True)
    if len(pairs) < len(left):  # A loss may form the same square twice.
        weights, (left, right) = jax.ops.segment_sum(weights, places, len(pairs)), pairs.T
    if (left == right).all():
        weights = jnp.maximum(weights, 0)
    return _Linearization(r, pull_back, weights, left, right)


def _joined(arrays: Sequence[Rows]) -> Rows:
    """The entries of several arrays in a row."""
    if all(isinstance(array, list) for array in arrays):
        return [entry for array in arrays for entry in array]
    return jnp.concatenate([stacked(array).ravel() for array in arrays])
