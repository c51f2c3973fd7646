"""Preconditioners for conjugate gradients."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from .._problem import Problem, Vector
from .interface import Subproblem


class Preconditioner(eqx.Module):
    """A positive definite approximation M of a subproblem's matrix."""

    @abc.abstractmethod
    def prepare(self, subproblem: Subproblem) -> Callable[[Vector], Vector]:
        """The function r ↦ M⁻¹r. What it returns outside the free variables is ignored."""

    def _check(self, problem: Problem) -> None:
        """Raise if it cannot serve this problem. Called on the host, before tracing."""

    def _factorizations(self) -> int:
        """How many of the whole matrix each `prepare` makes."""
        return 0


class Diagonal(Preconditioner):
    """The diagonal of the matrix, in absolute value, as in section 4."""

    def prepare(self, subproblem: Subproblem) -> Callable[[Vector], Vector]:
        inverse = 1 / positive_diagonal(subproblem)
        return lambda r: inverse * r


def positive_diagonal(subproblem: Subproblem) -> Vector:
    size = abs(subproblem.diagonal)
    return jnp.where(subproblem.free & (size > jnp.finfo(size.dtype).tiny), size, 1)
