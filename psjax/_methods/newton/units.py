"""Measuring steps and gradients without the user's units.

Each variable j gets a curvature cⱼ > 0, so that √cⱼ·sⱼ and gⱼ/√cⱼ have the unit √f whatever the
unit of xⱼ. The radius limits the largest √cⱼ·|sⱼ|, and is only a safeguard.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._iteration.strategy import Iterate
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Scalars, Vector, Vectors
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._structure.incidence import Incidence
from ..._structure.operators import Operator

# The radius starts at this multiple of the size of x.
REACH = 10.0
# The radius falls by at most this factor in a step.
_MOST_FALL = 1e-3


def first_curvatures(iterate: Iterate, diagonal: Vector, radius: Scalar) -> Vector:
    """A variable with neither curvature nor slope tells nothing of its unit, and gets another's."""
    own = curvatures(iterate, diagonal, radius, xp.zeros_like(diagonal))

    def off_diagonal(_: Scalar) -> Scalar:
        largest = blocks.add_up(blocks.norm(h).max(initial=0) for h in iterate.hessian.matrices)
        return xp.where(largest > 0, largest, 1)

    return xp.where(own > 0, own, flow.update_if(~own.any(), off_diagonal, own.max()))


def curvatures(iterate: Iterate, diagonal: Vector, radius: Scalar, former: Vector) -> Vector:
    """With these, no variable alone steps beyond the radius. One that would be 0 stays."""
    own = xp.maximum(abs(diagonal), (iterate.point.gradient / radius) ** 2)
    return xp.where(own > float(np.finfo(own.dtype).tiny) ** 0.75, own, former)


def length(step: Vector, curvatures: Vector) -> Scalar:
    return xp.sqrt((curvatures * step**2).max())


def _size(iterate: Iterate, diagonal: Vector, x: Vector) -> Scalar:
    """Of a point, in the norm of `length`."""
    x = x * iterate.objective.movable
    return xp.sqrt((abs(diagonal) * x**2 + abs(iterate.point.gradient * x)).max())


def scale_of_x(iterate: Iterate, diagonal: Vector) -> Scalar:
    """At the origin x has no size, and the box, the gradient or f has to give one."""
    point, objective = iterate.point, iterate.objective

    def at_origin(_: Scalar) -> Scalar:
        g, square = point.gradient * objective.movable, xp.ones_like(point.fun)
        by_box = _size(iterate, diagonal, objective.upper - objective.lower) ** 2
        by_gradient = objective.sizes.variables * blocks.finite(g * (g / abs(diagonal))).sum()
        for better in (abs(g).max(), abs(point.fun), by_gradient, by_box):
            square = xp.where((better > 0) & xp.isfinite(better), better, square)
        return xp.sqrt(square)

    own = _size(iterate, diagonal, point.x)
    return flow.update_if(own == 0, at_origin, own)


def next_radius(iterate: Iterate, diagonal: Vector, accepted: Array, length: Scalar) -> Scalar:
    """It follows the size of x down, though not at once, and falls after a search that failed."""
    radius, natural = iterate.control.radius, REACH * _size(iterate, diagonal, iterate.point.x)
    least = xp.where(accepted, iterate.control.fit.growth * length, length)
    return xp.maximum(xp.clip(accepted * natural, _MOST_FALL * radius, radius), least)


class Metric(NamedTuple):
    """Mᵢ = Pᵀ diag(weightsᵢ) P, of which damping adds a multiple to each element of a group.

    P removes the directions in which no element of the group is curved, such as a translation of
    all its nodes. It is None if a transform has done that, or the elements are too large to look.
    """

    weights: Vectors
    projector: Float[Array, "r r"] | None

    @staticmethod
    def blank(incidence: Incidence, matrices: Matrices, gradients: Vectors) -> "Metric":
        is_small = 1 < len(gradients) <= blocks.UNROLL and not isinstance(matrices, Operator)
        looks = incidence.transform is None and is_small
        unknown = xp.zeros((len(gradients),) * 2, gradients.dtype) if looks else None
        return Metric(xp.zeros_like(gradients), unknown)

    def squared_lengths(self, s: Vectors) -> Scalars:
        s = s if self.projector is None else blocks.apply(self.projector.T[..., None], s)
        return blocks.dot(s, self.weights * s)

    def added_to(self, matrices: Matrices, damping: Scalars) -> Matrices:
        weights, p = damping * self.weights, self.projector
        if p is None:
            return blocks.shifted(matrices, weights)
        return matrices + xp.tensordot(p[:, :, None] * p[:, None], weights, (0, 0))


def _projector(matrices: Matrices, weights: Vectors) -> Float[Array, "r r"]:
    """What a mixture of the elements is flat in, all of them are, barring coincidence."""
    root = xp.sqrt(weights.sum(axis=1))
    mixture = xp.einsum("ijm,m->ij", matrices, blocks.pseudo_random(weights[0]))
    mixture = mixture / root / root[:, None]
    curved = blocks.range_of(blocks.finite(mixture / abs(mixture).max()), shares(root).negligible)
    curved = xp.where(curved.any(), curved, xp.eye(len(root), dtype=root.dtype))
    return blocks.finite(curved * root / root[:, None])


def metrics(iterate: Iterate) -> tuple[Metric | None, ...]:
    """The control's metrics, brought up to date."""
    units = xp.sqrt(xp.maximum(iterate.control.readers, 1) / iterate.control.curvatures)

    def of_group(i: int, old: Metric) -> Metric:
        incidence, matrices = iterate.hessian.incidences[i], iterate.hessian.matrices[i]
        weights = blocks.finite(1 / incidence.magnitudes(units) ** 2)
        return Metric(weights, None if old.projector is None else _projector(matrices, weights))

    return tuple(old and of_group(i, old) for i, old in enumerate(iterate.control.metrics))
