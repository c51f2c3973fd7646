"""What CG, multigrid and a factorization are predicted to cost, from counts of operations."""

from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Bool, Float

from .._kernels import blocks, compiler, flow
from .._kernels.flow import xp
from .._structure.sparsity import Dimensions
from .._system.memory import fits
from .interface import Context
from .workspace import Workspace

# Nanoseconds on a two-core x86-64 machine. Only their ratios matter.
_CG_FIXED, _CG_PER_VARIABLE, _CG_PER_READ, _CG_PER_PRODUCT = 3e3, 4.0, 1.7, 0.3
_HOST_CG_FIXED, _HOST_CG_PER_VARIABLE, _HOST_CG_PER_ELEMENT_ENTRY = 8e4, 6.0, 0.3
_FACTOR_FIXED, _FACTOR_PER_VARIABLE, _FACTOR_PER_ELEMENT_ENTRY = 2e5, 40.0, 8.0
_FACTOR_PER_ENTRY, _FACTOR_PER_OPERATION = 7.0, 0.02
_ANALYSIS_FIXED, _ANALYSIS_PER_ELEMENT_ENTRY, _SURVEY_SHARE = 5e5, 30.0, 1 / 6
# For each entry of the assembled triangle: a cycle of multigrid, and computing the levels, with one
# unknown at a node and with several. A solve is first taken to need this many cycles.
_CYCLE_FIXED, _CYCLE_PER_ENTRY, _LEVELS_PER_ENTRY, _CYCLES = (
    5e5,
    (10.0, 14.0),
    (10.0, 400.0),
    (4, 12),
)
# With a separator of s variables, a factorization takes about this many times s·max(n, s²)
# operations. L has so many entries for each variable and binary digit of s, and so many times s².
_OPERATIONS_PER_CUBE, _ENTRIES_PER_DIGIT, _ENTRIES_PER_SQUARE = 10.0, 3.5, 5.0


class Prices(NamedTuple):
    """In CG iterations. They are NaN until they are known.

    Attributes:
        levels, cycle: Of computing multigrid's levels, and of a CG step with them.
        multilevel: Of a whole solve with them. It is NaN too if they are not to be used.
        is_guess: Whether the factorization's prices come from a survey, and not from an analysis.
    """

    factor: Float[Array, ""]
    levels: Float[Array, ""]
    cycle: Float[Array, ""]
    multilevel: Float[Array, ""]
    is_guess: Bool[Array, ""]

    @staticmethod
    def unknown() -> "Prices":
        return Prices(*[xp.float32(np.nan)] * 4, is_guess=flow.FALSE)


def can_survey(context: Context) -> bool:
    """Whether a quick look at the assembled matrix is to come before an analysis.

    It does not for a fit, whose accurate solves seldom suit CG or multigrid.
    """
    return _is_assembled(context.sizes) and not context.accurate


def of_learning(context: Context) -> tuple[float, float]:
    """The least that a solve by other means could cost, and the cost of finding out more."""
    sizes = context.sizes
    least = _factor_price(sizes, entries=sizes.variables, operations=0)
    share = _SURVEY_SHARE if can_survey(context) else 1
    analysis = (_ANALYSIS_FIXED + _ANALYSIS_PER_ELEMENT_ENTRY * sizes.entries) / _cg_cost(sizes)
    return least, share * analysis


def surveyed(context: Context) -> Prices:
    """From the size of a separator."""
    sizes, multigrid = context.sizes, compiler.numba_code("_multigrid")
    assembly = cast(Workspace, context.workspace).assembly
    n, s = sizes.variables, multigrid.separator_size(assembly) + 1
    entries = n * min(s, _ENTRIES_PER_DIGIT * np.log2(s)) + _ENTRIES_PER_SQUARE * s**2
    factor = _factor_price(sizes, entries, _OPERATIONS_PER_CUBE * s * max(n, s**2))

    kind, stored = (
        int(multigrid.node_width(assembly.starts) > 1),
        len(assembly.starts) + len(assembly.columns),
    )
    levels = (_CYCLE_FIXED + _LEVELS_PER_ENTRY[kind] * stored) / _cg_cost(sizes)
    cycle = 1 + (_CYCLE_FIXED + _CYCLE_PER_ENTRY[kind] * stored) / _cg_cost(sizes)
    whole = levels + _CYCLES[kind] * cycle
    whole = whole if whole < factor else np.nan
    return Prices(*map(xp.float32, (factor, levels, cycle, whole)), is_guess=flow.TRUE)


def analysed(context: Context, prices: Prices) -> Prices:
    work = context.workspace.call(_predict, prices[:2])
    return prices._replace(factor=_factor_price(context.sizes, *work), is_guess=flow.FALSE)


def with_delays(context: Context, prices: Prices) -> Prices:
    """After a factorization in a direct run. No analysis can foresee its delayed pivots."""
    factor = cast(Workspace, context.workspace).latest
    if factor is None or factor.is_cholesky:
        return prices
    real = _factor_price(context.sizes, *map(xp.float32, factor.work))
    return prices._replace(factor=xp.maximum(prices.factor, real))


def _is_assembled(sizes: Dimensions) -> bool:
    return sizes.has_loops and sizes.is_compact and blocks.can_loop()


def _cg_cost(sizes: Dimensions) -> float:
    if _is_assembled(sizes):
        matrix = _HOST_CG_PER_ELEMENT_ENTRY * sizes.entries
        return _HOST_CG_FIXED + _HOST_CG_PER_VARIABLE * sizes.variables + matrix
    elements = _CG_PER_READ * sizes.reads + _CG_PER_PRODUCT * sizes.stored
    return _CG_FIXED + _CG_PER_VARIABLE * sizes.variables + elements


def _factor_price(sizes: Dimensions, entries: Any, operations: Any) -> Any:
    assembly = (
        _FACTOR_FIXED
        + _FACTOR_PER_VARIABLE * sizes.variables
        + _FACTOR_PER_ELEMENT_ENTRY * sizes.entries
    )
    own = _FACTOR_PER_ENTRY * entries + _FACTOR_PER_OPERATION * operations
    return (assembly + own) / _cg_cost(sizes)


def _predict(workspace: Workspace) -> tuple[Array, ...]:
    """The entries and the operations of a factorization; infinite if it would not fit."""
    analysis = workspace.forecast
    operations = analysis.operations if fits(analysis.memory) else np.inf
    return xp.float32(analysis.entries), xp.float32(operations)
