"""The second phase of the interior-point method.

Where no step succeeds at an infeasible point, the same iteration minimizes the squares of the
residuals in place of f, until the filter accepts its point again.
"""

from __future__ import annotations

from jaxtyping import Array, ArrayLike, Bool

from ..._iteration import check, progress
from ..._iteration.check import NewtonStep
from ..._iteration.duals import Duals
from ..._iteration.status import INFEASIBLE, RUNNING, STALLED
from ..._iteration.step import Setting, State
from ..._kernels import flow
from ..._kernels.blocks import Scalar
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from .control import Restoration, primal_of, with_control

# It may end once θ is this share of what it was (Wächter and Biegler, 2006, section 3.3).
_RESTORED = 0.9
# But it goes on while each step leaves less than this share. Ablation "long restoration".
_SLOW = 0.99
# Its μ starts at this share of the largest residual, and it ends at this share of that θ even if
# the filter must then forget its points.
_AMPLE = 1e-3


def is_needed(setting: Setting, state: State) -> Bool[Array, ""]:
    """When the steps for f have jammed. Within the tolerance, a larger δ gets its chance first."""
    is_due = ~progress.is_feasible(setting, state) | (state.progress.failures == 2)
    return is_due & (primal_of(state).infeasibility > 0)


def has_succeeded(state: State, before: Scalar) -> Bool[Array, ""]:
    """After a step from the θ `before`."""
    theta = primal_of(state).infeasibility
    may_end = _is_acceptable(state) & (theta > _SLOW * before)
    return theta <= xp.where(may_end, 1, _AMPLE) * state.control.restoration.target


def _is_acceptable(state: State) -> Bool[Array, ""]:
    control = state.control
    return control.filter.accepts(primal_of(state), control.schedule.mu * state.duals.scales.f)


def in_other_phase(setting: Setting, state: State) -> State:
    """Begin it, or end it. The multipliers and the δ of one phase mean nothing in the other.

    μ rises to the largest residual, or the steps for f would run into the bounds again.
    """
    control, here, scales = state.control, primal_of(state), state.duals.scales
    begins, largest = ~control.restoration.is_on, abs(here.residuals / scales.rows).max()
    weights = xp.where(begins, scales.f / (largest * scales.rows**2), 0)
    mu = _AMPLE * xp.maximum(control.schedule.mu, largest)
    kept = flow.select(_is_acceptable(state), control.filter, control.filter.cleared())
    control = control._replace(
        restoration=Restoration(begins, weights, mu, _RESTORED * here.infeasibility),
        filter=flow.select(begins, control.filter.with_point(here, scales.f), kept),
        corrections=control.corrections._replace(last_shift=0 * largest),
        least_shift=0 * largest,
        schedule=control.schedule._replace(mu=xp.maximum(control.schedule.mu, largest)),
        short_steps=xp.int32(0),
        lacks_multipliers=~begins,
        lacks_matrices=flow.TRUE,
    )
    return state._replace(
        control=control._replace(z=control.box.has_bound * scales.f * control.mu / here.gaps),
        duals=Duals.of(setting.objective, here.point, here.at, weights * here.residuals, scales),
        progress=state.progress.after_step(flow.TRUE),
    )


def judged(setting: Setting, state: State, newton: NewtonStep, most_idle: ArrayLike) -> State:
    """If it can do no more, the rows are infeasible, or else can be met only within the tolerance.

    Then they are moved by their residuals, and an inequality twice as far to give it an interior.
    """
    x, control, (_, passable, negligible, _) = (
        state.point.x,
        state.control,
        shares(state.point.x),
    )
    share = check.removable_share(
        setting.objective, x, state.duals, control.restoration.weights, newton
    )
    noted = state.progress.with_shortfalls(
        0 * x[0] + xp.inf, progress.shortfall_of_rows(setting, state)
    )
    is_over, is_feasible = (
        (share < negligible) | noted.is_over(most_idle),
        progress.is_feasible(setting, state),
    )

    def with_rows_moved(state: State) -> State:
        offsets = primal_of(state).residuals * (1 + control.box.movable[len(x) :])
        box = control.box._replace(offsets=control.box.offsets + offsets)
        return in_other_phase(setting, with_control(state, box=box))

    failure = xp.where((share < passable) & ~noted.was_feasible, INFEASIBLE, STALLED)
    state = state._replace(
        progress=noted, status=xp.where(is_over & ~is_feasible, failure, RUNNING)
    )
    return flow.update_if(is_over & is_feasible, with_rows_moved, state)
