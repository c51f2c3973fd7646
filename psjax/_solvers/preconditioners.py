"""Preconditioners for conjugate gradients."""

import abc
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from .._kernels.blocks import Vector
from .._kernels.flow import xp
from .._kernels.pytrees import Choice
from .._structure.objective import Objective
from .interface import Subproblem


class Preconditioner(Choice):
    """A positive definite approximation M of a subproblem's matrix."""

    # These describe psjax's own preconditioners, and are not part of the interface.
    runs_on_host: ClassVar[bool] = False
    factors: ClassVar[bool] = False
    is_linear: ClassVar[bool] = True
    keeps_zeros: ClassVar[bool] = False  # outside the free variables

    @abc.abstractmethod
    def prepare(self, subproblem: Subproblem) -> Callable[[Vector], Vector]:
        """The function r ↦ M⁻¹r. What it returns outside the free variables is ignored."""

    def check_suited_to(self, objective: Objective) -> None:
        """Raise if it cannot serve this problem. It is not part of the interface."""


class Diagonal(Preconditioner):
    """The absolute values of the matrix's diagonal, as in section 4 of the 1988 report."""

    keeps_zeros: ClassVar[bool] = True

    def prepare(self, subproblem: Subproblem) -> Callable[[Vector], Vector]:
        inverse = 1 / positive_diagonal(subproblem)
        return lambda r: inverse * r


def positive_diagonal(subproblem: Subproblem) -> Vector:
    size = abs(subproblem.diagonal)
    return xp.where(subproblem.free & (size > np.finfo(size.dtype).tiny), size, 1)
