"""What the iteration measures element by element, each in one pass over a group.

The formulas are explained where they are written for NumPy and JAX, in `_methods.newton`.
"""

import numpy as np

from .._system.compilation import kernel, read_only, unsigned

_BLOCK = 1024


def changes(*arrays: np.ndarray) -> np.ndarray:
    """Each element's slope, change and cubic term, as in `line_search.Changes`.

    The arrays are the steps, the old and new gradients, the old and new values, and the rounding
    errors of the values.
    """
    out = np.empty((3, arrays[0].shape[1]))
    _changes(out, *map(read_only, arrays))
    return out


def quadratic_forms(matrices: np.ndarray, s: np.ndarray) -> np.ndarray:
    """sᵢᵀHᵢsᵢ."""
    out = np.zeros(s.shape[1])
    _add_quadratic_forms(out, read_only(matrices), read_only(s))
    return out


def rounding_errors(eps: float, *arrays: np.ndarray) -> np.ndarray:
    """Of the values, from those, the gradients, the matrices and the sizes of the variables."""
    errors = np.empty(arrays[0].shape)
    _rounding_errors(errors, float(eps), *map(read_only, arrays))
    return errors


@kernel
def _changes(
    out: np.ndarray,
    s: np.ndarray,
    old_gradients: np.ndarray,
    new_gradients: np.ndarray,
    old_values: np.ndarray,
    new_values: np.ndarray,
    noise: np.ndarray,
) -> None:
    r, m = s.shape
    for first in range(0, m, _BLOCK):
        start, end = unsigned(first), unsigned(min(first + _BLOCK, m))
        for e in range(start, end):
            out[0, e] = out[1, e] = 0.0
        for a in range(r):
            for e in range(start, end):
                out[0, e] += old_gradients[a, e] * s[a, e]
            for e in range(start, end):
                out[1, e] += new_gradients[a, e] * s[a, e]
        for e in range(start, end):
            out[2, e] = new_values[e] - old_values[e]
        for e in range(start, end):
            difference, trapezoid = out[2, e], (out[0, e] + out[1, e]) / 2
            change = trapezoid if abs(difference - trapezoid) <= noise[e] else difference
            out[1, e], out[2, e] = change, 2 * (trapezoid - change)


@kernel
def _add_quadratic_forms(out: np.ndarray, matrices: np.ndarray, s: np.ndarray) -> None:
    r, m = s.shape
    for first in range(0, m, _BLOCK):
        for a in range(r):
            for b in range(a + 1):
                copies = 1.0 if a == b else 2.0
                for e in range(unsigned(first), unsigned(min(first + _BLOCK, m))):
                    out[e] += copies * matrices[a, b, e] * s[a, e] * s[b, e]


@kernel
def _rounding_errors(
    of_values: np.ndarray,
    eps: float,
    values: np.ndarray,
    gradients: np.ndarray,
    matrices: np.ndarray,
    sizes: np.ndarray,
) -> None:
    r, m = sizes.shape
    for first in range(0, m, _BLOCK):
        start, end = unsigned(first), unsigned(min(first + _BLOCK, m))
        for e in range(start, end):
            of_values[e] = eps * abs(values[e])
        for a in range(r):
            for e in range(start, end):
                term = abs(gradients[a, e]) + abs(matrices[a, a, e]) * sizes[a, e]
                of_values[e] += eps * term * sizes[a, e]
