"""What a run with constraints knows besides its point: the multipliers, and the units.

The units of f, the variables and the rows are found at the start, and guide the methods' steps. A
problem whose numbers are already moderate keeps the unit 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._kernels import blocks
from .._kernels.blocks import Scalar, Vector
from .._kernels.flow import xp
from .._structure.constraints import Linearization, RowVector
from .._structure.objective import Objective, Point

# A size from 1 to this many units is moderate (Wächter and Biegler, 2006, section 3.8).
_MODERATE = 100.0
# Model files write bounds beyond this for infinity.
_HUGE = 1e15


class Scales(NamedTuple):
    f: Scalar
    x: Vector
    rows: RowVector

    @staticmethod
    def of(objective: Objective, point: Point, at: Linearization, units: Vector) -> "Scales":
        """A row may be flat by chance, so only a whole group of rows is scaled up."""
        constraints, reach = objective.required_constraints, units * objective.movable
        norms, ends = constraints.norms(at, reach), np.cumsum(constraints.counts)[:-1].tolist()
        groups = xp.split(xp.maximum(norms, abs(constraints.violations(at.values))), ends)
        least = xp.concatenate([_at_most_one(each.max(initial=0)) + 0 * each for each in groups])
        slope = abs(point.gradient * reach).max()
        f = xp.maximum(_at_most_one(slope), slope / _MODERATE)
        return Scales(f, units, xp.maximum(least, norms / _MODERATE))


def _at_most_one(size: Array) -> Array:
    return xp.where(size > 0, xp.minimum(size, 1), 1)


def units_of_variables(objective: Objective, x: Vector) -> Vector:
    """They share one, which leaves 1 only as far as both the start and the limits call for it.

    If all rows are linear, the solution is at least as far away as each that the start violates.
    """
    c, movable = objective.required_constraints, objective.movable
    limits, farthest = abs(xp.append(objective.lower, objective.upper)), 0.0
    if all(group.nonzeros.is_linear for group in c.groups):
        at = c.evaluate(x, movable)
        norms = c.norms(at, movable.astype(x.dtype))
        limits = xp.append(limits, abs(xp.stack([c.lower, c.upper]) - at.values) / norms)
        farthest = abs(blocks.finite(c.violations(at.values) / norms)).max()
    sizes = xp.stack([abs(x).max(), xp.where(limits < _HUGE, limits, 0).max()])
    least, most = xp.where(sizes > 0, sizes, xp.inf).min(), sizes.max()
    unit = xp.where(most > 0, xp.clip(1, least / _MODERATE, _MODERATE**0.5 * most), 1)
    way = xp.minimum(farthest / _MODERATE**0.5, objective.upper - objective.lower)
    return _lowered_for_f(objective, x, unit, way)


def _lowered_for_f(objective: Objective, x: Vector, own: Scalar, way: Vector) -> Vector:
    """A move by one unit must not change f far more than the start gives reason to expect."""
    (down, up), units = objective.step_bounds(x), xp.maximum(own, way)
    step = np.finfo(x.dtype).eps ** 0.5 * xp.where(up >= -down, units, -units)
    g, nearby = (objective.evaluate(objective.project(y)).gradient for y in (x, x + step))
    c = blocks.finite(abs((nearby - g) / step))
    by_slope = xp.where(x != 0, _MODERATE * abs(g * x).max() / abs(g), xp.inf)
    units = xp.maximum(xp.fmin(own, by_slope), way)
    change = (c * x**2 + abs(g) * (abs(x) + xp.fmin(abs(g) / c, units))).max()
    by_curvature = _MODERATE * xp.sqrt(change / c)
    return xp.where(by_curvature > 0, xp.minimum(units, by_curvature), units)


class Duals(NamedTuple):
    """The value of each row counts as one more variable, between the row's limits."""

    at: Linearization
    multipliers: RowVector
    gradient: Vector  # of the Lagrangian
    scales: Scales
    held: Bool[Array, " N"]  # whether a limit holds each variable and row, once a method knows

    @staticmethod
    def of(
        objective: Objective, point: Point, at: Linearization, weights: RowVector, scales: Scales
    ) -> "Duals":
        gradient = objective.required_constraints.add_transposed(point.gradient, at, weights)
        return Duals(at, weights, gradient, scales, xp.zeros(len(point.x) + len(weights), bool))

    @property
    def slope(self) -> Vector:
        """Of the Lagrangian, in the variables and then in the rows' values."""
        return xp.concatenate([self.gradient, -self.multipliers])

    def room(self, objective: Objective, x: Vector) -> Vector:
        """How far each of those can move downhill."""
        c, v = objective.required_constraints, xp.append(x, self.at.values)
        lower, upper = xp.append(objective.lower, c.lower), xp.append(objective.upper, c.upper)
        room = xp.maximum(xp.where(self.slope > 0, v - lower, upper - v), 0)
        return xp.where(lower < upper, room, 0)
