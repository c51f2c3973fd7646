"""What the default method adapts from one iteration to the next."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._iteration.progress import Progress
from ..._iteration.status import RUNNING
from ..._kernels import flow
from ..._kernels.blocks import Matrices, Scalar, Scalars, Vector
from ..._kernels.flow import xp
from .least_squares import Part
from .units import Metric

# What the next solve is for: a step, a check with the true matrices, or a look for a saddle point.
STEPPING, EXAMINING, PROBING = map(np.int32, range(3))


class Control(NamedTuple):
    """The members that are for each group are None where the group has Gauss-Newton matrices."""

    radius: Scalar
    diagonal: Vector  # of the undamped Hessian
    curvatures: Vector
    norm: Vector  # the weights of that in which the radius is measured
    readers: Vector  # how many elements read each variable
    noise: tuple[Scalars, ...]  # the rounding errors of the elements' values
    metrics: tuple[Metric | None, ...]  # up to date only if there is any damping
    damping: tuple[Scalars | None, ...]  # σᵢ
    roundings: Scalar  # by how many the diagonal is raised
    fit: Part
    releasable: Int[Array, ""]  # variables on a bound whose multiplier has the wrong sign
    stiffness: Scalar  # of the bounds in the next iteration's first round
    criticality: Scalar  # ‖g‖ in the variables that no bound blocks
    steepness: Scalar  # ‖g/√c‖ in those
    steepest: Scalar  # the largest so far
    progress: Progress
    gain: Scalar  # the fall of f since the last progress
    least_error: Scalar  # that a check has found
    stage: Int[ArrayLike, ""] = STEPPING
    moves: Bool[Array, ""] = flow.TRUE  # whether the latest solve gave a step to take
    status: Int[ArrayLike, ""] = RUNNING
    exact: tuple[Matrices, ...] | None = None  # a direct run keeps those that it has computed here

    @property
    def is_stepping(self) -> Bool[Array, ""]:
        return xp.equal(self.stage, STEPPING)

    @property
    def needs_true_matrices(self) -> Bool[Array, ""]:
        return ~self.is_stepping | self.fit.switched
