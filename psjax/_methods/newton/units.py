"""Measuring steps and gradients without the user's units.

Each variable j gets a curvature cⱼ > 0, so that √cⱼ·sⱼ and gⱼ/√cⱼ have the unit √f whatever the
unit of xⱼ. Each element gets a metric in its internal variables, in which it is damped.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._iteration.strategy import Iterate
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Scalars, Vector, Vectors
from ..._kernels.flow import xp
from ..._structure.hessian import Hessian
from ..._structure.incidence import Incidence
from ..._structure.objective import Objective, Point
from ..._structure.operators import Operator
from .rounding import MEASURABLE

# The radius is only a safeguard. It starts at this multiple of the size of x, or at the second
# for a fit, whose parameters must not be carried to where they no longer matter.
_REACH, _LINEARIZED_REACH = 10.0, 1.0
# It stays this many times longer than the latest step.
_GROWTH, _LINEARIZED_GROWTH = 4.0, 2.0
# The radius and the curvatures fall by at most this factor in a step, since a diagonal entry may
# pass through zero by chance.
_MOST_FALL = 1e-3
# Quantities that differ by this factor are taken to be in different units.
_OTHER_UNIT = 1e3
# A direction counts as one that no element of a group depends on below this many rounding errors.
_NULL = 1e3


def least_curvatures(gradient: Vector, radius: Scalar) -> Vector:
    """With these, no variable alone steps beyond the radius."""
    return (gradient / radius) ** 2


def first_curvatures(
    hessian: Hessian, diagonal: Vector, gradient: Vector, radius: Scalar
) -> Vector:
    """A variable with neither curvature nor slope tells nothing of its unit, and gets another's."""
    own = xp.maximum(abs(diagonal), least_curvatures(gradient, radius))
    known, typical = own > _tiny(own), own.max()

    def off_diagonal(_: Scalar) -> Scalar:
        largest = blocks.add_up(blocks.norm(h).max(initial=0) for h in hessian.matrices)
        return xp.where(largest > 0, largest, 1)

    return xp.where(known, own, flow.update_if(~known.any(), off_diagonal, typical))


def next_curvatures(old: Vector, diagonal: Vector, gradient: Vector, radius: Scalar) -> Vector:
    own = xp.maximum(abs(diagonal), least_curvatures(gradient, radius))
    return xp.where(own > _tiny(own), xp.maximum(own, _MOST_FALL * old), old)


def _tiny(like: Array) -> float:
    return float(np.finfo(like.dtype).tiny) ** 0.75


def length(step: Vector, curvatures: Vector) -> Scalar:
    """The norm in which the radius is measured."""
    return xp.sqrt((curvatures * step**2).max())


def _size(iterate: Iterate, diagonal: Vector, x: Vector) -> Scalar:
    """The size of a point in the norm of `length`."""
    x = x * iterate.objective.movable
    return xp.sqrt((abs(diagonal) * x**2 + abs(iterate.point.gradient * x)).max())


def first_radius(iterate: Iterate, diagonal: Vector) -> Scalar:
    """At the origin x has no size, and the box, the gradient or f has to give one."""
    point, objective = iterate.point, iterate.objective

    def at_origin(_: Scalar) -> Scalar:
        g, widths = point.gradient * objective.movable, objective.upper - objective.lower
        by_box = _size(iterate, diagonal, blocks.finite(widths)) ** 2
        by_gradient = objective.sizes.variables * blocks.finite(g * (g / abs(diagonal))).sum()
        square = xp.ones_like(point.fun)
        for better in (
            abs(g).max(),
            abs(point.fun),
            by_gradient,
            by_box * xp.isfinite(widths).all(),
        ):
            square = xp.where((better > 0) & xp.isfinite(better), better, square)
        return xp.sqrt(square)

    size = _size(iterate, diagonal, point.x)
    reach = _LINEARIZED_REACH if any(iterate.models.linearized) else _REACH
    return reach * flow.update_if(size == 0, at_origin, size)


def next_radius(iterate: Iterate, diagonal: Vector, length: Scalar) -> Scalar:
    """After a step of this length. The radius follows the size of x down, though not at once."""
    radius, natural = iterate.control.radius, _REACH * _size(iterate, diagonal, iterate.point.x)
    growth = _LINEARIZED_GROWTH if any(iterate.models.linearized) else _GROWTH
    return xp.maximum(xp.clip(natural, _MOST_FALL * radius, radius), growth * length)


def secant_diagonals(objective: Objective, point: Point) -> tuple[Vectors, ...]:
    """Each element's curvature along a short feasible step, as a diagonal matrix.

    That is a multiple of the identity, unless the internal variables plainly differ in their units.
    """
    x, (down, up) = point.x, objective.step_bounds(point.x)
    typical = abs(x).sum() / objective.sizes.variables + ~x.any()
    size = xp.where(x == 0, typical, abs(x) + xp.minimum(typical, _OTHER_UNIT * abs(x)))
    wish = np.finfo(x.dtype).eps ** (1 / 3) * size * blocks.pseudo_random(x)
    step = xp.where((wish < down) | (wish > up), -wish, wish)
    nearby = objective.evaluate(objective.move(x, objective.movable * step))

    def of_group(s: Vectors, old: Vectors, new: Vectors) -> Vectors:
        y = new - old
        changes = abs(y).sum(axis=1, keepdims=True)
        shares = changes / changes.max()
        is_felt = changes > MEASURABLE * np.finfo(x.dtype).eps * abs(old).sum(axis=1, keepdims=True)
        shares = xp.where(is_felt & (shares < 1 / _OTHER_UNIT), shares, 1)
        y, s = y / shares, s * shares
        return shares**2 * blocks.finite(xp.sqrt(blocks.dot(y, y) / blocks.dot(s, s)))

    return tuple(map(of_group, objective.restrict(nearby.x - x), point.gradients, nearby.gradients))


class Metric(NamedTuple):
    """Mᵢ = Pᵀ diag(weightsᵢ) P for each element of a group.

    P removes the directions on which no element of the group depends, such as a translation of all
    its nodes. It is None if a transform has done that, or the elements are too large to look.
    """

    weights: Vectors
    projector: Float[Array, "r r"] | None

    @staticmethod
    def blank(incidence: Incidence, matrices: Matrices, gradients: Vectors) -> "Metric":
        is_small = 1 < len(gradients) <= blocks.UNROLL and not isinstance(matrices, Operator)
        looks = incidence.transform is None and is_small
        unknown = xp.zeros((len(gradients),) * 2, gradients.dtype) if looks else None
        return Metric(xp.zeros_like(gradients), unknown)

    @property
    def leaves_nothing_free(self) -> Bool[Array, ""]:
        p = self.projector
        return flow.TRUE if p is None else (p == xp.eye(len(p), dtype=p.dtype)).all()

    def squared_lengths(self, s: Vectors) -> Scalars:
        if (p := self.projector) is not None:
            s = flow.update_if(
                ~self.leaves_nothing_free, lambda s: blocks.apply(p.T[..., None], s), s
            )
        return blocks.dot(s, self.weights * s)

    def added_to(self, matrices: Matrices, damping: Scalars) -> Matrices:
        weights, p = damping * self.weights, self.projector
        if p is None:
            return blocks.shifted(matrices, weights)
        return flow.cond(
            self.leaves_nothing_free,
            lambda: blocks.shifted(matrices, weights),
            lambda: matrices + xp.tensordot(p[:, :, None] * p[:, None], weights, (0, 0)),
        )


def readers(objective: Objective, dtype: np.dtype) -> Vector:
    """How many elements share each variable's curvature."""
    counts = xp.zeros(len(objective.lower), dtype)
    for u, functions in objective.groups:
        ones = xp.ones((u.elemental, u.count), dtype)
        ones = ones if functions.live is None else ones * functions.live
        counts = Incidence(u.nodes, None, u.width, u.mesh).add_lifted(counts, ones)
    return counts


def metrics(iterate: Iterate) -> tuple[Metric | None, ...]:
    """The control's metrics, brought up to date."""
    control = iterate.control
    units = xp.sqrt(xp.maximum(control.readers, 1) / control.curvatures)

    def of_group(i: int, old: Metric) -> Metric:
        incidence, matrices = iterate.hessian.incidences[i], iterate.hessian.matrices[i]
        weights = blocks.finite(1 / incidence.magnitudes(units) ** 2)
        if incidence.has_own_transforms:  # They stand for a geometry, in which the rows are alike.
            by_row = weights.reshape(-1, incidence.width, incidence.count)
            weights = xp.broadcast_to(by_row.mean(axis=0), by_row.shape).reshape(weights.shape)
        if old.projector is None:
            return Metric(weights, None)
        projector = flow.update_if(
            ~old.leaves_nothing_free,  # What the elements have once depended on, they do.
            lambda _: _projector(matrices, iterate.point.gradients[i], weights),
            old.projector,
        )
        return Metric(weights, projector)

    return tuple(old and of_group(i, old) for i, old in enumerate(control.metrics))


def _projector(matrices: Matrices, gradients: Vectors, weights: Vectors) -> Float[Array, "r r"]:
    """What a mixture of the elements does not depend on, none of them does, barring coincidence."""
    shares, root = blocks.pseudo_random(gradients[0]), xp.sqrt(weights.sum(axis=1))
    hessian = xp.einsum("ijm,m->ij", matrices, shares) / root / root[:, None]
    gradient = xp.einsum("im,m->i", gradients, shares)[:, None] / root[:, None]
    mixture = xp.hstack([blocks.finite(a / abs(a).max()) for a in (hessian, gradient)])
    onto_range, rank = _range_of(mixture)
    projector = onto_range * root / root[:, None]
    is_whole = (rank == len(root)) | ~xp.isfinite(projector).all()
    return xp.where(is_whole, xp.eye(len(root), dtype=root.dtype), projector)


def _range_of(columns: Float[Array, "r k"]) -> tuple[Float[Array, "r r"], Int[Array, ""]]:
    """The orthogonal projector onto a matrix's range, and its rank, by pivoted Gram-Schmidt."""
    size, least = len(columns), (_NULL * np.finfo(columns.dtype).eps) ** 2

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] < size) & ((carry[2] ** 2).sum() > least)

    def take_longest(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        projector, rank, rest = carry
        unit = rest[:, (rest**2).sum(axis=0).argmax()]
        unit = unit[:, None] / flow.norm(unit)
        return projector + unit * unit.T, rank + 1, rest - unit * (unit * rest).sum(axis=0)

    first = xp.zeros((size, size), columns.dtype), xp.int32(0), columns
    return flow.while_loop(goes_on, take_longest, first)[:2]
