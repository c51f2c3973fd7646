"""Whether a run should go on. A wrong answer costs only time, since `check` decides on success."""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._kernels.blocks import Scalar
from .._kernels.flow import xp
from .check import NewtonStep, Origin, Rows, Verdict, has_diverged, verdict
from .status import CONVERGED, ROUNDING, RUNNING, STALLED, UNBOUNDED
from .step import Setting, State
from .strategy import Tolerances

# An iteration makes progress if it takes a shortfall to this share of the least that it has been.
_PROGRESS = 0.9
# A solution that falls short of the tolerances is taken after this many iterations without
# progress, and any point is given up after as many steps in a row that did not move it.
PATIENCE = 5
# With constraints, any other point is given up after this many iterations without progress.
MOST_IDLE = 1000
MOST_TRIALS = 20  # in one line search
# With constraints a run aims at this error, and in the user's units no violation may exceed the
# second number, unless rounding forces it.
_AIM, _FEASIBLE = 1e-9, 1e-6


class Progress(NamedTuple):
    """A *shortfall* is a measure divided by its tolerance. `least` has that of all the
    tolerances, and that of the rows alone."""

    origin: Origin
    least: Float[Array, " 2"]
    idle: Int[Array, ""]  # iterations since the last progress
    failures: Int[Array, ""]  # steps in a row that made none and did not move the point

    @staticmethod
    def at(origin: Origin, was_feasible: ArrayLike = False) -> "Progress":
        least = xp.array([xp.inf, xp.where(was_feasible, 1.0, xp.inf)], origin.x.dtype)
        return Progress(origin, least, xp.int32(0), xp.int32(0))

    @property
    def was_feasible(self) -> Bool[Array, ""]:
        return self.least[1] <= 1

    def with_shortfalls(self, optimality: Scalar, rows: Scalar) -> "Progress":
        both = xp.stack([optimality, xp.maximum(rows, _PROGRESS**2)])
        falls = both < _PROGRESS * self.least
        idle, failures = ((count * ~falls.any()) for count in (self.idle + 1, self.failures))
        return Progress(self.origin, xp.where(falls, both, self.least), idle, failures)

    def after_step(self, has_moved: Bool[Array, ""]) -> "Progress":
        return self._replace(failures=(self.failures + 1) * ~has_moved)

    def is_over(self, most_idle: ArrayLike) -> Bool[Array, ""]:
        return (self.failures >= PATIENCE) | (self.idle >= most_idle)

    def status(
        self, tolerances: Tolerances, verdict: Verdict, shortfall: Scalar, most_idle: tuple
    ) -> Int[Array, ""]:
        """At a point that falls this far short. `most_idle` is for a solution and for any other."""
        gtol, ftol, unit_free = tolerances
        is_passable = verdict.is_solution & (verdict.unexplained <= gtol)
        is_over = self.is_over(xp.where(is_passable, *most_idle))
        converged = (shortfall <= 1) & (verdict.is_solution | ~unit_free)
        converged |= (ftol > 0) & (verdict.left <= ftol)
        # In single precision the rounding level stands in for a `gtol` that was given.
        converged |= is_over & is_passable & (unit_free | (shortfall.dtype.itemsize < 8))
        failure = xp.where(verdict.is_solution, ROUNDING, STALLED)
        return xp.where(converged, CONVERGED, xp.where(is_over, failure, RUNNING))


def rows_of(setting: Setting, state: State, exact: ArrayLike = False) -> Rows:
    """If they are to be `exact`, only rounding errors are allowed."""
    allowed = xp.where(exact, 0, xp.minimum(setting.tolerances.gtol, _FEASIBLE))
    return Rows.at(setting.objective, state.point.x, state.progress.origin, state.duals, allowed)


def judged(setting: Setting, state: State, newton: NewtonStep, most_idle: ArrayLike) -> State:
    """A state with constraints, with its progress and its status."""
    (objective, _, tolerances, _), point, rows = setting, state.point, rows_of(setting, state)
    found = verdict(objective, point, state.progress.origin, newton, rows)
    of_gradient, of_rows = state.latest.projected_gradient / tolerances.gtol, rows.shortfall
    shortfall = xp.fmax(xp.fmax(of_gradient, of_rows), found.error / _AIM * tolerances.unit_free)
    progress = state.progress.with_shortfalls(shortfall, of_rows)
    status = progress.status(tolerances, found, shortfall, (PATIENCE, most_idle))
    diverged = has_diverged(point, state.horizon)
    status = xp.where(diverged, xp.where(of_rows <= 1, UNBOUNDED, STALLED), status)
    return state._replace(progress=progress, status=status)
