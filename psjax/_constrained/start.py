"""The first point of the interior-point method, and its first multipliers."""

from __future__ import annotations

import numpy as np

from .._iteration.step import Setting, Start
from .._kernels import flow
from .._kernels.flow import xp
from .._solvers import kkt
from .._structure.constraints import RowVector
from . import optimality, scaling
from .barrier import Box, Primal, both_ways, pushed_inside
from .control import Interior, Restoration, negligible, slope_of_lagrangian
from .filter import Filter
from .newton import Corrections, Equations
from .optimality import Duals
from .schedule import Schedule

# The start is moved this share of a unit inside its bounds, or the second if it has multipliers.
_PUSH, _WARM_PUSH = 1e-2, 1e-5
# The multiplier of a bound starts at one unit, or lower if the bound is this many units away.
_FAR = 100.0
# Estimates of the multipliers beyond this are not used.
_LARGEST_ESTIMATE = 1e3
# The limits of inequalities are widened by this share of the violation that is allowed.
_WIDENING = 0.01


def first_point(setting: Setting, start: Start) -> tuple[Primal, Duals, Interior]:
    objective, constraints = setting.objective, setting.objective.required_constraints
    x, push = objective.project(start.x), _PUSH if start.multipliers is None else _WARM_PUSH
    inside = pushed_inside(
        x, objective.lower, objective.upper, scaling.of_variables(objective, x), push
    )
    x = flow.select(start.is_resumed, x, inside)
    point, at = objective.evaluate(x), constraints.evaluate(x, objective.movable)
    scales, zero, none = scaling.at_start(objective, point, at), 0 * point.fun, xp.int32(0)
    allowed = optimality.allowed_violation(setting)
    box = Box.of(
        objective, scales, _WIDENING * xp.minimum(allowed, optimality.TOLERANCE * scales.rows)
    )
    slacks = pushed_inside(at.values, box.lower[len(x) :], box.upper[len(x) :], scales.rows, push)
    least_gaps = np.finfo(x.dtype).eps * box.units
    gaps = box.gaps(xp.concatenate([x, slacks]), xp.stack([least_gaps] * 2))
    primal = Primal.of(box, point, at, slacks, gaps)

    multipliers = xp.zeros_like(slacks) if start.multipliers is None else start.multipliers
    duals = Duals.of(objective, point, at, multipliers * box.is_limited, scales)
    z = box.has_bound * scales.f / xp.maximum(box.units, gaps / _FAR)
    if start.multipliers is not None:
        z = xp.maximum(both_ways(slope_of_lagrangian(duals, flow.FALSE, point.gradient)), 0)
        z = box.has_bound * xp.maximum(z, push * scales.f / xp.maximum(gaps, box.units))
    control = Interior(
        box=box,
        slacks=slacks,
        gaps=gaps,
        z=z,
        schedule=Schedule.first(box.mean(z * gaps) / scales.f),
        corrections=Corrections.none(zero),
        least_shift=zero,
        filter=Filter.empty(primal.infeasibility),
        restoration=Restoration(flow.FALSE, xp.zeros_like(slacks), zero, zero),
        failures=none,
        nudges=none,
        is_at_saddle=flow.FALSE,
    )
    return primal, duals, control


def least_squares_multipliers(
    setting: Setting, primal: Primal, duals: Duals, control: Interior, matrices: tuple
) -> RowVector:
    """Those that best balance the gradient of f, unless they are huge."""
    box, scales, zero = control.box, duals.scales, xp.zeros_like(primal.residuals)
    entries = kkt.entries_at(setting.objective, matrices, primal.at, (negligible(zero), 0.0))
    curvatures = scales.f / box.units**2
    equations = Equations(
        setting.workspace, box, entries, curvatures, zero, curvatures, 1 + zero[0]
    )
    gradient = xp.concatenate([duals.gradient, zero]) + box.slope(control.z, zero[0])
    corrections = control.corrections._replace(is_dependent=flow.TRUE)
    estimate = equations.solve(corrections, gradient, zero)[0].multipliers
    return xp.where(abs(estimate * scales.rows).max() <= _LARGEST_ESTIMATE * scales.f, estimate, 0)
