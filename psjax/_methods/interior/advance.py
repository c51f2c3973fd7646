"""One step of the interior-point method: its μ, its search, and the δ and the phase that follow."""

from __future__ import annotations

from jaxtyping import Array

from ..._iteration.duals import Duals
from ..._iteration.step import Setting, State
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._structure.constraints import RowVector
from . import filter as filters
from . import restoration, schedule
from .barrier import Primal, Sides, Step, both_ways, change_of_duals, longest_share
from .control import Interior, primal_of, slope_of_lagrangian, with_control
from .equations import FIRST_RISE, FIRST_SHIFT, Affine
from .filter import FilterSearch, Goal
from .schedule import BarrierErrors

# A step leaves at least min(this, μ) of each distance to a bound and of each z (Wächter and
# Biegler, 2006, section 2.2).
_KEPT = 0.01
# The iteration has jammed after this many steps in a row that were cut to under the share.
# Ablation "restoration when jammed".
_MOST_SHORT_STEPS, _SHORT = 10, 0.01
# The multipliers have soared if δ has made them this many times as large.
_SOARING = 2.0
# A δ that had to be found is tried again at this share. Ablation "remembered δ".
_SHIFT_FALL = 0.5


def advanced(setting: Setting, state: State, affine: Affine) -> tuple[State, FilterSearch]:
    """The state at the point that the search finds, if it finds one."""
    control, here, unit = state.control, primal_of(state), state.duals.scales.f
    box, restores = control.box, control.restoration.is_on

    def predicted(carry: tuple) -> tuple:
        d, error = affine.step.primal, _errors(state, here).typical
        changes = both_ways(d) * box.has_bound, change_of_duals(control.z, here.gaps, 0.0, d)
        return schedule.predicted(carry[0], box, (here.gaps, control.z), changes, unit, error)

    predicts = control.schedule.is_free & ~restores & affine.is_solved
    plan, excess = flow.update_if(predicts, predicted, (control.schedule, 0 * control.z))
    state = with_control(state, schedule=plan)
    products = box.has_bound * (unit * state.control.mu - excess)  # the z·gap at which it aims
    gradient = affine.gradient + box.slope(products / here.gaps, unit * state.control.mu)

    def step_for(residuals: RowVector) -> Step:
        return affine.equations.solve(setting, gradient, residuals)[0]

    has_barrier = box.has_bound.any() & affine.is_solved
    step = flow.update_if(has_barrier, lambda _: step_for(affine.residuals), affine.step)
    is_tiny = (abs(step.primal) <= shares(unit).rounding * (abs(here.v) + box.units)).all()
    goal = _goal(state, here, step, is_waived=is_tiny)

    def without_delta(own: RowVector) -> RowVector:
        """δ resists the step that removes the residuals, and the multipliers grow to overcome it.
        The next matrix then needs a still larger δ. A step that leaves the residuals as they are
        does not cause that. Ablation "multipliers without δ"."""
        both = own, step_for(0 * affine.residuals).multipliers
        sizes = [abs((state.duals.multipliers + y) * state.duals.scales.rows).max() for y in both]
        return flow.select(sizes[0] > _SOARING * sizes[1], both[1], own)

    def moved(length: Scalar) -> Primal:
        return here.moved(setting.objective, box, length * step.primal)

    longest = longest_share(here.gaps, both_ways(step.primal) * box.has_bound, _kept(state.control))
    search = filters.search(goal, moved, longest)
    found, is_tiny = search.found & affine.is_solved, is_tiny & affine.is_solved
    is_shifted = found & (control.corrections.shift > 0) & ~restores
    taken = Step(step.primal, flow.update_if(is_shifted, without_delta, step.multipliers))
    search = search._replace(found=found, is_tiny=is_tiny)
    return flow.update_if(
        found, lambda s: _moved(setting, s, goal, products, taken, search), state
    ), search


def _goal(state: State, here: Primal, step: Step, is_waived: Array) -> Goal:
    control, unit, n = state.control, state.duals.scales.f, len(state.point.x)
    box, (restores, weights, *_), mu = control.box, control.restoration, control.mu * unit
    slope = xp.vdot(box.slope(box.has_bound * mu / control.gaps, mu), step.primal)
    slope += flow.cond(
        restores,
        lambda: xp.vdot(slope_of_lagrangian(state), step.primal),
        lambda: xp.vdot(state.point.gradient, step.primal[:n]),
    )
    size = blocks.add_up(abs(values).sum() for values in state.point.values)
    size = xp.where(restores, xp.vdot(weights * here.residuals, here.residuals), size)
    noise = shares(mu).rounding * (size + mu * abs(here.barrier))
    noise += xp.vdot(abs(state.duals.multipliers), box.noise)
    aim = state.duals.multipliers + step.multipliers
    return Goal(here, control.filter, mu, unit, slope, noise, restores, weights, aim, is_waived)


def _kept(control: Interior) -> Scalar:
    return xp.clip(control.mu, shares(control.mu).negligible, _KEPT)


def _moved(
    setting: Setting, state: State, goal: Goal, products: Sides, step: Step, search: FilterSearch
) -> State:
    control, new, length = state.control, search.primal, search.length
    dz = change_of_duals(control.z, control.gaps, products, step.primal)
    z = control.z + longest_share(control.z, dz, _kept(control)) * dz
    multipliers = state.duals.multipliers + length * step.multipliers
    multipliers = flow.select(goal.restores, goal.weights * new.residuals, multipliers)
    remembered = flow.update_if(
        ~goal.is_by_armijo(length) & ~search.is_tiny,
        lambda old: old.with_point(goal.origin, goal.unit_of_f),
        control.filter,
    )
    box = control.box.with_noise(setting.objective, new.point.x, new.at)
    control = control._replace(box=box, slacks=new.slacks, gaps=new.gaps, z=z, filter=remembered)
    duals = Duals.of(setting.objective, new.point, new.at, multipliers, state.duals.scales)
    return state._replace(point=new.point, control=control, duals=duals)


def _errors(state: State, here: Primal) -> BarrierErrors:
    box, z, restores = state.control.box, state.control.z, state.control.restoration.is_on
    return BarrierErrors.of(box, z, here, slope_of_lagrangian(state), state.duals, restores)


def revised(setting: Setting, state: State, search: FilterSearch, before: Scalar) -> State:
    """With the next μ, δ and phase, after a search from the θ `before`."""
    control, errors = state.control, _errors(state, primal_of(state))
    restores, has_moved = control.restoration.is_on, search.found & ~search.is_tiny
    state = state._replace(progress=state.progress.after_step(has_moved))
    state = with_control(state, least_shift=_next_shift(control, search))

    def in_restoration(state: State) -> tuple[State, Array]:
        mu = schedule.lowered(control.restoration.mu, errors, ~has_moved)
        state = with_control(state, restoration=control.restoration._replace(mu=mu))
        return state, restoration.has_succeeded(state, before)

    def for_f(state: State) -> tuple[State, Array]:
        short_steps = (control.short_steps + 1) * (search.length < _SHORT)
        is_jammed = ~has_moved | (short_steps >= _MOST_SHORT_STEPS)
        ends = flow.update_if(is_jammed, lambda _: restoration.is_needed(setting, state), is_jammed)
        # If no restoration is needed, the filter may be all that stands in the way.
        kept = flow.select(search.found | ends, control.filter, control.filter.cleared())
        plan = control.schedule.revised(errors, search.is_tiny, has_moved)
        return with_control(state, schedule=plan, filter=kept, short_steps=short_steps), ends

    state, ends = flow.cond(restores, lambda: in_restoration(state), lambda: for_f(state))
    return flow.update_if(ends, lambda s: restoration.in_other_phase(setting, s), state)


def _next_shift(control: Interior, search: FilterSearch) -> Scalar:
    shift = control.corrections.shift
    again = _SHIFT_FALL * shift * ((shift > control.least_shift) & (search.evaluations == 1))
    return xp.where(search.found, again, xp.maximum(FIRST_RISE * shift, FIRST_SHIFT))
