"""A factor, and what can be had from it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from . import blas, inversion, substitution
from .analysis import Symbolic
from .entries import multiply
from .storage import Storage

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


class Decomposition:
    """W A W = P L D Lᵀ Pᵀ. It owns its storage, and gives it back to the analysis when it goes."""

    def __init__(
        self, symbolic: Symbolic, numbers: Numbers, storage: Storage, slack: float
    ) -> None:
        self.symbolic, self.numbers, self.storage, self._slack = symbolic, numbers, storage, slack

    def __del__(self) -> None:
        self.symbolic.spare["storage", self._slack] = self.storage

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
        heights, pivots = (self.storage.records[k].astype(float) for k in ("height", "pivots"))
        entries = pivots * (2 * heights - pivots + 1) / 2
        return float(entries.sum()), float((heights**3 - (heights - pivots) ** 3).sum() / 3)

    def slogdet(self) -> tuple[float, float]:
        if self.inertia.zero:
            return 0.0, -np.inf
        _, free, _, weights = self.numbers
        of_factor = (
            np.log(abs(self.eigenvalues)).sum()
            + 2 * np.log(substitution.diagonal_of(self.storage)).sum()
        )
        return (-1.0) ** self.inertia.negative, float(of_factor - 2 * np.log(weights[free]).sum())

    def solve(self, b: np.ndarray) -> np.ndarray:
        """A⁻¹b without refinement, zero on the variables that are not free."""
        return self._solve(b, self._divide)

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of A⁻¹, zero on the variables that are not free."""
        assert self.is_cholesky
        fronts, borders, _ = self.symbolic.maps
        diagonal = np.empty(len(self.numbers.free))
        with self.symbolic.schedule.reserved():
            found = inversion.inverse_diagonal(fronts, borders, self.storage, blas.new_scalars())
        diagonal[self.symbolic.permutation] = found
        return diagonal * self.numbers.weights**2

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

    def _forward(self, b: np.ndarray) -> np.ndarray:
        y = np.ascontiguousarray((b.T * self.numbers.weights).T[self.symbolic.permutation])
        with self.symbolic.schedule.reserved():
            for task in self.symbolic.schedule.tasks:
                self._substitute(substitution.forward, task.fronts, y)
        return y

    def _backward(self, y: np.ndarray) -> np.ndarray:
        schedule, y = self.symbolic.schedule, np.ascontiguousarray(y)
        with schedule.reserved():
            self._substitute(substitution.backward, schedule.top.fronts, y)
            schedule.side_by_side(
                lambda i: self._substitute(substitution.backward, schedule.subtrees[i].fronts, y)
            )
        x = np.empty_like(y)
        x[self.symbolic.permutation] = y
        return (x.T * self.numbers.weights).T

    def _substitute(self, sweep: Callable[..., None], members: np.ndarray, y: np.ndarray) -> None:
        if y.size:
            count = y.size // len(y)
            sweep(
                self.storage,
                members,
                y.reshape(-1),
                count,
                np.empty(self._largest * count),
                blas.new_scalars() if count > 1 else None,
            )

    def _divide(self, y: np.ndarray) -> np.ndarray:
        own, other = self._inverse
        return (y.T * own + y[self.storage.partner].T * other).T

    def _rotate(self, y: np.ndarray, way: int) -> np.ndarray:
        """Into the eigenvectors of D for `way` = 1, and back for −1."""
        angle = self._angles
        return np.cos(angle) * y + way * np.sin(angle) * y[self.storage.partner]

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
            product, terms = multiply(self.symbolic.given, values, shift, x)
            residual = np.where(free, b - product, 0)
            error, before = error_of(x, residual, terms), least
            best, least = (x, error) if error < least else (best, least)
            if not tolerance < error < before / 2:
                break
            x = x + self.solve(residual)
        return best, least

    @property
    def is_cholesky(self) -> bool:
        return self._slack == 1

    @functools.cached_property
    def _largest(self) -> int:
        return int(self.storage.records["height"].max(initial=0))

    @functools.cached_property
    def counts(self) -> tuple[int, int]:
        return self.symbolic.counts(self.numbers.free)

    @functools.cached_property
    def _angles(self) -> np.ndarray:
        """Of the rotation that makes each block of D diagonal; opposite for its two variables."""
        diagonal, coupling, partner = self.storage[3:]
        angles, first = np.zeros(len(partner)), np.flatnonzero(partner > np.arange(len(partner)))
        angles[first] = (
            np.arctan2(2 * coupling[first], diagonal[first] - diagonal[partner[first]]) / 2
        )
        return angles - angles[partner]

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        """Of D, each at the place of its eigenvector."""
        diagonal, coupling, partner = self.storage[3:]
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
    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and the couplings of D⁻¹, with zero for a zero pivot."""
        diagonal, coupling, partner = self.storage[3:]
        other = np.where(coupling != 0, diagonal[partner], 1)
        determinant = diagonal * other - coupling**2
        determinant[determinant == 0] = np.inf
        return other / determinant, -coupling / determinant
