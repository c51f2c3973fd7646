"""What a subproblem solver is given, and what it returns."""

import abc
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._kernels import blocks, compiler, flow
from .._kernels.blocks import Scalar, Vector
from .._kernels.flow import xp
from .._kernels.pytrees import Choice, pytree, static
from .._structure.hessian import Hessian
from .._structure.objective import Objective
from .._structure.partitioned import PartitionedHessian
from .._structure.sparsity import Dimensions
from .workspace import Remote, Workspace

Count = Array | int


class Counts(NamedTuple):
    """The work that a solver reports for `result.stats`, as in `Counts(cg_iterations=k)`."""

    evaluations: Count = 0
    gradients: Count = 0
    cg_iterations: Count = 0
    factorizations: Count = 0
    positive_definite: Count = 0
    negative_curvature: Count = 0
    singular: Count = 0


def tally(*counts: Counts) -> Counts:
    """The sum. In a trace it is in 32-bit integers."""
    whole: Callable[[Count], Count] = int if flow.is_direct() else jnp.int32
    total: PyTree = Counts()
    for each in counts or [Counts()]:
        total = [a + whole(b) for a, b in zip(total, each, strict=True)]
    return Counts(*total)


class IfIndefinite(enum.IntEnum):
    """What a factorization is to give for a matrix that is not positive definite."""

    NOTHING = 0  # The caller will change the matrix and ask again.
    ONE_DIRECTION = 1  # The report's step, along one direction of negative curvature.
    ALL_DIRECTIONS = 2  # An escape from a saddle point, along all of them at once.


@pytree
class Context:
    """What psjax's own solvers need besides the subproblem itself."""

    workspace: Workspace | Remote
    if_indefinite: Int[ArrayLike, ""]
    sizes: Dimensions = static()
    accurate: bool = static(default=False)  # whether every solve is to many digits


@pytree
class Subproblem:
    """Minimize gradientᵀs + ½ sᵀAs over the s that are zero outside `free`.

    A is `hessian` plus the diagonal matrix `shift`; `diagonal` is the diagonal of A. An iterative
    solver may stop once the residual's 2-norm is under `tolerance`. If `room` is not None, the
    caller will cut the step back to those lower and upper limits, so it may stop there too.

    The other members serve psjax's own solvers, and may change in any release. `weights` takes the
    units out of a residual before it is compared with the tolerance, and keeps the gradient's norm.
    """

    elements: Hessian
    shift: Vector
    diagonal: Vector
    gradient: Vector
    free: Bool[Array, " n"]
    tolerance: Scalar
    room: tuple[Vector, Vector] | None
    context: Context
    weights: Vector | None = None

    def size_of(self, residual: Vector) -> Scalar:
        return flow.norm(residual if self.weights is None else self.weights * residual)

    def is_solved(self, residual: Vector) -> Bool[Array, ""]:
        return ~(self.size_of(residual) > self.tolerance)

    @property
    def hessian(self) -> PartitionedHessian:
        return PartitionedHessian(self.elements)

    def matvec(self, v: Vector) -> Vector:
        """A v on the free variables, for a v that is zero on the others."""
        return xp.where(self.free, self.elements.times(v) + self.shift * v, 0)

    @property
    def loops(self) -> Any:
        """Numba's loops for the vectors, in a direct run that uses them for its elements."""
        is_large = blocks.can_loop() and self.context.sizes.has_loops
        return compiler.numba_code("_loops") if is_large else None


class Direction(NamedTuple):
    """A solver's answer.

    `step` minimizes the subproblem, or is as far as the solver got. `convex` is false if it found
    that A is not positive definite; `ray` is then a direction with rayᵀ A ray ≤ 0, or zero.
    """

    step: Vector
    convex: Bool[ArrayLike, ""] = True
    ray: Float[ArrayLike, "*n"] = 0.0
    counts: Counts = Counts()


class Solver(Choice):
    """The base class of solvers, which compute a step from a `Subproblem`.

    JAX traces its methods, so it cannot change its own fields. Whatever it must keep from one solve
    to the next goes in a pytree of arrays, its `memory`.
    """

    def init(self, hessian: PartitionedHessian) -> PyTree:
        """The memory at the start of a run: a pytree of arrays."""
        return ()

    @abc.abstractmethod
    def solve(self, subproblem: Subproblem, memory: PyTree) -> tuple[Direction, PyTree]:
        """A direction, and the memory for the next call."""

    def describe(self, memory: PyTree) -> str:
        """A sentence for `result.stats.solver`."""
        return f"{type(self).__name__}, as asked."

    def suited_to(self, objective: Objective) -> "Solver":
        """The solver to run on this problem, or an error. It is not part of the interface."""
        return self


def longest_step(direction: Vector, lower: Vector, upper: Vector) -> Scalar:
    """The largest α for which α·direction is within limits that contain zero."""
    limit = xp.where(direction > 0, upper, lower)
    return xp.maximum(xp.where(direction != 0, limit / direction, xp.inf).min(), 0)
