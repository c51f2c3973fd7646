"""Numba's loops for the passes of a large direct run that NumPy would make many times over.

Each function does the work of one in `Incidence`, in CG or in the iteration, and imports no JAX.
"""

from .elements import GroupLoops
from .krylov import finish_product, move
from .measures import changes, quadratic_forms, rounding_errors

__all__ = [
    "GroupLoops",
    "changes",
    "finish_product",
    "move",
    "quadratic_forms",
    "rounding_errors",
]
