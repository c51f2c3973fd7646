"""Truncated conjugate gradients (section 4)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._kernels import flow
from .._kernels.blocks import Scalar, Vector
from .._kernels.flow import xp
from .._kernels.store import kernel
from .._structure.objective import Objective
from .interface import Counts, Direction, Solver, Subproblem, longest_step
from .preconditioners import Diagonal, Preconditioner

# In exact arithmetic n iterations suffice. The report's Table 3 shows solves of several times n.
_ITERATIONS_PER_VARIABLE = 20
# A step that may be cut short anyway may read this many variables, some seconds' worth,
# so that the run can look at its time limit.
_MOST_READS, _ALWAYS_ALLOWED = 2 * 10**9, 500
# This many take about a second.
_SLOW_FROM_READS = 3e8
# A problem is tiny if its element matrices have at most this many entries.
_TINY = 64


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
        preconditioner, limit = self.preconditioner, most_iterations(subproblem)
        factors = preconditioner is not None and preconditioner.factors_on_host
        if preconditioner is not None and factors:
            krylov = iterate(
                subproblem, preconditioner.prepare(subproblem), start(subproblem), limit
            )
        else:
            krylov = iterate_on_device(subproblem, preconditioner, start(subproblem), limit)
        direction = krylov.direction
        return direction._replace(counts=direction.counts._replace(factorizations=factors)), memory

    def describe(self, memory: PyTree) -> str:
        if self.preconditioner is None:
            return "Conjugate gradients, as asked."
        name = type(self.preconditioner).__name__
        return f"Conjugate gradients with the {name} preconditioner, as asked."

    def suited_to(self, objective: Objective) -> Solver:
        if self.preconditioner is not None:
            self.preconditioner.check_suited_to(objective)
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
        ray = flow.select(self.convex, xp.zeros_like(self.search), self.search)
        return Direction(self.step, self.convex, ray, counts)


def most_iterations(subproblem: Subproblem) -> int:
    sizes, reads = subproblem.context.sizes, _reads(subproblem)
    affordable = 2**30 if subproblem.room is None else max(_MOST_READS // reads, _ALWAYS_ALLOWED)
    return min(_ITERATIONS_PER_VARIABLE * sizes.variables, affordable)


def _reads(subproblem: Subproblem) -> int:
    return subproblem.context.sizes.variables + subproblem.context.sizes.reads


def start(subproblem: Subproblem) -> Krylov:
    residual, zero = subproblem.gradient, xp.zeros_like(subproblem.gradient)
    finished = subproblem.is_solved(residual)
    return Krylov(zero, residual, zero, zero[0] + 1, xp.int32(0), flow.TRUE, finished)


def iterate_on_device(
    subproblem: Subproblem, preconditioner: Preconditioner | None, krylov: Krylov, limit: ArrayLike
) -> Krylov:
    """`iterate` as one compiled loop, for a preconditioner that needs no host."""
    if not flow.is_direct() or _is_tiny(subproblem, preconditioner):
        return _prepare_and_iterate(subproblem, preconditioner, krylov, limit)
    bare = dataclasses.replace(subproblem, context=None)
    loop = _slow_loop if xp.greater(limit, _SLOW_FROM_READS / _reads(subproblem)) else _loop
    return loop(bare, preconditioner, krylov, xp.float32(limit))


def _is_tiny(subproblem: Subproblem, preconditioner: Preconditioner | None) -> bool:
    """Then NumPy finishes a whole run's solves before XLA has compiled the loop."""
    is_plain = preconditioner is None or type(preconditioner) is Diagonal
    return is_plain and subproblem.context.sizes.stored <= _TINY


def _prepare_and_iterate(
    subproblem: Subproblem, preconditioner: Preconditioner | None, krylov: Krylov, limit: ArrayLike
) -> Krylov:
    return iterate(subproblem, preconditioner and preconditioner.prepare(subproblem), krylov, limit)


_loop, _slow_loop = kernel(_prepare_and_iterate), kernel(_prepare_and_iterate, slow=True)


def iterate(
    subproblem: Subproblem,
    precondition: Callable[[Vector], Vector] | None,
    krylov: Krylov,
    limit: ArrayLike,
) -> Krylov:
    """Go on until the iteration finishes or has made `limit` steps in all."""

    def advance(k: Krylov) -> Krylov:
        z = xp.where(subproblem.free, precondition(k.residual), 0) if precondition else k.residual
        weight = xp.vdot(k.residual, z)
        search = weight / k.weight * k.search - z
        product = subproblem.matvec(search)
        curvature = xp.vdot(search, product)
        convex = curvature > 0
        length, blocked = xp.where(convex, weight / curvature, 0), flow.FALSE
        if subproblem.room is not None:
            lower, upper = subproblem.room
            longest = longest_step(search, lower - k.step, upper - k.step)
            length, blocked = xp.minimum(length, longest), length > longest
        residual = k.residual + length * product
        finished = ~convex | blocked | subproblem.is_solved(residual)
        step = k.step + length * search
        return Krylov(step, residual, search, weight, k.iterations + 1, convex, finished)

    return flow.while_loop(lambda k: ~k.finished & (k.iterations < limit), advance, krylov)
