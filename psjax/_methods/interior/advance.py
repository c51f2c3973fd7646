"""One move of the interior-point method: its μ, its step, and its new multipliers."""

from __future__ import annotations

from ..._iteration.duals import Duals
from ..._iteration.step import Setting, State
from ..._kernels import flow
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._structure.constraints import RowVector
from . import line_search, schedule
from .barrier import Step, both_ways, change_of_duals, longest_share
from .control import primal_of, with_control
from .equations import Affine

# A step leaves at least min(this, μ) of each distance to a bound and of each z (Wächter and
# Biegler, 2006, section 2.2).
_KEPT = 0.01
# The multipliers have soared if δ has made them this many times as large.
_SOARING = 2.0


def advanced(setting: Setting, state: State, affine: Affine) -> tuple[State, line_search.Search]:
    """The state at the point that the search finds, if it finds one."""
    control, here, (unit, _, rows) = state.control, primal_of(state), state.duals.scales
    box, (restores, weights, *_), z = control.box, control.restoration, control.z
    mu, excess = flow.update_if(
        control.is_free & affine.is_solved,
        lambda _: schedule.predicted(state, affine.step.primal),
        (control.mu, 0 * z),
    )
    state, kept = with_control(state, mu=mu), xp.clip(mu, shares(mu).negligible, _KEPT)
    products = box.has_bound * (unit * mu - excess)  # the z·gap at which the step aims
    gradient = affine.gradient + box.slope(products / here.gaps, unit * mu)

    def step_for(residuals: RowVector) -> Step:
        return affine.equations.solve(setting, gradient, residuals)[0]

    has_barrier = box.has_bound.any() & affine.is_solved
    step = flow.update_if(has_barrier, lambda _: step_for(affine.residuals), affine.step)
    longest = longest_share(here.gaps, both_ways(step.primal) * box.has_bound, kept)
    search = line_search.search(setting, state, here, step.primal, longest)
    search, new = search._replace(found=search.found & affine.is_solved), search.primal

    def without_delta(own: RowVector) -> RowVector:
        """δ resists the step that removes the residuals, and the multipliers grow to overcome it.
        The next matrix then needs a still larger δ. A step that leaves the residuals as they are
        does not cause that. Ablation "multipliers without δ"."""
        both = own, step_for(0 * affine.residuals).multipliers
        sizes = [abs((state.duals.multipliers + y) * rows).max() for y in both]
        return flow.select(sizes[0] > _SOARING * sizes[1], both[1], own)

    def moved(state: State) -> State:
        is_shifted = (control.corrections.shift > 0) & ~restores
        change = search.length * flow.update_if(is_shifted, without_delta, step.multipliers)
        multipliers = xp.where(restores, weights * new.residuals, state.duals.multipliers + change)
        duals = Duals.of(setting.objective, new.point, new.at, multipliers, state.duals.scales)
        dz = change_of_duals(z, here.gaps, products, step.primal)
        return with_control(
            state._replace(point=new.point, duals=duals),
            box=box.with_noise(setting.objective, new.point.x, new.at),
            slacks=new.slacks,
            gaps=new.gaps,
            z=z + longest_share(z, dz, kept) * dz,
        )

    return flow.update_if(search.found, moved, state), search
