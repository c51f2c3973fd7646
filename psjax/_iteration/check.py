"""Whether a point is a solution, or shows that there is none. docs/algorithms.md has the formulas.

No measure here depends on the unit of f, of a variable or of a row. Each compares a sum with the
sizes of its own terms. Of the run that led to the point, only its start is known.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._kernels import blocks
from .._kernels.blocks import Scalar, Vector
from .._kernels.flow import xp
from .._kernels.thresholds import MOST_SHIFTED, shares
from .._structure.constraints import RowVector
from .._structure.objective import Objective, Point
from .duals import Duals

# With constraints, no variable counts as smaller than this share of its unit.
_LEAST_SIZE = 0.01
# A row that falls with x like one of the powers up to this has no constant term.
_HIGHEST_POWER = 4
# A run has diverged once f has fallen, or x has grown, to this multiple of its size at the start.
# Neither that nor x may exceed this power of the largest number, or squares would overflow.
_DIVERGED, _LARGEST_EXPONENT = 1e20, 0.31


class Origin(NamedTuple):
    """The start, and the forces on each variable there. They give a scale where all else is 0."""

    x: Vector
    forces: Vector

    @staticmethod
    def of(objective: Objective, point: Point, diagonal: Vector) -> "Origin":
        """What rounding x does to the gradient must count as small against the forces."""
        small, *_, rounding = shares(point.x)
        return Origin(point.x, objective.forces(point) + rounding / small * abs(diagonal * point.x))


class NewtonStep(NamedTuple):
    """The step d to the minimum of the model at a point, within the limits.

    Attributes:
        decrement: −gᵀd, which is twice what the model promises if no limit is in the way.
        shifted: dᵀSd, for whatever S was added to the matrix to make it definite.
        diagonal: Of the matrix, without S.
    """

    step: Vector
    decrement: Scalar
    shifted: Scalar
    diagonal: Vector


class Verdict(NamedTuple):
    """What the check finds.

    Attributes:
        left: About what share of itself f can still gain, or ∞ if a row or the matrix fails.
        error: That gain or the largest violation, as a share of its scale.
        scale: That of the gain, without what the start adds to it.
        unexplained: With constraints, the largest entry of the projected gradient, in the user's
            units, that is neither a rounding error nor a passable share of the largest force.
    """

    is_solution: Bool[Array, ""]
    left: Scalar
    error: Scalar
    scale: Scalar
    unexplained: Scalar


class Rows(NamedTuple):
    """The constraints at a point."""

    duals: Duals
    violations: RowVector
    terms: RowVector  # the sizes of each row's terms, added up
    has_slope: Bool[Array, " M"]
    shortfall: Scalar  # at most 1 if each violation is passable, and is allowed or is rounding

    @staticmethod
    def at(objective: Objective, x: Vector, origin: Origin, duals: Duals, allowed: Array) -> "Rows":
        """The terms of a row without a constant may all vanish, so there the variables' sizes count
        in full. Such a row is known by Euler's identity: ∇cᵀx is c times its degree."""
        c, at = objective.required_constraints, duals.at
        excess, norms = c.violations(at.values), c.norms(at, _sizes(objective, x, origin, duals))
        small, passable, _, rounding = shares(x)
        power = xp.where(excess == 0, 1, c.times(at, x) / excess)
        is_whole = abs(power - xp.clip(xp.round(power), 1, _HIGHEST_POWER)) <= passable
        share = xp.where(is_whole, 1, small)
        terms = c.summed(list(map(abs, at.terms))) + c.norms(at, abs(x))
        terms += abs(excess) + xp.where(norms > 0, share * norms, duals.scales.rows)
        allowed = xp.clip(allowed, rounding * terms, passable * terms)
        return Rows(duals, abs(excess), terms, norms > 0, (abs(excess) / allowed).max())


def verdict(
    objective: Objective, point: Point, origin: Origin, newton: NewtonStep, rows: Rows | None
) -> Verdict:
    """The *forces* on a variable are the sizes of the terms of its entry of ∇f, added up."""
    x, n, d, c = point.x, len(point.x), abs(newton.step), abs(newton.diagonal)
    (small, passable, negligible, rounding), forces = shares(x), objective.forces(point)
    sizes = _sizes(objective, x, origin, rows and rows.duals)
    terms, (down, up) = forces, objective.step_bounds(x)
    slope, room = abs(point.gradient), xp.where(point.gradient > 0, -down, up)
    by_rows = violation = pull = xp.zeros_like(point.fun)
    if rows is not None:
        duals, violations, of_rows, has_slope, _ = rows
        (room, slack), weights = xp.split(duals.room(objective, x), [n]), abs(duals.multipliers)
        terms = terms + objective.required_constraints.forces(duals.at, weights, n)
        slope, violation = abs(duals.gradient), (violations / of_rows).max()
        measurable = xp.maximum(xp.minimum(slack, of_rows) + violations - rounding * of_rows, 0)
        by_rows = xp.vdot(weights * has_slope, measurable)
        pull = xp.minimum(weights, slack - rounding * of_rows).max()

    # What is left to gain, by Newton's step or by moving each variable and each row alone.
    reach, matters = xp.fmin(xp.minimum(room, sizes + abs(x)), slope / c), forces.any()
    decrement = abs(newton.decrement)
    left = xp.maximum(decrement, xp.vdot(slope, reach) + by_rows) * matters
    own_scale = xp.vdot(forces, xp.fmin(sizes + abs(x), forces / c))

    # Where the forces vanish at the solution, a short step lets the start and rounding be scales.
    typical = blocks.finite(xp.sqrt(xp.vdot(c * sizes, sizes) / objective.sizes.variables / c))
    allowed = xp.where(forces > 0, small * (sizes + small * typical), xp.inf)
    is_short = (d <= allowed).all()
    noise = rounding * is_short * c * abs(x)
    scale = own_scale + is_short * small**2 * xp.vdot(origin.forces, sizes)
    unseen = rounding * xp.vdot(xp.maximum(d, reach), terms)
    unseen += is_short * rounding**2 * xp.vdot(c * x, x)
    error = xp.maximum(xp.where(left <= unseen, 0, left / scale), violation)
    told = xp.maximum(MOST_SHIFTED * (decrement - unseen), small**2 * decrement)
    is_determined = ~matters | (newton.shifted <= told + negligible * own_scale)

    # A heavy term must not hide a light one, nor huge multipliers or a huge matrix a gradient.
    by_force, by_gain = slope / (small * terms), slope * reach / (negligible * scale)
    uneven = xp.fmin(xp.fmin(by_force, by_gain), reach / allowed)
    error = xp.maximum(error, small**2 * xp.where((uneven > 1) & (reach > 0), uneven, 0).max())
    # A slope that rounds to zero may still be one rounding error of its terms.
    work = xp.vdot(slope + xp.finfo(x.dtype).eps * terms, xp.minimum(room, sizes)) * matters
    is_balanced = work <= xp.vdot(small * (forces + origin.forces) + noise, sizes)

    is_seen = slope > noise + rounding * terms
    steepest = xp.maximum(xp.where(is_seen, xp.minimum(slope, room), 0).max(), pull)
    is_excused = (steepest <= passable * forces.max()) & (left <= passable * own_scale + unseen)
    is_determined &= rows is None or rows.shortfall <= 1
    return Verdict(
        is_solution=is_determined & (error <= passable) & is_balanced,
        left=xp.where(is_determined, xp.where(left == 0, 0, left / abs(point.fun)), xp.inf),
        error=error,
        scale=own_scale,
        unexplained=steepest * ~is_excused * (rows is not None),
    )


def _sizes(objective: Objective, x: Vector, origin: Origin, duals: Duals | None) -> Vector:
    """Mostly the way that each variable has come, which does not depend on where its zero lies."""
    sizes = abs(x - origin.x) + shares(x).small * abs(x)
    return objective.movable * (sizes if duals is None else sizes + _LEAST_SIZE * duals.scales.x)


def removable_share(
    objective: Objective, x: Vector, duals: Duals, weights: RowVector, newton: NewtonStep
) -> Scalar:
    """How much of V = Σ weights·violations² a nearby point could remove. At 0, x is infeasible.

    `newton` is the step for V/2, with only the rows' own curvature in its diagonal.
    """
    constraints, at, (down, up) = objective.required_constraints, duals.at, objective.step_bounds(x)
    violations = constraints.violations(at.values)
    slope = constraints.add_transposed(xp.zeros_like(x), at, weights * violations)
    c = abs(newton.diagonal) + constraints.forces(at, weights * (violations != 0), len(x), power=2)
    reach = blocks.finite(xp.fmin(xp.where(slope > 0, -down, up), abs(slope) / c))
    left = xp.maximum(xp.vdot(abs(slope), reach), abs(newton.decrement))
    return left / xp.vdot(weights * violations, violations)


def horizon_of(objective: Objective, start: Point) -> tuple[Scalar, Scalar]:
    """The f below which, and the ‖x‖∞ above which, a run from this start has diverged."""
    far = min(_DIVERGED, float(np.finfo(start.x.dtype).max) ** _LARGEST_EXPONENT)
    boxes, slope = filter(None, (objective, objective.constraints)), abs(start.gradient).max()
    lengths = [start.x, *(side for box in boxes for side in (box.lower, box.upper))]
    size = 1 + blocks.add_up(blocks.finite(abs(each)).max() for each in lengths)
    size += blocks.finite((1 + abs(start.fun)) / slope) + abs(start.fun) ** 0.5
    return -far * (1 + abs(start.fun) + slope * size), far * size


def has_diverged(point: Point, horizon: tuple[Scalar, Scalar]) -> Bool[Array, ""]:
    """At a feasible point this means `unbounded`. A huge variable that has ceased to affect f, like
    the rate of a finished decay, is no sign of it as long as its square is far from overflow."""
    precision, sizes = np.finfo(point.x.dtype), abs(point.x)
    matters = abs(point.gradient) * sizes > precision.eps * abs(point.fun)
    matters |= sizes > precision.max**_LARGEST_EXPONENT
    return (point.fun < horizon[0]) | (matters & (sizes > horizon[1])).any()
