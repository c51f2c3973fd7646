"""The numeric phase: Cholesky's method where it is safe, and otherwise scaling and pivoting."""

import itertools
from collections.abc import Iterable

import numpy as np

from .._system.compilation import read_only
from . import storage, traversal
from .analysis import Symbolic
from .bordered import Bordered, border_scaling
from .decomposition import Decomposition, Numbers
from .entries import balanced, equilibrate
from .pivoting import PivotRules
from .substitution import diagonal_of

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
    symbolic: Symbolic, values: np.ndarray, free: np.ndarray, shift: np.ndarray
) -> Decomposition | Bordered:
    n, border = len(free), (0, symbolic.border)
    numbers = _unscaled(
        symbolic, values, np.pad(free, border, constant_values=True), np.pad(shift, border)
    )
    values, free, shift, _ = numbers
    diagonal = _diagonal(symbolic, numbers)
    if symbolic.border:
        weights = border_scaling(symbolic.given, values, np.where(free, diagonal, np.inf), n)
        weights = balanced(symbolic.given, values, shift, weights)
        return Bordered(_with_pivoting(symbolic, numbers._replace(weights=weights), _THRESHOLD))
    if (diagonal > 0).all() and (factor := _traverse(symbolic, numbers, 1, None)):
        pivots = diagonal_of(factor.storage) ** 2
        if (pivots > _DOUBTFUL_PIVOT * diagonal[symbolic.permutation]).all():
            return factor
        del factor
    numbers = numbers._replace(weights=equilibrate(symbolic.given, values, shift, free, diagonal))
    factor = _with_pivoting(symbolic, numbers, _THRESHOLD)
    sizes = abs(factor.eigenvalues)
    if ((sizes > 0) & (sizes < _DOUBTFUL_PIVOT)).any():
        return _with_pivoting(symbolic, numbers, _STRICT_THRESHOLD)
    return factor


def decompose_definite(
    symbolic: Symbolic, values: np.ndarray, free: np.ndarray, shift: np.ndarray
) -> Decomposition | Bordered | None:
    """The Cholesky factor, or None as soon as a pivot is not positive.

    A matrix with a border needs pivoting in any case, and may be semidefinite.
    """
    if symbolic.border:
        factor = decompose(symbolic, values, free, shift)
        return None if factor.inertia.negative else factor
    return _traverse(symbolic, _unscaled(symbolic, values, free, shift), 1, None)


def decompose_saddle(
    symbolic: Symbolic, values: np.ndarray, free: np.ndarray, shift: np.ndarray, threshold: float
) -> Decomposition | Bordered | None:
    """For a matrix that is known to be indefinite, and whose solves will be refined.

    It is None if zeros on the diagonal delay so many pivots that the factor would fill.
    """
    if symbolic.border:
        return decompose(symbolic, values, free, shift)
    numbers = _unscaled(symbolic, values, free, shift)
    diagonal = _diagonal(symbolic, numbers)
    weights = equilibrate(symbolic.given, numbers.values, numbers.shift, numbers.free, diagonal)
    numbers = numbers._replace(weights=weights)
    rules = PivotRules(threshold, float(np.finfo(float).eps * _SADDLE_ROUNDINGS))
    slacks = itertools.islice(symbolic.slacks(), _SADDLE_ATTEMPTS)
    return _first_that_fits(symbolic, numbers, slacks, rules)


def _diagonal(symbolic: Symbolic, numbers: Numbers) -> np.ndarray:
    (values, free, shift, _), (places, variables) = numbers, symbolic.diagonal_entries
    return np.where(free, np.bincount(variables, values[places], len(free)) + shift, 1)


def _unscaled(
    symbolic: Symbolic, values: np.ndarray, free: np.ndarray, shift: np.ndarray
) -> Numbers:
    free = free & symbolic.keep
    return Numbers(read_only(values), free, np.array(shift, float), free.astype(float))


def _with_pivoting(symbolic: Symbolic, numbers: Numbers, threshold: float) -> Decomposition:
    negligible = float(np.finfo(float).eps * (_ZERO_ROUNDINGS + len(numbers.free)))
    factor = _first_that_fits(
        symbolic, numbers, symbolic.slacks(), PivotRules(threshold, negligible)
    )
    assert factor is not None
    return factor


def _first_that_fits(
    symbolic: Symbolic, numbers: Numbers, slacks: Iterable[float], rules: PivotRules
) -> Decomposition | None:
    for slack in slacks:
        if factor := _traverse(symbolic, numbers, slack, rules):
            return factor
        for name in ("storage", "work"):  # The next attempt needs the memory.
            symbolic.spare.pop((name, slack), None)
    return None


def _traverse(
    symbolic: Symbolic, numbers: Numbers, slack: float, rules: PivotRules | None
) -> Decomposition | None:
    maps, schedule, order = symbolic.maps, symbolic.schedule, symbolic.permutation
    kept, buffers = (symbolic.spare.pop((name, slack), None) for name in ("storage", "work"))
    kept = kept or storage.new_storage(schedule, len(order), slack)
    buffers = buffers or storage.new_buffers(schedule, slack)
    matrix = traversal.ScaledMatrix(numbers.values, numbers.weights[order], numbers.shift[order])

    def work(task: int) -> int:
        members = schedule.tasks[task].fronts
        return traversal.factor_fronts(members, maps, matrix, kept, buffers[task], rules)

    outcome = schedule.run(work, traversal.FACTORED)
    factor = Decomposition(symbolic, numbers, kept, slack)
    symbolic.spare["work", slack] = buffers
    return factor if outcome == traversal.FACTORED else None
