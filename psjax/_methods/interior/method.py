"""The primal-dual interior-point method. docs/algorithms.md gives it as pseudocode."""

from typing import ClassVar

from jaxtyping import Array, Bool, PyTree

from ..._iteration import progress
from ..._iteration.check import NewtonStep, Origin, horizon_of
from ..._iteration.duals import Duals
from ..._iteration.progress import Progress
from ..._iteration.status import CONVERGED, INFEASIBLE, INVALID_START, RUNNING, STALLED
from ..._iteration.step import Iteration, Row, Setting, Start, State, is_valid_start, with_row
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._solvers import kkt
from ..._solvers.direct import Multifrontal
from ..._solvers.interface import Counts, Solver, tally
from ..._solvers.workspace import Pattern
from ..._structure.objective import Objective
from . import line_search, matrices, restoration, schedule
from .barrier import both_ways
from .control import PUSH, Interior, first_point, with_control
from .equations import LARGE_SHIFT, Affine, Equations, affine_step

# The first attempt is given up after this many iterations without progress.
_MOST_IDLE_AT_FIRST = 100
# The units take two evaluations, and the start one.
_STARTING = Counts(evaluations=3, gradients=3)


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
        objective, models = setting.objective, setting.algorithm.models
        point, duals, control = first_point(objective, start, is_free=flow.TRUE)
        is_valid = is_valid_start(objective, point) & duals.at.is_finite
        status = xp.where(is_valid, RUNNING, INVALID_START)
        row, counts = _row(xp.int32(0), 0 * point.fun, flow.TRUE, control), tally(_STARTING)
        parts = point, (), control, (), counts, status, row, horizon_of(objective, point), duals
        state = matrices.fresh(setting, State(*parts))
        state = state._replace(matrices=start.with_matrices(models, state.matrices))
        origin = Origin.of(objective, point, matrices.diagonal(setting, state))
        return with_row(setting, state._replace(progress=Progress.at(origin)), row)

    def step(self, setting: Setting, state: State) -> State:
        """The factorization first serves to judge the point. Only a move is an iteration."""
        is_fresh = state.control.lacks_matrices
        state = flow.update_if(is_fresh, lambda s: matrices.fresh(setting, s), state)
        affine = affine_step(setting, state)
        state = state._replace(counts=tally(state.counts, affine.counts))
        state = with_control(state, corrections=affine.equations.corrections)
        state = flow.cond(
            state.control.lacks_multipliers,
            lambda: _with_multipliers(setting, state, affine),
            lambda: _judged(setting, state, affine, is_fresh),
        )
        moves = (state.status == RUNNING) & ~state.control.lacks_matrices
        state = flow.update_if(moves, lambda s: _iterated(setting, s, affine), state)
        is_doubtful = _deserves_second_attempt(setting, state, affine)
        return flow.update_if(is_doubtful, lambda s: _restarted(setting, s), state)

    def final_matrices(self, setting: Setting, state: State) -> tuple[Matrices, ...]:
        return state.matrices


def _row(nit: Array, length: Scalar, accepted: Array, control: Interior) -> Row:
    """The method has no radius and no ratio."""
    own = {"mu": control.mu, "delta": control.corrections.shift, "phase": control.restoration.is_on}
    return Row.of(nit, xp.nan * length, length, xp.nan * length, accepted)._replace(**own)


def _with_multipliers(setting: Setting, state: State, affine: Affine) -> State:
    """Without any, the matrix would lack the rows' curvature. Ablation "first multipliers"."""
    at, scales = state.duals.at, state.duals.scales
    duals = Duals.of(setting.objective, state.point, at, affine.step.multipliers, scales)
    control = state.control._replace(lacks_multipliers=flow.FALSE, lacks_matrices=flow.TRUE)
    return state._replace(duals=duals, control=control)


def _judged(setting: Setting, state: State, affine: Affine, is_fresh: Array) -> State:
    """A limit holds if the step for μ = 0 removes most of the gap to it (Tapia, 1980)."""
    control, d, n = state.control, affine.step.primal, len(state.point.x)
    closes = control.box.has_bound & (both_ways(d) < -control.gaps / 2)
    held = closes.any(axis=0) | (control.box.lower == control.box.upper)
    state = before = state._replace(duals=state.duals._replace(held=held))
    shifted = xp.where(affine.is_solved, _held_back(setting, state, affine), xp.inf)
    most_idle = xp.where(control.is_second_attempt, progress.MOST_IDLE, _MOST_IDLE_AT_FIRST)
    newton = NewtonStep(d[:n], -xp.vdot(affine.gradient, d), shifted, affine.diagonal)
    state = flow.cond(
        control.restoration.is_on,
        lambda: restoration.judged(setting, state, newton, most_idle),
        lambda: progress.judged(setting, state, newton, most_idle),
    )
    # Updated matrices are not trusted to end a run or to need a large δ. Differences decide then.
    again = (state.status != RUNNING) | (control.corrections.shift > LARGE_SHIFT)
    again &= ~is_fresh & any(setting.algorithm.models.remember)
    forgetful = control.corrections._replace(last_shift=0 * control.mu)
    undecided = with_control(before, lacks_matrices=flow.TRUE, corrections=forgetful)
    return flow.select(again, undecided, state)


def _held_back(setting: Setting, state: State, affine: Affine) -> Scalar:
    """What the forces that δ holds back could gain along a curvature at the level of rounding.

    Where only rows act, their curvature vanishes with their multipliers, so f's terms set a floor.
    """
    (_, shift, sizes, *_), d, x = affine.equations, affine.step.primal, state.point.x

    def hidden(ones: Vector) -> Vector:
        c, forces, n = abs(affine.diagonal), setting.objective.forces(state.point), len(x)
        terms = xp.vdot(forces, xp.fmin(sizes[:n], forces / c))
        least = shares(x).rounding * xp.maximum(c, (forces == 0) * terms / sizes[:n] ** 2)
        return xp.maximum(blocks.finite(shift / xp.append(least, 0 * d[n:])), ones)

    is_shifted = state.control.corrections.shift > 0
    return xp.vdot(d, flow.update_if(is_shifted, hidden, xp.ones_like(d)) * shift * d)


def _iterated(setting: Setting, old: State, affine: Affine) -> State:
    """With the point that a search finds, and the μ and the phase that follow."""
    state, search = line_search.advanced(setting, old, affine)
    control, v = state.control, xp.append(old.point.x, old.control.slacks)
    change = abs(search.primal.v - v)
    row = _row(old.latest.nit + 1, change[: len(old.point.x)].max(), search.found, control)
    is_seen = change > shares(change).rounding * (abs(v) + control.box.units)
    has_moved = search.found & is_seen.any()

    state = schedule.revised(state, has_moved)
    state = state._replace(progress=state.progress.after_step(has_moved))
    ends = restoration.is_over(setting, state, has_moved, search.length)
    state = flow.update_if(ends, lambda s: restoration.in_other_phase(setting, s), state)

    state = matrices.updated(setting, state, old)
    updating = search.found * setting.algorithm.models.extra_gradients
    work = Counts(evaluations=search.evaluations, gradients=search.evaluations + updating)
    return with_row(setting, state._replace(counts=tally(state.counts, work)), row)


def _deserves_second_attempt(setting: Setting, state: State, affine: Affine) -> Bool[Array, ""]:
    """The first has failed, or has ended at negative curvature that is more than slight."""
    control, status, slight = state.control, state.status, shares(affine.gradient).passable

    def is_saddle(_: Array) -> Array:
        slightly = control.corrections._replace(shift=0 * control.mu + slight)
        solve = Equations.at(setting, state, slightly, affine.diagonal).solve
        return solve(setting, state, affine.gradient, affine.residuals)[1] == kkt.NONCONVEX

    may_be = (status == CONVERGED) & (control.corrections.shift > slight)
    has_failed = (status == INFEASIBLE) | (status == STALLED)
    return ~control.is_second_attempt & flow.update_if(may_be, is_saddle, has_failed)


def _restarted(setting: Setting, state: State) -> State:
    """From near the saddle point, or else from near the start with a μ that only falls."""
    objective, old, is_saddle = setting.objective, state.progress, state.status == CONVERGED
    afresh = Progress.at(old.origin, old.was_feasible)
    x = flow.select(is_saddle, state.point.x, old.origin.x)
    x = objective.towards(state.point.x, x + PUSH * blocks.pseudo_random(x) * state.duals.scales.x)
    point, duals, control = first_point(objective, Start(x, ()), is_free=is_saddle)
    control = control._replace(lacks_matrices=flow.TRUE, is_second_attempt=flow.TRUE)
    other = state._replace(point=point, duals=duals, control=control, progress=afresh)
    other = other._replace(counts=tally(state.counts, _STARTING), status=xp.int32(RUNNING))
    is_valid = point.is_finite & duals.at.is_finite
    return flow.select(is_valid, with_row(setting, other, state.latest), state)
