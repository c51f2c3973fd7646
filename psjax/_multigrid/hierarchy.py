"""The levels of a matrix, and the K-cycle of Notay and Vassilevski (2008) on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .coarsening import Pairs, Smoothed
from .dense import Coarsest, dot
from .matrix import Matrix, sweep_backward, sweep_forward

# A matrix of this size is factored. Coarsening also ends where it would keep this share.
_SMALLEST, _STAGNANT = 250, 0.85
# A level makes a second step if the first left this share of its residual, and if it has at most
# this share of the entries of the last level that may.
_SECOND_STEP, _CHEAP = 0.25, 0.4
# The prolongators are made anew once the scaled couplings have changed by this share of their size.
_STALE, _SAMPLES = 0.4, 2000
# The numbers of unknowns at a node that are looked for.
_WIDTHS = 6, 5, 4, 3, 2
# Motions that cost little are found by this many cycles on random vectors.
_SEARCH_CYCLES = 12

Transfer = Pairs | Smoothed


class Hierarchy:
    """The prolongators for one matrix, which also serve similar ones with any set of free rows."""

    def __init__(self, a: Matrix) -> None:
        self._couplings = _couplings(a)
        width = node_width(a.starts)
        self._transfers = _by_pairs(a) if width == 1 else _by_nodes(a, width)

    def suits(self, a: Matrix) -> bool:
        old = self._couplings
        return bool(abs(_couplings(a) - old).sum() <= _STALE * abs(old).sum())

    def cycle_for(self, a: Matrix) -> "Cycle":
        return Cycle(a, self._transfers)


class _Level(NamedTuple):
    matrix: Matrix
    inverse: np.ndarray  # of the diagonal, made positive; zero for a row that is not free
    may_repeat: bool


class Cycle:
    """An approximate inverse. It is not linear, so CG must be the flexible kind."""

    def __init__(self, a: Matrix, transfers: Sequence[Transfer]) -> None:
        self.matrix, self._transfers, self._levels, entries = a, transfers, [], np.inf
        for transfer in (*transfers, None):
            may_repeat = len(a.values) + a.size <= _CHEAP * entries
            entries = len(a.values) + a.size if may_repeat else entries
            self._levels.append(_Level(a, _inverse_diagonal(a), may_repeat))
            a = a if transfer is None else transfer.coarse(a)
        self._coarsest = Coarsest(a) if a.size <= _SMALLEST else None

    def __call__(self, r: np.ndarray) -> np.ndarray:
        """On an indefinite matrix a sweep can grow without limit. The diagonal then stands in."""
        z = self._cycle(0, r)
        return z if 0 < dot(r, z) < np.inf else self._levels[0].inverse * r

    def _cycle(self, depth: int, b: np.ndarray) -> np.ndarray:
        (a, inverse, _), is_last = self._levels[depth], depth == len(self._transfers)
        if is_last and self._coarsest is not None:
            return self._coarsest.solve(b)
        x, residual = sweep_forward(a, inverse, b)
        if not is_last:
            transfer = self._transfers[depth]
            transfer.add_prolonged(x, self._solve(depth + 1, transfer.restrict(residual)))
        sweep_backward(a, inverse, b, x)
        return x

    def _solve(self, depth: int, b: np.ndarray) -> np.ndarray:
        """One or two steps of CG on a coarse level."""
        (a, _, may_repeat), first = self._levels[depth], self._cycle(depth, b)
        if depth == len(self._transfers):
            return first
        product = a.times(first)
        if not (curvature := dot(first, product)) > 0:
            return first
        length = dot(first, b) / curvature
        residual = b - length * product
        if not may_repeat or dot(residual, residual) <= _SECOND_STEP**2 * dot(b, b):
            return length * first
        second = self._cycle(depth, residual)
        second -= dot(second, product) / curvature * first
        if not (curvature := dot(second, a.times(second))) > 0:
            return length * first
        return length * first + dot(second, residual) / curvature * second


def _by_pairs(a: Matrix) -> list[Transfer]:
    transfers: list[Transfer] = []
    while a.size > _SMALLEST and 0 < (pairs := Pairs.of(a)).size <= _STAGNANT * a.size:
        transfers.append(pairs)
        a = pairs.coarse(a)
    return transfers


def _by_nodes(a: Matrix, width: int) -> list[Transfer]:
    """Translations come first. The errors that their cycle leaves are the other cheap motions."""

    def with_motions(a: Matrix, motions: np.ndarray) -> list[Transfer]:
        transfers, nodes = list[Transfer](), width
        while a.size > _SMALLEST:
            smoothed, motions = Smoothed.of(a, nodes, motions)
            if not 0 < smoothed.size <= _STAGNANT * a.size:
                break
            transfers.append(smoothed)
            a, nodes = smoothed.coarse(a), motions.shape[1]
        return transfers

    translations = np.tile(np.eye(width), (a.size // width, 1)) * (a.diagonal != 0)[:, None]
    cycle = Cycle(a, with_motions(a, translations))
    errors = np.random.default_rng(0).normal(size=(min(width * (width - 1) // 2, 3), a.size))
    for _ in range(_SEARCH_CYCLES):
        errors = np.array([e - cycle(a.times(e)) for e in errors * (a.diagonal != 0)])
        errors = np.linalg.qr(np.nan_to_num(errors.T))[0].T.copy()
    return with_motions(a, np.c_[translations, errors.T])


def node_width(starts: np.ndarray) -> int:
    """The unknowns of a node are adjacent, coupled to each other, and have the same neighbours."""
    n = len(starts) - 1
    for width in _WIDTHS:
        if n % width == 0:
            nodes = np.linspace(0, n // width - 1, min(n // width, _SAMPLES)).astype(int)
            by_node = np.diff(starts[width * nodes[:, None] + np.arange(width + 1)])
            by_node = by_node[by_node.any(axis=1)]
            if len(by_node) and (np.diff(by_node) == 1).all(axis=1).mean() > 0.9:
                return width
    return 1


def _couplings(a: Matrix) -> np.ndarray:
    """A sample of the entries, scaled to a unit diagonal."""
    k = np.arange(0, len(a.values), 2 * (len(a.values) // _SAMPLES // 2) + 1)
    rows = np.searchsorted(a.starts, k, side="right") - 1
    scales = np.sqrt(abs(a.diagonal[rows] * a.diagonal[a.columns[k]]))
    return np.divide(a.values[k], scales, np.zeros(len(k)), where=scales > 0).clip(-1, 1)


def _inverse_diagonal(a: Matrix) -> np.ndarray:
    sizes = a.diagonal
    if (sizes < 0).any():
        rest = a._replace(values=abs(a.values), diagonal=abs(sizes)).times(np.ones(a.size))
        sizes = np.where(sizes < 0, rest, sizes)
    return np.divide(1, sizes, np.zeros(a.size), where=sizes > np.finfo(float).tiny)
