"""Hessian models: where the element matrices come from."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import _blocks
from ._blocks import Matrices, Scalars, Vectors
from ._elements import ElementGroup

# Section 6: BFGS needs yᵀs ≥ 10⁻⁸ yᵀy, and a rank-one correction must be smaller than 10⁸.
_LEAST_CURVATURE = 1e-8
_LARGEST_CORRECTION = 1e8

Matrix = Float[Array, "r r"]
Vector = Float[Array, " r"]


class Elements(eqx.Module):
    """The elements of one group at an iterate, as a Hessian model sees them.

    Arrays are in internal variables, with the element axis last.
    """

    gradients: Vectors
    _group: ElementGroup
    _x: Float[Array, " n"]
    _box: tuple[Float[Array, " n"], Float[Array, " n"]]
    _scaled: bool = eqx.field(static=True)

    @property
    def variables(self) -> Vectors:
        return self._group._incidence.restrict(self._x)

    def hessians(self) -> Matrices:
        """The exact second derivatives. They are traced only if this is called."""
        return self._group._hessians(self.variables)


class HessianModel(eqx.Module):
    """A rule for the element matrices of one group. Subclass it, or `SecantUpdate`.

    `exact` says that they are the true second derivatives, so that their negative curvature is
    worth following at a stationary point.
    """

    exact: ClassVar[bool] = False

    def init(self, elements: Elements, scale: Scalars) -> Matrices:
        """The matrices at the start. `scale` suggests a multiple of the identity for each."""
        return _blocks.identity(len(elements.gradients), scale)

    @abc.abstractmethod
    def update(self, matrices: Matrices, elements: Elements, s: Vectors, y: Vectors) -> Matrices:
        """The matrices after an accepted step `s` that changed the element gradients by `y`."""

    def _extra_gradients(self, group: ElementGroup) -> int:
        """Evaluations of the group's gradients that `init` and `update` each make."""
        return 0


class Exact(HessianModel):
    """Second derivatives by automatic differentiation."""

    exact: ClassVar[bool] = True

    def init(self, elements: Elements, scale: Scalars) -> Matrices:
        return elements.hessians()

    def update(self, matrices: Matrices, elements: Elements, s: Vectors, y: Vectors) -> Matrices:
        return elements.hessians()


class SecantUpdate(HessianModel):
    """A partitioned quasi-Newton update, given by its formula for one element."""

    @abc.abstractmethod
    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        """One element's new matrix. Where it is not finite, as for s = 0, the old one is kept."""

    def update(self, matrices: Matrices, elements: Elements, s: Vectors, y: Vectors) -> Matrices:
        # The default method measures each element in its own unit of curvature, which makes
        # thresholds such as the report's 10⁸ relative. The formulas are the same in any unit.
        unit = 1.0
        if elements._scaled:
            unit = _blocks.norm(matrices) + jnp.sqrt(_blocks.dot(y, y) / _blocks.dot(s, s))
        corrected = unit * jax.vmap(self.correct, -1, -1)(matrices / unit, s, y / unit)
        return jnp.where(jnp.isfinite(_blocks.norm(corrected)), corrected, matrices)


class BFGS(SecantUpdate):
    """B + yyᵀ/yᵀs − BssᵀB/sᵀBs, skipped unless it keeps B safely positive definite."""

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        return jnp.where(_has_curvature(s, y), _bfgs(b, s, y), b)


class SR1(SecantUpdate):
    """B + rrᵀ/rᵀs with r = y − Bs, skipped if the correction is huge. It may be indefinite."""

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        r = y - _blocks.apply(b, s)
        rs = _blocks.dot(r, s)
        moderate = _blocks.dot(r, r) < _LARGEST_CORRECTION * abs(rs)
        return jnp.where(moderate, b + _blocks.outer(r, r) / rs, b)


def _has_curvature(s: Vector, y: Vector) -> Array:
    return _blocks.dot(y, s) >= _LEAST_CURVATURE * _blocks.dot(y, y)


def _bfgs(b: Matrix, s: Vector, y: Vector) -> Matrix:
    # The update cannot raise the rank, so an element that seemed linear needs a fresh start.
    fresh = jnp.eye(len(s), dtype=s.dtype) * _blocks.dot(y, y) / _blocks.dot(y, s)
    b = jnp.where(_blocks.dot(s, _blocks.apply(b, s)) > 0, b, fresh)
    bs = _blocks.apply(b, s)
    sbs = _blocks.dot(s, bs)
    return b - _blocks.outer(bs, bs) / sbs + _blocks.outer(y, y) / _blocks.dot(y, s)
