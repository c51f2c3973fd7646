"""How the default method ends. Its own step goes to the check of success before it is taken.

Damping and approximate matrices can make a step too short. So a verdict on such a step is only a
reason to *examine* the point, with the true matrices and no damping. A solution is then *probed*:
the solver gets the exact Hessian and a pseudo-random gradient, and reports any negative curvature.
"""

import numpy as np
from jaxtyping import Array, Bool

from ..._iteration.check import NewtonStep, verdict
from ..._iteration.progress import PATIENCE, Progress
from ..._iteration.status import CONVERGED, ROUNDING, RUNNING
from ..._iteration.strategy import Iterate, Line, Model, Trial
from ..._kernels import blocks, flow
from ..._kernels.blocks import Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._structure.objective import sum_elements
from . import damping, units
from .control import EXAMINING, PROBING, STEPPING, Control
from .line_search import Search

# Updated matrices may still be learning, and are given this many iterations without progress.
_PATIENCE_OF_UPDATES = 50
# After this many the point is checked, and is taken if only rounding keeps its gradient up.
_BRIEF = 2
# A run takes one more step after it has reached its aim, unless that is under this share of x.
_POLISHED = 1e-7


def after_step(before: Iterate, control: Control, trial: Trial, search: Search) -> Control:
    """A step has failed if rounding hides it, or if it gained next to nothing, as along a kink.

    A gain counts only as far as the model predicted it, since the rest may be noise in f.
    """
    x, (_, _, negligible, rounding) = before.point.x, shares(control.gain)
    gain = xp.where(trial.accepted, -search.change / xp.maximum(trial.ratio, 1), 0)
    is_seen = abs(search.point.x - x) > rounding * (abs(x) + abs(x - control.progress.origin.x))
    has_moved = is_seen.any() & (gain > negligible * control.steepness**2)
    progress = control.progress.after_step(has_moved)
    return control._replace(progress=progress, gain=control.gain + gain)


def at_new_point(iterate: Iterate) -> Control:
    """A `gtol` that was given needs no solve."""
    objective, (x, _, g, *_), _, control, (gtol, _, unit_free), _, _ = iterate
    g = xp.where(objective.unblocked(x, g), g, 0)
    steepness = xp.sqrt(xp.vdot(g, g / control.curvatures))
    steepest = xp.maximum(control.steepest, steepness)
    control = control._replace(criticality=flow.norm(g), steepness=steepness, steepest=steepest)
    return _probing_if(~unit_free & (control.criticality <= gtol), iterate, control)


def judged(iterate: Iterate, model: Model, line: Line) -> Control:
    """With the progress, the stage and the status that follow from the model's step."""
    control, (gtol, ftol, _) = iterate.control, iterate.tolerances
    shortfall = control.criticality / gtol
    noted = control.progress.with_shortfalls(shortfall, shortfall + xp.inf)
    gain = control.gain * (noted.idle > 0)
    control = control._replace(progress=noted, gain=gain, moves=flow.TRUE)
    is_due = (control.stage == EXAMINING) | (shortfall <= 1) | noted.is_over(_BRIEF)
    is_due |= -line.slope <= ftol * abs(iterate.point.fun)
    return flow.update_if(is_due, lambda c: _checked(iterate, c, model, line), control)


def _checked(iterate: Iterate, control: Control, model: Model, line: Line) -> Control:
    d, examines, models = line.step, control.stage == EXAMINING, iterate.models
    is_cut = control.fit.growth * units.length(d, control.curvatures) > control.radius
    is_damped = blocks.any_of(control.damping) | (control.fit.marquardt > 0)
    is_plain = examines | ~(is_damped | is_cut | any(models.remember))
    shifted, diagonal = is_plain * xp.vdot(d, model.shift * d), abs(model.unshifted)
    control, status = _status(iterate, control, NewtonStep(d, -line.slope, shifted, diagonal))

    def ended(control: Control) -> Control:
        is_doubtful = (status == CONVERGED) & (control.criticality > iterate.tolerances.gtol)
        final = xp.where(control.fit.hides_rank(iterate, model, is_doubtful), ROUNDING, status)
        # `ftol` may have been met before the gradient had its chance to settle the doubt.
        moves = (final != status) & ~control.progress.is_over(_BRIEF)
        moves &= iterate.tolerances.ftol > 0
        control = control._replace(status=xp.where(moves, RUNNING, final), moves=moves)
        return _probing_if(xp.equal(control.status, CONVERGED), iterate, control)

    # A Gauss-Newton matrix may be singular at a minimizer, and so cannot tell of a failure.
    is_final = examines | (is_plain & ((status == CONVERGED) | (not any(models.linearized))))
    stays, control = ~control.moves, flow.update_if(~control.moves & is_final, ended, control)
    return flow.update_if(stays & ~is_final, lambda c: _examining(iterate, c), control)


def _status(iterate: Iterate, control: Control, newton: NewtonStep) -> tuple[Control, Array]:
    objective, point, _, _, tolerances, models, _ = iterate
    (small, _, negligible, rounding), learns = shares(point.x), any(models.remember)
    found = verdict(objective, point, control.progress.origin, newton, None)
    error, least = found.error, control.least_error

    # In a narrow valley f goes on falling while the gradient does not.
    gains = (error > 0) & (control.gain > negligible * found.scale)
    progress = control.progress._replace(idle=control.progress.idle * ~gains)
    patience = _PATIENCE_OF_UPDATES if learns else xp.where(error <= negligible, _BRIEF, PATIENCE)

    is_slow = (least < error) & (error <= small**2) & (not learns)
    step, size = (units.length(v, newton.diagonal) for v in (newton.step, point.x))
    worst = xp.where(step <= _POLISHED * size, error, xp.maximum(error, least))
    aim = rounding if control.fit.is_accurate else negligible  # as fits may converge only linearly
    of_error = xp.where(tolerances.unit_free & ~is_slow, worst / aim, 0)
    shortfall = xp.fmax(control.criticality / tolerances.gtol, of_error)
    status = progress.status(tolerances, found, shortfall, (patience, 2 * _PATIENCE_OF_UPDATES))

    moves = status == RUNNING
    control = control._replace(progress=progress, gain=control.gain * ~gains, moves=moves)
    return control._replace(least_error=xp.where(moves, xp.fmin(least, error), least)), status


def _examining(iterate: Iterate, control: Control) -> Control:
    radius = xp.maximum(control.radius, units.REACH * units.scale_of_x(iterate, control.diagonal))
    return damping.undamped(control)._replace(stage=xp.int32(EXAMINING), radius=radius)


def _probing_if(is_solution: Bool[Array, ""], iterate: Iterate, control: Control) -> Control:
    """A sum of convex elements has no saddle point, and only exact matrices can tell."""
    models, probes = iterate.models, is_solution & iterate.models.exact
    if models.exact and not any(models.switching):
        nonconvex = map(blocks.is_nonconvex, iterate.hessian.matrices)
        probes = flow.update_if(probes, lambda _: blocks.any_of(nonconvex), probes)
    status = xp.where(probes, RUNNING, xp.where(is_solution, CONVERGED, control.status))
    control = control._replace(stage=xp.where(probes, PROBING, STEPPING), status=status)
    return flow.update_if(probes, damping.undamped, control)


def probe(iterate: Iterate, model: Model) -> Model:
    """It ignores eigenvalues above −√ε times the diagonal, or −√ftol. It may also move the
    variables that a bound holds only by a negligible force."""
    control, (x, _, g, *_), hessian = iterate.control, iterate.point, model.hessian
    diagonal, (down, up) = model.unshifted, iterate.objective.step_bounds(x)
    exact = iterate._replace(hessian=iterate.hessian.with_matrices(model.exact))
    curvatures = units.first_curvatures(exact, diagonal, control.radius)
    shift = xp.sqrt(xp.maximum(np.finfo(x.dtype).eps, iterate.tolerances.ftol)) * curvatures
    is_felt = abs(g) > shares(x).passable * iterate.objective.forces(iterate.point)
    is_felt &= g**2 > shares(x).negligible * curvatures * control.steepest**2
    room = xp.where(is_felt & (xp.where(g > 0, down, up) == 0), 0 * x, xp.inf)
    gradient = blocks.pseudo_random(x) * xp.sqrt(curvatures) * (control.readers > 0)
    return Model(gradient, hessian, shift, diagonal + shift, -room, room, model.exact)


def escape(iterate: Iterate, model: Model, ray: Vector) -> tuple[Line, Control]:
    """The better of the two ways along a ray, if the box leaves it its negative curvature."""
    control, (down, up) = iterate.control, iterate.objective.step_bounds(x := iterate.point.x)
    model = model._replace(gradient=iterate.point.gradient, lower=down, upper=up)

    def along_ray(_: Line) -> Line:
        length = xp.maximum(control.radius / units.REACH, units.scale_of_x(iterate, model.diagonal))
        step = ray * (length / units.length(ray, model.positive_scale))
        ways = [model.along(model.project(way)) for way in (step, -step)]
        one, other = (way.change(iterate.objective.allowed(x, way.step)) for way in ways)
        return flow.select(one <= other, *ways)

    line = flow.update_if(ray.any(), along_ray, Line(ray, *[0 * control.radius] * 2))
    fresh, moves = Progress.at(control.progress.origin), line.curvature < 0
    return line, control._replace(progress=fresh, least_error=fresh.least[0], moves=moves)


def has_escaped(search: Search) -> Bool[Array, ""]:
    """The gain is due to the curvature, and is no trifle beside the slopes of single elements."""
    slope = sum_elements(each.slope for each in search.elements)
    least = shares(slope).passable * sum_elements(abs(each.slope) for each in search.elements)
    is_cut = (search.length < 1) & ~search.backtracked  # by `max_step`: then any gain will do
    return search.found & (is_cut | (-search.change > xp.maximum(-2 * slope, least)))
