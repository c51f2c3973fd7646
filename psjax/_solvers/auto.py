"""Choosing between conjugate gradients and a factorization, by counting operations.

All costs are in units of one CG iteration, and none is read from a clock, so runs repeat exactly.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._counts import Counts, tally
from .._hessian import PartitionedHessian
from .._memory import fits
from .._problem import Problem
from .._tracing import when
from . import cg
from .callback import on_host
from .direct import Multifrontal, assembly_memory, pattern_of
from .interface import Direction, Solver, Subproblem
from .preconditioners import Diagonal
from .workspace import Pattern, workspace

# Nanoseconds on a two-core x86-64 machine. Only their ratios matter.
_CG_FIXED, _CG_PER_VARIABLE, _CG_PER_READ, _CG_PER_PRODUCT = 3e3, 4.0, 2.0, 0.4
_FACTOR_FIXED, _FACTOR_PER_VARIABLE, _FACTOR_PER_ELEMENT_ENTRY = 2e5, 40.0, 8.0
_FACTOR_PER_ENTRY, _FACTOR_PER_OPERATION = 7.0, 0.02
_ANALYSIS_FIXED, _ANALYSIS_PER_ELEMENT_ENTRY = 1e6, 60.0
# After losing to the factorization, CG sits out this many solves, and that many times more each
# time that it loses again.
_BACKOFF = 6


class Ledger(NamedTuple):
    """What the run has learnt about the two solvers."""

    factor_cost: Float[Array, ""]  # NaN until the pattern has been analysed
    allowance: Float[Array, ""]  # what CG may still overspend before an analysis is worth its cost
    wait: Int[Array, ""]
    patience: Int[Array, ""]
    by_cg: Int[Array, ""]
    by_factor: Int[Array, ""]
    direct: Array


class Auto(Solver):
    """Preconditioned CG for as long as it is cheaper than the multifrontal factorization."""

    def init(self, hessian: PartitionedHessian) -> Ledger:
        analysis = _ANALYSIS_FIXED + _ANALYSIS_PER_ELEMENT_ENTRY * hessian._entry_count()
        zero, one = jnp.int32(0), jnp.int32(1)
        allowance = jnp.float32(analysis / _cg_cost(hessian))
        return Ledger(
            jnp.float32(np.nan), allowance, zero, one, zero, zero, Multifrontal().init(hessian)
        )

    def solve(self, subproblem: Subproblem, memory: Ledger) -> tuple[Direction, Ledger]:
        krylov, ledger = _try_cg(subproblem, memory)

        def factor(carry: tuple[Direction, Array]) -> tuple[Direction, Array]:
            direction, place = Multifrontal().solve(subproblem, carry[1])
            return direction._replace(
                counts=tally(direction.counts, Counts(cg_iterations=krylov.iterations))
            ), place

        direct = ~krylov.finished & (krylov.iterations < cg.most_iterations(subproblem))
        iterative = krylov.direction._replace(counts=tally(krylov.direction.counts))
        direction, place = when(direct, factor, (iterative, ledger.direct))

        lost = direct & (ledger.wait == 0)
        patience = jnp.where(
            lost, ledger.patience * _BACKOFF, jnp.where(direct, ledger.patience, 1)
        )
        return direction, ledger._replace(
            wait=jnp.where(lost, patience, jnp.maximum(ledger.wait - 1, 0)),
            patience=patience,
            by_cg=ledger.by_cg + ~direct,
            by_factor=ledger.by_factor + direct,
            direct=place,
        )

    def describe(self, memory: Ledger) -> str:
        cost, by_cg, by_factor = float(memory.factor_cost), int(memory.by_cg), int(memory.by_factor)
        if np.isnan(cost):
            return "Preconditioned CG, which needed too few iterations for an analysis to pay."
        if np.isinf(cost):
            return "Preconditioned CG, because a factorization would not fit in memory."
        price = f"a factorization is predicted to cost as much as {cost:.0f} CG iterations"
        if by_factor == 0:
            return f"Preconditioned CG: {price}, and CG needed fewer."
        return (
            f"The multifrontal factorization for {by_factor} solves and preconditioned CG for "
            f"{by_cg}: {price}, and took over where CG needed more."
        )

    def _suited_to(self, problem: Problem) -> Solver:
        return (
            self
            if fits(assembly_memory(problem))
            else _OnlyCG(Diagonal(), "a factorization would not fit in memory")
        )


class _OnlyCG(cg.ConjugateGradient):
    reason: str = eqx.field(static=True, default="")

    def describe(self, memory: object) -> str:
        return f"Preconditioned CG, because {self.reason}."


def _try_cg(subproblem: Subproblem, ledger: Ledger) -> tuple[cg.Krylov, Ledger]:
    """Run CG until it finishes or has cost as much as a factorization, analysing if need be."""
    hessian, precondition = subproblem.hessian, Diagonal().prepare(subproblem)
    unit, most = _cg_cost(hessian), cg.most_iterations(subproblem)
    least = _factor_cost(hessian, entries=len(subproblem.free), operations=0) / unit

    def analyse(_: Array) -> Array:
        entries, operations = on_host(_predict, (ledger.factor_cost,) * 2, pattern_of(subproblem))
        return _factor_cost(hessian, entries, operations) / unit

    def attempt(carry: tuple[Bool[Array, ""], cg.Krylov, Array]) -> tuple[Array, cg.Krylov, Array]:
        _, krylov, cost = carry
        budget = jnp.where(jnp.isnan(cost), least + ledger.allowance, cost)
        krylov = cg.iterate(subproblem, precondition, krylov, jnp.minimum(budget, most))
        overspent = jnp.isnan(cost) & ~krylov.finished
        return overspent, krylov, when(overspent, analyse, cost)

    first = ledger.wait == 0, cg.start(subproblem), ledger.factor_cost
    _, krylov, cost = jax.lax.while_loop(lambda carry: carry[0], attempt, first)
    allowance = ledger.allowance - jnp.maximum(krylov.iterations - jnp.float32(least), 0)
    return krylov, ledger._replace(factor_cost=cost, allowance=jnp.maximum(allowance, 0))


def _cg_cost(hessian: PartitionedHessian) -> float:
    return (
        _CG_FIXED
        + _CG_PER_VARIABLE * hessian.shape[0]
        + sum(
            u.count * (_CG_PER_READ * u.elemental + _CG_PER_PRODUCT * u.internal**2)
            for u in hessian._incidences
        )
    )


def _factor_cost(
    hessian: PartitionedHessian, entries: Array | int, operations: Array | int
) -> Array | float:
    assembly = _FACTOR_FIXED + _FACTOR_PER_VARIABLE * hessian.shape[0] + _FACTOR_PER_ELEMENT_ENTRY * hessian._entry_count()
    return assembly + _FACTOR_PER_ENTRY * entries + _FACTOR_PER_OPERATION * operations


def _predict(pattern: Pattern) -> tuple[float, float]:
    """The entries and the operations of a factorization; infinite if it would not fit."""
    with workspace(pattern) as space:
        analysis = space.forecast
    return analysis.entries, analysis.operations if fits(analysis.memory) else np.inf
