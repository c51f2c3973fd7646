"""The line search of the interior-point method, with the filter of Wächter and Biegler (2006).

A point is accepted if it lowers the infeasibility θ or the barrier function φ, against the present
point and against each earlier one in the filter. Where the point is nearly feasible and the step
promises much, φ must fall by Armijo's rule. The constants are those of their section 2.3.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from ..._kernels import flow
from ..._kernels.blocks import Scalar
from ..._kernels.flow import xp
from ..._structure.constraints import RowVector
from .barrier import Primal

_MARGIN_THETA, _MARGIN_PHI, _ARMIJO = 1e-5, 1e-8, 1e-8
_POWER_THETA, _POWER_PHI = 1.1, 2.3
# θ may grow to the first multiple of its size at the start, and is small under the second.
_LARGEST, _SMALL = 1e4, 1e-4
# A step that takes θ above 1 and above this multiple of itself must lower the Lagrangian too, since
# f may have no lower bound away from the rows. Ablation "no leaps".
_LEAP = 10.0
_MOST_TRIALS = 20
# The filter forgets all but this many points.
_ENTRIES = 64


class Filter(NamedTuple):
    """θ, f and the barrier of earlier points, which give their φ for any μ."""

    entries: Float[Array, "entries 3"]
    start: Scalar  # the first θ, or 1

    @staticmethod
    def empty(start: Scalar) -> "Filter":
        return Filter(xp.full((_ENTRIES, 3), xp.inf, start.dtype), xp.maximum(start, 1))

    def cleared(self) -> "Filter":
        return Filter.empty(self.start)

    def with_point(self, primal: Primal, unit_of_f: Scalar) -> "Filter":
        theta = primal.infeasibility
        f = primal.point.fun - _MARGIN_PHI * unit_of_f * theta
        entry = xp.stack([(1 - _MARGIN_THETA) * theta, f, primal.barrier])
        return self._replace(entries=xp.concatenate([entry[None], self.entries[:-1]]))

    def accepts(self, primal: Primal, mu: Scalar, noise: Scalar | float = 0.0) -> Bool[Array, ""]:
        theta, f, barrier = self.entries.T
        is_lower = primal.point.fun - f + mu * (primal.barrier - barrier) <= noise
        is_better = (primal.infeasibility <= theta) | is_lower
        return is_better.all() & (primal.infeasibility <= _LARGEST * self.start)


class Goal(NamedTuple):
    """What a search from a point must achieve.

    Attributes:
        slope: Of the function that is to fall, along the step.
        noise: The rounding error of that function. It excuses only a step that was not halved.
        weights: While feasibility is being restored, ½Σ weights·residuals² takes the place of f.
        multipliers: Those of the whole step.
        is_waived: Whether any point at which the functions are finite will do.
    """

    origin: Primal
    filter: Filter
    mu: Scalar
    unit_of_f: Scalar
    slope: Scalar
    noise: Scalar
    restores: Bool[Array, ""]
    weights: RowVector
    multipliers: RowVector
    is_waived: Bool[Array, ""]

    def is_by_armijo(self, length: Scalar) -> Bool[Array, ""]:
        """Whether the step promises enough to be judged by φ alone."""
        theta, descent = self.origin.infeasibility, xp.maximum(-self.slope / self.unit_of_f, 0)
        promises = length * descent**_POWER_PHI > theta**_POWER_THETA
        return self.restores | (promises & (theta <= _SMALL * self.filter.start))

    def is_met(self, trial: Primal, length: Scalar) -> Bool[Array, ""]:
        old, theta = self.origin, self.origin.infeasibility
        squares = xp.vdot(
            self.weights * (trial.residuals - old.residuals), trial.residuals + old.residuals
        )
        change = xp.where(self.restores, squares / 2, trial.point.fun - old.point.fun)
        change += self.mu * (trial.barrier - old.barrier) - self.noise
        improves = trial.infeasibility <= (1 - _MARGIN_THETA) * theta
        improves |= change <= -_MARGIN_PHI * self.unit_of_f * theta
        falls = xp.where(
            self.is_by_armijo(length), change <= _ARMIJO * length * self.slope, improves
        )
        is_new = self.restores | self.filter.accepts(trial, self.mu, self.noise)
        leaps = ~self.restores & (trial.infeasibility > xp.maximum(_LEAP * theta, 1))
        of_lagrangian = change + xp.vdot(self.multipliers, trial.residuals - old.residuals)
        falls &= ~(leaps & (of_lagrangian > 0))
        return trial.is_finite & ((falls & is_new) | self.is_waived)


class FilterSearch(NamedTuple):
    found: Bool[Array, ""]
    primal: Primal
    length: Scalar
    evaluations: Int[Array, ""]
    is_tiny: Bool[Array, ""]  # whether the whole step was lost in the rounding of v


def search(goal: Goal, moved: Callable[[Scalar], Primal], longest: Scalar) -> FilterSearch:
    """Halve the step until the goal is met."""

    def halved(last: FilterSearch) -> FilterSearch:
        trial, now = (
            moved(last.length / 2),
            goal._replace(noise=goal.noise * (last.evaluations == 0)),
        )
        found = now.is_met(trial, last.length / 2)
        return FilterSearch(found, trial, last.length / 2, last.evaluations + 1, goal.is_waived)

    start = FilterSearch(flow.FALSE, goal.origin, 2 * longest, xp.int32(0), goal.is_waived)
    return flow.while_loop(lambda s: ~s.found & (s.evaluations < _MOST_TRIALS), halved, start)
