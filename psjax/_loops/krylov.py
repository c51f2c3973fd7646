"""The vector work of a CG step."""

import numpy as np

from .._system.compilation import kernel, read_only


def finish_product(product: np.ndarray, v: np.ndarray, shift: np.ndarray, free: np.ndarray) -> None:
    """Add shift·v, and leave zeros outside the free variables."""
    _finish_product(product, read_only(v), read_only(shift), read_only(free, np.bool_))


def move(
    length: float, *vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.float64, np.bool_]:
    """The vectors are the step, the search direction, the residual, the product, the weights, and
    the lower and upper limits on the step.

    It gives the new step and residual, the latter's weighted norm, and whether the limits hold.
    """
    step, residual, squares, outside = _move(float(length), *map(read_only, vectors))
    return step, residual, np.sqrt(np.float64(squares)), np.bool_(outside == 0)


@kernel
def _finish_product(
    product: np.ndarray, v: np.ndarray, shift: np.ndarray, free: np.ndarray
) -> None:
    for i in range(len(v)):
        entry = product[i] + shift[i] * v[i]
        product[i] = entry if free[i] else 0.0


@kernel
def _move(
    length: float,
    step: np.ndarray,
    search: np.ndarray,
    residual: np.ndarray,
    product: np.ndarray,
    weights: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float, int]:
    new_step, new_residual, squares, outside = np.empty(len(step)), np.empty(len(step)), 0.0, 0
    for i in range(len(step)):
        new_step[i] = s = step[i] + length * search[i]
        outside += (s < lower[i]) | (s > upper[i])
    for i in range(len(step)):
        new_residual[i] = r = residual[i] + length * product[i]
        squares += (weights[i] * r) ** 2
    return new_step, new_residual, squares, outside
