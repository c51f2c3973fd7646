"""The numeric phase: Cholesky's method where it is safe, and otherwise scaling and pivoting."""

import itertools
from typing import Any

import numpy as np

from . import dense
from .bordered import Bordered, border_scaling
from .decomposition import Decomposition, Numbers, Plan
from .scaling import balanced, equilibrate

# After scaling, a column counts as zero if it is within this many rounding errors, plus n, of it.
_ZERO_ROUNDINGS = 1e4
# A matrix of constraints has true pivots that are far smaller, and its caller checks each solve.
_SADDLE_ROUNDINGS = 100
# A pivot below this share of its row may be amplified noise. The matrix is then factored again with
# more care: by pivoting after Cholesky, and with the strict threshold after the usual one of MA57.
_DOUBTFUL_PIVOT = 1e-7
_THRESHOLD, _STRICT_THRESHOLD = 0.01, 0.45
# A matrix of constraints is given up after this many attempts with ever more space.
_SADDLE_ATTEMPTS = 2


def decompose(
    plan: Plan, values: np.ndarray, free: np.ndarray, shift: np.ndarray
) -> Decomposition | Bordered:
    n, border = len(free), (0, plan.border)
    numbers = _unscaled(
        plan, values, np.pad(free, border, constant_values=True), np.pad(shift, border)
    )
    values, free, shift, _ = numbers
    diagonal = _diagonal(plan, numbers)
    if plan.border:
        weights = border_scaling(plan.given, values, np.where(free, diagonal, np.inf), n)
        weights = balanced(plan, values, shift, weights)
        return Bordered(_with_pivoting(plan, numbers._replace(weights=weights), _THRESHOLD))
    if (diagonal > 0).all() and (factor := _cholesky(plan, numbers)):
        if (factor.pivots() ** 2 > _DOUBTFUL_PIVOT * diagonal).all():
            return factor
        del factor
    numbers = numbers._replace(weights=equilibrate(plan, values, shift, free, diagonal))
    factor = _with_pivoting(plan, numbers, _THRESHOLD)
    sizes = abs(factor.eigenvalues)
    if ((sizes > 0) & (sizes < _DOUBTFUL_PIVOT)).any():
        return _with_pivoting(plan, numbers, _STRICT_THRESHOLD)
    return factor


def decompose_definite(
    plan: Plan, values: np.ndarray, free: np.ndarray, shift: np.ndarray
) -> Decomposition | Bordered | None:
    """The Cholesky factor, or None as soon as a pivot is not positive.

    A matrix with a border needs pivoting in any case, and may be semidefinite.
    """
    if plan.border:
        factor = decompose(plan, values, free, shift)
        return None if factor.inertia.negative else factor
    return _cholesky(plan, _unscaled(plan, values, free, shift))


def decompose_saddle(
    plan: Plan, values: np.ndarray, free: np.ndarray, shift: np.ndarray, threshold: float
) -> Decomposition | Bordered | None:
    """For a matrix that is known to be indefinite, and whose solves will be refined.

    It is None if zeros on the diagonal delay so many pivots that the factor would fill.
    """
    if plan.border:
        return decompose(plan, values, free, shift)
    numbers = _unscaled(plan, values, free, shift)
    # The tiny negative diagonal of a row that yields says nothing of the row's unit.
    diagonal = np.maximum(_diagonal(plan, numbers), 0)
    weights = equilibrate(plan, numbers.values, numbers.shift, numbers.free, diagonal)
    numbers = numbers._replace(weights=weights)
    rules = threshold, float(np.finfo(float).eps * _SADDLE_ROUNDINGS)
    return _pivoted(plan, numbers, rules, _SADDLE_ATTEMPTS)


def _diagonal(plan: Plan, numbers: Numbers) -> np.ndarray:
    (values, free, shift, _), (places, variables) = numbers, plan.diagonal_entries
    return np.where(free, np.bincount(variables, values[places], len(free)) + shift, 1)


def _unscaled(plan: Plan, values: np.ndarray, free: np.ndarray, shift: np.ndarray) -> Numbers:
    free = free & plan.keep
    return Numbers(plan.distinct(values), free, np.array(shift, float), free.astype(float))


def _with_pivoting(plan: Plan, numbers: Numbers, threshold: float) -> Decomposition:
    negligible = float(np.finfo(float).eps * (_ZERO_ROUNDINGS + len(numbers.free)))
    factor = _pivoted(plan, numbers, (threshold, negligible))
    assert factor is not None
    return factor


def _pivoted(
    plan: Any, numbers: Numbers, rules: tuple[float, float], attempts: int | None = None
) -> Decomposition | None:
    """The rules are a threshold for the pivots, and the size up to which a column is zero."""
    if isinstance(plan, dense.Dense):
        is_strict = rules[0] > _THRESHOLD  # LAPACK's pivoting takes no threshold.
        with dense.on_one_thread(plan):
            return (dense.by_eigenvalues if is_strict else dense.by_pivoting)(
                plan, numbers, rules[1]
            )
    for slack in itertools.islice(plan.slacks(), attempts):
        if factor := _traverse(plan, numbers, slack, rules):
            return factor
        for name in ("storage", "work"):  # The next attempt needs the memory.
            plan.spare.pop((name, slack), None)
    return None


def _cholesky(plan: Plan, numbers: Numbers) -> Decomposition | None:
    if isinstance(plan, dense.Dense):
        with dense.on_one_thread(plan):
            return dense.by_cholesky(plan, numbers)
    return _traverse(plan, numbers, 1, None)


def _traverse(
    symbolic: Any, numbers: Numbers, slack: float, rules: tuple[float, float] | None
) -> Decomposition | None:
    from .multifrontal import factored  # A dense matrix must not wait for Numba to load.

    return factored(symbolic, numbers, slack, rules)
