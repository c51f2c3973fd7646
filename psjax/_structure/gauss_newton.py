"""Gauss-Newton matrices: an element's Hessian without the curvature of its residuals or its loss.

For f = loss(q), where q sums products of residuals rₐ·r_b, the matrix is JᵀWJ, with J the Jacobian
of r, and W the matrix of the quadratic form Σ ∂loss/∂q · 2rₐ·r_b. Leaving out the loss's own
curvature keeps it convex, as in reweighted least squares.

Residuals can take seconds to compile. So they are differentiated in one place, `linearize`, and
the gradients, the matrices and the bend of a path all follow from the J that it gives.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kernels import blocks
from .._kernels.blocks import Matrices, Scalars, Vector, Vectors
from .._kernels.flow import xp
from .._kernels.scalarize import Rows
from .._kernels.store import kernel
from .group import Formula, Functions, Group, in_blocks, is_by_rows, jacobian, rows_of, stacked
from .residuals import Residuals

# The curvature of the residuals is measured over this share of a step (Transtrum and Sethna, 2012).
_PROBED_SHARE = 0.1


class Jacobians(NamedTuple):
    """J and W of a group's elements. W has an entry for each of the residuals' pairs.

    `pulls` are the derivatives of each element's value with respect to its residuals.
    """

    slopes: Float[Array, "r p m"]
    weights: Float[Array, "pairs m"]
    pulls: Float[Array, "p m"]

    @property
    def forces(self) -> Vectors:
        """The sizes of the residuals' terms of the gradients, which may cancel in an element."""
        return blocks.finite(blocks.dot(abs(self.slopes), abs(self.pulls), 1))


def linearize(functions: Functions, y: Vectors) -> tuple[Scalars, Vectors, Jacobians]:
    """The values and gradients of a group that has residuals, with their Jacobians."""
    plain, z, pull_back = functions.in_coordinates(y, is_here=True)
    values, gradients, known = _linearize(plain, z)
    return values, pull_back(gradients), known._replace(slopes=pull_back(known.slopes))


@in_blocks
def _linearize(functions: Functions, y: Vectors) -> tuple[Scalars, Vectors, Jacobians]:
    (formula, residuals), rows = _parts(functions), rows_of(y)

    def after_residuals(r: list[Rows], y: Rows, params: Sequence[Array]) -> tuple:
        def loss(q: list[Rows]) -> Array:
            return jnp.asarray(formula.run(residuals.loss, y, params, *q)[0]).reshape(())

        q, pull_back = jax.vjp(lambda r: formula.run(residuals.products, y, params, *r), r)
        value, by_q = jax.value_and_grad(loss)(q)
        return value, _joined(*pull_back(by_q)), stacked(_joined(by_q))

    r, pull_back, arrays = jax.vjp(lambda y: _residuals(functions, y), rows, has_aux=True)
    values, by_r, by_q = jax.vmap(after_residuals, (-1, -1, 0), -1)(arrays, rows, functions.params)
    slopes = jacobian(pull_back, r, y).astype(y.dtype)
    # By columns, one variable's infinite derivative would spoil those of all the others.
    by_rows = is_by_rows(r, y)
    gradients = blocks.dot(slopes, stacked(by_r), 1) if by_rows else stacked(*pull_back(by_r))
    values, gradients = (functions.only_live(a.astype(y.dtype)) for a in (values, gradients))
    weights, pulls = _weights(residuals, r, by_q), functions.only_live(stacked(by_r))
    return values, gradients, Jacobians(slopes, weights.astype(y.dtype), pulls.astype(y.dtype))


def gauss_newton_matrices(functions: Functions, y: Vectors, known: Jacobians | None) -> Matrices:
    """JᵀWJ, or the exact matrices of a group that has no residuals."""
    if functions.residuals is None:
        return functions.hessians(y)
    slopes, weights, _ = known or linearize(functions, y)[2]
    left, right = functions.residuals.left, functions.residuals.right
    if len(left) > blocks.UNROLL:
        half = jnp.einsum("itm,jtm->ijm", slopes[:, left] * weights, slopes[:, right])
    else:
        terms = zip(left, right, weights, strict=True)
        half = blocks.add_up(blocks.outer(slopes[:, a], slopes[:, b]) * w for a, b, w in terms)
    return 2 * half if (left == right).all() else half + half.swapaxes(0, 1)


@kernel
def products(functions: Functions, known: Jacobians, s: Vectors) -> Vectors:
    """JᵀW(Js)."""
    return _pulled_back(functions, known, blocks.dot(known.slopes, s))


def second_order_gradient(groups: Sequence[Group], point: Any, step: Vector) -> Vector:
    """JᵀW times the second-order part of the residuals along a step from a `Point`."""
    gradient = xp.zeros_like(step)
    for i, known in point.jacobians.items():
        incidence, functions = groups[i]
        s = _PROBED_SHARE * incidence.restrict(step)
        there, here = (_beyond_linear(functions, known, point.variables[i], v) for v in (s, 0 * s))
        gradient = incidence.add_lifted(gradient, blocks.finite(there - here))
    return gradient / _PROBED_SHARE**2


@kernel
def _beyond_linear(functions: Functions, known: Jacobians, y: Vectors, s: Vectors) -> Vectors:
    """JᵀW(r(y + s) − Js). At s = 0 these are the gradients, unless W has dropped a square."""
    r = _stacked_residuals(*functions.in_coordinates(y + s)[:2])
    return _pulled_back(functions, known, r - blocks.dot(known.slopes, s))


@in_blocks
def _stacked_residuals(functions: Functions, y: Vectors) -> Float[Array, "p m"]:
    return stacked(_residuals(functions, rows_of(y))[0]).astype(y.dtype)


def _pulled_back(functions: Functions, known: Jacobians, r: Float[Array, "p m"]) -> Vectors:
    (slopes, weights, _), residuals = known, _parts(functions)[1]
    left, right = residuals.left, residuals.right
    weighted = jnp.zeros_like(r).at[left].add(weights * r[right]).at[right].add(weights * r[left])
    return functions.only_live(blocks.dot(slopes, weighted, 1))


def _parts(functions: Functions) -> tuple[Formula, Residuals]:
    assert functions.formula is not None and functions.residuals is not None
    return functions.formula, functions.residuals


def _residuals(functions: Functions, y: Rows) -> tuple[Rows, list[Rows]]:
    """As one vector, and as the arrays of which it is made."""
    formula, residuals = _parts(functions)

    def of_element(y: Rows, params: Sequence[Array]) -> tuple[Rows, list[Rows]]:
        arrays = formula.run(residuals.inner, y, params)
        return _joined(arrays), arrays

    return jax.vmap(of_element, (-1, 0), -1)(y, functions.params)


def _weights(residuals: Residuals, r: Rows, by_q: Array) -> Float[Array, "pairs m"]:
    left, right, weights = residuals.left, residuals.right, by_q[residuals.product]
    if residuals.absolute.any():
        roots = blocks.finite(weights / (2 * abs(stacked(r)[left[residuals.pair]])))
        weights = jnp.where(residuals.absolute[:, None], roots, weights)
    if len(left) < len(weights):
        weights = jax.ops.segment_sum(weights, residuals.pair, len(left))
    return jnp.maximum(weights, 0) if (left == right).all() else weights


def _joined(arrays: Sequence[Rows]) -> Rows:
    """The entries of several arrays in a row."""
    if all(isinstance(array, list) for array in arrays):
        return [entry for array in arrays for entry in array]
    return jnp.concatenate([stacked(array).ravel() for array in arrays])
