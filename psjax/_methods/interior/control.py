"""What the interior-point method keeps from one iteration to the next, and how that starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from ..._iteration.duals import Duals, Scales, units_of_variables
from ..._iteration.step import Start, State
from ..._kernels import flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._structure.constraints import RowVector
from ..._structure.objective import Objective, Point
from .barrier import Box, Primal, Sides, both_ways, pushed_inside

# The start is moved this share of a unit inside its bounds, or the second share if it has
# multipliers. That, the first μ, and how many times its first value θ may become are Wächter and
# Biegler's (2006).
PUSH, _WARM_PUSH = 1e-2, 1e-5
_FIRST_MU, _LARGEST_THETA = 0.1, 1e4


class Corrections(NamedTuple):
    """What the matrix has needed."""

    shift: Scalar  # δ, in the latest step
    last_shift: Scalar  # the latest δ that was not zero
    yielding: Scalar  # how many times the usual amount the rows yield
    care: Int[Array, ""]  # in pivoting


class Restoration(NamedTuple):
    is_on: Bool[Array, ""]
    weights: RowVector  # the multipliers are these times the residuals
    level: Scalar  # the μ to go on with afterwards
    target: Scalar  # the θ at which it may end


class Interior(NamedTuple):
    """The method's control. Its μ and δ are in the units of the run's `Scales`."""

    box: Box
    slacks: RowVector
    gaps: Sides
    z: Sides
    mu: Scalar
    is_free: Bool[Array, ""]  # whether the next step chooses μ
    may_be_free: Bool[Array, ""]
    corrections: Corrections
    most_theta: Scalar
    restoration: Restoration
    lacks_multipliers: Bool[Array, ""]
    lacks_matrices: Bool[Array, ""] = flow.FALSE  # whether the updates are to start again
    is_second_attempt: Bool[Array, ""] = flow.FALSE


def first_point(
    objective: Objective, start: Start, is_free: Array
) -> tuple[Point, Duals, Interior]:
    """`is_free` tells whether μ may be chosen anew in each step."""
    x, push = objective.project(start.x), PUSH if start.multipliers is None else _WARM_PUSH
    units, n = units_of_variables(objective, x), len(x)
    inside = pushed_inside(x, objective.lower, objective.upper, units, push)
    x = flow.select(start.is_resumed, x, objective.towards(x, inside))
    at = objective.rows_at(point := objective.evaluate(x))
    scales, zero = Scales.of(objective, point, at, units), 0 * point.fun
    box = Box.of(objective, scales)
    slacks = pushed_inside(at.values, box.lower[n:], box.upper[n:], scales.rows, push)
    gaps = box.gaps(xp.append(x, slacks), xp.stack([np.finfo(x.dtype).eps * box.units] * 2))

    multipliers = xp.zeros_like(slacks) if start.multipliers is None else start.multipliers
    duals = Duals.of(objective, point, at, multipliers * box.is_limited, scales)
    z = scales.f / xp.maximum(box.units, PUSH * gaps)
    if start.multipliers is not None:
        z = xp.maximum(both_ways(duals.slope), push * scales.f / xp.maximum(gaps, box.units))
    mean = box.mean(box.has_bound * z * gaps) / scales.f
    is_free, theta = is_free & (mean > 0), Primal.of(box, point, at, slacks, gaps).infeasibility
    control = Interior(
        box=box,
        slacks=slacks,
        gaps=gaps,
        z=box.has_bound * z,
        mu=xp.where(mean > 0, xp.minimum(mean, _FIRST_MU), _FIRST_MU + zero),
        is_free=is_free,
        may_be_free=is_free,
        corrections=Corrections(zero, zero, zero + 1, xp.int32(0)),
        most_theta=_LARGEST_THETA * xp.maximum(theta, 1),
        restoration=Restoration(flow.FALSE, xp.zeros_like(slacks), zero, zero),
        lacks_multipliers=flow.TRUE if start.multipliers is None else flow.FALSE,
    )
    return point, duals, control


def with_control(state: State, **changes: object) -> State:
    return state._replace(control=state.control._replace(**changes))


def primal_of(state: State) -> Primal:
    control = state.control
    return Primal.of(control.box, state.point, state.duals.at, control.slacks, control.gaps)


def slope_of_lagrangian(state: State) -> Vector:
    """In v. The restoration leaves f out."""
    duals, restores = state.duals, state.control.restoration.is_on
    gradient = flow.update_if(restores, lambda g: g - state.point.gradient, duals.gradient)
    return duals._replace(gradient=gradient).slope
