"""The parts of an iteration that differ between the report's method and the default."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._blocks import Scalars, Vectors
from .._counts import Counts
from .._hessian import PartitionedHessian
from .._problem import Point, Problem, Scalar, Vector
from .._solvers.interface import Solver, Subproblem


class Model(NamedTuple):
    """The quadratic gᵀs + ½ sᵀAs of (3.1), with A = hessian + diag(shift), on a box of steps."""

    gradient: Vector
    hessian: PartitionedHessian
    shift: Vector
    diagonal: Vector
    lower: Vector
    upper: Vector

    def project(self, step: Vector) -> Vector:
        return jnp.clip(step, self.lower, self.upper)

    def slope_at(self, step: Vector) -> Vector:
        return self.gradient + self.hessian._times(step) + self.shift * step

    def along(self, step: Vector) -> "Line":
        curvature = self.hessian._curvature(step) + (self.shift * step**2).sum()
        return Line(step, (self.gradient * step).sum(), curvature)

    def face(
        self,
        free: Bool[Array, " n"],
        gradient: Vector,
        tolerance: Scalar,
        movable: Bool[Array, " n"],
        wanted: ArrayLike,
        room: tuple[Vector, Vector] | None = None,
        stiffness: ArrayLike = 0.0,
    ) -> Subproblem:
        """The subproblem on the free variables, with `stiffness` added to the diagonal."""
        shift, diagonal = self.shift + stiffness, self.diagonal + stiffness
        gradient, wanted = jnp.where(free, gradient, 0), jnp.asarray(wanted, jnp.int32)
        return Subproblem(
            self.hessian, shift, diagonal, gradient, free, tolerance, room, movable, wanted
        )


class Line(NamedTuple):
    """The model along a step: at α·step it changes by α·slope + ½α²·curvature."""

    step: Vector
    slope: Scalar
    curvature: Scalar

    def change(self, length: Scalar | float = 1.0) -> Scalar:
        return length * (self.slope + length * self.curvature / 2)


class Iterate(NamedTuple):
    """Where an iteration starts from."""

    problem: Problem
    point: Point
    hessian: PartitionedHessian
    control: Any
    gtol: Scalar
    exact: bool

    @property
    def movable(self) -> Bool[Array, " n"]:
        return jnp.less(*self.problem._box)


class Proposal(NamedTuple):
    """An approximate minimizer of the model, and what finding it changed and cost."""

    line: Line
    control: Any
    memory: PyTree
    counts: Counts


class Trial(NamedTuple):
    """What came of a proposal. `point` and `steps` mean nothing unless it was accepted."""

    accepted: Bool[Array, ""]
    point: Point
    steps: tuple[Vectors, ...]
    length: Scalar
    ratio: Scalar
    counts: Counts
    details: Any = None


class Strategy(eqx.Module):
    """A globalization. What it adapts between iterations is its control, which has a `radius`."""

    scales_updates: ClassVar[bool] = False

    @abc.abstractmethod
    def starting_scales(self, problem: Problem, point: Point) -> tuple[tuple[Scalars, ...], Counts]:
        """The multiples of the identity from which quasi-Newton matrices start."""

    @abc.abstractmethod
    def init(self, at: Iterate) -> Any:
        """The control at the start."""

    @abc.abstractmethod
    def model(self, at: Iterate) -> Model: ...

    @abc.abstractmethod
    def cauchy_point(self, model: Model) -> Line: ...

    @abc.abstractmethod
    def subproblem(
        self, at: Iterate, model: Model, cauchy: Line, solver: Solver, memory: PyTree
    ) -> Proposal: ...

    @abc.abstractmethod
    def try_step(self, at: Iterate, line: Line) -> Trial: ...

    @abc.abstractmethod
    def revise(self, at: Iterate, trial: Trial) -> Any:
        """The control for the next iteration; `at` has the new point and Hessian."""

    @abc.abstractmethod
    def status(self, at: Iterate) -> Int[Array, ""]: ...

    def check(self, problem: Problem) -> None:
        """Raise if it cannot serve this problem. Called on the host, before tracing."""

    def suspect(self, control: Any) -> tuple[int, int] | None:
        """The group and the element most likely to blame for a stall, if it can tell."""
        return None
