"""What the modules that define problems have in common."""

import numpy as np
from jaxtyping import Array, Float

from .._api.problem import Problem

# A problem followed by its starts, which may still lie outside the bounds.
Definition = tuple[Problem, *tuple[np.ndarray, ...]]
Variables = Float[Array, " r"]


def repeated(n: int, *pattern: float) -> Float[np.ndarray, " n"]:
    """n numbers that cycle through a pattern."""
    return np.tile(np.array(pattern, float), n // len(pattern) + 1)[:n]
