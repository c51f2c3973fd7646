"""A factor, and what can be had from it."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Pair = tuple[np.ndarray, np.ndarray]

# Refinement stops at this backward error, or when a step fails to halve it.
_REFINED, _MOST_REFINEMENTS = 2 * np.finfo(float).eps, 10
_MOST_GROWTH = 1e6
# A right-hand side is in the range of a singular matrix if at most this share of it is not.
_CONSISTENT = 1e-9


class Inertia(NamedTuple):
    """How many eigenvalues are positive, negative and zero."""

    positive: int
    negative: int
    zero: int


class Numbers(NamedTuple):
    """What was factored: W (A + diag(shift)) W on the free variables, with W = diag(weights)."""

    values: np.ndarray
    free: np.ndarray
    shift: np.ndarray
    weights: np.ndarray


class Plan(abc.ABC):
    """What a factorization knows of a pattern before it has the numbers.

    Attributes:
        given: The rows and columns of the entries.
        keep: The variables that may be free.
        border: How many of the last rows only stand for a term of low rank; see `bordered`.
        entries, operations, memory: Those that a factor is predicted to need.
    """

    given: Pair
    keep: np.ndarray
    border: int
    entries: int
    operations: float
    memory: int

    @abc.abstractmethod
    def distinct(self, values: np.ndarray) -> np.ndarray:
        """A caller's values as those of `given`."""

    @abc.abstractmethod
    def multiply(self, values: np.ndarray, shift: np.ndarray, x: np.ndarray) -> Pair:
        """A x and |A||x|."""

    @abc.abstractmethod
    def row_maxima(self, values: np.ndarray, shift: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The largest size in each row of W A W."""

    @abc.abstractmethod
    def counts(self, free: np.ndarray) -> tuple[int, int]:
        """The entries of L and of the matrix's lower triangle, on these variables."""

    def improved(self) -> "Plan":
        return self

    def require_memory(self) -> None:  # noqa: B027
        """Raise an error if the factor would not fit."""

    @functools.cached_property
    def diagonal_entries(self) -> Pair:
        rows, columns = self.given
        positions = np.flatnonzero(rows == columns)
        return positions, rows[positions].astype(np.intp)


class Blocks(NamedTuple):
    """D, which has `diagonal[i]` at (i, i) and `coupling[i]` at (i, `partner[i]`)."""

    diagonal: np.ndarray
    coupling: np.ndarray
    partner: np.ndarray


class Decomposition(abc.ABC):
    """W A W = P L D Lᵀ Pᵀ. If it `is_cholesky` then D = I, and otherwise L has a unit diagonal."""

    def __init__(self, plan: Plan, numbers: Numbers, blocks: Blocks, is_cholesky: bool) -> None:
        self.plan, self.numbers, self._blocks, self.is_cholesky = plan, numbers, blocks, is_cholesky

    @abc.abstractmethod
    def pivots(self) -> np.ndarray:
        """The diagonal of L, each entry at the place of its variable."""

    @abc.abstractmethod
    def inverse_entries(self) -> np.ndarray:
        """Of A⁻¹, for each entry that the plan was made from. Zero where a variable is not free."""

    @abc.abstractmethod
    def _fronts(self) -> Pair:
        """The number of rows and of pivots in each."""

    @abc.abstractmethod
    def _forward(self, b: np.ndarray) -> np.ndarray:
        """L⁻¹PᵀWb."""

    @abc.abstractmethod
    def _backward(self, y: np.ndarray) -> np.ndarray:
        """WPL⁻ᵀy."""

    @functools.cached_property
    def inertia(self) -> Inertia:
        negative, zero = int((self.eigenvalues < 0).sum()), int((self.eigenvalues == 0).sum())
        return Inertia(int(self.numbers.free.sum()) - negative - zero, negative, zero)

    @property
    def fill_ratio(self) -> float:
        return self.counts[0] / max(self.counts[1], 1)

    @property
    def work(self) -> tuple[float, float]:
        """The entries that it stores and the operations that it took, with any delayed pivots."""
        heights, pivots = (each.astype(float) for each in self._fronts())
        entries = pivots * (2 * heights - pivots + 1) / 2
        return float(entries.sum()), float((heights**3 - (heights - pivots) ** 3).sum() / 3)

    def slogdet(self) -> tuple[float, float]:
        if self.inertia.zero:
            return 0.0, -np.inf
        _, free, _, weights = self.numbers
        of_factor = np.log(abs(self.eigenvalues)).sum() + 2 * np.log(self.pivots()).sum()
        return (-1.0) ** self.inertia.negative, float(of_factor - 2 * np.log(weights[free]).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        """A⁻¹b without refinement, zero on the variables that are not free."""
        return self._solve(b, self._divide)

    def negative_curvature(self, ranks: Sequence[int] | np.ndarray) -> np.ndarray:
        """The sum of the directions of these negative eigenvalues of D, from the least (5.8)."""
        chosen = np.zeros(len(self.eigenvalues))
        negative = np.flatnonzero(self.eigenvalues < 0)
        chosen[negative[np.argsort(self.eigenvalues[negative], kind="stable")[ranks]]] = 1
        return self._backward(self._rotate(chosen, -1))

    def null_space(self) -> np.ndarray:
        places = np.flatnonzero(self.eigenvalues == 0)
        units = np.zeros((len(self.eigenvalues), len(places)))
        units[places, np.arange(len(places))] = 1
        basis = self._backward(units)
        return basis / np.linalg.norm(basis, axis=0)

    def null_descent(self, g: np.ndarray) -> np.ndarray | None:
        """A direction with As = 0 and gᵀs < 0 (5.10), or None if As = −g has a solution."""
        y = self._forward(g)
        outside = np.where(self.eigenvalues == 0, y, 0)
        return self._backward(-outside) if abs(outside).max() > _CONSISTENT * abs(y).max() else None

    def solve_modified(self, b: np.ndarray) -> np.ndarray:
        """With D's eigenvalues made positive (Gill, Murray, Ponceleón and Saunders, 1992)."""
        sizes = np.where(self.eigenvalues == 0, 1, abs(self.eigenvalues))
        return self._solve(b, lambda y: self._rotate(self._rotate(y, 1) / sizes, -1))

    def _solve(self, b: np.ndarray, divide: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        y = self._forward(b)
        return self._backward(y if self.is_cholesky else divide(y))

    def _divide(self, y: np.ndarray) -> np.ndarray:
        own, other = self.inverse_of_d
        return (y.T * own + y[self._blocks.partner].T * other).T

    def _rotate(self, y: np.ndarray, way: int) -> np.ndarray:
        """Into the eigenvectors of D for `way` = 1, and back for −1."""
        angle = self._angles
        return np.cos(angle) * y + way * np.sin(angle) * y[self._blocks.partner]

    def refined(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        """x, refined until its componentwise backward error is at rounding level."""
        weights = self.numbers.weights

        def error_of(x: np.ndarray, residual: np.ndarray, terms: np.ndarray) -> float:
            sizes = (terms + abs(b)) * weights
            floor = _REFINED * sizes.max(initial=0) + np.finfo(float).tiny
            return (abs(residual) * weights / (sizes + floor)).max(initial=0)

        return self._refine(x, b, error_of, float(_REFINED))[0]

    def solve_refined(self, b: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """A⁻¹b, refined until its residual is this share of the scaled b and x; and that share.

        A huge x, as a singular matrix gives, does not make the share small.
        """
        _, free, _, weights = self.numbers
        size = abs(b * weights).max(initial=0) or 1

        def error_of(x: np.ndarray, residual: np.ndarray, terms: np.ndarray) -> float:
            length = min(abs(x / (weights + ~free)).max(initial=0), _MOST_GROWTH * size)
            return abs(residual * weights).max(initial=0) / (size + length)

        return self._refine(self.solve(b), b, error_of, tolerance)

    def _refine(
        self, x: np.ndarray, b: np.ndarray, error_of: Callable[..., float], tolerance: float
    ) -> tuple[np.ndarray, float]:
        """The best x and its error, which is a function of x, its residual and |A||x|."""
        (values, free, shift, _), best, least = self.numbers, x, np.inf
        for _ in range(_MOST_REFINEMENTS):
            product, terms = self.plan.multiply(values, shift, x)
            residual = np.where(free, b - product, 0)
            error, before = error_of(x, residual, terms), least
            best, least = (x, error) if error < least else (best, least)
            if not tolerance < error < before / 2:
                break
            x = x + self.solve(residual)
        return best, least

    @functools.cached_property
    def counts(self) -> tuple[int, int]:
        return self.plan.counts(self.numbers.free)

    @functools.cached_property
    def _angles(self) -> np.ndarray:
        """Of the rotation that makes each block of D diagonal; opposite for its two variables."""
        diagonal, coupling, partner = self._blocks
        angles, first = np.zeros(len(partner)), np.flatnonzero(partner > np.arange(len(partner)))
        angles[first] = (
            np.arctan2(2 * coupling[first], diagonal[first] - diagonal[partner[first]]) / 2
        )
        return angles - angles[partner]

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        """Of D, each at the place of its eigenvector."""
        diagonal, coupling, partner = self._blocks
        if self.is_cholesky:
            return diagonal
        eigenvalues, first = diagonal.copy(), np.flatnonzero(partner > np.arange(len(partner)))
        p, c, q = diagonal[first], coupling[first], diagonal[partner[first]]
        mean, radius = (p + q) / 2, np.hypot((p - q) / 2, c)
        dominant = mean + np.copysign(radius, mean)  # The other would cancel, so it is a quotient.
        pair = dominant, (p * q - c * c) / dominant
        eigenvalues[first], eigenvalues[partner[first]] = np.maximum(*pair), np.minimum(*pair)
        return eigenvalues

    @functools.cached_property
    def inverse_of_d(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and the couplings of D⁻¹, with zero for a zero pivot."""
        diagonal, coupling, partner = self._blocks
        other = np.where(coupling != 0, diagonal[partner], 1)
        determinant = diagonal * other - coupling**2
        determinant[determinant == 0] = np.inf
        return other / determinant, -coupling / determinant
