"""What a subproblem solver is given, and what it returns."""

import abc
import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .._counts import Counts
from .._hessian import PartitionedHessian
from .._problem import Problem, Scalar, Vector


class Wanted(enum.IntEnum):
    """What the caller will make of a matrix that is not positive definite."""

    VERDICT = 0  # Nothing: it will change the matrix and ask again.
    ONE_RAY = 1  # The report's step, along one direction of negative curvature.
    WIDE_RAY = 2  # An escape from a saddle point, along all of them at once.


class Subproblem(eqx.Module):
    """Minimize gradientᵀs + ½ sᵀAs over the s that are zero outside `free`.

    A is `hessian` plus the diagonal matrix `shift`; `diagonal` is the diagonal of A. An iterative
    solver may stop once the residual's 2-norm is under `tolerance`. If `room` is not None, the
    caller will cut the step back to those lower and upper limits, so it may stop there too.
    """

    hessian: PartitionedHessian
    shift: Vector
    diagonal: Vector
    gradient: Vector
    free: Bool[Array, " n"]
    tolerance: Scalar
    room: tuple[Vector, Vector] | None
    _movable: Bool[Array, " n"]
    _wanted: Int[Array, ""]

    def matvec(self, v: Vector) -> Vector:
        """A v on the free variables, for a v that is zero on the others."""
        return jnp.where(self.free, self.hessian._times(v) + self.shift * v, 0)


class Direction(NamedTuple):
    """A solver's answer.

    `step` minimizes the subproblem, or is as far as the solver got. `convex` is false if it found
    that A is not positive definite; `ray` is then a direction with rayᵀ A ray ≤ 0, or zero.
    """

    step: Vector
    convex: Any = True
    ray: Any = 0.0
    counts: Counts = Counts()


class Solver(eqx.Module):
    """A subproblem solver. Its methods are traced by JAX; what it must remember is its memory."""

    def init(self, hessian: PartitionedHessian) -> PyTree:
        """The memory at the start of a run: a pytree of arrays."""
        return ()

    @abc.abstractmethod
    def solve(self, subproblem: Subproblem, memory: PyTree) -> tuple[Direction, PyTree]:
        """A direction, and the memory for the next call."""

    def describe(self, memory: PyTree) -> str:
        """A sentence for `result.stats.solver`."""
        return f"{type(self).__name__}, as asked."

    def _suited_to(self, problem: Problem) -> "Solver":
        """The solver to run on this problem, or an error. Called on the host, before tracing."""
        return self


def longest_step(direction: Vector, lower: Vector, upper: Vector) -> Scalar:
    """The largest α for which α·direction is within limits that contain zero."""
    limit = jnp.where(direction > 0, upper, lower)
    return jnp.maximum(jnp.where(direction != 0, limit / direction, jnp.inf).min(), 0)
