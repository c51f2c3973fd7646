"""How the default method ends. Its own step goes to the check of success before it is taken.

Damping and approximate matrices can make a step too short. So a verdict on such a step is only a
reason to *examine* the point, with the true matrices and no damping. A solution is then *probed*:
the solver gets the exact Hessian and a pseudo-random gradient, and reports any negative curvature.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Array, Bool

from ..._iteration import check
from ..._iteration.progress import PATIENCE, Progress
from ..._iteration.status import CONVERGED, ROUNDING, RUNNING
from ..._iteration.strategy import Iterate, Line, Model
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from . import damping, units
from .control import EXAMINING, PROBING, STEPPING, Control
from .line_search import Search

# Updated matrices may still be learning, and are given this many iterations without progress.
_PATIENCE_OF_UPDATES = 50
# Where only rounding keeps the gradient above its tolerance, this many suffice.
_PATIENCE_IF_ACCURATE = 2
# A run takes one more step after it has reached its aim, unless that is under this share of x.
_POLISHED = 1e-7


def at_new_point(iterate: Iterate) -> Control:
    """A `gtol` that was given needs no solve."""
    gtol, _, unit_free = iterate.tolerances
    is_met = flow.update_if(
        ~unit_free, lambda _: flow.norm(iterate.free_gradient) <= gtol, ~unit_free
    )
    control = _probing_if(is_met, iterate, iterate.control)
    is_stuck = ~is_met & (control.progress.failures == _PATIENCE_IF_ACCURATE)
    return flow.update_if(is_stuck, lambda c: _examining(iterate, c), control)


def _examining(iterate: Iterate, control: Control) -> Control:
    radius = xp.maximum(control.radius, units.first_radius(iterate, control.diagonal))
    return damping.undamped(control)._replace(stage=EXAMINING, radius=radius)


def judged(iterate: Iterate, model: Model, line: Line) -> Control:
    """With the progress, the stage and the status that follow from the model's step."""
    _, point, _, control, (gtol, ftol, _), _, _ = iterate
    shortfall = flow.norm(iterate.free_gradient) / gtol
    noted = control.progress.with_shortfalls(shortfall, shortfall + xp.inf)
    control = control._replace(
        progress=noted, moves=flow.TRUE, gain=control.gain * (noted.idle > 0)
    )
    is_due = (control.stage == EXAMINING) | (shortfall <= 1) | noted.is_over(_PATIENCE_IF_ACCURATE)
    is_due |= -line.slope <= ftol * abs(point.fun)
    return flow.update_if(
        is_due, lambda c: _checked(iterate._replace(control=c), model, line, shortfall), control
    )


def _checked(iterate: Iterate, model: Model, line: Line, shortfall: Scalar) -> Control:
    objective, point, _, control, tolerances, models, _ = iterate
    d, examines, learns = line.step, control.stage == EXAMINING, any(models.remember)
    is_cut = control.fit.growth * units.length(d, control.curvatures) > control.radius
    is_plain = examines | ~(damping.is_in_use(control) | is_cut | learns)
    shifted, diagonal = is_plain * xp.vdot(d, model.shift * d), abs(model.diagonal - model.shift)
    newton = check.NewtonStep(d, -line.slope, shifted, diagonal)
    found = check.verdict(objective, point, control.progress.origin, newton, None)
    found = found._replace(unexplained=0 * found.error)

    # In a narrow valley f goes on falling while the gradient does not.
    small, _, negligible, _ = shares(d)
    gains = (found.error > 0) & (control.gain > negligible * found.scale)
    progress = control.progress._replace(idle=control.progress.idle * ~gains)
    is_slow = (control.least_error < found.error) & (found.error <= small**2) & (not learns)
    is_polished = units.length(d, diagonal) <= _POLISHED * units.length(point.x, diagonal)
    error = xp.where(is_polished, found.error, xp.maximum(found.error, control.least_error))
    of_error = xp.where(tolerances.unit_free & ~is_slow, error / control.fit.aim(d), 0)
    patience = xp.where(found.error <= negligible, _PATIENCE_IF_ACCURATE, PATIENCE)
    patience = _PATIENCE_OF_UPDATES if learns else patience
    status = progress.status(
        tolerances,
        found,
        xp.fmax(shortfall, of_error),
        point.fun,
        patience,
        2 * _PATIENCE_OF_UPDATES,
    )
    moves = status == RUNNING
    least = xp.where(moves, xp.fmin(control.least_error, found.error), control.least_error)
    control = control._replace(
        progress=progress, gain=control.gain * ~gains, least_error=least, moves=moves
    )

    def ended(_: Control) -> Control:
        final = xp.where(control.fit.hides_rank(iterate, model, status), ROUNDING, status)
        return _probing_if(final == CONVERGED, iterate, control._replace(status=final))

    # A Gauss-Newton matrix may be singular at a minimizer, and so cannot tell of a failure.
    is_final = examines | (is_plain & ((status == CONVERGED) | (not any(models.linearized))))
    return flow.update_if(
        ~moves,
        lambda c: flow.cond(is_final, lambda: ended(c), lambda: _examining(iterate, c)),
        control,
    )


def _probing_if(is_solution: Bool[Array, ""], iterate: Iterate, control: Control) -> Control:
    """A sum of convex elements has no saddle point, and only exact matrices can tell."""
    models, probes = iterate.models, is_solution & iterate.models.exact
    if models.exact and not any(models.switching):
        nonconvex = map(blocks.is_nonconvex, iterate.hessian.matrices)
        probes = flow.update_if(probes, lambda _: blocks.any_of(nonconvex), probes)
    status = xp.where(probes, RUNNING, xp.where(is_solution, CONVERGED, control.status))
    return control._replace(stage=xp.where(probes, PROBING, STEPPING), status=status)


def probe(iterate: Iterate, model: Model) -> Model:
    """It ignores eigenvalues above −√ε times the diagonal, or −√ftol. It may also move the
    variables that a bound holds only by a negligible force."""
    control, (x, _, g, *_), hessian = iterate.control, iterate.point, model.hessian
    diagonal, (down, up) = model.diagonal - model.shift, iterate.objective.step_bounds(x)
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


def has_escaped(search: Search, slope: Scalar) -> Bool[Array, ""]:
    """The gain is due to the curvature, and is no trifle beside the slopes of single elements."""
    slopes = blocks.add_up(abs(each.slope).sum() for each in search.best.elements)
    return -search.best.change > xp.maximum(-2 * slope, shares(slope).passable * slopes)
