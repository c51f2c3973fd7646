"""How near a point and its multipliers are to the conditions of Karush, Kuhn and Tucker.

The value of each row counts as one more variable, between the row's limits, in which the Lagrangian
has the derivative −λ. Stationarity and complementarity are then one condition: each derivative is
zero, or pushes its variable against a bound.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from .._kernels import blocks, flow
from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._structure.constraints import Linearization, RowVector
from .._structure.incidence import Incidence
from .._structure.objective import Objective, Point
from .scaling import Scales
from .status import CONVERGED, ROUNDING, RUNNING, STALLED, UNBOUNDED
from .step import Row, Setting, State, has_diverged

# In the units of `scaling`, a run aims at the first error, and the second will do if it stalls.
TOLERANCE, _PASSABLE = 1e-8, 1e-6
# In the user's units, no row may be violated by more than this, unless rounding forces it.
_FEASIBLE = 1e-6
# A sum is trusted to this many rounding errors of its terms.
_ROUNDINGS = 100
# A run whose error is under ε^¼ is judged after the first number of iterations that did not halve
# it. It is given up after the second, or the third if its Hessians are not exact.
_PATIENCE, _MOST_IDLE, _MOST_IDLE_INEXACT = 3, 50, 500


class Duals(NamedTuple):
    """What a run with constraints knows at its point, besides f and its gradient."""

    at: Linearization
    multipliers: RowVector
    gradient: Vector  # of the Lagrangian
    scales: Scales
    least: Scalar  # the error when it last halved
    idle: Int[Array, ""]  # iterations since then

    @staticmethod
    def of(
        objective: Objective, point: Point, at: Linearization, weights: RowVector, scales: Scales
    ) -> "Duals":
        gradient = objective.required_constraints.add_transposed(point.gradient, at, weights)
        return Duals(at, weights, gradient, scales, xp.zeros_like(point.fun) + xp.inf, xp.int32(0))

    def moved(
        self, objective: Objective, point: Point, at: Linearization, multipliers: RowVector
    ) -> "Duals":
        new = Duals.of(objective, point, at, multipliers, self.scales)
        return new._replace(least=self.least, idle=self.idle)


class Stationarity(NamedTuple):
    """For the variables and then the rows: the size of the Lagrangian's derivative, the distance to
    the bound that it pushes towards, and the unit. A value that has outgrown its unit since the
    start is its own `reach`, or a slope would seem flat merely because x is large."""

    size: Vector
    room: Vector
    units: Vector
    reach: Vector

    @staticmethod
    def of(objective: Objective, x: Vector, duals: Duals) -> "Stationarity":
        c = objective.required_constraints
        gradient = xp.concatenate([duals.gradient, -duals.multipliers])
        down = xp.concatenate([x - objective.lower, duals.at.values - c.lower])
        up = xp.concatenate([objective.upper - x, c.upper - duals.at.values])
        room = xp.maximum(xp.where(gradient > 0, down, up), 0)
        room = xp.where(xp.concatenate([objective.movable, c.lower < c.upper]), room, 0)
        units, values = xp.concatenate(duals.scales[1:]), xp.concatenate([x, duals.at.values])
        return Stationarity(abs(gradient), room, units, xp.maximum(units, abs(values)))

    @property
    def work(self) -> Vector:
        """What moving each by its reach, or as far as it can, would gain to first order."""
        return self.size * xp.minimum(self.room, self.reach)

    def held(self, unit_of_f: Scalar) -> Bool[Array, " N"]:
        """Which are at a bound. An interior point is only near it, as its force shows."""
        return self.room * unit_of_f <= self.size * self.units**2


class KKTErrors(NamedTuple):
    violation: Scalar  # the largest, in the user's units
    relative_violation: Scalar  # in the units of `scaling`
    projected_gradient: Scalar
    unit_free: Scalar  # the larger of both kinds, in the units of `scaling`
    within_units: Scalar  # the same, if no value could move farther than its unit
    gap: Scalar  # about what is left to gain


def measure(objective: Objective, x: Vector, duals: Duals) -> KKTErrors:
    forces, scales = Stationarity.of(objective, x, duals), duals.scales
    violations, work = abs(objective.required_constraints.violations(duals.at.values)), forces.work
    relative, nearby = (violations / scales.rows).max(), forces._replace(reach=forces.units).work
    return KKTErrors(
        violation=violations.max(),
        relative_violation=relative,
        projected_gradient=flow.norm(xp.minimum(forces.size, forces.room)),
        unit_free=xp.maximum(work.max() / scales.f, relative),
        within_units=xp.maximum(nearby.max() / scales.f, relative),
        gap=work.sum() + xp.vdot(abs(duals.multipliers), violations),
    )


def is_feasible(setting: Setting, x: Vector, duals: Duals) -> Bool[Array, ""]:
    """To the tolerance in both kinds of unit, or to rounding."""
    constraints, at = setting.objective.required_constraints, duals.at
    sizes = constraints.norms(at, abs(x)) + constraints.summed(list(map(abs, at.terms)))
    allowed = xp.minimum(allowed_violation(setting), _PASSABLE * duals.scales.rows)
    noise = _ROUNDINGS * np.finfo(x.dtype).eps * sizes
    return (abs(constraints.violations(at.values)) <= xp.maximum(allowed, noise)).all()


def allowed_violation(setting: Setting) -> Scalar:
    return xp.minimum(setting.tolerances.gtol, _FEASIBLE)


def judged(setting: Setting, state: State, row: Row, is_stuck: Bool[Array, ""]) -> State:
    """The state after an iteration, with its status and its row of the history.

    A run `is_stuck` if its method has nothing left to try.
    """
    (gtol, ftol, unit_free), (x, fun, *_), duals = setting.tolerances, state.point, state.duals
    now = measure(setting.objective, x, duals)
    halved = now.unit_free < duals.least / 2
    is_near = now.unit_free < np.finfo(x.dtype).eps ** 0.25
    idle = xp.where(halved | ~is_near, 0, duals.idle + 1)
    duals = duals._replace(least=xp.where(halved, now.unit_free, duals.least), idle=idle)

    within_gtol = (now.projected_gradient <= gtol) & (now.violation <= allowed_violation(setting))
    within_ftol = (ftol > 0) & (now.gap <= ftol * abs(fun))
    diverged = has_diverged(state.point, state.horizon)
    most_idle = _MOST_IDLE if setting.algorithm.models.exact else _MOST_IDLE_INEXACT
    is_over = is_stuck | (idle >= most_idle)

    def in_doubt(_: Array) -> Array:
        feasible = is_feasible(setting, x, duals)
        balanced = feasible & _balance_to_rounding(setting.objective, state)
        # Where x has run far beyond its units, rounding would excuse any violation.
        is_small = now.relative_violation <= _passable(x)
        passable = balanced & is_small & (unit_free | (x.dtype.itemsize < 8))
        passable |= within_gtol & (now.unit_free <= _PASSABLE)
        passable |= feasible & is_small & within_ftol
        failure = xp.where(balanced, ROUNDING, STALLED)
        failure = xp.where(diverged & feasible, UNBOUNDED, failure)
        is_hopeless = is_over | diverged | (balanced & (idle >= 3 * _PATIENCE))
        return xp.where(passable & ~diverged, CONVERGED, xp.where(is_hopeless, failure, RUNNING))

    converged = within_gtol & (~unit_free | (now.unit_free <= TOLERANCE))
    # A long reach can ask for more than rounding allows, and further steps then spoil the
    # multipliers. So if only the reach is in the way, one idle iteration is enough to look.
    patience = xp.where(within_gtol & (now.within_units <= TOLERANCE), 1, _PATIENCE)
    doubts = ~converged & (is_over | diverged | within_ftol | (idle >= patience))
    status = flow.update_if(doubts, in_doubt, xp.where(converged, CONVERGED, RUNNING))
    return with_row(state._replace(duals=duals, status=status), row, now)


def with_row(state: State, row: Row, errors: KKTErrors) -> State:
    counts = state.counts
    row = row._replace(
        fun=state.point.fun,
        projected_gradient=errors.projected_gradient,
        cg_iterations=counts.cg_iterations,
        factorizations=counts.factorizations,
        nfev=counts.evaluations,
        constraint_violation=errors.violation,
    )
    return state._replace(latest=row)


def _balance_to_rounding(objective: Objective, state: State) -> Bool[Array, ""]:
    """Whether what is left is a trifle of the forces of f's elements here, or of the change in them
    that rounding x causes. Huge multipliers, as where none exist, cannot pass for a balance."""
    point, duals, eps = state.point, state.duals, np.finfo(state.point.x.dtype).eps
    left, own = Stationarity.of(objective, point.x, duals), slice(len(objective.groups))
    units = left.reach[: len(point.x)] * objective.movable
    matrices: tuple[Matrices, ...] = state.matrices[own]

    def largest(u: Incidence, g: Array, h: Matrices) -> Scalar:
        noise = _ROUNDINGS * eps * abs(blocks.diagonal(h)) * u.magnitudes(abs(point.x))
        trifle = max(TOLERANCE, _ROUNDINGS * float(eps)) * abs(g)
        return ((trifle + noise) * u.magnitudes(units)).max(initial=0)

    allowed = xp.stack(list(map(largest, objective.incidences, point.gradients, matrices))).max()
    # A small product is not enough: either the force or the distance to its bound must be small.
    is_clear = left.room <= _passable(point.x) * left.units
    is_clear |= left.size * left.reach <= allowed * _PASSABLE / TOLERANCE
    return (is_clear & (left.work <= allowed)).all()


def _passable(like: Array) -> float:
    return max(_PASSABLE, float(np.finfo(like.dtype).eps) ** 0.5)
