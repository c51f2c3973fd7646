"""The barrier problem of the interior-point method.

Each row gets a slack s between its limits, and the constraints become c(x) − s = 0. In the vector
v = (x, s) there are then only bounds, which the barrier −μ Σ log(distance to a bound) replaces.
Arrays of shape (2, N) have a row for the lower bounds and one for the upper.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._iteration.duals import Scales
from ..._kernels import blocks
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._structure.constraints import Linearization, RowVector
from ..._structure.objective import Objective, Point

Sides = Float[Array, "2 N"]

# A variable with one bound is also charged this many times μ for each unit of its distance from it,
# or the barrier would drive it off to infinity (Wächter and Biegler, 2006, section 3.7). Their
# 10⁻⁴ would let it drift to 10⁴ units, where rounding spoils the rows.
_DAMPING = 1e-2


class Step(NamedTuple):
    primal: Vector  # of v
    multipliers: RowVector


def both_ways(step: Vector) -> Sides:
    """What a step adds to the distances from the bounds."""
    return xp.stack([step, -step])


class Box(NamedTuple):
    lower: Vector
    upper: Vector
    units: Vector
    movable: Bool[Array, " N"]  # false also for the slack of a row that has no limit
    is_limited: Bool[Array, " M"]
    has_bound: Bool[Array, "2 N"]
    damping: Sides
    offsets: RowVector  # by which rows that cannot be met exactly have been moved

    @staticmethod
    def of(objective: Objective, scales: Scales) -> "Box":
        c = objective.required_constraints
        is_limited, is_range = xp.isfinite(c.lower) | xp.isfinite(c.upper), c.lower < c.upper
        lower, upper = xp.append(objective.lower, c.lower), xp.append(objective.upper, c.upper)
        movable = xp.concatenate([objective.movable, is_limited & is_range])
        has_bound = xp.isfinite(xp.stack([lower, upper])) & movable
        units = xp.concatenate(scales[1:])
        damping = _DAMPING / units * (has_bound & ~has_bound[::-1])
        return Box(lower, upper, units, movable, is_limited, has_bound, damping, 0 * scales.rows)

    def gaps(self, v: Vector, expected: Sides) -> Sides:
        """The distances to the bounds, and 1 where there is none.

        One that is lost in the rounding of v keeps the value that its steps have given it.
        """
        gaps = xp.stack([v - self.lower, self.upper - v])
        is_clear = gaps > shares(v).rounding * abs(v)
        return xp.where(self.has_bound, xp.where(is_clear, gaps, expected), 1)

    def residuals(self, at: Linearization, slacks: RowVector) -> RowVector:
        return xp.where(self.is_limited, at.values - slacks - self.offsets, 0)

    def slope(self, pull: Sides, mu: Scalar) -> Vector:
        """The gradient of the barrier, if each bound repels with the force `pull`."""
        forces = pull - mu * self.damping
        return forces[1] - forces[0]

    def mean(self, products: Sides) -> Scalar:
        """Over the bounds, of what is zero where there is none."""
        return products.sum() / xp.maximum(self.has_bound.sum(), 1).astype(products.dtype)


def pushed_inside(v: Vector, lower: Vector, upper: Vector, units: Vector, share: float) -> Vector:
    """At least this share of a unit, or of the width if that is less, from each bound."""

    def margin(bound: Vector) -> Vector:
        return blocks.finite(share * xp.minimum(xp.maximum(units, abs(bound)), upper - lower))

    return xp.clip(v, lower + margin(lower), upper - margin(upper))


class Primal(NamedTuple):
    """A point of the barrier problem."""

    point: Point
    at: Linearization
    slacks: RowVector
    gaps: Sides
    residuals: RowVector  # c − s
    infeasibility: Scalar  # θ: their 1-norm, in the rows' units
    barrier: Scalar  # without its factor μ

    @staticmethod
    def of(box: Box, point: Point, at: Linearization, slacks: RowVector, gaps: Sides) -> "Primal":
        residuals = box.residuals(at, slacks)
        theta = (abs(residuals) / box.units[len(point.x) :]).sum()
        barrier = xp.vdot(box.damping, gaps) - xp.log(gaps).sum()
        return Primal(point, at, slacks, gaps, residuals, theta, barrier)

    @property
    def v(self) -> Vector:
        return xp.concatenate([self.point.x, self.slacks])

    def moved(self, objective: Objective, box: Box, step: Vector) -> "Primal":
        n, v = len(self.point.x), xp.clip(self.v + step, box.lower, box.upper)
        point, gaps = objective.evaluate(v[:n]), box.gaps(v, self.gaps + both_ways(step))
        return Primal.of(box, point, objective.rows_at(point), v[n:], gaps)


def change_of_duals(z: Sides, gaps: Sides, products: Sides | float, step: Vector) -> Sides:
    """Newton's change of z, for each z·gap to become one of these products."""
    return (products - z * (gaps + both_ways(step))) / gaps


def longest_share(values: Sides, changes: Sides, kept: Scalar | float) -> Scalar:
    """The largest α ≤ 1 for which each positive value keeps this share of itself."""
    steepest = abs((changes / (values + np.finfo(values.dtype).tiny)).min(initial=0))  # 0/0 is 0.
    return xp.minimum((1 - kept) / steepest, 1)
