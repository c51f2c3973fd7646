"""One move of the interior-point method. The constants are Wächter and Biegler's (2006).

A point is accepted if it lowers the infeasibility θ or the barrier function φ. Where the point is
nearly feasible and the step promises much, φ must fall by Armijo's rule. Their filter also compares
it with earlier points, which solves no more problems here.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from ..._iteration.duals import Duals
from ..._iteration.progress import MOST_TRIALS
from ..._iteration.step import Setting, State
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._structure.constraints import RowVector
from . import schedule
from .barrier import Primal, Step, both_ways, change_of_duals, longest_share
from .control import primal_of, slope_of_lagrangian, with_control
from .equations import Affine

_MARGIN_THETA, _ARMIJO, _SMALL_THETA = 1e-5, 1e-8, 1e-4
_POWER_THETA, _POWER_PHI = 1.1, 2.3
# A step leaves at least min(this, μ) of each distance to a bound and of each z.
_KEPT = 0.01
# Ours: the multipliers have soared if δ has made them this many times as large.
_SOARING = 2.0


class Search(NamedTuple):
    found: Bool[Array, ""]
    primal: Primal
    length: Scalar
    evaluations: Int[Array, ""]


def advanced(setting: Setting, state: State, affine: Affine) -> tuple[State, Search]:
    """The state at the point that the search finds, if it finds one."""
    control, here, (unit, _, rows) = state.control, primal_of(state), state.duals.scales
    box, (restores, weights, *_), z, x = control.box, control.restoration, control.z, state.point.x
    mu, excess = flow.update_if(
        control.is_free & affine.is_solved,
        lambda _: schedule.predicted(state, affine.step.primal),
        (control.mu, 0 * z),
    )
    state, kept = with_control(state, mu=mu), xp.clip(mu, shares(mu).negligible, _KEPT)
    products = box.has_bound * (unit * mu - excess)  # the z·gap at which the step aims
    gradient = affine.gradient + box.slope(products / here.gaps, unit * mu)

    def step_for(residuals: RowVector) -> Step:
        return affine.equations.solve(setting, state, gradient, residuals)[0]

    has_barrier = box.has_bound.any() & affine.is_solved
    step = flow.update_if(has_barrier, lambda _: step_for(affine.residuals), affine.step)
    longest = longest_share(here.gaps, both_ways(step.primal) * box.has_bound, kept)
    longest *= setting.objective.allowed(x, longest * step.primal[: len(x)])
    search = _search(setting, state, here, step.primal, longest)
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
            slacks=new.slacks,
            gaps=new.gaps,
            z=z + longest_share(z, dz, kept) * dz,
        )

    return flow.update_if(search.found, moved, state), search


def _search(setting: Setting, state: State, here: Primal, step: Vector, longest: Scalar) -> Search:
    """Halve the step until it is accepted. In the restoration ½Σ weights·(c − s)² stands for f."""
    control, unit, theta = state.control, state.duals.scales.f, here.infeasibility
    box, (restores, weights, *_), mu = control.box, control.restoration, control.mu * unit
    of_f = xp.append(state.point.gradient, 0 * weights)
    of_f = flow.update_if(restores, lambda _: slope_of_lagrangian(state), of_f)
    slope = xp.vdot(of_f + box.slope(box.has_bound * mu / here.gaps, mu), step)
    size = blocks.add_up(abs(values).sum() for values in state.point.values)
    size = xp.where(restores, xp.vdot(weights * here.residuals, here.residuals), size)
    noise = shares(mu).rounding * (size + mu * abs(here.barrier))
    # Far from the start, the errors of a step alone would exceed a fixed ceiling.
    ceiling = xp.maximum(control.most_theta, abs(here.v / box.units).max())

    def halved(last: Search) -> Search:
        """The rounding error of φ excuses only the whole step."""
        length = last.length / 2
        trial = here.moved(setting.objective, box, length * step)
        old, new = here.residuals, trial.residuals
        squares = xp.vdot(weights * (new - old), new + old)
        change = xp.where(restores, squares / 2, trial.point.fun - here.point.fun)
        change += mu * (trial.barrier - here.barrier) - noise * (last.evaluations == 0)

        promises = length * xp.maximum(-slope / unit, 0) ** _POWER_PHI > theta**_POWER_THETA
        is_by_armijo = restores | (promises & (theta <= _SMALL_THETA))
        improves = trial.infeasibility <= (1 - _MARGIN_THETA) * theta
        improves |= change <= -_ARMIJO * unit * theta
        found = xp.where(is_by_armijo, change <= _ARMIJO * length * slope, improves)
        is_finite = trial.point.is_finite & trial.at.is_finite & xp.isfinite(trial.barrier)
        found &= is_finite & (trial.infeasibility <= ceiling)
        return Search(found, trial, length, last.evaluations + 1)

    start = Search(flow.FALSE, here, 2 * longest, xp.int32(0))
    return flow.while_loop(lambda s: ~s.found & (s.evaluations < MOST_TRIALS), halved, start)
