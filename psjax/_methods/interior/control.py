"""What the interior-point method keeps from one iteration to the next, and its equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from ..._iteration.optimality import Duals
from ..._iteration.step import Setting, State
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._solvers import kkt
from ..._structure.constraints import RowVector
from .barrier import Box, Sides
from .filter import Filter
from .newton import Corrections, Equations
from .schedule import BarrierParameter

# A run is stuck after this many failed searches in a row.
_MOST_FAILURES = 5


class Restoration(NamedTuple):
    is_on: Bool[Array, ""]
    weights: RowVector  # the multipliers are these times the residuals
    mu: Scalar
    target: Scalar  # the θ at which it may end


class Interior(NamedTuple):
    """The method's control. Its μ and δ are in the units of `scaling`."""

    box: Box
    slacks: RowVector
    gaps: Sides
    z: Sides
    schedule: BarrierParameter
    corrections: Corrections
    least_shift: Scalar
    filter: Filter
    restoration: Restoration
    failures: Int[Array, ""]  # searches in a row
    short_steps: Int[Array, ""]  # in a row, at infeasible points
    nudges: Int[Array, ""]
    is_at_saddle: Bool[Array, ""]

    @property
    def mu(self) -> Scalar:
        return xp.where(self.restoration.is_on, self.restoration.mu, self.schedule.mu)

    @property
    def is_stuck(self) -> Bool[Array, ""]:
        return self.failures >= _MOST_FAILURES


def slope_of_lagrangian(duals: Duals, restores: Array, gradient_of_f: Vector) -> Vector:
    """In v. The restoration leaves f out."""
    gradient = flow.update_if(restores, lambda g: g - gradient_of_f, duals.gradient)
    return xp.concatenate([gradient, -duals.multipliers])


def total_force(state: State) -> Scalar:
    """The 1-norm of f's gradient in the units of x, which one row may have to balance alone."""
    scales = state.duals.scales
    movable = state.control.box.movable[: len(scales.x)]
    return xp.maximum(xp.vdot(abs(state.point.gradient), scales.x * movable), scales.f)


def negligible(like: Array) -> float:
    """A weight that removes a Hessian. Zero would make the border of one singular."""
    return float(np.finfo(like.dtype).tiny) ** 0.25


def equations_at(setting: Setting, state: State) -> Equations:
    control, scales = state.control, state.duals.scales
    box, restoration = control.box, control.restoration
    weight = xp.where(restoration.is_on, negligible(scales.f), 1).astype(scales.f.dtype)
    return Equations(
        workspace=setting.workspace,
        box=box,
        entries=kkt.entries_at(setting.objective, state.matrices, state.duals.at, (weight, 1.0)),
        stiffness=blocks.total(control.z / control.gaps),
        softness=xp.where(restoration.is_on, 1 / restoration.weights, 0),
        curvatures=scales.f / box.units**2,
        mu=control.mu,
    )
