"""What the interior-point method does next, after a search.

Where the steps make no headway at an infeasible point, the same iteration minimizes the squares of
the residuals in place of f, until the filter accepts its point again. That is the *restoration*.
"""

from __future__ import annotations

from jaxtyping import Array, Bool, Int

from ..._iteration import optimality
from ..._iteration.status import CONVERGED, INFEASIBLE, RUNNING
from ..._iteration.step import Setting, State
from ..._kernels import flow
from ..._kernels.blocks import Scalar
from ..._kernels.flow import xp
from ..._solvers import kkt
from ..._solvers.interface import Counts, tally
from . import schedule
from .barrier import Primal
from .control import Interior, Restoration, equations_at, slope_of_lagrangian, total_force
from .filter import Filter, FilterSearch
from .newton import Step
from .start import with_estimated_multipliers

# A δ that had to be found is tried again at this share. After a shortened step it rises instead.
_SHIFT_FALL, _MOST_SHIFT_RISE = 0.5, 4
# Curvature above minus this is not taken for a saddle point.
_FLAT = 1e-6
# The restoration ends once θ is this share of what it was. Its μ starts at the second share of the
# largest residual.
_RESTORED, _RESTORATION_MU = 0.9, 1e-3
# It also ends at this share of that θ, even if the filter must then forget its points.
_AMPLY_RESTORED = 1e-3
# Only at a θ above this is a restoration begun before a search has failed.
_NEARLY_FEASIBLE = 1e-4
# It is begun after this many short steps in a row. A step is short if the search cut it to under
# the first share, or the bounds to under the second. Under the third, the bounds cramp it.
_MOST_SHORT_STEPS, _SHORT, _BLOCKED, _CRAMPED = 12, 0.2, 0.01, 0.1
# It is also begun if a δ above the first value would make the multipliers soar by the factor.
# At a nearly feasible point, they are estimated anew if such a δ has to rise further.
_LARGE_SHIFT, _SOARING = 100.0, 30.0
# A restoration that can go no further shows infeasibility if its error is within this share.
_ROUGHLY_STATIONARY = 1e-3
# After a failed search the next δ is at least the first value, and it rises by the factor.
_SHIFT_AFTER_FAILURE, _FAILURE_RISE = 1e-4, 100.0
# A run leaves at most this many saddle points.
_MOST_NUDGES = 3


def is_swamped(state: State, here: Primal, step: Step) -> Bool[Array, ""]:
    """Whether the new multipliers would be determined by δ, and not by f.

    A large δ resists the step that the rows need, and the multipliers grow to overcome it. The next
    matrix then needs a still larger δ, and the run does not recover.
    """
    control, duals, rows = state.control, state.duals, state.duals.scales.rows
    size = xp.maximum(abs(duals.multipliers * rows).max(), total_force(state))
    soars = abs(step.multipliers * rows).max() > _SOARING * size
    is_far = (here.infeasibility > _NEARLY_FEASIBLE) & ~control.restoration.is_on
    return soars & is_far & (control.corrections.shift > _LARGE_SHIFT)


def revised(
    setting: Setting, state: State, old: Primal, search: FilterSearch
) -> tuple[State, Array]:
    """The next μ, δ and phase, and whether the restoration has ended at an infeasible point."""
    here, restores = flow.select(search.found, search.primal, old), state.control.restoration.is_on
    slope = slope_of_lagrangian(state.duals, restores, state.point.gradient)
    errors = schedule.BarrierErrors.of(
        state.control.box, state.control.z, here, slope, state.duals, restores
    )
    tried, needed = state.control.least_shift, state.control.corrections.shift
    runs_away = ~restores & (tried > _LARGE_SHIFT) & (needed > tried)
    runs_away &= here.infeasibility <= _NEARLY_FEASIBLE
    control, (unit, _, rows) = _adapted(state.control, errors, search), state.duals.scales

    share = xp.where(control.is_stuck, _ROUGHLY_STATIONARY, optimality.TOLERANCE)
    is_stationary = restores & (
        errors.at(0.0) * unit <= share * abs(state.duals.multipliers * rows).max()
    )
    is_feasible = flow.update_if(
        is_stationary | ~search.found | search.is_tiny,
        lambda _: optimality.is_feasible(setting, here.point.x, state.duals),
        flow.FALSE,
    )
    is_restored = here.infeasibility <= control.restoration.target
    is_restored &= control.filter.accepts(here, control.schedule.mu * unit)
    is_needless = (here.infeasibility <= optimality.TOLERANCE) | (
        is_feasible & (control.failures > 1)
    )
    is_jammed = (control.short_steps >= _MOST_SHORT_STEPS) | (search.is_tiny & ~is_feasible)
    is_ample = here.infeasibility <= _AMPLY_RESTORED * control.restoration.target
    begins = ~restores & (~search.found | is_jammed) & ~is_needless
    ends = restores & (is_restored | is_feasible | is_ample)
    # The filter may be all that stands in the way.
    forgets = (
        (ends & ~is_restored) | (~restores & ~search.found & is_needless) | control.is_at_saddle
    )
    control = control._replace(
        filter=flow.select(forgets, Filter.empty(control.filter.start), control.filter),
        is_at_saddle=flow.FALSE,
    )
    state = state._replace(control=control)
    state = flow.update_if(begins | ends, lambda s: _other_phase(setting, s, here), state)
    is_stale = ends | (runs_away & ~begins)
    state = flow.update_if(is_stale, lambda s: with_estimated_multipliers(setting, s), state)
    return state, is_stationary & ~ends


def _adapted(control: Interior, errors: schedule.BarrierErrors, search: FilterSearch) -> Interior:
    """With the next μ of the present phase, and the next δ."""
    restores, is_spent = control.restoration.is_on, search.is_tiny | ~search.found
    is_futile = ~search.found | (search.is_tiny & (control.mu <= schedule.least_mu(control.mu)))
    is_cramped = search.found & (search.halvings == 0) & (search.length < _CRAMPED)
    is_short = search.length < xp.where(search.halvings > 0, _SHORT, _BLOCKED)
    is_short &= ~restores & (search.primal.infeasibility > _NEARLY_FEASIBLE)
    return control._replace(
        schedule=flow.update_if(
            ~restores,
            lambda s: s.revised(errors, search.is_tiny, search.found, is_cramped),
            control.schedule,
        ),
        restoration=flow.update_if(
            restores,
            lambda r: r._replace(mu=schedule.lowered(r.mu, errors, is_spent)),
            control.restoration,
        ),
        failures=xp.where(is_futile, control.failures + 1, 0),
        short_steps=xp.where(is_short, control.short_steps + 1, 0),
        least_shift=_next_shift(control, search),
    )


def _next_shift(control: Interior, search: FilterSearch) -> Scalar:
    """The δ to try first. The least that makes the matrix fit often gives far too long a step."""
    shift = control.corrections.shift
    after_success = xp.where(shift > control.least_shift, _SHIFT_FALL * shift, 0)
    after_halving = shift * xp.minimum(1 + search.halvings, _MOST_SHIFT_RISE).astype(shift.dtype)
    after_failure = xp.maximum(_FAILURE_RISE * shift, _SHIFT_AFTER_FAILURE)
    return xp.where(
        search.found, xp.where(search.halvings > 0, after_halving, after_success), after_failure
    )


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


def unless_at_saddle(setting: Setting, state: State, status: Int[Array, ""]) -> State:
    """If the last step had to correct negative curvature, the run is nudged and goes on."""
    control = state.control
    may_be = ((status == CONVERGED) | (status == INFEASIBLE)) & setting.algorithm.models.exact
    may_be &= (control.corrections.shift > _FLAT) & (control.nudges < _MOST_NUDGES)

    def has_negative_curvature(_: Array) -> Array:
        slight = control.corrections._replace(shift=0 * control.mu + _FLAT)
        zeros = xp.zeros_like(control.box.units), xp.zeros_like(control.slacks)
        return equations_at(setting, state).solve(slight, *zeros)[1] == kkt.NONCONVEX

    is_saddle = flow.update_if(may_be, has_negative_curvature, flow.FALSE)
    control = control._replace(is_at_saddle=is_saddle, nudges=control.nudges + is_saddle)
    counts = tally(state.counts, Counts(factorizations=may_be, negative_curvature=is_saddle))
    duals = state.duals._replace(least=xp.where(is_saddle, xp.inf, state.duals.least))
    status = xp.where(is_saddle, RUNNING, status)
    return state._replace(control=control, counts=counts, duals=duals, status=status)
