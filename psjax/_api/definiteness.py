"""Whether a Hessian is positive definite by more than rounding, for `hess_inv` and `logdet`."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .._ldl import Bordered, Decomposition

# With a unit diagonal, an eigenvalue under this many times ε is rounding error and nothing else.
_ROUNDINGS = 45
# Up to this order the Hessian is factored and inverted as a dense matrix, which needs no Numba.
LARGEST_DENSE = 300


def rounding_of(dtype: np.dtype) -> float:
    """The share of a diagonal entry that is rounding error."""
    return _ROUNDINGS * float(np.finfo(dtype).eps)


def is_definite(factor: "Decomposition | Bordered", errors: np.ndarray) -> bool:
    """Whether it stays so with these errors taken off its diagonal, by the power method."""
    if factor.inertia.negative or factor.inertia.zero:
        return False
    roots, v = np.sqrt(abs(errors)), np.random.default_rng(0).normal(size=len(errors))
    for _ in range(2):
        v = roots * factor.solve(roots * v / (np.linalg.norm(v) or 1))
    return bool(np.linalg.norm(v) <= 1)
