"""Running a solver that was written outside the package."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._kernels.pytrees import Packed, pack
from .._kernels.store import kernel
from .._structure.partitioned import PartitionedHessian
from .interface import Direction, Solver, Subproblem, tally


class Compiled(Solver):
    """A user's solver, or CG with a user's preconditioner. Its methods are traced, as promised."""

    solver: Solver

    def init(self, hessian: PartitionedHessian) -> PyTree:
        return _init(pack(self.solver), hessian)

    def solve(self, subproblem: Subproblem, memory: PyTree) -> tuple[Direction, PyTree]:
        context = subproblem.context
        context = dataclasses.replace(context, workspace=context.workspace.remote())
        return _solve(pack(self.solver), dataclasses.replace(subproblem, context=context), memory)

    def describe(self, memory: PyTree) -> str:
        return self.solver.describe(memory)


@kernel
def _init(solver: Packed[Solver], hessian: PartitionedHessian) -> PyTree:
    return solver.unpack().init(hessian)


@kernel
def _solve(
    solver: Packed[Solver], subproblem: Subproblem, memory: PyTree
) -> tuple[Direction, PyTree]:
    direction, remembered = solver.unpack().solve(subproblem, memory)
    # As in a compiled loop, the memory keeps the types that it has.
    remembered = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), memory, remembered)
    return direction._replace(counts=tally(direction.counts)), remembered
