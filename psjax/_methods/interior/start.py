"""The first point of the interior-point method, and its first multipliers."""

from __future__ import annotations

import numpy as np

from ..._iteration import optimality, scaling
from ..._iteration.optimality import Duals
from ..._iteration.step import Setting, Start, State
from ..._kernels import flow
from ..._kernels.flow import xp
from ..._solvers import kkt
from ..._solvers.interface import Counts, tally
from .barrier import Box, Primal, both_ways, pushed_inside
from .control import Interior, Restoration, negligible, slope_of_lagrangian, total_force
from .filter import Filter
from .newton import Corrections, Equations
from .schedule import BarrierParameter

# The start is moved this share of a unit inside its bounds, or the second if it has multipliers.
_PUSH, _WARM_PUSH = 1e-2, 1e-5
# The multiplier of a bound starts at one unit, or lower if the bound is this many units away.
_FAR = 100.0
# Estimates of the multipliers are not used beyond this multiple of the total force of f.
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
        schedule=BarrierParameter.first(box.mean(z * gaps) / scales.f),
        corrections=Corrections.none(zero),
        least_shift=zero,
        filter=Filter.empty(primal.infeasibility),
        restoration=Restoration(flow.FALSE, xp.zeros_like(slacks), zero, zero),
        failures=none,
        short_steps=none,
        nudges=none,
        is_at_saddle=flow.FALSE,
    )
    return primal, duals, control


def with_estimated_multipliers(setting: Setting, state: State) -> State:
    """Those that best balance the gradient of f, in the sense of least squares, unless huge."""
    objective, control, duals = setting.objective, state.control, state.duals
    box, scales, zero = control.box, duals.scales, xp.zeros_like(control.slacks)
    entries = kkt.entries_at(objective, state.matrices, duals.at, (negligible(zero), 0.0))
    curvatures = scales.f / box.units**2
    equations = Equations(
        setting.workspace, box, entries, curvatures, zero, curvatures, 1 + zero[0]
    )
    gradient = xp.concatenate([state.point.gradient, zero]) + box.slope(control.z, zero[0])
    step, _, found, counts = equations.corrected(control.corrections, zero[0], gradient, zero)
    size = abs(step.multipliers * scales.rows).max()
    estimate = xp.where(size <= _LARGEST_ESTIMATE * total_force(state), step.multipliers, 0)
    corrections = control.corrections._replace(is_dependent=found.is_dependent)
    return state._replace(
        control=control._replace(corrections=corrections),
        duals=duals.moved(objective, state.point, duals.at, estimate),
        counts=tally(state.counts, Counts(factorizations=counts.factorizations)),
    )
