"""Leaving a stationary point that is not a minimizer.

Where the gradient is small but some element is not convex, the next iteration is a *probe*: the
solver gets the undamped Hessian and a pseudo-random gradient, and reports any negative curvature.
"""

import numpy as np
from jaxtyping import Array, Bool

from .._kernels import blocks, flow
from .._kernels.blocks import Scalar, Vector
from .._kernels.flow import xp
from .strategy import Iterate, Line, Model


def probing(iterate: Iterate, model: Model) -> Model:
    """The model for a probe, given the undamped one.

    Each variable takes part by how much nonconvexity its elements have. The probe is to ignore
    eigenvalues above −√ε times the diagonal, so that much is added.
    """
    diagonal, eps = model.diagonal - model.shift, np.finfo(model.shift.dtype).eps
    nonconvexity = xp.maximum(
        iterate.hessian.damped(iterate.control.nonconvexity).diagonal() - diagonal, 0
    )
    shift = xp.maximum(model.shift, eps**0.5 * (abs(diagonal) + nonconvexity))
    probe = blocks.pseudo_random(diagonal) * xp.sqrt(nonconvexity)
    return model._replace(shift=shift, diagonal=diagonal + shift, probe=probe)


def forcing(iterate: Iterate) -> float:
    """The share of a probe's gradient that CG may leave.

    CG cannot reduce a residual's part along negative curvature without meeting that curvature, and
    the part is about 1/√n of a random residual. The thousand keeps small problems on the safe side.
    """
    return 0.3 / (iterate.objective.sizes.variables + 1000) ** 0.5


def escape(iterate: Iterate, model: Model, ray: Vector) -> Line:
    """The better of the two ways along a ray, if the box leaves it its negative curvature."""
    length = xp.maximum(abs(ray).max(), np.finfo(ray.dtype).tiny)
    ray = ray / length * xp.maximum(abs(iterate.point.x).max(), 1)
    one, other = (model.along(model.project(way)) for way in (ray, -ray))
    line = flow.select(one.change() <= other.change(), one, other)
    return flow.select(line.curvature < 0, line, line.nowhere())


def is_worthwhile(iterate: Iterate, step: Vector, change: Scalar) -> Bool[Array, ""]:
    """An escape must lower f faster than the tolerance would let a gradient."""
    return ~iterate.control.progress.probing | (-change > iterate.gtol * flow.norm(step))
