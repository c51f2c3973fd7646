"""Numba's loops for the passes of a large direct run that NumPy would make many times over.

Each function does the work of one in `Incidence` or in CG, and imports no JAX.
"""

from .elements import Elements
from .krylov import finish_product, move

__all__ = ["Elements", "finish_product", "move"]
