"""The factor of a sparse matrix, in the fronts of its analysis."""

import functools
from collections.abc import Callable

import numpy as np

from . import blas, inversion, storage, substitution, traversal
from .analysis import Symbolic
from .decomposition import Blocks, Decomposition, Numbers, Pair
from .pivoting import PivotRules
from .storage import Storage


class SparseDecomposition(Decomposition):
    """It owns its storage, and gives it back to the analysis when it goes."""

    def __init__(self, symbolic: Symbolic, numbers: Numbers, kept: Storage, slack: float) -> None:
        super().__init__(symbolic, numbers, Blocks(*kept[3:]), is_cholesky=slack == 1)
        self.symbolic, self.storage, self._slack = symbolic, kept, slack

    def __del__(self) -> None:
        self.symbolic.spare["storage", self._slack] = self.storage

    def pivots(self) -> np.ndarray:
        found = np.empty(len(self.numbers.free))
        found[self.symbolic.permutation] = substitution.diagonal_of(self.storage)
        return found

    def inverse_entries(self) -> np.ndarray:
        (rows, columns), weights, maps = self.plan.given, self.numbers.weights, self.symbolic.maps
        found = np.zeros(len(rows))
        with self.symbolic.schedule.reserved():
            inversion.inverse_entries(
                maps, self.storage, self.inverse_of_d, found, blas.new_scalars()
            )
        return found * weights[rows] * weights[columns]

    def _fronts(self) -> Pair:
        return self.storage.records["height"], self.storage.records["pivots"]

    def _forward(self, b: np.ndarray) -> np.ndarray:
        y = np.ascontiguousarray((b.T * self.numbers.weights).T[self.symbolic.permutation])
        with self.symbolic.schedule.reserved():
            for task in self.symbolic.schedule.tasks:
                self._substitute(substitution.forward, task.fronts, y)
        return y

    def _backward(self, y: np.ndarray) -> np.ndarray:
        schedule, y = self.symbolic.schedule, np.ascontiguousarray(y)
        with schedule.reserved():
            for task in schedule.tasks[::-1]:
                self._substitute(substitution.backward, task.fronts, y)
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

    @functools.cached_property
    def _largest(self) -> int:
        return int(self.storage.records["height"].max(initial=0))


def factored(
    symbolic: Symbolic, numbers: Numbers, slack: float, pivoting: tuple[float, float] | None
) -> SparseDecomposition | None:
    """None if a pivot of Cholesky's method is not positive, or delayed pivots need more space."""
    rules = pivoting and PivotRules(*pivoting)
    maps, schedule, order = symbolic.maps, symbolic.schedule, symbolic.permutation
    kept, buffers = (symbolic.spare.pop((name, slack), None) for name in ("storage", "work"))
    kept = kept or storage.new_storage(schedule, len(order), slack)
    buffers = buffers or storage.new_buffers(schedule, slack)
    matrix = traversal.ScaledMatrix(numbers.values, numbers.weights[order], numbers.shift[order])

    def work(task: int) -> int:
        members = schedule.tasks[task].fronts
        return traversal.factor_fronts(members, maps, matrix, kept, buffers[task], rules)

    outcome = schedule.run(work, traversal.FACTORED)
    factor = SparseDecomposition(symbolic, numbers, kept, slack)
    symbolic.spare["work", slack] = buffers
    return factor if outcome == traversal.FACTORED else None
