"""The augmented Lagrangian method, around the iteration for bounds.

That iteration minimizes f + Σ ½ρⱼ·dist²(cⱼ + λⱼ/ρⱼ, [lowerⱼ, upperⱼ]). Whenever it has roughly done
so, λ takes the values that make its gradient the Lagrangian's, and ρ rises unless λ is settling.
"""

from functools import partial
from typing import NamedTuple

from jaxtyping import Array, Bool, Int, PyTree

from ..._iteration import progress
from ..._iteration.check import NewtonStep, Origin, horizon_of, removable_share
from ..._iteration.duals import Duals, Scales, units_of_variables
from ..._iteration.progress import MOST_IDLE, Progress
from ..._iteration.status import CONVERGED, INFEASIBLE, INVALID_START, RUNNING, UNBOUNDED
from ..._iteration.step import Iteration, Setting, Start, State, is_valid_start, with_row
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

# In the run's units ρ starts at this factor, and it rises by it unless the change of λ/ρ has fallen
# to the given share of the last (Birgin and Martínez, 2014).
_RISE, _SETTLING = 10.0, 0.25
# A minimization is rough enough once its gradient is this share of what the new λ will add to it.
_ROUGH = 0.1
# After the first number of rises of ρ in a row it may be stuck, and after the second it gives up.
_RISES_IF_STUCK, _MOST_RISES = 2, 16

_FOR_BOUNDS = Iteration()


class Augmented(NamedTuple):
    """The method's control."""

    estimates: RowVector  # λ
    penalties: RowVector  # ρ
    tolerance: Scalar  # the inner iteration's
    change: Scalar  # the largest of λ/ρ at the last update
    rises: Int[Array, ""]  # in a row
    was_stuck: Bool[Array, ""] = flow.FALSE
    inner: PyTree = None  # the `State` of the iteration for bounds


class AugmentedLagrangian(Iteration):
    def layout(self, objective: Objective) -> Objective:
        ones = xp.ones_like(objective.required_constraints.lower)
        return objective.penalized(ones, ones)

    def solver_for(self, layout: Objective, solver: Solver) -> Solver:
        return (ConjugateGradient(Diagonal()) if type(solver) is Auto else solver).suited_to(layout)

    def describe(self, solver: Solver, memory: PyTree) -> str:
        return f"An augmented Lagrangian. {solver.describe(memory)}"

    def init(self, setting: Setting, start: Start) -> State:
        objective, constraints = setting.objective, setting.objective.required_constraints
        x = objective.project(start.x)
        at = objective.rows_at(point := objective.evaluate(x))
        scales = Scales.of(objective, point, at, units_of_variables(objective, x))
        norms, zero = constraints.norms(at, scales.x * objective.movable), xp.zeros_like(point.fun)
        first = _RISE if start.multipliers is None else _RISE**3  # Less may leave a minimum.
        usual = first * scales.f / xp.maximum(scales.rows, norms) ** 2
        penalties = usual if start.penalties is None else start.penalties
        estimates = xp.zeros_like(at.values) if start.multipliers is None else start.multipliers
        control = Augmented(estimates, penalties, zero, zero + xp.inf, xp.int32(0))
        inner = _FOR_BOUNDS.init(_inner_setting(setting, control), start)
        is_valid = is_valid_start(objective, point) & at.is_finite & inner.point.is_finite
        state = inner._replace(
            point=point,
            control=control,
            status=xp.where(is_valid, RUNNING, INVALID_START),
            horizon=horizon_of(objective, point),
            duals=Duals.of(objective, point, at, estimates, scales),
            progress=Progress.at(Origin.of(objective, point, inner.control.diagonal)),
        )
        return with_row(setting, _with_inner(state, inner), inner.latest)

    def step(self, setting: Setting, state: State) -> State:
        control = state.control  # After a return to the start, its point is ahead of the state's.
        objective = setting.objective.around(control.inner.point)
        step = partial(_FOR_BOUNDS.step, _inner_setting(setting, control))
        inner = flow.update_if(control.inner.status == RUNNING, step, control.inner)
        state = _with_inner(_at(objective, state, inner.point.x), inner)
        state = with_row(setting, state, inner.latest._replace(nit=state.latest.nit + 1))
        setting = setting._replace(objective=objective.around(state.point))
        is_over, may_rise = inner.status != RUNNING, control.rises < _MOST_RISES
        of_f = objective.hessian(state.matrices[: len(objective.groups)]).diagonal()
        state = progress.judged(setting, state, _no_step(of_f), MOST_IDLE * (may_rise | ~is_over))

        # The inner iteration has the last word, since it has a Newton step and sees saddle points.
        is_optimal = state.status == CONVERGED
        control = state.control._replace(tolerance=2 * state.latest.projected_gradient * is_optimal)
        is_lost = (inner.status == UNBOUNDED) & (state.status != UNBOUNDED) & may_rise
        status = xp.where(is_optimal & setting.tolerances.unit_free, inner.status, state.status)
        status = xp.where(is_lost | (is_optimal & ~is_over), RUNNING, status)
        may_be_stuck = (control.rises > _RISES_IF_STUCK) & ~is_lost
        is_stuck = flow.update_if(may_be_stuck, lambda _: _is_stuck(setting, state), flow.FALSE)
        is_done = is_over | (~is_stuck & _is_rough_enough(objective, state))
        state = state._replace(control=control, status=status)
        is_due = (status == RUNNING) & ~is_optimal & is_done
        return flow.update_if(is_due, lambda s: _updated(setting, s, is_lost, is_stuck), state)

    def final_matrices(self, setting: Setting, state: State) -> tuple[Matrices, ...] | None:
        """The Lagrangian's. There are none under updates, which approximate the penalties too."""
        if any(setting.algorithm.models.remember):
            return None
        lagrangian = setting.objective.around(state.point).lagrangian(state.duals.multipliers)
        return tuple(map(blocks.finite, lagrangian.element_hessians(state.point.x)))


def _inner_setting(setting: Setting, control: Augmented) -> Setting:
    estimates, penalties, tolerance, *_ = control
    objective = setting.objective.penalized(estimates / penalties, penalties)
    tolerances = setting.tolerances._replace(gtol=tolerance, ftol=0 * tolerance - 1)
    return setting._replace(objective=objective, tolerances=tolerances)


def _with_inner(state: State, inner: State) -> State:
    state = state._replace(control=state.control._replace(inner=inner))
    return state._replace(matrices=inner.matrices, memory=inner.memory, counts=inner.counts)


def _at(objective: Objective, state: State, x: Vector) -> State:
    """With f, c and the multipliers that make the inner gradient the Lagrangian's."""
    constraints, (estimates, penalties, *_) = objective.required_constraints, state.control
    at = objective.rows_at(point := objective.evaluate(x))
    limits = (limit - estimates / penalties for limit in (constraints.lower, constraints.upper))
    excess = at.values - xp.clip(at.values, *limits)
    duals = Duals.of(objective, point, at, penalties * excess, state.duals.scales)
    is_active = (excess != 0) | (constraints.lower == constraints.upper)
    duals = duals._replace(held=xp.append(duals.room(objective, x)[: len(x)] == 0, is_active))
    return state._replace(point=point, duals=duals)


def _is_rough_enough(objective: Objective, state: State) -> Bool[Array, ""]:
    """Both gradients are in the units of x, and without what pushes against a bound."""
    x, duals, change = state.point.x, state.duals, state.duals.multipliers - state.control.estimates
    both = duals.gradient, objective.required_constraints.add_transposed(0 * x, duals.at, change)
    left, added = (flow.norm(g * duals.scales.x * objective.unblocked(x, g)) for g in both)
    return left <= _ROUGH * added


def _updated(setting: Setting, state: State, is_lost: Array, is_stuck: Array) -> State:
    """With new λ and ρ. It returns to the start from infinity, and the first time it is stuck."""
    old, (_, multipliers, _, scales, _), origin = state.control, state.duals, state.progress.origin
    change = abs((multipliers - old.estimates) / (old.penalties * scales.rows)).max()
    rises = is_lost | ~(change <= _SETTLING * old.change) | (change == 0)
    objective, x = setting.objective, flow.select(is_lost | is_stuck, origin.x, state.point.x)
    x = flow.update_if(is_stuck & old.was_stuck, lambda _: _less_violating(objective, state), x)
    x = objective.towards(state.point.x, x)
    returns = (x != state.point.x).any()
    control = old._replace(
        estimates=xp.where(returns, 0, multipliers),
        penalties=old.penalties * xp.where(rises, _RISE, 1.0),
        change=xp.where(returns, xp.inf, change),
        rises=xp.where(rises, old.rises + 1, 0),
        was_stuck=old.was_stuck | is_stuck,
    )
    groups = zip(state.matrices, setting.algorithm.models.remember, strict=True)
    kept = [h if remembers and hasattr(h, "shape") else None for h, remembers in groups]
    inner = _FOR_BOUNDS.init(_inner_setting(setting, control), Start(x, kept))
    inner = inner._replace(counts=tally(inner.counts, state.counts), memory=state.memory)
    inner = inner._replace(control=inner.control._replace(progress=Progress.at(origin)))
    status = xp.where(is_stuck & ~returns & ~state.progress.was_feasible, INFEASIBLE, state.status)
    return _with_inner(state._replace(control=control, status=status), inner)


def _is_stuck(setting: Setting, state: State) -> Bool[Array, ""]:
    """The inner matrix is that of the violations, once ρ has risen so far that f hardly counts."""
    x, control = state.point.x, state.control
    newton = _no_step(control.inner.control.diagonal)
    share = removable_share(setting.objective, x, state.duals, control.penalties, newton)
    return (share < shares(x).negligible) & (progress.rows_of(setting, state).shortfall > 1)


def _less_violating(objective: Objective, state: State) -> Vector:
    """A point on the way back to the start, or else x. Too small a ρ can lead to where the rows
    have no slope, as a product has none at 0."""
    c, x, passable = objective.required_constraints, state.point.x, shares(state.point.x).passable

    def squares(step: Vector) -> Scalar:
        values = c.as_written(objective.move(x, step)).values
        return xp.vdot(state.control.penalties, c.violations(values) ** 2)

    def goes_on(share: Scalar) -> Array:
        return (share > passable) & ~(squares(share * back) < bar)

    back, bar = state.progress.origin.x - x, (1 - passable) * squares(0 * x)
    share = flow.while_loop(goes_on, lambda share: share / 4, xp.ones_like(bar))
    return objective.move(x, (share > passable) * share * back)


def _no_step(diagonal: Vector) -> NewtonStep:
    return NewtonStep(0 * diagonal, 0 * diagonal[0], 0 * diagonal[0], diagonal)
