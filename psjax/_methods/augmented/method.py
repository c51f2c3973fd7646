"""The augmented Lagrangian method, around the iteration for bounds.

That iteration minimizes f + Σ ½ρⱼ·dist²(cⱼ + λⱼ/ρⱼ, [lowerⱼ, upperⱼ]). Whenever it has roughly done
so, λ takes the values that make its gradient the Lagrangian's, and ρ rises unless λ is settling.
"""

from __future__ import annotations

from typing import NamedTuple, cast

from jaxtyping import Array, Bool, Int, PyTree

from ..._iteration import check, progress
from ..._iteration import step as iteration
from ..._iteration.check import NewtonStep, Origin
from ..._iteration.duals import Duals, Scales, units_of_variables
from ..._iteration.progress import Progress
from ..._iteration.status import CONVERGED, INFEASIBLE, INVALID_START, RUNNING, STALLED, UNBOUNDED
from ..._iteration.step import Iteration, Setting, Start, State
from ..._iteration.strategy import Tolerances
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._solvers.auto import Auto
from ..._solvers.cg import ConjugateGradient
from ..._solvers.interface import Solver, tally
from ..._solvers.preconditioners import Diagonal
from ..._structure.constraints import RowVector
from ..._structure.objective import Objective

# In the run's units, ρ starts at the first value. It rises by the factor unless the change
# of λ/ρ has fallen to the given share of the last (Birgin and Martínez, 2014).
_FIRST_PENALTY, _RISE, _SETTLING = 10.0, 10.0, 0.25
# A minimization is rough enough once its gradient is this share of what the new λ will add to it.
_ROUGH = 0.1
# It has diverged if it makes the violation this many times as large, and more than one unit.
_LEASH = 10.0
# The method is stuck after this many rises of ρ in a row, or iterations without progress.
_MOST_RISES, _MOST_IDLE = 16, 1000


class Augmented(NamedTuple):
    """The method's control."""

    inner: State
    estimates: RowVector  # λ
    penalties: RowVector  # ρ
    tolerance: Scalar  # the inner iteration's
    change: Scalar  # the largest of λ/ρ at the last update
    rises: Int[Array, ""]  # in a row
    anchor: Vector  # where the present minimization began
    leash: Scalar  # the violation at which it is taken to have diverged


class AugmentedLagrangian(Iteration):
    def layout(self, objective: Objective) -> Objective:
        ones = xp.ones_like(objective.required_constraints.lower)
        return objective.penalized(ones, ones)

    def solver_for(self, layout: Objective, solver: Solver) -> Solver:
        return (ConjugateGradient(Diagonal()) if type(solver) is Auto else solver).suited_to(layout)

    def describe(self, solver: Solver, memory: PyTree) -> str:
        return f"An augmented Lagrangian. {solver.describe(memory)}"

    def init(self, setting: Setting, start: Start) -> State:
        objective, x = setting.objective, setting.objective.project(start.x)
        point, at = (
            objective.evaluate(x),
            objective.required_constraints.evaluate(x, objective.movable),
        )
        scales, zero = (
            Scales.of(objective, point, at, units_of_variables(objective, x)),
            xp.zeros_like(point.fun),
        )
        estimates = xp.zeros_like(at.values) if start.multipliers is None else start.multipliers
        penalties = start.penalties
        if penalties is None:
            norms = objective.required_constraints.norms(at, scales.x * objective.movable)
            penalties = _FIRST_PENALTY * scales.f / xp.maximum(scales.rows, norms) ** 2
        duals = Duals.of(objective, point, at, estimates, scales)
        control = Augmented(
            inner=cast(State, None),
            estimates=estimates,
            penalties=penalties,
            tolerance=zero,
            change=zero + xp.inf,
            rises=xp.int32(0),
            anchor=x,
            leash=_leash(objective, duals),
        )
        inner = iteration.init(_inner_setting(setting, control), start)
        is_valid = iteration.is_valid_start(objective, point) & at.is_finite & inner.point.is_finite
        status = xp.where(is_valid, RUNNING, INVALID_START)
        control, horizon = control._replace(inner=inner), check.horizon_of(point)
        state = State(point, (), control, (), inner.counts, status, inner.latest, horizon, duals)
        state = state._replace(
            progress=Progress.at(Origin.of(objective, point, inner.control.diagonal))
        )
        return iteration.with_row(setting, _with_inner(state), inner.latest)

    def step(self, setting: Setting, state: State) -> State:
        objective, control = setting.objective, state.control
        inner = flow.update_if(
            control.inner.status == RUNNING,
            lambda inner: iteration.step(_inner_setting(setting, control), inner),
            control.inner,
        )
        state = _at_inner_point(objective, state._replace(control=control._replace(inner=inner)))
        row = inner.latest._replace(nit=state.latest.nit + 1)
        is_over = inner.status != RUNNING
        has_left = _violation(objective, state.duals) > control.leash
        is_stuck = control.rises + (is_over | has_left) > _MOST_RISES
        state = iteration.with_row(setting, state, row)
        of_f = objective.hessian(state.matrices[: len(objective.groups)]).diagonal()
        state = progress.judged(setting, state, _no_step(of_f), _MOST_IDLE * ~is_stuck)
        tolerance = 2 * state.latest.projected_gradient * (state.status == CONVERGED)
        state = state._replace(control=state.control._replace(tolerance=tolerance))

        # The inner iteration has the last word, since it has a Newton step and sees saddle points.
        is_optimal = state.status == CONVERGED
        is_lost = (inner.status == UNBOUNDED) | has_left
        is_lost &= (state.status != UNBOUNDED) & (control.rises < _MOST_RISES)
        is_refuted = is_optimal & (inner.status == STALLED) & setting.tolerances.unit_free
        status = xp.where(is_refuted, STALLED, state.status)
        status = xp.where(is_lost | (is_optimal & ~is_over), RUNNING, status)
        is_due = (
            (status == RUNNING)
            & ~is_optimal
            & (is_over | is_lost | _is_rough_enough(objective, state))
        )
        return flow.update_if(
            is_due, lambda s: _updated(setting, s, is_lost), state._replace(status=status)
        )

    def final_matrices(self, setting: Setting, state: State) -> tuple[Matrices, ...] | None:
        """The Lagrangian's. There are none under updates, which approximate the penalties too."""
        if any(setting.algorithm.models.remember):
            return None
        lagrangian = setting.objective.lagrangian(state.duals.multipliers)
        return tuple(map(blocks.finite, lagrangian.element_hessians(state.point.x)))


def _inner_setting(setting: Setting, control: Augmented) -> Setting:
    objective = setting.objective.penalized(
        control.estimates / control.penalties, control.penalties
    )
    is_checked = setting.tolerances.unit_free & (control.tolerance > 0)
    tolerances = Tolerances(control.tolerance, 0 * control.tolerance - 1, is_checked)
    return setting._replace(objective=objective, tolerances=tolerances)


def _with_inner(state: State) -> State:
    inner = state.control.inner
    return state._replace(matrices=inner.matrices, memory=inner.memory, counts=inner.counts)


def _at_inner_point(objective: Objective, state: State) -> State:
    """With f, c and the multipliers that make the inner gradient the Lagrangian's."""
    constraints, control = objective.required_constraints, state.control
    x, shifts = control.inner.point.x, control.estimates / control.penalties
    point, at = objective.evaluate(x), constraints.evaluate(x, objective.movable)
    excess = at.values - xp.clip(at.values, constraints.lower - shifts, constraints.upper - shifts)
    duals = Duals.of(objective, point, at, control.penalties * excess, state.duals.scales)
    is_active = (excess != 0) | (constraints.lower == constraints.upper)
    duals = duals._replace(held=xp.append(duals.room(objective, x)[: len(x)] == 0, is_active))
    return _with_inner(state._replace(point=point, duals=duals))


def _violation(objective: Objective, duals: Duals) -> Scalar:
    violations = objective.required_constraints.violations(duals.at.values)
    return abs(violations / duals.scales.rows).max()


def _leash(objective: Objective, duals: Duals) -> Scalar:
    return xp.maximum(_LEASH * _violation(objective, duals), 1)


def _free_part(objective: Objective, state: State, gradient: Vector) -> Scalar:
    """The norm of a gradient in the units of x, without what pushes against a bound."""
    return flow.norm(gradient * state.duals.scales.x * objective.unblocked(state.point.x, gradient))


def _is_rough_enough(objective: Objective, state: State) -> Bool[Array, ""]:
    duals, zero = state.duals, xp.zeros_like(state.point.x)
    change = duals.multipliers - state.control.estimates
    added = objective.required_constraints.add_transposed(zero, duals.at, change)
    return _free_part(objective, state, duals.gradient) <= _ROUGH * _free_part(
        objective, state, added
    )


def _updated(setting: Setting, state: State, is_lost: Array) -> State:
    """With new λ and ρ. A minimization that `is_lost` has diverged, and is begun again."""
    objective, control, duals = setting.objective, state.control, state.duals
    change = abs(
        (duals.multipliers - control.estimates) / (control.penalties * duals.scales.rows)
    ).max()
    rises = is_lost | ~(change <= _SETTLING * control.change) | (change == 0)
    x = flow.select(is_lost, control.anchor, state.point.x)
    control = control._replace(
        estimates=flow.select(is_lost, control.estimates, duals.multipliers),
        penalties=control.penalties * xp.where(rises, _RISE, 1.0),
        change=xp.where(is_lost, xp.inf, change),
        rises=xp.where(rises, control.rises + 1, 0),
        anchor=x,
        leash=xp.where(is_lost, control.leash, _leash(objective, duals)),
    )
    remember = setting.algorithm.models.remember
    kept = [
        h if is_kept and hasattr(h, "shape") else None
        for h, is_kept in zip(state.matrices, remember, strict=True)
    ]
    inner = iteration.init(_inner_setting(setting, control), Start(x, kept))
    fresh = inner.control._replace(progress=Progress.at(state.progress.origin))
    counts = tally(inner.counts, state.counts)
    inner = inner._replace(control=fresh, counts=counts, memory=state.memory)
    status = xp.where(~is_lost & rises & _is_infeasible(setting, state), INFEASIBLE, state.status)
    return _with_inner(state._replace(control=control._replace(inner=inner), status=status))


def _is_infeasible(setting: Setting, state: State) -> Bool[Array, ""]:
    """The inner matrix is that of the violations, once ρ has risen so far that f hardly counts."""
    x, control = state.point.x, state.control
    newton = _no_step(control.inner.control.diagonal)
    share = check.removable_share(setting.objective, x, state.duals, control.penalties, newton)
    is_least = (share < shares(x).negligible) & (control.rises > 2)
    return is_least & ~progress.is_feasible(setting, state) & ~state.progress.was_feasible


def _no_step(diagonal: Vector) -> NewtonStep:
    return NewtonStep(0 * diagonal, 0 * diagonal[0], 0 * diagonal[0], diagonal)
