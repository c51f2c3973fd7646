"""The direct step, from a multifrontal factorization (section 5)."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from jaxtyping import Array, Int, PyTree

from .._kernels.blocks import Vector
from .._kernels.flow import xp
from .._structure.objective import Objective
from .._structure.partitioned import PartitionedHessian
from .._structure.sparsity import Dimensions
from .._system.memory import require_memory
from .compiled import Compiled
from .interface import Counts, Direction, IfIndefinite, Solver, Subproblem
from .preconditioners import Preconditioner
from .workspace import System, Workspace

_DEFINITE, _INDEFINITE, _SINGULAR, _UNBOUNDED = map(np.int32, range(4))

# Each element entry has a value on the device and on the host, two coordinates and a place.
_BYTES_PER_ENTRY = 48


class Multifrontal(Solver):
    """The Newton step by a sparse LDLᵀ factorization, which runs on the CPU.

    If D has negative eigenvalues, the report's method follows their directions in turn, one in
    each iteration. The solver's memory says which is next.
    """

    def init(self, hessian: PartitionedHessian) -> Int[Array, ""]:
        return xp.int32(0)

    def solve(self, subproblem: Subproblem, memory: Array) -> tuple[Direction, Array]:
        g, context = subproblem.gradient, subproblem.context
        arguments = system_of(subproblem), g, context.if_indefinite, memory
        like: PyTree = g, memory, memory
        vector, case, memory = context.workspace.call(_direct_step, like, *arguments)
        convex = (case == _DEFINITE) | (case == _SINGULAR)
        counts = Counts(
            factorizations=1,
            positive_definite=case == _DEFINITE,
            negative_curvature=case == _INDEFINITE,
            singular=case >= _SINGULAR,
        )
        step, ray = xp.where(convex, vector, 0), xp.where(convex, 0, vector)
        return Direction(step, convex, ray, counts), memory

    def describe(self, memory: Array) -> str:
        return "The multifrontal factorization, as asked."

    def suited_to(self, objective: Objective) -> Solver:
        require_assembly(objective)
        return self


class ModifiedFactor(Preconditioner):
    """A preconditioner: the matrix's own LDLᵀ factor, with the eigenvalues of D made positive."""

    runs_on_host: ClassVar[bool] = True
    factors: ClassVar[bool] = True

    def prepare(self, subproblem: Subproblem) -> Callable[[Vector], Vector]:
        workspace, system = subproblem.context.workspace, system_of(subproblem)
        return lambda r: workspace.call(_solve_modified, r, system, r)

    def check_suited_to(self, objective: Objective) -> None:
        require_assembly(objective)


def always_factors(solver: Solver) -> bool:
    solver = solver.solver if isinstance(solver, Compiled) else solver
    preconditioner = getattr(solver, "preconditioner", None)
    return isinstance(solver, Multifrontal) or isinstance(preconditioner, ModifiedFactor)


def require_factor_fits(workspace: Workspace) -> None:
    """Analyse at once, so that a factor that is too large is refused before any other work."""
    workspace.call(lambda workspace: workspace.analysis.require_memory(), None)


def assembly_memory(sizes: Dimensions) -> int:
    return _BYTES_PER_ENTRY * sizes.entries


def require_assembly(objective: Objective, reader: str = "a factorization") -> None:
    objective.require_entries(reader)
    alternative = 'Use solver="pcg", or "auto".'
    require_memory(assembly_memory(objective.sizes), "the element matrices in full", alternative)


def system_of(subproblem: Subproblem) -> System:
    return System(subproblem.elements.entries(), subproblem.free, subproblem.shift)


def is_finite(system: System, vector: Vector | np.ndarray) -> bool:
    """A failed member of a batch goes on calling, with whatever it has."""
    return all(np.isfinite(a.sum()) for a in (system.entries, system.shift, vector))


def _solve_modified(workspace: Workspace, system: System, r: Vector) -> Vector:
    """Only the first call for a system factors it."""
    factor = workspace.factor(system, pivoting=True) if is_finite(system, r) else None
    return r if factor is None else xp.asarray(factor.solve_modified(np.asarray(r, float)))


def _direct_step(
    workspace: Workspace, system: System, g: np.ndarray, if_indefinite: int, cycle: int
) -> PyTree:
    """A step or a ray, which case it is, and the next place in the cycle."""
    g, first, pivoting = np.asarray(g, float), np.int32(0), if_indefinite != IfIndefinite.NOTHING
    factor = None
    if is_finite(system, g):
        if if_indefinite == IfIndefinite.ALL_DIRECTIONS:  # Cholesky's method settles most probes.
            factor = workspace.factor(system, pivoting=False)
        factor = factor or workspace.factor(system, pivoting)
    if factor is None:
        return np.zeros_like(g), _INDEFINITE, first
    _, negative, zero = factor.inertia
    if negative and if_indefinite == IfIndefinite.ONE_DIRECTION:
        place = np.int32(cycle if cycle < negative else 0)
        return factor.negative_curvature([int(place)]), _INDEFINITE, place + 1
    if negative:
        return factor.negative_curvature(range(negative)), _INDEFINITE, first
    if zero and (descent := factor.null_descent(g)) is not None:  # (5.10)
        return descent, _UNBOUNDED, first
    return -factor.solve(g), _SINGULAR if zero else _DEFINITE, first
