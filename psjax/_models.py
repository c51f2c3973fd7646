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
# The share of its curvature along a step that damped BFGS always keeps.
_POWELL = 0.2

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


class DFP(SecantUpdate):
    """The Davidon-Fletcher-Powell update, skipped when BFGS would be."""

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        return jnp.where(_has_curvature(s, y), _least_change(b, s, y, y), b)


class PSB(SecantUpdate):
    """Powell's symmetric Broyden update: the least change in the Frobenius norm."""

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        return _least_change(b, s, y, s)


class DampedBFGS(SecantUpdate):
    """BFGS that is never skipped: y moves towards Bs until yᵀs ≥ sᵀBs/5 (Powell, 1978)."""

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        bs = _blocks.apply(b, s)
        sbs, ys = _blocks.dot(s, bs), _blocks.dot(y, s)
        share = jnp.where(ys >= _POWELL * sbs, 1, (1 - _POWELL) * sbs / (sbs - ys))
        return BFGS().correct(b, s, share * y + (1 - share) * bs)


class Hybrid(SecantUpdate):
    """BFGS where an element's matrix is definite and its step saw positive curvature, else SR1."""

    def correct(self, b: Matrix, s: Vector, y: Vector) -> Matrix:
        convex = (
            _blocks.is_definite(b, jnp.zeros_like(s[0]))
            & (_blocks.dot(y, s) > 0)
            & _has_curvature(s, y)
        )
        return jnp.where(convex, _bfgs(b, s, y), SR1().correct(b, s, y))


class FiniteDifference(HessianModel):
    """Forward differences of the element gradients, at points inside the bounds.

    All elements move their j-th variable at once, so a Hessian costs as many gradients as one
    element has variables, whatever n is.
    """

    def init(self, elements: Elements, scale: Scalars) -> Matrices:
        return _differences(elements)

    def update(self, matrices: Matrices, elements: Elements, s: Vectors, y: Vectors) -> Matrices:
        return _differences(elements)

    def _extra_gradients(self, group: ElementGroup) -> int:
        return group._incidence.elemental


def _differences(elements: Elements) -> Matrices:
    group, x, (lower, upper) = elements._group, elements._x, elements._box
    incidence, reach = group._incidence, jnp.finfo(x.dtype).eps ** 0.5 * jnp.maximum(abs(x), 1)
    moved = jnp.clip(x + jnp.where(upper - x >= x - lower, reach, -reach), lower, upper)
    here, there = incidence.gather(x), incidence.gather(moved)

    def column(j: Array) -> Vectors:
        y = incidence.combine(jnp.where(jnp.arange(len(here))[:, None] == j, there, here))
        change, length = group._values_and_gradients(y)[1] - elements.gradients, there[j] - here[j]
        return jnp.where(length != 0, change / length, 0)

    columns = jax.vmap(column)(jnp.arange(len(here)))  # (HU)ᵀ, with zeros for fixed variables
    if incidence.transform is not None:
        ones = jnp.ones(incidence.count, x.dtype)
        moves = (
            incidence.lift(_blocks.identity(incidence.internal, ones)) * (there != here)[:, None]
        )
        columns = jnp.einsum("mik,kjm->ijm", jnp.linalg.pinv(moves.transpose(2, 0, 1)), columns)
    return (columns + columns.swapaxes(0, 1)) / 2


def _least_change(b: Matrix, s: Vector, y: Vector, v: Vector) -> Matrix:
    """The symmetric rank-two update along v that satisfies the secant equation."""
    r, v = y - _blocks.apply(b, s), v / _blocks.dot(v, s)
    return b + _blocks.outer(r, v) + _blocks.outer(v, r) - _blocks.dot(r, s) * _blocks.outer(v, v)


def _has_curvature(s: Vector, y: Vector) -> Array:
    return _blocks.dot(y, s) >= _LEAST_CURVATURE * _blocks.dot(y, y)


def _bfgs(b: Matrix, s: Vector, y: Vector) -> Matrix:
    # The update cannot raise the rank, so an element that seemed linear needs a fresh start.
    fresh = jnp.eye(len(s), dtype=s.dtype) * _blocks.dot(y, y) / _blocks.dot(y, s)
    b = jnp.where(_blocks.dot(s, _blocks.apply(b, s)) > 0, b, fresh)
    bs = _blocks.apply(b, s)
    sbs = _blocks.dot(s, bs)
    return b - _blocks.outer(bs, bs) / sbs + _blocks.outer(y, y) / _blocks.dot(y, s)
