"""Leaving a stationary point that is not a minimizer.

In a *probe* the solver gets the exact Hessian and a pseudo-random gradient, and reports any
negative curvature.
"""

import numpy as np
from jaxtyping import Array, Bool

from ..._iteration.progress import Progress
from ..._iteration.strategy import Iterate, Line, Model
from ..._kernels import blocks, flow
from ..._kernels.blocks import Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._structure.objective import sum_elements
from . import units
from .control import Control
from .line_search import Search


def probe(iterate: Iterate, model: Model) -> Model:
    """It ignores eigenvalues above −√ε times the diagonal, or −√ftol. It may also move the
    variables that a bound holds only by a negligible force."""
    control, (x, _, g, *_), hessian = iterate.control, iterate.point, model.hessian
    diagonal, (down, up) = model.unshifted, iterate.objective.step_bounds(x)
    curvatures = units.first_curvatures(hessian, diagonal, g, control.radius)
    shift = xp.sqrt(xp.maximum(np.finfo(x.dtype).eps, iterate.tolerances.ftol)) * curvatures
    is_felt = abs(g) > shares(x).passable * iterate.objective.forces(iterate.point)
    is_felt &= g**2 > shares(x).negligible * curvatures * control.steepest**2
    room = xp.where(is_felt & (xp.where(g > 0, down, up) == 0), 0 * x, xp.inf)
    gradient = blocks.pseudo_random(x) * xp.sqrt(curvatures) * (control.readers > 0)
    return model._replace(
        gradient=gradient, shift=shift, diagonal=diagonal + shift, lower=-room, upper=room
    )


def escape(iterate: Iterate, model: Model, ray: Vector) -> tuple[Line, Control]:
    """The better of the two ways along a ray, if the box leaves it its negative curvature."""
    control, (down, up) = iterate.control, iterate.objective.step_bounds(iterate.point.x)
    model = model._replace(gradient=iterate.point.gradient, lower=down, upper=up)

    def along_ray(_: Line) -> Line:
        radius = xp.maximum(control.radius, units.first_radius(iterate, model.diagonal))
        step = ray * (radius / units.REACH / units.length(ray, model.positive_scale))
        one, other = (model.along(model.project(way)) for way in (step, -step))
        return flow.select(one.change() <= other.change(), one, other)

    line = flow.update_if(ray.any(), along_ray, Line(ray, *[0 * control.radius] * 2))
    fresh, moves = Progress.at(control.progress.origin), line.curvature < 0
    return line, control._replace(progress=fresh, least_error=fresh.least[0], moves=moves)


def has_escaped(search: Search) -> Bool[Array, ""]:
    """The gain is due to the curvature, and is no trifle beside the slopes of single elements."""
    slope, sizes = (
        sum_elements(f(each.slope) for each in search.elements) for f in (xp.negative, abs)
    )
    return search.found & (-search.change > xp.maximum(2 * slope, shares(slope).passable * sizes))
