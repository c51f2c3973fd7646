"""Whether a Hessian is positive definite by more than rounding, for `hess_inv` and `logdet`."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .._ldl import Bordered, Decomposition

# With a unit diagonal, an eigenvalue under this many times ε is rounding error and nothing else.
_ROUNDINGS = 45
# Up to this order the Hessian is factored and inverted as a dense matrix, which needs no Numba.
LARGEST_DENSE = 300

SINGULAR_ADVICE = (
    "If f does not change when all variables move together, as in a pose graph or a bundle, hold "
    "enough of them with Problem(..., fixed=mask). If the run did not converge, go on with it."
)


def is_definite(factor: "Decomposition | Bordered", diagonal: np.ndarray, eps: float) -> bool:
    """The power method finds the norm of the inverse, after scaling to a unit diagonal."""
    if factor.inertia.negative or factor.inertia.zero:
        return False
    roots, v = np.sqrt(abs(diagonal)), np.random.default_rng(0).normal(size=len(diagonal))
    for _ in range(2):
        v = roots * factor.solve(roots * v / (np.linalg.norm(v) or 1))
    return bool(np.linalg.norm(v) * _ROUNDINGS * eps <= 1)
