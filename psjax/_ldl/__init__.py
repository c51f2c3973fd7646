"""A multifrontal LDLᵀ factorization of sparse symmetric matrices. It imports no JAX.

Each name is imported on first use, since a small matrix is factored without Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
