"""The primal-dual interior-point method. docs/algorithms.md states it in full."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..._iteration import optimality
from ..._iteration.status import INFEASIBLE, INVALID_START, RUNNING
from ..._iteration.step import Iteration, Row, Setting, Start, State, horizon_of, is_valid_start
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Vector
from ..._kernels.flow import xp
from ..._solvers import kkt
from ..._solvers.direct import Multifrontal
from ..._solvers.interface import Counts, Solver, tally
from ..._solvers.workspace import Pattern
from ..._structure.constraints import RowVector
from ..._structure.objective import Objective
from ..newton import units
from . import filter as filters
from . import schedule
from .barrier import Primal, Sides, both_ways, longest_share
from .control import Interior, equations_at, slope_of_lagrangian
from .filter import FilterSearch, Goal
from .newton import Equations, Step, change_of_duals
from .phases import is_swamped, revised, unless_at_saddle
from .schedule import BarrierParameter
from .start import first_point, with_estimated_multipliers

# A step leaves at least min(this, μ) of each distance to a bound, and of each z.
_KEPT = 0.01
# z·gap stays within this factor of μ.
_MOST_SPREAD = 1e10
# Changes of φ within this many rounding errors of its terms are noise.
_ROUNDINGS = 10
# In the restoration δ is at least this multiple of √μ.
_RESTORATION_SHIFT = 0.03
# At a saddle point, x is moved by this share of a unit.
_NUDGE = 1e-2


class InteriorPoint(Iteration):
    factors_lagrangian: ClassVar[bool] = True

    def pattern(self, objective: Objective) -> Pattern:
        return kkt.pattern_of(objective)

    def layout(self, objective: Objective) -> Objective:
        return objective.lagrangian(xp.zeros_like(objective.required_constraints.lower))

    def solver_for(self, layout: Objective, solver: Solver) -> Solver:
        return Multifrontal()

    def describe(self, solver: Solver, memory: PyTree) -> str:
        return "An interior-point method, with the multifrontal factorization."

    def init(self, setting: Setting, start: Start) -> State:
        objective = setting.objective
        primal, duals, control = first_point(setting, start)
        is_valid = is_valid_start(objective, primal.point) & primal.at.is_finite
        status, horizon = xp.where(is_valid, RUNNING, INVALID_START), horizon_of(primal.point)
        row = _row(xp.int32(0), 0 * primal.barrier, flow.TRUE)
        counts = tally(Counts(evaluations=1, gradients=1))
        state = State(primal.point, (), control, (), counts, status, row, horizon, duals)
        state = _with_fresh_matrices(setting, state)
        if start.multipliers is None:
            state = _with_fresh_matrices(setting, with_estimated_multipliers(setting, state))
        state = state._replace(
            matrices=start.with_matrices(setting.algorithm.models, state.matrices)
        )
        errors = optimality.measure(objective, primal.point.x, state.duals)
        return optimality.with_row(state, row, errors)

    def step(self, setting: Setting, state: State) -> State:
        control: Interior = state.control
        here = Primal.of(control.box, state.point, state.duals.at, control.slacks, control.gaps)

        equations = equations_at(setting, state)
        newton, control, counts = _newton_step(state, here, equations)
        state = state._replace(control=control)
        goal = _goal(state, here, newton.step)
        search = _search(setting, state, goal, equations, newton)

        moved = flow.update_if(
            search.found, lambda s: _move(setting, s, goal, newton, search), state
        )
        after, is_infeasible = revised(setting, moved, here, search)
        state = _with_updated_matrices(setting, after, state)
        if any(setting.algorithm.models.remember):  # What they have learnt is of the other phase.
            has_switched = state.control.restoration.is_on != control.restoration.is_on
            state = flow.update_if(has_switched, lambda s: _with_fresh_matrices(setting, s), state)

        updating = search.found * setting.algorithm.models.extra_gradients
        evaluations = Counts(
            evaluations=search.evaluations, gradients=search.evaluations + updating
        )
        state = state._replace(counts=tally(state.counts, counts, evaluations))
        row = _row(
            state.latest.nit + 1, abs(search.primal.point.x - here.point.x).max(), search.found
        )
        is_stuck = state.control.is_stuck
        state = optimality.judged(setting, state, row, is_stuck)
        return unless_at_saddle(setting, state, xp.where(is_infeasible, INFEASIBLE, state.status))

    def final_matrices(self, setting: Setting, state: State) -> tuple[Matrices, ...]:
        return state.matrices


def _row(nit: Array, length: Scalar, accepted: Array) -> Row:
    """`optimality` fills in the rest. The method has no radius and no ratio."""
    unknown = xp.zeros_like(length) + xp.nan
    return Row(nit, unknown, unknown, unknown, length, unknown, accepted, 0, 0, 0)


class _Newton(NamedTuple):
    step: Step
    is_solved: Bool[Array, ""]
    gradient: Vector  # that it was solved for
    products: Sides  # the values of z·gap at which it aims


def _newton_step(
    state: State, here: Primal, equations: Equations
) -> tuple[_Newton, Interior, Counts]:
    """While μ is chosen freely, a first solve for μ = 0 shows how far it can fall."""
    control, unit = state.control, state.duals.scales.f
    box, z, gaps, restores = control.box, control.z, control.gaps, control.restoration.is_on
    slope = slope_of_lagrangian(state.duals, restores, state.point.gradient)
    residuals = here.residuals * ~restores  # The restoration's multipliers account for them.
    predicts = control.schedule.is_free & ~restores

    def aim(mu: Scalar, excess: Sides | float = 0.0) -> tuple[Vector, Sides]:
        products = box.has_bound * (unit * mu - excess)
        return slope + box.slope(products / gaps, unit * mu), products

    gradient, products = aim(control.mu * ~predicts)
    least = xp.maximum(control.least_shift, restores * _RESTORATION_SHIFT * xp.sqrt(control.mu))
    step, is_solved, corrections, counts = equations.corrected(
        control.corrections, least, gradient, residuals
    )

    def corrected(carry: tuple[_Newton, BarrierParameter]) -> tuple[_Newton, BarrierParameter]:
        changes = (
            both_ways(step.primal) * box.has_bound,
            change_of_duals(z, gaps, products, step.primal),
        )
        plan, excess = schedule.predicted(
            carry[1], box, (gaps, z), changes, unit, here.infeasibility / len(residuals)
        )
        gradient, aims = aim(plan.mu, excess)
        return _Newton(
            equations.solve(corrections, gradient, residuals)[0], is_solved, gradient, aims
        ), plan

    first = _Newton(step, is_solved, gradient, products), control.schedule
    newton, plan = flow.update_if(predicts & is_solved, corrected, first)
    return newton, control._replace(corrections=corrections, schedule=plan), counts


def _goal(state: State, here: Primal, step: Step) -> Goal:
    control, duals, n = state.control, state.duals, len(state.point.x)
    box, (restores, weights, *_) = control.box, control.restoration
    mu = control.mu * duals.scales.f
    slope = xp.vdot(box.slope(box.has_bound * mu / control.gaps, mu), step.primal)
    slope += flow.cond(
        restores,
        lambda: xp.vdot(slope_of_lagrangian(duals, restores, state.point.gradient), step.primal),
        lambda: xp.vdot(state.point.gradient, step.primal[:n]),
    )
    size = blocks.add_up(abs(values).sum() for values in state.point.values)
    size = xp.where(restores, xp.vdot(weights * here.residuals, here.residuals), size)
    noise = _ROUNDINGS * np.finfo(mu.dtype).eps * (size + mu * abs(here.barrier))
    aim = duals.multipliers + step.multipliers
    return Goal(here, control.filter, mu, duals.scales.f, slope, noise, restores, weights, aim)


def _kept(control: Interior) -> Scalar:
    return xp.clip(control.mu, np.finfo(control.mu.dtype).eps ** 0.75, _KEPT)


def _search(
    setting: Setting, state: State, goal: Goal, equations: Equations, newton: _Newton
) -> FilterSearch:
    """A step that is lost in the rounding of v needs no judging, and neither does a nudge."""
    control, here, box = state.control, goal.origin, state.control.box
    step, n = newton.step, len(here.point.x)

    def moved(change: Vector) -> Primal:
        return here.moved(setting.objective, box, change)

    def longest(change: Vector) -> Scalar:
        return longest_share(here.gaps, both_ways(change) * box.has_bound, _kept(control))

    def step_for(residuals: RowVector) -> Step:
        return equations.solve(control.corrections, newton.gradient, residuals)[0]

    def nudge(_: Step) -> Step:
        room = xp.minimum(box.units, xp.where(box.has_bound, here.gaps, xp.inf).min(axis=0))
        change = _NUDGE * blocks.pseudo_random(room) * room * box.movable
        return Step(xp.concatenate([change[:n], 0 * change[n:]]), xp.zeros_like(step.multipliers))

    sizes = np.finfo(here.gaps.dtype).eps * _ROUNDINGS * (abs(here.v) + box.units)
    is_tiny = newton.is_solved & (abs(step.primal) <= sizes).all()
    goal = goal._replace(is_waived=is_tiny | control.is_at_saddle)
    step = flow.update_if(control.is_at_saddle, nudge, step)
    search = filters.search(goal, step, moved, longest, step_for)
    is_sound = newton.is_solved & ~is_swamped(state, here, step)
    return search._replace(found=search.found & is_sound, is_tiny=is_tiny)


def _move(
    setting: Setting, state: State, goal: Goal, newton: _Newton, search: FilterSearch
) -> State:
    control, new, (step, length) = state.control, search.primal, search[2:4]
    dz = change_of_duals(control.z, control.gaps, newton.products, step.primal)
    z = control.z + longest_share(control.z, dz, _kept(control)) * dz
    central = control.box.has_bound * goal.mu / new.gaps
    z = xp.clip(z, central / _MOST_SPREAD, central * _MOST_SPREAD)
    multipliers = state.duals.multipliers + length * step.multipliers
    multipliers = flow.select(goal.restores, goal.weights * new.residuals, multipliers)
    remembered = flow.update_if(
        ~goal.is_by_armijo(length) & ~search.is_tiny,
        lambda old: old.with_point(goal.origin, goal.unit_of_f),
        control.filter,
    )
    control = control._replace(slacks=new.slacks, gaps=new.gaps, z=z, filter=remembered)
    duals = state.duals.moved(setting.objective, new.point, new.at, multipliers)
    return state._replace(point=new.point, control=control, duals=duals)


def _with_fresh_matrices(setting: Setting, state: State) -> State:
    """Updates start from differences of gradients. Their usual start is too stiff for smooth
    steps, and the rows force a long step at once, which no radius limits."""
    objective, duals = setting.objective, state.duals
    lagrangian = objective.lagrangian(duals.multipliers)
    point = objective.lagrangian_point(state.point, duals.at, duals.multipliers)
    models = setting.algorithm.models.by_differences(lagrangian)
    scales = [None] * len(lagrangian.groups)
    if any(models.remember):
        scales = units.secant_diagonals(lagrangian, point)
    counts = tally(state.counts, Counts(gradients=models.extra_gradients))
    return state._replace(matrices=models.init(lagrangian, point, scales), counts=counts)


def _with_updated_matrices(setting: Setting, state: State, old: State) -> State:
    """An update compares the Lagrangian's gradients at both points, with the new multipliers.

    What it has learnt of a constraint first follows the change of those.
    """
    objective, models, new = setting.objective, setting.algorithm.models, state.duals.multipliers
    after = before = objective.lagrangian_point(state.point, state.duals.at, new)
    matrices = list(state.matrices)
    if any(models.remember):
        before = objective.lagrangian_point(old.point, old.duals.at, new)
    for i, group in enumerate(objective.required_constraints.groups, len(objective.groups)):
        if models.remember[i]:
            was, now = map(group.rows.restrict, (old.duals.multipliers, new))
            factor = blocks.dot(now, was) / blocks.dot(was, was)
            matrices[i] = matrices[i] * xp.where(xp.isfinite(factor), factor, 1)
    return state._replace(
        matrices=models.update(objective.lagrangian(new), before, matrices, after)
    )
