"""Passes over a symmetric matrix given as entries of one triangle, which may repeat."""

import numpy as np

from .._system.compilation import kernel, unsigned

Entries = tuple[np.ndarray, np.ndarray]


@kernel
def row_maxima(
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
