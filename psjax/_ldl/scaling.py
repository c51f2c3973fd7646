"""Scaling a symmetric matrix by powers of two."""

import numpy as np

from .decomposition import Plan

_MOST_SCALING_PASSES = 20
# A scaling that leaves no diagonal entry smaller than this needs no rival.
_LARGE_DIAGONAL = 1 / 16


def equilibrate(
    plan: Plan, values: np.ndarray, shift: np.ndarray, free: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """Powers of two that bring the largest entry of each free row near 1.

    Many scalings do that. The one that starts from a unit diagonal undoes any choice of units, but
    is misled by tiny diagonal entries. The better of two is the one with the larger determinant.
    """
    plain = balanced(plan, values, shift, free.astype(float))
    if ((abs(diagonal) * plain**2 >= _LARGE_DIAGONAL) | (diagonal == 0))[free].all():
        return plain
    unit = np.ldexp(free.astype(float), -(np.frexp(diagonal)[1] // 2))
    unit = np.ldexp(unit, -np.frexp(plan.row_maxima(values, shift, unit))[1] * (diagonal == 0))
    unit = balanced(plan, values, shift, unit)
    return max(plain, unit, key=lambda weights: np.frexp(weights)[1].sum())


def balanced(plan: Plan, values: np.ndarray, shift: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The scaling of Ruiz (2001), from these weights."""
    for _ in range(_MOST_SCALING_PASSES):
        exponents = np.frexp(plan.row_maxima(values, shift, weights))[1] // 2
        weights = np.ldexp(weights, -exponents)
        if abs(exponents).max(initial=0) <= 1:
            break
    return weights
