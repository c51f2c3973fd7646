"""What the default method adapts from one iteration to the next."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Scalars, Vector
from . import least_squares, rounding, stopping, units


class Control(NamedTuple):
    """The members that are for each group are None where the group has Gauss-Newton matrices."""

    radius: Scalar
    retreat: Scalar  # a shorter limit on the step that follows a failed search
    diagonal: Vector  # of the undamped Hessian
    curvatures: Vector
    readers: Vector  # how many elements read each variable
    metrics: tuple[units.Metric | None, ...]  # up to date only if there is any damping
    damping: tuple[Scalars | None, ...]  # σᵢ
    nonconvexity: tuple[Scalars | None, ...]  # δᵢ, or zero where it is not needed
    share: Scalar  # τ
    was_indefinite: Bool[Array, ""]  # in this iteration
    roundings: Scalar  # by how many the diagonal is raised
    fit: least_squares.Fit | None
    releasable: Int[Array, ""]  # variables on a bound whose multiplier has the wrong sign
    stiffness: Scalar  # of the bounds in the next iteration's first round
    progress: stopping.Progress
    errors: tuple[rounding.RoundingErrors, ...]
    exact: tuple[Matrices, ...] | None = None  # a direct run keeps those of its last probe

    @property
    def scale(self) -> Vector:
        """That of the norm in which the radius is measured."""
        return self.curvatures if self.fit is None else self.fit.scale

    @property
    def is_damped(self) -> Bool[Array, ""]:
        return blocks.any_of(self.damping) | (
            flow.FALSE if self.fit is None else self.fit.marquardt > 0
        )

    @property
    def is_switched(self) -> Bool[Array, ""]:
        return flow.FALSE if self.fit is None else self.fit.is_switched
