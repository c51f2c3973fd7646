"""Choosing between conjugate gradients and a factorization, by counting operations.

All costs are in units of one CG iteration, and none is read from a clock, so runs repeat exactly.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._kernels import flow
from .._kernels.blocks import Vector
from .._kernels.flow import xp
from .._structure.objective import Objective
from .._structure.partitioned import PartitionedHessian
from .._structure.sparsity import Dimensions
from .._system.memory import fits
from . import cg
from .direct import Multifrontal, assembly_memory
from .interface import Count, Counts, Direction, Solver, Subproblem, tally
from .preconditioners import Diagonal
from .workspace import Workspace

# Nanoseconds on a two-core x86-64 machine. Only their ratios matter.
_CG_FIXED, _CG_PER_VARIABLE, _CG_PER_READ, _CG_PER_PRODUCT = 3e3, 4.0, 1.7, 0.3
_FACTOR_FIXED, _FACTOR_PER_VARIABLE, _FACTOR_PER_ELEMENT_ENTRY = 2e5, 40.0, 8.0
_FACTOR_PER_ENTRY, _FACTOR_PER_OPERATION = 7.0, 0.02
_SOLVE_FIXED, _SOLVE_PER_VARIABLE, _SOLVE_PER_ENTRY = 1e5, 30.0, 1.4
_ANALYSIS_FIXED, _ANALYSIS_PER_ELEMENT_ENTRY = 5e5, 30.0
# An old factor is tried as the preconditioner if a new one costs this many iterations with it.
# It may spend only a share of that, since a new factor would also serve the solves to come.
_LEAST_REUSE, _REUSE_SHARE = 8.0, 0.6
# After losing to the factorization, CG sits out this many solves, and that many times more each
# time that it loses again. With an old factor it has better chances.
_BACKOFF, _REUSE_BACKOFF = 12, 2
# For an accurate solve CG is not even tried with fewer iterations than this, or with an old factor.
_LEAST_ACCURATE, _LEAST_ACCURATE_REUSE = 100, 6


class Prices(NamedTuple):
    """NaN until the pattern has been analysed."""

    factor: Float[Array, ""]
    solve: Float[Array, ""]


class CostModel(NamedTuple):
    """What the run has learnt about the two solvers, and which of them did how many solves."""

    prices: Prices
    # What CG may still overspend before an analysis is worth its cost; NaN before the first solve.
    allowance: Float[Array, ""]
    wait: Int[Array, ""]
    patience: Int[Array, ""]
    has_factor: Bool[Array, ""]
    by_cg: Int[Array, ""]
    by_old_factor: Int[Array, ""]
    by_factor: Int[Array, ""]
    cycle: Int[Array, ""]  # the memory of `Multifrontal`

    @property
    def reuses(self) -> Bool[Array, ""]:
        return self.has_factor & (self.prices.factor >= _LEAST_REUSE * (1 + self.prices.solve))


class Auto(Solver):
    """Preconditioned CG for as long as it is cheaper than the multifrontal factorization."""

    def init(self, hessian: PartitionedHessian) -> CostModel:
        zero, unknown = xp.int32(0), xp.float32(np.nan)
        prices, solves = Prices(unknown, unknown), (zero, zero, zero)
        return CostModel(prices, unknown, zero, zero + 1, zero > 0, *solves, zero)

    def solve(self, subproblem: Subproblem, memory: CostModel) -> tuple[Direction, CostModel]:
        krylov, model = _try_cg(subproblem, memory)

        def factor(carry: tuple[Direction, Array]) -> tuple[Direction, Array]:
            direction, place = _MULTIFRONTAL.solve(subproblem, carry[1])
            counts = tally(direction.counts, Counts(cg_iterations=krylov.iterations))
            return direction._replace(counts=counts), place

        direct = ~krylov.finished & (krylov.iterations < cg.most_iterations(subproblem))
        iterative = krylov.direction
        iterative = iterative._replace(counts=tally(iterative.counts))
        direction, place = flow.update_if(direct, factor, (iterative, model.cycle))

        by_old_factor, lost = ~direct & model.reuses, direct & (model.wait == 0)
        # A factor with a border is not kept for CG.
        is_kept = xp.logical_and(direction.convex, not subproblem.context.sizes.has_border)
        model = model._replace(has_factor=xp.where(direct, is_kept, model.has_factor))
        backoff = xp.where(model.reuses, _REUSE_BACKOFF, _BACKOFF)
        patience = xp.where(direct, model.patience * xp.where(lost, backoff, 1), 1)
        return direction, model._replace(
            wait=xp.where(lost, patience - 1, xp.maximum(model.wait - 1, 0)),
            patience=patience,
            by_cg=model.by_cg + (~direct & ~by_old_factor),
            by_old_factor=model.by_old_factor + by_old_factor,
            by_factor=model.by_factor + direct,
            cycle=place,
        )

    def describe(self, memory: CostModel) -> str:
        cost, by_cg, by_factor = (
            float(memory.prices.factor),
            int(memory.by_cg),
            int(memory.by_factor),
        )
        if np.isnan(cost):
            return "Preconditioned CG, which needed too few iterations for an analysis to pay."
        if np.isinf(cost):
            return "Preconditioned CG, because a factorization would not fit in memory."
        price = f"a factorization is predicted to cost as much as {cost:.0f} CG iterations"
        if by_factor == 0:
            return f"Preconditioned CG: {price}, and CG needed fewer."
        return (
            f"The multifrontal factorization for {by_factor} solves, preconditioned CG for {by_cg} "
            f"and CG with an old factor for {int(memory.by_old_factor)}: {price}, and took over "
            "where CG cost more."
        )

    def suited_to(self, objective: Objective) -> Solver:
        reason = objective.why_no_entries
        if not reason and not objective.has_matrices:
            reason = "a term that could not be split is too large for a matrix"
        if not reason and not fits(assembly_memory(objective.sizes)):
            reason = "a factorization would not fit in memory"
        return _OnlyCG(Diagonal(), reason) if reason else self


class _OnlyCG(cg.ConjugateGradient):
    reason: str = eqx.field(static=True, default="")

    def describe(self, memory: PyTree) -> str:
        return f"Preconditioned CG, because {self.reason}."


_DIAGONAL, _MULTIFRONTAL = Diagonal(), Multifrontal()


def _try_cg(subproblem: Subproblem, model: CostModel) -> tuple[cg.Krylov, CostModel]:
    """Run CG until it finishes or has cost as much as a factorization, analysing if need be."""
    workspace, sizes = subproblem.context.workspace, subproblem.context.sizes
    unit, most, reuses = _cg_cost(sizes), cg.most_iterations(subproblem), model.reuses
    least = _factor_cost(sizes, entries=sizes.variables, operations=0) / unit
    analysis = (_ANALYSIS_FIXED + _ANALYSIS_PER_ELEMENT_ENTRY * sizes.entries) / unit
    allowance = xp.fmin(model.allowance, analysis)

    def iterate(krylov: cg.Krylov, limit: ArrayLike) -> cg.Krylov:
        if flow.is_direct() and not reuses:
            return cg.iterate_on_device(subproblem, _DIAGONAL, krylov, limit)
        by_diagonal = _DIAGONAL.prepare(subproblem)

        def precondition(r: Vector) -> Vector:
            return flow.update_if(
                reuses, lambda z: workspace.call(_with_old_factor, z, r, z), by_diagonal(r)
            )

        return cg.iterate(subproblem, precondition, krylov, limit)

    def analyse(prices: Prices) -> Prices:
        entries, operations = workspace.call(_predict, tuple(prices))
        solve = _SOLVE_FIXED + _SOLVE_PER_VARIABLE * sizes.variables + _SOLVE_PER_ENTRY * entries
        return Prices(_factor_cost(sizes, entries, operations) / unit, solve / unit)

    def attempt(carry: tuple[Array, cg.Krylov, Prices]) -> tuple[Array, cg.Krylov, Prices]:
        _, krylov, prices = carry
        unknown = xp.isnan(prices.factor)
        budget = prices.factor / xp.where(reuses, (1 + prices.solve) / _REUSE_SHARE, np.float32(1))
        budget = xp.minimum(xp.where(unknown, least + allowance, budget), most)
        if subproblem.context.accurate:
            hopeful = budget >= xp.where(reuses, _LEAST_ACCURATE_REUSE, _LEAST_ACCURATE)
            krylov = flow.update_if(hopeful, lambda krylov: iterate(krylov, budget), krylov)
        else:
            krylov = iterate(krylov, budget)
        overspent = unknown & ~krylov.finished
        return overspent, krylov, flow.update_if(overspent, analyse, prices)

    first = model.wait == 0, cg.start(subproblem), model.prices
    _, krylov, prices = flow.while_loop(lambda carry: carry[0], attempt, first)
    allowance -= xp.maximum(xp.float32(krylov.iterations) - least, 0)
    return krylov, model._replace(prices=prices, allowance=xp.maximum(allowance, 0))


def _with_old_factor(workspace: Workspace, r: Vector, by_diagonal: Vector) -> Vector:
    """The latest factor on its own free variables, and the diagonal on the others.

    This is the one call that depends on what the workspace holds. Any definite factor of the
    pattern would be a valid preconditioner, so only the number of iterations can be affected.
    """
    factor = workspace.latest
    if factor is None or not factor.is_cholesky or not np.isfinite(r).all():
        return by_diagonal
    return xp.where(factor.numbers.free, factor.solve(np.asarray(r, float)), by_diagonal)


def _cg_cost(sizes: Dimensions) -> float:
    elements = _CG_PER_READ * sizes.reads + _CG_PER_PRODUCT * sizes.stored
    return _CG_FIXED + _CG_PER_VARIABLE * sizes.variables + elements


def _factor_cost(sizes: Dimensions, entries: Count, operations: Count) -> Any:
    assembly = (
        _FACTOR_FIXED
        + _FACTOR_PER_VARIABLE * sizes.variables
        + _FACTOR_PER_ELEMENT_ENTRY * sizes.entries
    )
    return assembly + _FACTOR_PER_ENTRY * entries + _FACTOR_PER_OPERATION * operations


def _predict(workspace: Workspace) -> tuple[Array, ...]:
    """The entries and the operations of a factorization; infinite if it would not fit."""
    analysis = workspace.forecast
    operations = analysis.operations if fits(analysis.memory) else np.inf
    return xp.float32(analysis.entries), xp.float32(operations)
