"""Choosing among conjugate gradients, multigrid and a factorization, by counting operations.

All costs are in units of one CG iteration, and none is read from a clock, so runs repeat exactly.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._kernels import flow
from .._kernels.flow import xp
from .._kernels.thresholds import shares
from .._structure.objective import Objective
from .._structure.partitioned import PartitionedHessian
from .._system.memory import TooLarge, fits
from . import cg, costs
from .costs import Prices
from .direct import Multifrontal, assembly_memory
from .interface import Counts, Direction, Solver, Subproblem, tally
from .multilevel import Multilevel
from .preconditioners import Diagonal

# After losing to the factorization, CG is next tried this many solves later, and that many times
# later each time that it loses again.
_BACKOFF = 12
# A survey's price can be far too high, as on a tree. An analysis checks it once a solve with
# multigrid has taken this many cycles.
_TRUSTED_CYCLES = 60


class CostModel(NamedTuple):
    """What the run has learnt about the solvers, and which of them did how many solves."""

    prices: Prices
    # What CG may still overspend before an analysis is worth its cost; NaN before the first solve.
    allowance: Float[Array, ""]
    wait: Int[Array, ""]
    patience: Int[Array, ""]
    by_cg: Int[Array, ""]
    by_factor: Int[Array, ""]
    cycle: Int[Array, ""]  # the memory of `Multifrontal`
    by_levels: Int[Array, ""]

    @property
    def has_levels(self) -> Bool[Array, ""]:
        return ~xp.isnan(self.prices.multilevel)


class Auto(Solver):
    """The default solver, which chooses among three others as the run goes on.

    It starts with diagonally preconditioned conjugate gradients, and moves to multigrid or to the
    sparse factorization when counts of operations predict that to be cheaper.
    `result.stats.solver` says what it chose.
    """

    def init(self, hessian: PartitionedHessian) -> CostModel:
        zero, prices = xp.int32(0), Prices.unknown()
        return CostModel(prices, prices.factor, zero, zero + 1, *[zero] * 4)

    def solve(self, subproblem: Subproblem, memory: CostModel) -> tuple[Direction, CostModel]:
        krylov, model = _try_cg(subproblem, memory)
        unsolved = ~krylov.finished & (krylov.iterations < cg.most_iterations(subproblem))
        direct = unsolved
        if costs.can_survey(subproblem.context) and unsolved and model.has_levels:
            krylov, model = _try_levels(subproblem, krylov, model)
            direct = ~model.has_levels

        def factor(carry: tuple[Direction, Array]) -> tuple[Direction, Array]:
            direction, place = _MULTIFRONTAL.solve(subproblem, carry[1])
            counts = tally(direction.counts, Counts(cg_iterations=krylov.iterations))
            return direction._replace(counts=counts), place

        iterative = krylov.direction
        iterative = iterative._replace(counts=tally(iterative.counts))
        try:
            direction, place = flow.update_if(direct, factor, (iterative, model.cycle))
        except TooLarge:  # Delayed pivots have outgrown the memory. Only a direct run finds that.
            unaffordable = model.prices._replace(factor=xp.float32(np.inf))
            return self.solve(subproblem, model._replace(prices=unaffordable, wait=xp.int32(0)))
        if flow.is_direct() and direct:
            model = model._replace(prices=costs.with_delays(subproblem.context, model.prices))

        won, lost = ~unsolved & (krylov.iterations > 0), unsolved & (model.wait == 0)
        patience = xp.where(won, 1, model.patience * xp.where(lost, _BACKOFF, 1))
        return direction, model._replace(
            wait=xp.where(lost, patience - 1, xp.maximum(model.wait - 1, 0)),
            patience=patience,
            by_cg=model.by_cg + ~unsolved,
            by_factor=model.by_factor + direct,
            by_levels=model.by_levels + (unsolved & ~direct),
            cycle=place,
        )

    def describe(self, memory: CostModel) -> str:
        cost, by_cg, by_factor = (
            float(memory.prices.factor),
            int(memory.by_cg),
            int(memory.by_factor),
        )
        if by_levels := int(memory.by_levels):
            return (
                f"CG with the multilevel preconditioner for {by_levels} solves, with the diagonal "
                f"for {by_cg}, and the multifrontal factorization for {by_factor}: a factorization "
                f"is predicted to cost as much as {cost:.0f} CG iterations."
            )
        if np.isnan(cost) and by_factor:
            return "Dense algebra on the Jacobian, since the fit has few parameters."
        if np.isnan(cost):
            return "Preconditioned CG, which needed too few iterations for an analysis to pay."
        if np.isinf(cost):
            return "Preconditioned CG, because a factorization would not fit in memory."
        price = f"a factorization is predicted to cost as much as {cost:.0f} CG iterations"
        if by_factor == 0:
            return f"Preconditioned CG: {price}, and CG needed fewer."
        return (
            f"The multifrontal factorization for {by_factor} solves, and preconditioned CG for "
            f"{by_cg}: {price}, and took over where CG cost more."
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


_DIAGONAL, _MULTILEVEL, _MULTIFRONTAL = Diagonal(), Multilevel(), Multifrontal()


def _try_cg(subproblem: Subproblem, model: CostModel) -> tuple[cg.Krylov, CostModel]:
    """Run CG until it finishes or has cost as much as another solver, and learn the prices.

    After a loss it must solve to more digits. A loose tolerance can be met on a gradient that is
    mostly noise, with a step that misses the flat directions and so would pass for convergence.
    """
    share = xp.where(model.patience > 1, shares(subproblem.gradient).small, 1)
    tolerance = (share * subproblem.tolerance).astype(subproblem.gradient.dtype)
    subproblem = dataclasses.replace(subproblem, tolerance=tolerance)
    context, most = subproblem.context, cg.most_iterations(subproblem)
    least, learning = costs.of_learning(context)
    allowance = xp.fmin(model.allowance, learning)

    def learn(prices: Prices) -> Prices:
        is_first = costs.can_survey(context) and not prices.is_guess
        return costs.surveyed(context) if is_first else costs.analysed(context, prices)

    def attempt(carry: tuple[Array, cg.Krylov, Prices]) -> tuple[Array, cg.Krylov, Prices]:
        _, krylov, prices = carry
        unknown = xp.isnan(prices.factor)
        budget = xp.where(unknown, least + allowance, xp.fmin(prices.factor, prices.multilevel))
        krylov = cg.run(subproblem, _DIAGONAL, krylov, xp.minimum(budget, most))
        # A guess is checked before it leads to a factorization.
        overspent = (unknown | (prices.is_guess & xp.isnan(prices.multilevel))) & ~krylov.finished
        return overspent, krylov, flow.update_if(overspent, learn, prices)

    first = model.wait == 0, cg.start(subproblem), model.prices
    _, krylov, prices = flow.while_loop(lambda carry: carry[0], attempt, first)
    allowance -= xp.maximum(xp.float32(krylov.iterations) - least, 0)
    return krylov, model._replace(prices=prices, allowance=xp.maximum(allowance, 0))


def _try_levels(
    subproblem: Subproblem, krylov: cg.Krylov, model: CostModel
) -> tuple[cg.Krylov, CostModel]:
    """Go on with multigrid. It is given up for good if it costs more than a factorization."""
    prices, before, most = model.prices, krylov.iterations, cg.most_iterations(subproblem)
    krylov = krylov._replace(search=xp.zeros_like(krylov.search))
    while True:
        steps = (prices.factor - prices.levels) / prices.cycle
        steps = min(steps, _TRUSTED_CYCLES) if prices.is_guess else steps
        krylov = cg.run(subproblem, _MULTILEVEL, krylov, xp.minimum(before + steps, most))
        is_over = krylov.finished | (krylov.iterations >= most)
        if is_over or not prices.is_guess:
            break
        prices = costs.analysed(subproblem.context, prices)
    spent = prices.levels + xp.float32(krylov.iterations - before) * prices.cycle
    mean = (prices.multilevel + spent) / 2 if is_over else np.nan
    return krylov, model._replace(prices=prices._replace(multilevel=xp.float32(mean)))
