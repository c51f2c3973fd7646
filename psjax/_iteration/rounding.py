"""Estimates of the rounding errors at a point, which the line search and the stopping test use.

Rounding x changes an element's gradient by about ε|H||U||x|, and its value in proportion.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._kernels import blocks
from .._kernels.blocks import Scalar, Scalars, Vectors
from .._kernels.flow import xp
from .._structure.hessian import Hessian
from .._structure.objective import Point
from .strategy import Iterate

# An element's value is trusted to this many rounding errors of its largest term.
_NOISE = 16
# A step says something about an element's curvature once it is this many times the noise in x.
_MEASURABLE = 1e3


class RoundingErrors(NamedTuple):
    """For each element of a group."""

    value: Scalars
    gradient: Vectors  # in units of ε
    step: Scalars  # the square of the shortest step that is measurable


def estimate(hessian: Hessian, point: Point) -> tuple[RoundingErrors, ...]:
    eps, errors = _NOISE * np.finfo(point.x.dtype).eps, []
    groups = zip(hessian.groups(), point.values, point.gradients, point.variables, strict=True)
    for (incidence, matrices), f, g, y in groups:
        size = abs(y) if incidence.transform is None else incidence.magnitudes(abs(point.x))
        terms = abs(g) + abs(blocks.diagonal(matrices)) * size
        least_step = (_MEASURABLE * eps) ** 2 * blocks.dot(size, size)
        errors.append(RoundingErrors(eps * (abs(f) + blocks.dot(terms, size)), terms, least_step))
    return tuple(errors)


def in_gradient(
    iterate: Iterate, errors: tuple[RoundingErrors, ...], variables: Bool[Array, " n"]
) -> Scalar:
    """The error in the norm of the gradient over some variables."""
    mask = variables.astype(iterate.point.x.dtype)
    pairs = zip(errors, iterate.objective.incidences, strict=True)
    spreads = [error.gradient * u.magnitudes(mask) for error, u in pairs]
    return np.finfo(mask.dtype).eps * xp.sqrt(blocks.add_up(xp.vdot(v, v) for v in spreads))
