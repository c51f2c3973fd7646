"""Passes over a symmetric matrix given as entries of one triangle, which may repeat."""

import numpy as np

from .._system.compilation import kernel, unsigned

Entries = tuple[np.ndarray, np.ndarray]

_MOST_SCALING_PASSES = 20
# A scaling that leaves no diagonal entry smaller than this needs no rival.
_LARGE_DIAGONAL = 1 / 16


def equilibrate(
    entries: Entries, values: np.ndarray, shift: np.ndarray, free: np.ndarray, diagonal: np.ndarray
) -> np.ndarray:
    """Powers of two that bring the largest entry of each free row near 1.

    Many scalings do that. The one that starts from a unit diagonal undoes any choice of units, but
    is misled by tiny diagonal entries. The better of two is the one with the larger determinant.
    """
    plain = balanced(entries, values, shift, free.astype(float))
    if ((abs(diagonal) * plain**2 >= _LARGE_DIAGONAL) | (diagonal == 0))[free].all():
        return plain
    unit = np.ldexp(free.astype(float), -(np.frexp(diagonal)[1] // 2))
    unit = np.ldexp(unit, -np.frexp(_row_maxima(entries, values, shift, unit))[1] * (diagonal == 0))
    unit = balanced(entries, values, shift, unit)
    return max(plain, unit, key=lambda weights: np.frexp(weights)[1].sum())


def balanced(
    entries: Entries, values: np.ndarray, shift: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The scaling of Ruiz (2001), from these weights."""
    for _ in range(_MOST_SCALING_PASSES):
        exponents = np.frexp(_row_maxima(entries, values, shift, weights))[1] // 2
        weights = np.ldexp(weights, -exponents)
        if abs(exponents).max(initial=0) <= 1:
            break
    return weights


@kernel
def _row_maxima(
    entries: Entries, values: np.ndarray, shift: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    rows, columns = entries
    maxima, diagonal = np.zeros(len(weights)), shift.copy()
    for k in range(len(values)):
        i, j = unsigned(rows[k]), unsigned(columns[k])
        if i == j:
            diagonal[i] += values[k]
        else:
            size = abs(values[k]) * weights[i] * weights[j]
            maxima[i], maxima[j] = max(maxima[i], size), max(maxima[j], size)
    for i in range(len(weights)):
        maxima[i] = max(maxima[i], abs(diagonal[i]) * weights[i] * weights[i])
    return maxima


@kernel
def multiply(
    entries: Entries, values: np.ndarray, shift: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A x and |A||x|."""
    rows, columns = entries
    product, size = np.empty(len(x)), np.empty(len(x))
    for i in range(len(x)):
        product[i], size[i] = shift[i] * x[i], abs(shift[i] * x[i])
    for k in range(len(values)):
        i, j = unsigned(rows[k]), unsigned(columns[k])
        product[i] += values[k] * x[j]
        size[i] += abs(values[k] * x[j])
        if i != j:
            product[j] += values[k] * x[i]
            size[j] += abs(values[k] * x[i])
    return product, size
