"""The parts of an iteration that differ between the report's method and the default."""

import abc
from typing import ClassVar, NamedTuple

from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._kernels.blocks import Matrices, Scalar, Vector, Vectors
from .._kernels.flow import xp
from .._kernels.pytrees import Choice
from .._models.models import HessianModels
from .._solvers.interface import Context, Counts, Solver
from .._solvers.workspace import Remote, Workspace
from .._structure.hessian import Hessian
from .._structure.objective import Objective, Point


class Model(NamedTuple):
    """The quadratic gᵀs + ½ sᵀAs of (3.1), with A = hessian + diag(shift), on a box of steps."""

    gradient: Vector
    hessian: Hessian
    shift: Vector
    diagonal: Vector
    lower: Vector
    upper: Vector
    exact: tuple[Matrices, ...] = ()  # the elements' true matrices, where a method needs them

    @property
    def positive_scale(self) -> Vector:
        """A stand-in for the diagonal that is safe to divide by."""
        return xp.maximum(abs(self.diagonal), self.shift)

    @property
    def unshifted(self) -> Vector:
        return self.diagonal - self.shift

    def project(self, step: Vector) -> Vector:
        return xp.clip(step, self.lower, self.upper)

    def slope_at(self, step: Vector) -> Vector:
        return self.gradient + self.hessian.times(step) + self.shift * step

    def along(self, step: Vector) -> "Line":
        curvature = self.hessian.curvature(step) + xp.vdot(step, self.shift * step)
        return Line(step, xp.vdot(self.gradient, step), curvature)


class Line(NamedTuple):
    """The model along a step: at α·step it changes by α·slope + ½α²·curvature."""

    step: Vector
    slope: Scalar
    curvature: Scalar

    def change(self, length: Scalar | float = 1.0) -> Scalar:
        return length * (self.slope + length * self.curvature / 2)


class Tolerances(NamedTuple):
    """When a run has converged."""

    gtol: Scalar  # on the projected gradient
    ftol: Scalar  # on the share of f that is left to gain; negative if there is none
    unit_free: Bool[Array, ""]  # whether the test without units decides, and `gtol` only prolongs


class Iterate(NamedTuple):
    """Where an iteration starts from."""

    objective: Objective
    point: Point
    hessian: Hessian
    control: PyTree
    tolerances: Tolerances
    models: HessianModels
    workspace: Workspace | Remote

    def context(self, if_indefinite: Int[ArrayLike, ""], accurate: bool = False) -> Context:
        return Context(self.workspace, xp.int32(if_indefinite), self.objective.sizes, accurate)


class Proposal(NamedTuple):
    """An approximate minimizer of the model, and what finding it changed and cost."""

    line: Line
    control: PyTree
    memory: PyTree
    counts: Counts
    bend: Vector | None = None  # the path is x + α·step + α²·bend


class Trial(NamedTuple):
    """What came of a proposal. `point` means nothing unless it was accepted."""

    accepted: Bool[Array, ""]
    point: Point
    length: Scalar
    ratio: Scalar
    counts: Counts
    details: PyTree = None


class Strategy(Choice):
    """A globalization. What it adapts between iterations is its control, which has a `radius`."""

    scales_updates: ClassVar[bool] = False
    switches_models: ClassVar[bool] = False

    @abc.abstractmethod
    def starting_scales(
        self, objective: Objective, point: Point
    ) -> tuple[tuple[Vectors, ...], Counts]:
        """The diagonal matrices from which quasi-Newton matrices start."""

    @abc.abstractmethod
    def init(self, iterate: Iterate) -> PyTree:
        """The control at the start."""

    @abc.abstractmethod
    def model(self, iterate: Iterate) -> Model: ...

    def cauchy_point(self, model: Model) -> Line:
        """The step from which the subproblem starts. It is zero unless a strategy needs one."""
        return Line(xp.zeros_like(model.gradient), *[xp.zeros_like(model.gradient[0])] * 2)

    @abc.abstractmethod
    def subproblem(
        self, iterate: Iterate, model: Model, cauchy: Line, solver: Solver, memory: PyTree
    ) -> Proposal: ...

    @abc.abstractmethod
    def try_step(self, iterate: Iterate, proposal: Proposal) -> Trial: ...

    @abc.abstractmethod
    def revise(self, iterate: Iterate, trial: Trial) -> PyTree:
        """The control for the next iteration; `iterate` has the new point and Hessian."""

    @abc.abstractmethod
    def status(self, iterate: Iterate) -> Int[Array, ""]: ...

    def check_suited_to(self, objective: Objective) -> None:
        """Raise if it cannot serve this problem."""

    def exact_matrices(self, control: PyTree) -> tuple[Matrices, ...] | None:
        """Those at the present point, if it has computed them. Only a direct run may ask."""
        return None

    def suspect(self, control: PyTree) -> tuple[int, int] | None:
        """The group and the element most likely to blame for a stall, if it can tell."""
        return None
