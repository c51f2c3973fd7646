"""Leaving a stationary point that is not a minimizer.

Where the run would end but some element may not be convex, the next iteration is a *probe*: the
solver gets the exact Hessian and a pseudo-random gradient, and reports any negative curvature.
"""

import numpy as np
from jaxtyping import Array, Bool

from ..._iteration.strategy import Iterate, Line, Model
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Vector
from ..._kernels.flow import xp
from . import faces, units
from .line_search import Search

# An escape first tries this share of the radius, which is about the size of x.
_SHARE_OF_RADIUS = 0.1
# It is not taken if f falls at under this share of the slopes that the single elements have.
_TRIFLE = 1e-6


def probing(iterate: Iterate, exact: tuple[Matrices, ...] | None) -> Model:
    """The model for a probe. `exact` has the matrices, if those of the iterate are not exact.

    It ignores eigenvalues above −√ε times the diagonal. Where f is constant along a curve, a
    gradient that is not zero causes negative curvature too, and the slack allows for that.
    """
    control, (x, _, g, *_) = iterate.control, iterate.point
    hessian, diagonal = iterate.hessian, control.diagonal
    if exact is not None:
        hessian = hessian.with_matrices(exact)
        diagonal = hessian.diagonal()
    curvatures = units.first_curvatures(hessian, diagonal, g, control.radius)
    shift = xp.maximum(np.finfo(x.dtype).eps ** 0.5, control.progress.slack) * curvatures
    probe = blocks.pseudo_random(diagonal) * xp.sqrt(curvatures) * (control.readers > 0)
    step_bounds = iterate.objective.step_bounds(x)
    return Model(g, hessian, shift, diagonal + shift, *step_bounds, probe, exact)


def forcing(iterate: Iterate) -> float:
    """The share of a probe's gradient that CG may leave.

    CG cannot reduce a residual's part along negative curvature without meeting that curvature, and
    the part is about 1/√n of a random residual. The thousand keeps small problems on the safe side.
    """
    return 0.3 / (iterate.objective.sizes.variables + 1000) ** 0.5


def escape(iterate: Iterate, model: Model, ray: Vector) -> Line:
    """The better of the two ways along a ray, if the box leaves it its negative curvature."""

    def along_ray(nowhere: Line) -> Line:
        radius = xp.maximum(iterate.control.radius, units.first_radius(iterate, model.diagonal))
        step = ray * (_SHARE_OF_RADIUS * radius / units.length(ray, faces.positive_scale(model)))
        one, other = (model.along(model.project(way)) for way in (step, -step))
        line = flow.select(one.change() <= other.change(), one, other)
        return flow.select(line.curvature < 0, line, nowhere)

    zero = xp.zeros_like(iterate.point.fun)
    return flow.update_if(ray.any(), along_ray, Line(xp.zeros_like(ray), zero, zero))


def is_worthwhile(iterate: Iterate, step: Vector, search: Search) -> Bool[Array, ""]:
    """An escape must gain more than a trifle, and by the curvature rather than the gradient."""
    progress, curvatures = iterate.control.progress, iterate.control.curvatures

    def gains(_: Array) -> Array:
        trifle = _TRIFLE * progress.forces * xp.sqrt(xp.vdot(step, curvatures * step))
        least = xp.maximum(-2 * xp.vdot(iterate.point.gradient, step), trifle)
        return (-search.best.change > least) & ~search.is_erratic

    return flow.update_if(progress.probing, gains, flow.TRUE)
