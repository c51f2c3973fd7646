"""Truncated conjugate gradients (section 4)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._kernels import flow
from .._kernels.blocks import Scalar, Vector
from .._kernels.flow import xp
from .._kernels.pytrees import is_extension
from .._kernels.store import Loop
from .._structure.hessian import Hessian
from .._structure.objective import Objective
from .interface import Counts, Direction, Solver, Subproblem, longest_step
from .preconditioners import Diagonal, Preconditioner
from .workspace import Workspace

# In exact arithmetic n iterations suffice. The report's Table 3 shows solves of several times n.
_ITERATIONS_PER_VARIABLE = 20
# A step that may be cut short anyway may read this many variables, some seconds' worth,
# so that the run can look at its time limit.
_MOST_READS, _ALWAYS_ALLOWED = 2 * 10**9, 500
# This many take about a second.
_SLOW_FROM_READS = 3e8
# Seconds, as in `accounts`: to compile the loop, and what a step loses if NumPy takes it instead.
_COMPILE_FIXED, _COMPILE_PER_GROUP = 0.2, 0.05
_STEP_FIXED, _STEP_PER_GROUP, _STEP_PER_NUMBER = 3e-5, 1.5e-5, 2e-9
# Assembling the matrix costs about this many products with the elements, and makes them far faster.
_BEFORE_ASSEMBLY = 3


class ConjugateGradient(Solver):
    """The method of conjugate gradients, with an optional preconditioner.

    It stops at its tolerance, at a limit on the step, or when it meets negative curvature. It needs
    only products with the Hessian, and so can run on a GPU if its preconditioner can.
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
        direction = run(subproblem, preconditioner, start(subproblem), limit).direction
        factors = preconditioner is not None and preconditioner.factors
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


def run(
    subproblem: Subproblem, preconditioner: Preconditioner | None, krylov: Krylov, limit: ArrayLike
) -> Krylov:
    """`iterate` with a preconditioner, as one compiled loop where that is possible and pays.

    Numba's loops are faster than XLA's.
    """
    on_host = preconditioner is not None and preconditioner.runs_on_host
    is_plain = preconditioner is None or type(preconditioner) is Diagonal
    if not flow.is_direct() or on_host or (is_plain and subproblem.loops is not None):
        return _prepare_and_iterate(subproblem, preconditioner, krylov, limit)
    bare, limit = dataclasses.replace(subproblem, context=None), xp.float32(limit)
    groups, sizes = len(subproblem.elements.matrices), subproblem.context.sizes
    price = _COMPILE_FIXED + _COMPILE_PER_GROUP * groups
    loop = Loop(_prepare_and_iterate, price, bare, preconditioner, krylov, limit)
    loss = _STEP_FIXED + _STEP_PER_GROUP * groups + _STEP_PER_NUMBER * (sizes.reads + sizes.stored)
    if is_plain and (turns := loop.turns_in_python(loss)):
        before, until = krylov.iterations, xp.minimum(limit, krylov.iterations + turns)
        krylov = _prepare_and_iterate(subproblem, preconditioner, krylov, until)
        loop.lose(loss * int(krylov.iterations - before))
        if krylov.finished or until == limit:
            return krylov
    slow = bool(xp.greater(limit, _SLOW_FROM_READS / _reads(subproblem)))
    return loop.compiled(bare, preconditioner, krylov, limit, slow=slow)


def _prepare_and_iterate(
    subproblem: Subproblem, preconditioner: Preconditioner | None, krylov: Krylov, limit: ArrayLike
) -> Krylov:
    if preconditioner is None:
        return iterate(subproblem, None, krylov, limit)
    prepared = preconditioner.prepare(subproblem)
    keeps_zeros = preconditioner.keeps_zeros and not is_extension(preconditioner)
    precondition = prepared if keeps_zeros else lambda r: xp.where(subproblem.free, prepared(r), 0)
    return iterate(subproblem, precondition, krylov, limit, not preconditioner.is_linear)


def iterate(
    subproblem: Subproblem,
    precondition: Callable[[Vector], Vector] | None,
    krylov: Krylov,
    limit: ArrayLike,
    flexible: bool = False,
) -> Krylov:
    """Go on until the iteration finishes or has made `limit` steps in all.

    The flexible kind, for a preconditioner that is not linear, uses Polak and Ribière's β.
    """

    def advance(carry: tuple[Krylov, Vector | None]) -> tuple[Krylov, Vector | None]:
        k, previous = carry
        z = precondition(k.residual) if precondition else k.residual
        weight = xp.vdot(k.residual, z)
        beta = (weight if previous is None else weight - xp.vdot(previous, z)) / k.weight
        search = beta * k.search - z
        product = _product(subproblem, search, flexible or k.iterations >= _BEFORE_ASSEMBLY)
        curvature = xp.vdot(search, product)
        convex = curvature > 0
        length = xp.where(convex, weight / curvature, 0.0)
        step, residual, finished = _move(subproblem, k, search, product, length)
        new = Krylov(step, residual, search, weight, k.iterations + 1, convex, finished | ~convex)
        return new, k.residual if flexible else None

    def goes_on(carry: tuple[Krylov, Vector | None]) -> Array:
        return ~carry[0].finished & (carry[0].iterations < limit)

    return flow.while_loop(goes_on, advance, (krylov, krylov.residual if flexible else None))[0]


def _product(subproblem: Subproblem, v: Vector, assembles: ArrayLike) -> Vector:
    if (loops := subproblem.loops) is None:
        return subproblem.matvec(v)
    hessian, context = subproblem.elements, subproblem.context
    if assembles and context.sizes.is_compact and isinstance(hessian, Hessian):
        product = context.workspace.call(_assembled_product, v, hessian.entries(), v)
    else:
        product = hessian.times(v)
    loops.finish_product(product, v, subproblem.shift, subproblem.free)
    return product


def _assembled_product(workspace: Workspace, entries: Vector, v: Vector) -> Vector:
    return xp.asarray(workspace.matrix(entries).times(np.asarray(v)))


def _move(
    subproblem: Subproblem, k: Krylov, search: Vector, product: Vector, length: Scalar
) -> tuple[Vector, Vector, Bool[Array, ""]]:
    """The new step and residual, and whether the tolerance or a limit on the step is reached."""
    room, weights, blocked = subproblem.room, subproblem.weights, flow.FALSE
    if (loops := subproblem.loops) and room is not None and weights is not None:
        step, residual, size, fits = loops.move(
            length, k.step, search, k.residual, product, weights, *room
        )
        if fits:
            return step, residual, ~(size > subproblem.tolerance)
    if room is not None:
        longest = longest_step(search, room[0] - k.step, room[1] - k.step)
        length, blocked = xp.minimum(length, longest), length > longest
    residual = k.residual + length * product
    return k.step + length * search, residual, blocked | subproblem.is_solved(residual)
