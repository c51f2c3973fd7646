"""The line search of the interior-point method, after Wächter and Biegler (2006, section 2.3).

A point is accepted if it lowers the infeasibility θ or the barrier function φ. Where the point is
nearly feasible and the step promises much, φ must fall by Armijo's rule. Their filter also compares
it with earlier points, which solves no more problems here.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from ..._iteration.step import Setting, State
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from .barrier import Primal
from .control import slope_of_lagrangian

_MARGIN_THETA, _ARMIJO, _SMALL_THETA = 1e-5, 1e-8, 1e-4
_POWER_THETA, _POWER_PHI = 1.1, 2.3
_MOST_TRIALS = 20


class Search(NamedTuple):
    found: Bool[Array, ""]
    primal: Primal
    length: Scalar
    evaluations: Int[Array, ""]


def search(setting: Setting, state: State, here: Primal, step: Vector, longest: Scalar) -> Search:
    """Halve the step until it is accepted. In the restoration ½Σ weights·(c − s)² stands for f."""
    control, unit, theta = state.control, state.duals.scales.f, here.infeasibility
    box, (restores, weights, *_), mu = control.box, control.restoration, control.mu * unit
    of_f = xp.append(state.point.gradient, 0 * weights)
    of_f = flow.update_if(restores, lambda _: slope_of_lagrangian(state), of_f)
    slope = xp.vdot(of_f + box.slope(box.has_bound * mu / here.gaps, mu), step)
    size = blocks.add_up(abs(values).sum() for values in state.point.values)
    size = xp.where(restores, xp.vdot(weights * here.residuals, here.residuals), size)
    noise = shares(mu).rounding * (size + mu * abs(here.barrier))
    noise += xp.vdot(abs(state.duals.multipliers), box.noise)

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
        found &= trial.is_finite & (trial.infeasibility <= control.most_theta)
        return Search(found, trial, length, last.evaluations + 1)

    start = Search(flow.FALSE, here, 2 * longest, xp.int32(0))
    return flow.while_loop(lambda s: ~s.found & (s.evaluations < _MOST_TRIALS), halved, start)
