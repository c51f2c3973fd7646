"""Algebraic multigrid for sparse symmetric matrices. It imports no JAX."""

from .hierarchy import Cycle, Hierarchy, node_width
from .matrix import Assembly, Matrix
from .separators import separator_size

__all__ = ["Assembly", "Cycle", "Hierarchy", "Matrix", "node_width", "separator_size"]
