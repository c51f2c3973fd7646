"""Choosing between conjugate gradients and a factorization, by counting operations.

All costs are in units of one CG iteration, and none is read from a clock, so runs repeat exactly.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._counts import Counts, tally
from .._hessian import PartitionedHessian
from .._memory import fits
from .._problem import Problem, Vector
from .._tracing import when
from . import cg
from .callback import on_host
from .direct import Multifrontal, assembly_memory, pattern_of
from .interface import Direction, Solver, Subproblem
from .preconditioners import Diagonal
from .workspace import Pattern, workspace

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


class Prices(NamedTuple):
    """NaN until the pattern has been analysed."""

    factor: Float[Array, ""]
    solve: Float[Array, ""]


class Ledger(NamedTuple):
    """What the run has learnt about the two solvers, and which of them did how many solves."""

    prices: Prices
    allowance: Float[Array, ""]  # what CG may still overspend before an analysis is worth its cost
    wait: Int[Array, ""]
    patience: Int[Array, ""]
    has_factor: Bool[Array, ""]
    by_cg: Int[Array, ""]
    by_old_factor: Int[Array, ""]
    by_factor: Int[Array, ""]
    direct: Array

    @property
    def reuses(self) -> Bool[Array, ""]:
        return self.has_factor & (self.prices.factor >= _LEAST_REUSE * (1 + self.prices.solve))


class Auto(Solver):
    """Preconditioned CG for as long as it is cheaper than the multifrontal factorization."""

    def init(self, hessian: PartitionedHessian) -> Ledger:
        analysis = _ANALYSIS_FIXED + _ANALYSIS_PER_ELEMENT_ENTRY * hessian._entry_count()
        zero, unknown = jnp.int32(0), jnp.float32(np.nan)
        allowance, direct = jnp.float32(analysis / _cg_cost(hessian)), Multifrontal().init(hessian)
        return Ledger(
            Prices(unknown, unknown), allowance, zero, zero + 1, zero > 0, zero, zero, zero, direct
        )

    def solve(self, subproblem: Subproblem, memory: Ledger) -> tuple[Direction, Ledger]:
        krylov, ledger = _try_cg(subproblem, memory)

        def factor(carry: tuple[Direction, Array]) -> tuple[Direction, Array]:
            direction, place = Multifrontal().solve(subproblem, carry[1])
            counts = tally(direction.counts, Counts(cg_iterations=krylov.iterations))
            return direction._replace(counts=counts), place

        direct = ~krylov.finished & (krylov.iterations < cg.most_iterations(subproblem))
        iterative = krylov.direction._replace(counts=tally(krylov.direction.counts))
        direction, place = when(direct, factor, (iterative, ledger.direct))

        by_old_factor, lost = ~direct & ledger.reuses, direct & (ledger.wait == 0)
        ledger = ledger._replace(has_factor=jnp.where(direct, direction.convex, ledger.has_factor))
        backoff = jnp.where(ledger.reuses, _REUSE_BACKOFF, _BACKOFF)
        patience = jnp.where(direct, ledger.patience * jnp.where(lost, backoff, 1), 1)
        return direction, ledger._replace(
            wait=jnp.where(lost, patience - 1, jnp.maximum(ledger.wait - 1, 0)),
            patience=patience,
            by_cg=ledger.by_cg + (~direct & ~by_old_factor),
            by_old_factor=ledger.by_old_factor + by_old_factor,
            by_factor=ledger.by_factor + direct,
            direct=place,
        )

    def describe(self, memory: Ledger) -> str:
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

    def _suited_to(self, problem: Problem) -> Solver:
        too_large = not fits(assembly_memory(problem))
        reason = problem._why_no_entries or (
            too_large and "a factorization would not fit in memory"
        )
        return _OnlyCG(Diagonal(), reason) if reason else self


class _OnlyCG(cg.ConjugateGradient):
    reason: str = eqx.field(static=True, default="")

    def describe(self, memory: object) -> str:
        return f"Preconditioned CG, because {self.reason}."


def _try_cg(subproblem: Subproblem, ledger: Ledger) -> tuple[cg.Krylov, Ledger]:
    """Run CG until it finishes or has cost as much as a factorization, analysing if need be."""
    hessian, by_diagonal = subproblem.hessian, Diagonal().prepare(subproblem)
    n, unit, most = len(subproblem.free), _cg_cost(hessian), cg.most_iterations(subproblem)
    least = _factor_cost(hessian, entries=n, operations=0) / unit

    def precondition(r: Vector) -> Vector:
        z = by_diagonal(r)
        return when(
            ledger.reuses, lambda z: on_host(_with_old_factor, z, pattern_of(subproblem), r, z), z
        )

    def analyse(prices: Prices) -> Prices:
        entries, operations = on_host(_predict, tuple(prices), pattern_of(subproblem))
        solve = _SOLVE_FIXED + _SOLVE_PER_VARIABLE * n + _SOLVE_PER_ENTRY * entries
        return Prices(_factor_cost(hessian, entries, operations) / unit, solve / unit)

    def attempt(carry: tuple[Array, cg.Krylov, Prices]) -> tuple[Array, cg.Krylov, Prices]:
        _, krylov, prices = carry
        budget = prices.factor / jnp.where(ledger.reuses, (1 + prices.solve) / _REUSE_SHARE, 1)
        budget = jnp.where(jnp.isnan(budget), least + ledger.allowance, budget)
        krylov = cg.iterate(subproblem, precondition, krylov, jnp.minimum(budget, most))
        overspent = jnp.isnan(prices.factor) & ~krylov.finished
        return overspent, krylov, when(overspent, analyse, prices)

    first = ledger.wait == 0, cg.start(subproblem), ledger.prices
    _, krylov, prices = jax.lax.while_loop(lambda carry: carry[0], attempt, first)
    allowance = ledger.allowance - jnp.maximum(krylov.iterations - jnp.float32(least), 0)
    return krylov, ledger._replace(prices=prices, allowance=jnp.maximum(allowance, 0))


def _with_old_factor(pattern: Pattern, r: np.ndarray, by_diagonal: np.ndarray) -> np.ndarray:
    """The latest factor on its own free variables, and the diagonal on the others.

    This is the one callback that depends on the host's memory. Any definite factor of the pattern
    would be a valid preconditioner, so only the number of iterations can be affected.
    """
    with workspace(pattern) as space:
        factor = space.latest
        if factor is None or not factor._is_cholesky or not np.isfinite(r).all():
            return by_diagonal
        return np.where(factor._numbers.free, factor.solve(r, refine=False), by_diagonal)


def _cg_cost(hessian: PartitionedHessian) -> float:
    return (
        _CG_FIXED
        + _CG_PER_VARIABLE * hessian.shape[0]
        + sum(
            u.count * (_CG_PER_READ * u.elemental + _CG_PER_PRODUCT * u.internal**2)
            for u in hessian._incidences
        )
    )


def _factor_cost(hessian: PartitionedHessian, entries: Any, operations: Any) -> Any:
    assembly = (
        _FACTOR_FIXED
        + _FACTOR_PER_VARIABLE * hessian.shape[0]
        + _FACTOR_PER_ELEMENT_ENTRY * hessian._entry_count()
    )
    return assembly + _FACTOR_PER_ENTRY * entries + _FACTOR_PER_OPERATION * operations


def _predict(pattern: Pattern) -> tuple[float, float]:
    """The entries and the operations of a factorization; infinite if it would not fit."""
    with workspace(pattern) as space:
        analysis = space.forecast
    return analysis.entries, analysis.operations if fits(analysis.memory) else np.inf
