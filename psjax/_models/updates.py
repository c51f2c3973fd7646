"""The quasi-Newton formulas, each for one element."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from .._kernels import blocks
from .models import Matrix, SecantUpdate, Vector

# Section 6: BFGS needs yᵀs ≥ 10⁻⁸ yᵀy, and a rank-one correction must be smaller than 10⁸.
_LEAST_CURVATURE = 1e-8
_LARGEST_CORRECTION = 1e8
# The share of its curvature along a step that damped BFGS always keeps.
_POWELL = 0.2


class BFGS(SecantUpdate):
    """The BFGS update of each element's matrix B, which stays positive definite.

    With s the element's step and y the change in its gradient, the new matrix is
    B + yyᵀ/yᵀs − BssᵀB/sᵀBs. It is skipped unless yᵀs is safely positive.
    """

    _is_definite: ClassVar[bool] = True

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        return jnp.where(_has_curvature(s, y), _bfgs(b, s, y), b)


class SR1(SecantUpdate):
    """The symmetric rank-one update of each element's matrix B, which may become indefinite.

    With s the element's step, y the change in its gradient and r = y − Bs, the new matrix is
    B + rrᵀ/rᵀs. It is skipped if that correction is huge.
    """

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        r = y - blocks.apply(b, s)
        rs = blocks.dot(r, s)
        moderate = blocks.dot(r, r) < _LARGEST_CORRECTION * abs(rs)
        return jnp.where(moderate, b + blocks.outer(r, r) / rs, b)


class DFP(SecantUpdate):
    """The Davidon-Fletcher-Powell update, skipped when BFGS would be."""

    _is_definite: ClassVar[bool] = True

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        return jnp.where(_has_curvature(s, y), _least_change(b, s, y, y), b)


class PSB(SecantUpdate):
    """Powell's symmetric Broyden update: the least change in the Frobenius norm."""

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        return _least_change(b, s, y, s)


class DampedBFGS(SecantUpdate):
    """Powell's damped BFGS update (1978), which is never skipped.

    Where an element shows too little curvature along its step s, the change y in its gradient is
    mixed with Bs, for its matrix B, until yᵀs ≥ sᵀBs/5.
    """

    _is_definite: ClassVar[bool] = True

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        bs = blocks.apply(b, s)
        sbs, ys = blocks.dot(s, bs), blocks.dot(y, s)
        share = jnp.where(ys >= _POWELL * sbs, 1, (1 - _POWELL) * sbs / (sbs - ys))
        return BFGS().correct(b, s, share * y + (1 - share) * bs)


class Hybrid(SecantUpdate):
    """BFGS for the elements that look convex, and SR1 for the others.

    An element looks convex if its matrix is positive definite, and its curvature along the latest
    step was positive.
    """

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        convex = (
            blocks.is_definite(b, jnp.zeros_like(s[0]))
            & (blocks.dot(y, s) > 0)
            & _has_curvature(s, y)
        )
        return jnp.where(convex, _bfgs(b, s, y), SR1().correct(b, s, y))


def _least_change(b: Matrix, s: Vector, y: Vector, v: Vector) -> Matrix:
    """The symmetric rank-two update along v that satisfies the secant equation."""
    r, v = y - blocks.apply(b, s), v / blocks.dot(v, s)
    return b + blocks.outer(r, v) + blocks.outer(v, r) - blocks.dot(r, s) * blocks.outer(v, v)


def _has_curvature(s: Vector, y: Vector) -> Array:
    return blocks.dot(y, s) >= _LEAST_CURVATURE * blocks.dot(y, y)


def _bfgs(b: Matrix, s: Vector, y: Vector) -> Matrix:
    # The update cannot raise the rank, so an element that seemed linear needs a fresh start.
    fresh = blocks.identity(len(s), blocks.dot(y, y) / blocks.dot(y, s))
    b = jnp.where(blocks.dot(s, blocks.apply(b, s)) > 0, b, fresh)
    bs = blocks.apply(b, s)
    sbs = blocks.dot(s, bs)
    return b - blocks.outer(bs, bs) / sbs + blocks.outer(y, y) / blocks.dot(y, s)
