"""A multifrontal LDLᵀ factorization of sparse symmetric matrices. It imports no JAX."""

from .analysis import Symbolic, analyse
from .bordered import Bordered
from .decomposition import Decomposition
from .factor import Factor, ldl, ldl_analysis
from .numeric import decompose, decompose_definite, decompose_saddle

__all__ = [
    "Bordered",
    "Decomposition",
    "Factor",
    "Symbolic",
    "analyse",
    "decompose",
    "decompose_definite",
    "decompose_saddle",
    "ldl",
    "ldl_analysis",
]
