"""The direct step, from a multifrontal factorization (section 5)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._counts import Counts
from .._hessian import PartitionedHessian
from .._memory import require_memory
from .._problem import Problem, Vector
from .._tracing import holds_tracers
from .callback import on_host
from .interface import Direction, Solver, Subproblem, Wanted
from .preconditioners import Preconditioner
from .workspace import Pattern, System, workspace

_DEFINITE, _INDEFINITE, _SINGULAR, _UNBOUNDED = range(4)

# Each element entry has a value on the device and on the host, two coordinates and a place.
_BYTES_PER_ENTRY = 48


class Multifrontal(Solver):
    """The Newton step by a sparse LDLᵀ factorization, on the host.

    Its memory is its place in the report's cycle through the negative eigenvalues of D.
    """

    def init(self, hessian: PartitionedHessian) -> Int[Array, ""]:
        return jnp.int32(0)

    def solve(self, subproblem: Subproblem, memory: Array) -> tuple[Direction, Array]:
        g = subproblem.gradient
        arguments = pattern_of(subproblem), system_of(subproblem), g, subproblem._wanted, memory
        vector, case, memory = on_host(_direct_step, (g, memory, memory), *arguments)
        convex = (case == _DEFINITE) | (case == _SINGULAR)
        counts = Counts(
            factorizations=1,
            positive_definite=case == _DEFINITE,
            negative_curvature=case == _INDEFINITE,
            singular=case >= _SINGULAR,
        )
        step, ray = jnp.where(convex, vector, 0), jnp.where(convex, 0, vector)
        return Direction(step, convex, ray, counts), memory

    def describe(self, memory: Array) -> str:
        return "The multifrontal factorization, as asked."

    def _suited_to(self, problem: Problem) -> Solver:
        require_factor_fits(problem)
        return self


class ModifiedFactor(Preconditioner):
    """The full LDLᵀ factorization on the host, with the eigenvalues of D made positive."""

    def prepare(self, subproblem: Subproblem) -> Callable[[Vector], Vector]:
        pattern, system = pattern_of(subproblem), system_of(subproblem)
        return lambda r: on_host(_solve_modified, r, pattern, system, r)

    def _check(self, problem: Problem) -> None:
        require_factor_fits(problem)

    def _factorizations(self) -> int:
        return 1


def _solve_modified(pattern: Pattern, system: System, r: np.ndarray) -> np.ndarray:
    """Only the first call for a system factors it."""
    if not _is_finite(system, r):
        return r
    with workspace(pattern) as space:
        factor = space.factor(system, pivoting=True)
        assert factor is not None
        return factor._solve_modified(r.astype(float))


def _is_finite(system: System, vector: np.ndarray) -> bool:
    """A failed member of a batch goes on calling, with whatever it has."""
    return all(np.isfinite(a.sum()) for a in (system.entries, system.shift, vector))


def pattern_of(subproblem: Subproblem) -> Pattern:
    return Pattern.of(subproblem.hessian, subproblem._movable)


def system_of(subproblem: Subproblem) -> System:
    return System(subproblem.hessian._entries(), subproblem.free, subproblem.shift)


def assembly_memory(problem: Problem) -> int:
    return _BYTES_PER_ENTRY * problem._partitioned(())._entry_count()


def require_factor_fits(problem: Problem) -> None:
    """Analyse now, while an error can still reach the user as itself."""
    problem._require_entries("a factorization")
    alternative = 'Use solver="pcg", or "auto".'
    require_memory(assembly_memory(problem), "the element matrices in full", alternative)
    pattern = Pattern.of_problem(problem)
    if not holds_tracers(pattern):
        with workspace(pattern) as space:
            space.analysis._require_memory()


def _direct_step(
    pattern: Pattern, system: System, gradient: np.ndarray, wanted: np.ndarray, cycle: np.ndarray
) -> tuple[np.ndarray | float, int, int]:
    """A step or a ray, which case it is, and the next place in the cycle."""
    if not _is_finite(system, gradient):
        return 0.0, _INDEFINITE, 0
    g = gradient.astype(float)
    with workspace(pattern) as space:
        factor = space.factor(system, pivoting=wanted != Wanted.VERDICT)
        if factor is None:
            return 0.0, _INDEFINITE, 0
        _, negative, zero = factor.inertia
        if negative and wanted == Wanted.ONE_RAY:
            place = int(cycle) if cycle < negative else 0
            return factor.negative_curvature(place), _INDEFINITE, place + 1
        if negative:
            return factor.negative_curvature(range(negative)), _INDEFINITE, 0
        if zero and (descent := factor._null_descent(g)) is not None:  # (5.10)
            return descent, _UNBOUNDED, 0
        return -factor.solve(g, refine=False), _SINGULAR if zero else _DEFINITE, 0
