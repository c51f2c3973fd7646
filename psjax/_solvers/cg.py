"""Truncated conjugate gradients (section 4)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._counts import Counts
from .._problem import Problem, Scalar, Vector
from .interface import Direction, Solver, Subproblem, longest_step
from .preconditioners import Preconditioner

# In exact arithmetic n iterations suffice. The report's Table 3 shows solves of several times n.
_ITERATIONS_PER_VARIABLE = 20
# A step that may be cut short anyway may read this many variables, some seconds' worth,
# so that the run can look at its time limit.
_MOST_READS, _ALWAYS_ALLOWED = 2 * 10**9, 500


class ConjugateGradient(Solver):
    """Conjugate gradients, stopped at the tolerance, a limit on the step, or negative curvature.

    It runs wholly on the device, unless its preconditioner does not.
    """

    preconditioner: Preconditioner | None = None

    def __check_init__(self) -> None:
        if self.preconditioner is not None and not isinstance(self.preconditioner, Preconditioner):
            raise TypeError(
                f"preconditioner must be None or a Preconditioner object, such as "
                f"psjax.Diagonal(), not {self.preconditioner!r}"
            )

    def solve(self, subproblem: Subproblem, memory: PyTree) -> tuple[Direction, PyTree]:
        precondition = self.preconditioner and self.preconditioner.prepare(subproblem)
        krylov = iterate(subproblem, precondition, start(subproblem), most_iterations(subproblem))
        factorizations = self.preconditioner._factorizations() if self.preconditioner else 0
        counts = krylov.direction.counts._replace(factorizations=factorizations)
        return krylov.direction._replace(counts=counts), memory

    def describe(self, memory: PyTree) -> str:
        if self.preconditioner is None:
            return "Conjugate gradients, as asked."
        name = type(self.preconditioner).__name__
        return f"Conjugate gradients with the {name} preconditioner, as asked."

    def _suited_to(self, problem: Problem) -> Solver:
        if self.preconditioner is not None:
            self.preconditioner._check(problem)
        return self


class Krylov(NamedTuple):
    """The state of the iteration, from which it can go on."""

    step: Vector
    residual: Vector
    search: Vector
    weight: Scalar  # rᵀM⁻¹r of the previous residual
    iterations: Int[Array, ""]
    convex: Bool[Array, ""]
    finished: Bool[Array, ""]

    @property
    def direction(self) -> Direction:
        counts = Counts(cg_iterations=self.iterations, negative_curvature=~self.convex)
        return Direction(self.step, self.convex, jnp.where(self.convex, 0, self.search), counts)


def most_iterations(subproblem: Subproblem) -> int:
    n = len(subproblem.free)
    reads = n + sum(u.count * u.elemental for u in subproblem.hessian._incidences)
    affordable = 2**30 if subproblem.room is None else max(_MOST_READS // reads, _ALWAYS_ALLOWED)
    return min(_ITERATIONS_PER_VARIABLE * n, affordable)


def start(subproblem: Subproblem) -> Krylov:
    residual, zero = subproblem.gradient, jnp.zeros_like(subproblem.gradient)
    finished = ~(jnp.linalg.norm(residual) > subproblem.tolerance)
    return Krylov(
        zero, residual, zero, jnp.ones_like(zero[0]), jnp.int32(0), jnp.array(True), finished
    )


def iterate(
    subproblem: Subproblem,
    precondition: Callable[[Vector], Vector] | None,
    krylov: Krylov,
    limit: ArrayLike,
) -> Krylov:
    """Go on until the iteration finishes or has made `limit` steps in all."""

    def advance(k: Krylov) -> Krylov:
        z = jnp.where(subproblem.free, precondition(k.residual), 0) if precondition else k.residual
        weight = (k.residual * z).sum()
        search = weight / k.weight * k.search - z
        product = subproblem.matvec(search)
        curvature = (search * product).sum()
        convex = curvature > 0
        length, blocked = jnp.where(convex, weight / curvature, 0), False
        if subproblem.room is not None:
            lower, upper = subproblem.room
            longest = longest_step(search, lower - k.step, upper - k.step)
            length, blocked = jnp.minimum(length, longest), length > longest
        residual = k.residual + length * product
        finished = ~convex | blocked | ~(jnp.linalg.norm(residual) > subproblem.tolerance)
        step = k.step + length * search
        return Krylov(step, residual, search, weight, k.iterations + 1, convex, finished)

    return jax.lax.while_loop(lambda k: ~k.finished & (k.iterations < limit), advance, krylov)
