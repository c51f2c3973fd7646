"""The primal-dual interior-point method. docs/algorithms.md states it in full.

Where the line search fails at an infeasible point, the same iteration minimizes the squares of the
residuals in place of f, until the filter accepts its point again. That is the *restoration*.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._iteration import units
from .._iteration.status import CONVERGED, INFEASIBLE, INVALID_START, RUNNING
from .._iteration.step import Method, Row, Setting, Start, State, horizon_of, is_valid_start
from .._kernels import blocks, flow
from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._solvers import kkt
from .._solvers.interface import Counts, Solver, tally
from .._solvers.workspace import Pattern
from .._structure.constraints import RowVector
from .._structure.objective import Objective
from . import filter as filters
from . import optimality, scaling, schedule
from .barrier import Box, Primal, Sides, both_ways, longest_share, pushed_inside
from .filter import Filter, Goal, Search
from .newton import Corrections, Equations, Step, change_of_duals
from .optimality import Duals
from .schedule import Schedule

# The start is moved this share of a unit inside its bounds, or the second if it has multipliers.
_PUSH, _WARM_PUSH = 1e-2, 1e-5
# Estimates of the multipliers beyond this are not used.
_LARGEST_ESTIMATE = 1e3
# The limits of inequalities are widened by this share of the violation that is allowed.
_WIDENING = 0.01
# A step leaves at least min(this, μ) of each distance to a bound, and of each z.
_KEPT = 0.01
# z·gap stays within this factor of μ.
_MOST_SPREAD = 1e10
# The restoration ends once θ is this share of what it was. Its μ starts at the second share of the
# largest residual, and its δ is at least the third multiple of √μ.
_RESTORED, _RESTORATION_MU, _RESTORATION_SHIFT = 0.9, 1e-3, 0.03
# After a failed search the next δ is at least the first value, and it rises by the factor. A run is
# stuck after this many failures in a row.
_SHIFT_AFTER_FAILURE, _FAILURE_RISE, _MOST_FAILURES = 1e-4, 100.0, 5
# Where a run would end at a saddle point, x is moved by this share of a unit, at most so often.
_NUDGE, _MOST_NUDGES = 1e-2, 3
# Curvature above minus this is not taken for a saddle point.
_FLAT = 1e-6
# Changes of φ within this many rounding errors of its terms are noise.
_ROUNDINGS = 10


class Restoration(NamedTuple):
    is_on: Bool[Array, ""]
    weights: RowVector  # the multipliers are these times the residuals
    mu: Scalar
    target: Scalar  # the θ at which it may end


class Interior(NamedTuple):
    """The method's control. Its μ and δ are in the units of `scaling`."""

    box: Box
    slacks: RowVector
    gaps: Sides
    z: Sides
    schedule: Schedule
    corrections: Corrections
    least_shift: Scalar
    filter: Filter
    restoration: Restoration
    failures: Int[Array, ""]  # searches in a row
    nudges: Int[Array, ""]
    is_at_saddle: Bool[Array, ""]

    @property
    def mu(self) -> Scalar:
        return xp.where(self.restoration.is_on, self.restoration.mu, self.schedule.mu)


class InteriorPoint(Method):
    def pattern(self, objective: Objective) -> Pattern:
        return kkt.pattern_of(objective)

    def layout(self, objective: Objective) -> Objective:
        return objective.lagrangian(xp.zeros_like(objective.required_constraints.lower))

    def always_factors(self, solver: Solver) -> bool:
        return True

    def describe(self, solver: Solver, memory: PyTree) -> str:
        return "An interior-point method, with the multifrontal factorization."

    def init(self, setting: Setting, start: Start) -> State:
        objective, (models, *_) = setting.objective, setting.algorithm
        primal, duals, control = _first_point(setting, start)
        counts = Counts(evaluations=1, gradients=1 + models.extra_gradients)

        def matrices_for(duals: Duals) -> tuple[Matrices, ...]:
            lagrangian = objective.lagrangian(duals.multipliers)
            point = objective.lagrangian_point(primal.point, duals.at, duals.multipliers)
            scales = [None] * len(lagrangian.groups)
            if any(models.remember):
                scales = units.secant_diagonals(lagrangian, point)
            return start.with_matrices(models, models.init(lagrangian, point, scales))

        matrices = matrices_for(duals)
        if start.multipliers is None:
            estimate = _least_squares_multipliers(setting, primal, duals, control, matrices)
            duals = duals.moved(objective, primal.point, primal.at, estimate)
            matrices, counts = matrices_for(duals), tally(counts, Counts(factorizations=1))

        is_valid = is_valid_start(objective, primal.point) & primal.at.is_finite
        status, horizon = xp.where(is_valid, RUNNING, INVALID_START), horizon_of(primal.point)
        row = _row(xp.int32(0), 0 * primal.barrier, flow.TRUE)
        state = State(
            primal.point, matrices, control, (), tally(counts), status, row, horizon, duals
        )
        return optimality.with_row(state, row, optimality.measure(objective, primal.point.x, duals))

    def step(self, setting: Setting, state: State) -> State:
        control: Interior = state.control
        here = Primal.of(control.box, state.point, state.duals.at, control.slacks, control.gaps)

        equations = _equations(setting, state)
        newton, control, counts = _newton_step(state, here, equations)
        state = state._replace(control=control)
        goal = _goal(state, here, newton.step)
        search = _search(setting, state, goal, equations, newton)

        moved = flow.update_if(
            search.found, lambda s: _move(setting, s, goal, newton, search), state
        )
        state, is_infeasible = _revise(setting, moved, here, search)
        state = _with_matrices(setting, state, here, search.found)

        updating = search.found * setting.algorithm.models.extra_gradients
        evaluations = Counts(
            evaluations=search.evaluations, gradients=search.evaluations + updating
        )
        state = state._replace(counts=tally(state.counts, counts, evaluations))
        row = _row(
            state.latest.nit + 1, abs(search.primal.point.x - here.point.x).max(), search.found
        )
        is_stuck = state.control.failures >= _MOST_FAILURES
        state = optimality.judged(setting, state, row, is_stuck)
        return _unless_at_saddle(setting, state, xp.where(is_infeasible, INFEASIBLE, state.status))

    def final_matrices(self, setting: Setting, state: State) -> tuple[Matrices, ...]:
        return state.matrices


def _row(nit: Array, length: Scalar, accepted: Array) -> Row:
    """`optimality` fills in the rest. The method has no radius and no ratio."""
    unknown = xp.zeros_like(length) + xp.nan
    return Row(nit, unknown, unknown, unknown, length, unknown, accepted, 0, 0, 0)


def _first_point(setting: Setting, start: Start) -> tuple[Primal, Duals, Interior]:
    objective, constraints = setting.objective, setting.objective.required_constraints
    x, push = objective.project(start.x), _PUSH if start.multipliers is None else _WARM_PUSH
    inside = pushed_inside(
        x, objective.lower, objective.upper, scaling.of_variables(objective, x), push
    )
    x = flow.select(start.is_resumed, x, inside)
    point, at = objective.evaluate(x), constraints.evaluate(x, objective.movable)
    scales, zero, none = scaling.at_start(objective, point, at), 0 * point.fun, xp.int32(0)
    allowed = xp.minimum(setting.tolerances.gtol, optimality.FEASIBLE)
    box = Box.of(
        objective, scales, _WIDENING * xp.minimum(allowed, optimality.TOLERANCE * scales.rows)
    )
    slacks = pushed_inside(at.values, box.lower[len(x) :], box.upper[len(x) :], scales.rows, push)
    least_gaps = np.finfo(x.dtype).eps * box.units
    gaps = box.gaps(xp.concatenate([x, slacks]), xp.stack([least_gaps] * 2))
    primal = Primal.of(box, point, at, slacks, gaps)

    multipliers = xp.zeros_like(slacks) if start.multipliers is None else start.multipliers
    duals = Duals.of(objective, point, at, multipliers * box.is_limited, scales)
    z = box.has_bound * scales.f / box.units
    if start.multipliers is not None:
        z = xp.maximum(both_ways(_slope_of_lagrangian(duals, flow.FALSE, point.gradient)), 0)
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


def _slope_of_lagrangian(duals: Duals, restores: Array, gradient_of_f: Vector) -> Vector:
    """In v. The restoration leaves f out."""
    gradient = flow.update_if(restores, lambda g: g - gradient_of_f, duals.gradient)
    return xp.concatenate([gradient, -duals.multipliers])


def _negligible(like: Array) -> float:
    """A weight that removes a Hessian. Zero would make the border of one singular."""
    return float(np.finfo(like.dtype).tiny) ** 0.25


def _least_squares_multipliers(
    setting: Setting, primal: Primal, duals: Duals, control: Interior, matrices: tuple
) -> RowVector:
    """Those that best balance the gradient of f, unless they are huge."""
    box, scales, zero = control.box, duals.scales, xp.zeros_like(primal.residuals)
    entries = kkt.entries_at(setting.objective, matrices, primal.at, (_negligible(zero), 0.0))
    curvatures = scales.f / box.units**2
    equations = Equations(
        setting.workspace, box, entries, curvatures, zero, curvatures, 1 + zero[0]
    )
    gradient = xp.concatenate([duals.gradient, zero]) + box.slope(control.z, zero[0])
    corrections = control.corrections._replace(is_dependent=flow.TRUE)
    estimate = equations.solve(corrections, gradient, zero)[0].multipliers
    return xp.where(abs(estimate * scales.rows).max() <= _LARGEST_ESTIMATE * scales.f, estimate, 0)


def _equations(setting: Setting, state: State) -> Equations:
    control, scales = state.control, state.duals.scales
    box, restoration = control.box, control.restoration
    weight = xp.where(restoration.is_on, _negligible(scales.f), 1).astype(scales.f.dtype)
    return Equations(
        workspace=setting.workspace,
        box=box,
        entries=kkt.entries_at(setting.objective, state.matrices, state.duals.at, (weight, 1.0)),
        stiffness=blocks.total(control.z / control.gaps),
        softness=xp.where(restoration.is_on, 1 / restoration.weights, 0),
        curvatures=scales.f / box.units**2,
        mu=control.mu,
    )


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
    slope = _slope_of_lagrangian(state.duals, restores, state.point.gradient)
    residuals = here.residuals * ~restores  # The restoration's multipliers account for them.
    predicts = control.schedule.is_free & ~restores & box.has_bound.any()

    def aim(mu: Scalar, excess: Sides | float = 0.0) -> tuple[Vector, Sides]:
        products = box.has_bound * (unit * mu - excess)
        return slope + box.slope(products / gaps, unit * mu), products

    gradient, products = aim(control.mu * ~predicts)
    least = xp.maximum(control.least_shift, restores * _RESTORATION_SHIFT * xp.sqrt(control.mu))
    step, is_solved, corrections, counts = equations.corrected(
        control.corrections, least, gradient, residuals
    )

    def corrected(carry: tuple[_Newton, Schedule]) -> tuple[_Newton, Schedule]:
        changes = (
            both_ways(step.primal) * box.has_bound,
            change_of_duals(z, gaps, products, step.primal),
        )
        plan, excess = schedule.predicted(carry[1], box, (gaps, z), changes, unit)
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
        lambda: xp.vdot(_slope_of_lagrangian(duals, restores, state.point.gradient), step.primal),
        lambda: xp.vdot(state.point.gradient, step.primal[:n]),
    )
    size = blocks.add_up(abs(values).sum() for values in state.point.values)
    size = xp.where(restores, xp.vdot(weights * here.residuals, here.residuals), size)
    noise = _ROUNDINGS * np.finfo(mu.dtype).eps * (size + mu * abs(here.barrier))
    return Goal(here, control.filter, mu, duals.scales.f, slope, noise, restores, weights)


def _kept(control: Interior) -> Scalar:
    return xp.clip(control.mu, np.finfo(control.mu.dtype).eps ** 0.75, _KEPT)


def _search(
    setting: Setting, state: State, goal: Goal, equations: Equations, newton: _Newton
) -> Search:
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
    return search._replace(found=search.found & newton.is_solved, is_tiny=is_tiny)


def _move(setting: Setting, state: State, goal: Goal, newton: _Newton, search: Search) -> State:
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


def _revise(setting: Setting, state: State, old: Primal, search: Search) -> tuple[State, Array]:
    """The next μ, δ and phase, and whether the restoration has ended at an infeasible point."""
    control, unit, here = (
        state.control,
        state.duals.scales.f,
        flow.select(search.found, search.primal, old),
    )
    box, restoration, restores = control.box, control.restoration, control.restoration.is_on
    slope = _slope_of_lagrangian(state.duals, restores, state.point.gradient)
    errors = schedule.Errors.of(box, control.z, here, slope, state.duals, restores)
    is_spent = search.is_tiny | ~search.found

    is_futile = ~search.found | (search.is_tiny & (control.mu <= schedule.least_mu(unit)))
    failures = xp.where(is_futile, control.failures + 1, 0)
    higher = xp.maximum(_FAILURE_RISE * control.corrections.shift, _SHIFT_AFTER_FAILURE)
    control = control._replace(
        schedule=flow.update_if(
            ~restores, lambda s: s.revised(errors, search.is_tiny, search.found), control.schedule
        ),
        restoration=flow.update_if(
            restores, lambda r: r._replace(mu=schedule.lowered(r.mu, errors, is_spent)), restoration
        ),
        failures=failures,
        least_shift=xp.where(search.found, 0, higher),
        filter=flow.select(
            control.is_at_saddle, Filter.empty(control.filter.start), control.filter
        ),
        is_at_saddle=flow.FALSE,
    )
    state = state._replace(control=control)

    size = abs(state.duals.multipliers * state.duals.scales.rows).max() / unit
    is_stationary = restores & (errors.at(0.0) <= optimality.TOLERANCE * size)
    is_stationary |= restores & (failures >= _MOST_FAILURES) & (errors.at(0.0) <= _FLAT**0.5 * size)
    is_feasible = flow.update_if(
        is_stationary | ~search.found,
        lambda _: optimality.is_feasible(setting, here.point.x, state.duals),
        flow.FALSE,
    )
    is_restored = here.infeasibility <= restoration.target
    is_restored &= control.filter.accepts(here, control.schedule.mu * unit)
    is_small = here.infeasibility <= optimality.TOLERANCE
    begins = ~restores & ~search.found & ~is_small & ~(is_feasible & (failures > 1))
    ends = restores & (is_restored | is_feasible)
    state = flow.update_if(begins | ends, lambda s: _other_phase(setting, s, here), state)
    forgets = (ends & ~is_restored) | (~restores & ~search.found & ~begins)
    emptied = flow.select(forgets, Filter.empty(control.filter.start), state.control.filter)
    return state._replace(control=state.control._replace(filter=emptied)), is_stationary & ~ends


def _other_phase(setting: Setting, state: State, here: Primal) -> State:
    """Begin the restoration, or end it. The multipliers of one phase mean nothing in the other."""
    control, (unit, _, rows) = state.control, state.duals.scales
    begins, largest = ~control.restoration.is_on, abs(here.residuals / rows).max()
    restoration = Restoration(
        is_on=begins,
        weights=xp.where(begins, unit / (largest * rows**2), 0),
        mu=_RESTORATION_MU * xp.maximum(control.schedule.mu, largest),
        target=_RESTORED * here.infeasibility,
    )
    control = control._replace(restoration=restoration)
    control = control._replace(
        z=control.box.has_bound * unit * control.mu / here.gaps,
        filter=flow.select(begins, control.filter.with_point(here, unit), control.filter),
        least_shift=0 * largest,
        failures=xp.int32(0),
    )
    multipliers = restoration.weights * here.residuals
    duals = state.duals.moved(setting.objective, here.point, here.at, multipliers)
    return state._replace(control=control, duals=duals)


def _with_matrices(setting: Setting, state: State, old: Primal, has_moved: Array) -> State:
    """An update compares the Lagrangian's gradients at both points, with the new multipliers."""
    objective, models, multipliers = (
        setting.objective,
        setting.algorithm.models,
        state.duals.multipliers,
    )
    new = objective.lagrangian_point(state.point, state.duals.at, multipliers)
    before = (
        objective.lagrangian_point(old.point, old.at, multipliers) if any(models.remember) else new
    )
    matrices = models.update(objective.lagrangian(multipliers), before, state.matrices, new)
    return state._replace(matrices=matrices)


def _unless_at_saddle(setting: Setting, state: State, status: Int[Array, ""]) -> State:
    """If the last step had to correct negative curvature, the run is nudged and goes on."""
    control = state.control
    may_be = ((status == CONVERGED) | (status == INFEASIBLE)) & setting.algorithm.models.exact
    may_be &= (control.corrections.shift > _FLAT) & (control.nudges < _MOST_NUDGES)

    def has_negative_curvature(_: Array) -> Array:
        slight = control.corrections._replace(shift=0 * control.mu + _FLAT)
        zeros = xp.zeros_like(control.box.units), xp.zeros_like(control.slacks)
        return _equations(setting, state).solve(slight, *zeros)[1] == kkt.NONCONVEX

    is_saddle = flow.update_if(may_be, has_negative_curvature, flow.FALSE)
    control = control._replace(is_at_saddle=is_saddle, nudges=control.nudges + is_saddle)
    counts = tally(state.counts, Counts(factorizations=may_be, negative_curvature=is_saddle))
    duals = state.duals._replace(least=xp.where(is_saddle, xp.inf, state.duals.least))
    status = xp.where(is_saddle, RUNNING, status)
    return state._replace(control=control, counts=counts, duals=duals, status=status)
