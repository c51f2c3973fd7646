"""The second phase of the interior-point method.

Where no step succeeds at an infeasible point, the same iteration minimizes the squares of the
residuals in place of f, until they are much smaller.
"""

from jaxtyping import Array, ArrayLike, Bool

from ..._iteration import progress
from ..._iteration.check import NewtonStep, removable_share
from ..._iteration.duals import Duals
from ..._iteration.status import INFEASIBLE, RUNNING, STALLED
from ..._iteration.step import Setting, State
from ..._kernels import flow
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from .barrier import both_ways
from .control import PUSH, Restoration, primal_of, with_control

# It ends once θ is this share of what it was. Its μ starts at the second share of the largest
# residual, so that the barrier does not outweigh the squares.
_RESTORED, _SHARE_OF_MU = 0.5, 1e-3
# It also begins at a step that was cut to under this share, after this many without progress.
_SHORT, _JAMMED = 0.01, 10


def is_over(setting: Setting, state: State, has_moved: Array, length: Array) -> Bool[Array, ""]:
    """Whether the present phase is. One failed search within the tolerance only lowers μ."""
    restores, *_, target = state.control.restoration
    is_jammed = (length < _SHORT) & (state.progress.idle >= _JAMMED)

    def is_needed(_: Array) -> Array:
        exact = is_jammed | (state.progress.failures > 1)
        return progress.rows_of(setting, state, exact).shortfall > 1

    is_done = flow.update_if(restores, lambda _: primal_of(state).infeasibility <= target, restores)
    return flow.update_if(~restores & (~has_moved | is_jammed), is_needed, is_done)


def in_other_phase(setting: Setting, state: State) -> State:
    """Begin it, or end it. The multipliers and the δ of one phase mean nothing in the other.

    μ rises to the largest residual, or the steps for f would run into the bounds again.
    """
    control, here, scales = state.control, primal_of(state), state.duals.scales
    begins, largest = ~control.restoration.is_on, abs(here.residuals / scales.rows).max()
    weights = xp.where(begins, scales.f / (largest * scales.rows**2), 0)
    level = xp.maximum(xp.maximum(control.mu, largest), control.restoration.level)
    mu = xp.where(begins, _SHARE_OF_MU * level, level)
    control = control._replace(
        restoration=Restoration(begins, weights, begins * level, _RESTORED * here.infeasibility),
        mu=mu,
        is_free=flow.FALSE,
        z=control.box.has_bound * scales.f * mu / here.gaps,
        corrections=control.corrections._replace(last_shift=0 * largest),
        lacks_multipliers=~begins,
        lacks_matrices=flow.TRUE,
    )
    duals = Duals.of(setting.objective, here.point, here.at, weights * here.residuals, scales)
    state = state._replace(progress=state.progress.after_step(flow.TRUE))
    return state._replace(control=control, duals=duals)


def judged(setting: Setting, state: State, newton: NewtonStep, most_idle: ArrayLike) -> State:
    """If it can do no more, the rows are infeasible, or else can be met only within the tolerance.

    Then they are moved by their residuals, and an inequality and its slack a little further inward.
    That needs no proof, so it is done once the restoration cannot even halve the squares.
    """
    x, control, weights = state.point.x, state.control, state.control.restoration.weights
    share = removable_share(setting.objective, x, state.duals, weights, newton)
    is_feasible = (of_rows := progress.rows_of(setting, state).shortfall) <= 1
    noted = state.progress.with_shortfalls(of_rows + xp.inf, of_rows)
    _, passable, negligible, _ = shares(x)
    is_spent = (share < xp.where(is_feasible, _RESTORED, negligible)) | noted.is_over(most_idle)

    def with_rows_moved(state: State) -> State:
        box, s, left = control.box, control.slacks, primal_of(state).residuals
        inward = xp.clip(-PUSH * left, (box.lower[len(x) :] - s) / 2, (box.upper[len(x) :] - s) / 2)
        box = box._replace(offsets=box.offsets + left - inward)
        gaps = control.gaps + both_ways(xp.append(0 * x, inward))
        moved = with_control(state, box=box, slacks=s + inward, gaps=gaps)
        return in_other_phase(setting, moved)

    failure = xp.where((share < passable) & ~noted.was_feasible, INFEASIBLE, STALLED)
    status = xp.where(is_spent & ~is_feasible, failure, RUNNING)
    state = state._replace(progress=noted, status=status)
    return flow.update_if(is_spent & is_feasible, with_rows_moved, state)
