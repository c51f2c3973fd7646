"""Loops over runs of flat arrays, written once so that they are vectorized."""

import numpy as np

from .._system.compilation import inlined, kernel, unsigned


@inlined
def clear(a: np.ndarray, start: int, count: int) -> None:
    for i in range(count):
        a[unsigned(start + i)] = 0


@inlined
def copy(target: np.ndarray, to: int, source: np.ndarray, start: int, count: int) -> None:
    for i in range(count):
        target[unsigned(to + i)] = source[unsigned(start + i)]


@inlined
def scale(a: np.ndarray, start: int, count: int, factor: float) -> None:
    for i in range(count):
        a[unsigned(start + i)] *= factor


@inlined
def add(
    target: np.ndarray, to: int, factor: float, source: np.ndarray, start: int, count: int
) -> None:
    for i in range(count):
        target[unsigned(to + i)] += factor * source[unsigned(start + i)]


@inlined
def subtract_four(
    target: np.ndarray,
    to: int,
    factors: tuple[float, float, float, float],
    source: np.ndarray,
    start: int,
    stride: int,
    count: int,
) -> None:
    """Subtract a combination of four columns, `stride` apart, in one sweep."""
    a, b, c, d = factors
    for i in range(count):
        j = start + i
        target[unsigned(to + i)] -= (
            a * source[unsigned(j)]
            + b * source[unsigned(j + stride)]
            + c * source[unsigned(j + 2 * stride)]
            + d * source[unsigned(j + 3 * stride)]
        )


@inlined
def dot(a: np.ndarray, a_start: int, b: np.ndarray, b_start: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[unsigned(a_start + i)] * b[unsigned(b_start + i)]
    return total


@kernel
def starts_from_counts(counts: np.ndarray) -> np.ndarray:
    """Where each run starts, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, np.int64)
    for i in range(len(counts)):
        starts[i + 1] = starts[i] + counts[i]
    return starts
