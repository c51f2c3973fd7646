"""A multifrontal LDLᵀ factorization of sparse symmetric matrices. It imports no JAX."""

from .analysis import Analysis, analyse
from .factor import Factor, Inertia
from .matrices import ldl, ldl_analysis

__all__ = ["Analysis", "Factor", "Inertia", "analyse", "ldl", "ldl_analysis"]
