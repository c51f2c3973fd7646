"""Whether a run should go on. A wrong answer costs only time, since `check` decides on success."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._kernels.blocks import Scalar
from .._kernels.flow import xp
from . import check
from .check import NewtonStep, Origin, Verdict
from .status import CONVERGED, ROUNDING, RUNNING, STALLED, UNBOUNDED
from .step import Setting, State
from .strategy import Tolerances

# An iteration makes progress if it takes a shortfall to this share of the least that it has been.
_PROGRESS = 0.9
# A solution that falls short of the tolerances is taken after this many iterations without
# progress, and any point is given up after as many steps in a row that did not move it.
PATIENCE = 5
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
    def at(origin: Origin) -> Progress:
        return Progress(origin, xp.full(2, xp.inf, origin.x.dtype), xp.int32(0), xp.int32(0))

    @property
    def was_feasible(self) -> Bool[Array, ""]:
        return self.least[1] <= 1

    def with_shortfalls(self, optimality: Scalar, rows: Scalar) -> Progress:
        both = xp.stack([optimality, xp.maximum(rows, _PROGRESS**2)])
        falls = both < _PROGRESS * self.least
        idle, failures = ((count * ~falls.any()) for count in (self.idle + 1, self.failures))
        return Progress(self.origin, xp.where(falls, both, self.least), idle, failures)

    def after_step(self, has_moved: Bool[Array, ""]) -> Progress:
        return self._replace(failures=(self.failures + 1) * ~has_moved)

    def is_over(self, most_idle: ArrayLike) -> Bool[Array, ""]:
        return (self.failures >= PATIENCE) | (self.idle >= most_idle)

    def status(
        self,
        tolerances: Tolerances,
        verdict: Verdict,
        shortfall: Scalar,
        fun: Scalar,
        patience: ArrayLike,
        most_idle: ArrayLike,
    ) -> Int[Array, ""]:
        """At a point that falls this far short of all the tolerances."""
        gtol, ftol, unit_free = tolerances
        is_passable = verdict.is_solution & (verdict.unexplained <= gtol)
        is_over = self.is_over(xp.where(is_passable, patience, most_idle))
        converged = (shortfall <= 1) & (verdict.is_solution | ~unit_free)
        converged |= (ftol > 0) & (verdict.left <= ftol * abs(fun))
        # In single precision the rounding level stands in for a `gtol` that was given.
        converged |= is_over & is_passable & (unit_free | (fun.dtype.itemsize < 8))
        failure = xp.where(verdict.is_solution, ROUNDING, STALLED)
        return xp.where(converged, CONVERGED, xp.where(is_over, failure, RUNNING))


def is_feasible(setting: Setting, state: State) -> Bool[Array, ""]:
    x, origin = state.point.x, state.progress.origin
    return check.is_feasible(setting.objective, x, origin, state.duals, _allowed(setting))


def shortfall_of_rows(setting: Setting, state: State) -> Scalar:
    return xp.fmax(state.latest.constraint_violation / _allowed(setting), 0)  # pyright: ignore


def _allowed(setting: Setting) -> Scalar:
    return xp.minimum(setting.tolerances.gtol, _FEASIBLE)


def judged(setting: Setting, state: State, newton: NewtonStep, most_idle: ArrayLike) -> State:
    """A state with constraints, with its progress and its status."""
    point, tolerances, feasible = state.point, setting.tolerances, is_feasible(setting, state)
    found = check.verdict(setting.objective, point, state.progress.origin, newton, state.duals)
    found = found._replace(
        is_solution=found.is_solution & feasible, left=xp.where(feasible, found.left, xp.inf)
    )
    of_rows, of_error = shortfall_of_rows(setting, state), found.error / _AIM * tolerances.unit_free
    shortfall = xp.fmax(
        xp.fmax(state.latest.projected_gradient / tolerances.gtol, of_error), of_rows
    )
    progress = state.progress.with_shortfalls(shortfall, of_rows)
    status = progress.status(tolerances, found, shortfall, point.fun, PATIENCE, most_idle)
    diverged = check.has_diverged(point, state.horizon)
    status = xp.where(diverged, xp.where(feasible, UNBOUNDED, STALLED), status)
    return state._replace(progress=progress, status=status)
