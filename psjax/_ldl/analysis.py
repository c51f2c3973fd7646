"""The symbolic phase: all that follows from the pattern, and the factorizations that use it."""

import functools
from typing import Any

import numpy as np

from .._memory import require_memory
from . import fronts, storage, traversal
from .entries import Entries, equilibrate
from .factor import Factor, Numbers
from .graph import graph_of
from .ordering import choose_order, dissection_may_pay
from .pivoting import Rules
from .schedule import plan
from .substitution import diagonal_of
from .tree import tree_of

# After scaling, a column counts as zero if it is within this many rounding errors, plus n, of it.
_ZERO_ROUNDINGS = 1e4
# A pivot below this share of its row may be amplified noise. The matrix is then factored again with
# more care: by pivoting after Cholesky, and with the strict threshold after the usual one of MA57.
_DOUBTFUL_PIVOT = 1e-7
_THRESHOLD, _STRICT_THRESHOLD = 0.01, 0.45
# Delayed pivots get this many times the predicted room, and that many times more if it runs out.
_ROOM = 4


class Analysis:
    """An ordering and an assembly tree for one pattern, with their predicted cost.

    Attributes:
        entries: Of L with its diagonal, if no pivot is delayed.
        operations: Floating-point operations of one factorization.
        memory: Bytes that a factorization needs.
        ordering: `"amd"`, `"metis"`, `"natural"` (nothing can fill) or `"given"`.
        permutation: The variables in the order of elimination.
    """

    def __init__(
        self, entries: Entries, keep: np.ndarray, ordering: Any, memory_limit: float | None
    ) -> None:
        self._entries, self._keep, self._memory_limit = entries, keep, memory_limit
        self._graph = graph_of(*entries, keep)
        self.ordering, tree = choose_order(self._graph, ordering)
        self._fronts, self.permutation = fronts.merge_columns(tree)
        self.permutation.flags.writeable = False
        self._schedule = plan(self._fronts)
        self.entries = tree.entries - int((~keep).sum())
        self.operations = tree.operations
        maps = 8 * (len(entries[0]) + int(self._fronts.borders.sum()))
        self.memory = storage.bytes_needed(self._schedule) + maps
        # Fresh memory is slow to touch, so the latest arrays that fell out of use are kept.
        self._spare: dict[tuple[str, int], Any] = {}

    def __repr__(self) -> str:
        return (
            f"Analysis({len(self._keep):,} variables, {self.ordering} ordering: {self.entries:,} "
            f"entries, {self.operations:.3g} operations, {self.memory / 1e6:,.1f} MB)"
        )

    def _improved(self) -> "Analysis":
        """After a first look with minimum degree alone, the analysis with the best ordering."""
        if self.ordering != "amd" or not dissection_may_pay(self._graph, self.operations):
            return self
        return Analysis(self._entries, self._keep, "auto", self._memory_limit)

    def _factor(self, values: np.ndarray, free: np.ndarray, shift: np.ndarray) -> Factor:
        """Cholesky if the matrix is safely positive definite, otherwise scaling and pivoting."""
        free = free & self._keep
        on_diagonal, variables = self._diagonal_entries
        diagonal = np.where(free, np.bincount(variables, values[on_diagonal], len(free)) + shift, 1)
        if (diagonal > 0).all() and (factor := self._factor_definite(values, free, shift)):
            pivots = diagonal_of(factor._storage) ** 2
            if (pivots > _DOUBTFUL_PIVOT * diagonal[self.permutation]).all():
                return factor
            del factor
        weights = equilibrate(self._entries, values, shift, free, diagonal)
        factor = self._factor_pivoting(Numbers(values, free, shift, weights), _THRESHOLD)
        sizes = abs(factor._eigenvalues)
        if ((sizes > 0) & (sizes < _DOUBTFUL_PIVOT)).any():
            return self._factor_pivoting(factor._numbers, _STRICT_THRESHOLD)
        return factor

    def _factor_pivoting(self, numbers: Numbers, threshold: float) -> Factor:
        negligible, room = np.finfo(float).eps * (_ZERO_ROUNDINGS + len(numbers.free)), _ROOM
        while (
            factor := self._traverse(numbers, room, Rules(threshold, float(negligible)))
        ) is None:
            self._require_memory(room, "the factorization, with its delayed pivots,")
            room *= _ROOM
        return factor

    def _factor_definite(
        self, values: np.ndarray, free: np.ndarray, shift: np.ndarray
    ) -> Factor | None:
        """The Cholesky factor, or None as soon as a pivot is not positive."""
        free = free & self._keep
        return self._traverse(Numbers(values, free, shift, free.astype(float)), 1, Rules(0.0, 0.0))

    def _traverse(self, numbers: Numbers, room: int, rules: Rules) -> Factor | None:
        symbolic, schedule, order = self._symbolic, self._schedule, self.permutation
        kept = self._spare.pop(("storage", room), None) or storage.new_storage(
            schedule, len(order), room
        )
        workroom = self._spare.pop(("workroom", room), None) or storage.new_workroom(schedule, room)
        matrix = traversal.Matrix(numbers.values, numbers.weights[order], numbers.shift[order])

        def work(task: int) -> int:
            members, desk = schedule.tasks[task].fronts, workroom.desks[task]
            return traversal.factor_fronts(
                members, symbolic, matrix, kept, workroom.stack, desk, rules
            )

        outcome = schedule.run(work, traversal.FACTORED)
        factor = Factor(self, numbers, kept, room)
        self._spare["workroom", room] = workroom
        return factor if outcome == traversal.FACTORED else None

    def _require_memory(self, room: int = 1, what: str = "the factorization") -> None:
        alternative = 'An iterative method needs far less: in psjax.minimize, use solver="pcg".'
        more = storage.bytes_needed(self._schedule, room) - storage.bytes_needed(self._schedule)
        require_memory(self.memory + more, what, alternative, self._memory_limit)
        if (largest := self._fronts.sizes.max(initial=0)) > fronts.LARGEST_FRONT:
            raise ValueError(
                f"{what} has a front of {largest:,} rows, and the limit is "
                f"{fronts.LARGEST_FRONT:,}. {alternative}"
            )

    @functools.cached_property
    def _symbolic(self) -> tuple[fronts.Fronts, fronts.Borders, fronts.Assembly]:
        self._require_memory()
        return self._fronts, *fronts.map_fronts(
            self._fronts, self._graph, self.permutation.copy(), self._entries, self._keep
        )

    @functools.cached_property
    def _diagonal_entries(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self._entries
        positions = np.flatnonzero(rows == columns)
        return positions, rows[positions].astype(np.intp)

    def _counts(self, free: np.ndarray) -> tuple[int, int]:
        """The entries of L and of the matrix's lower triangle, on these variables."""
        starts, neighbours = self._graph
        if np.array_equal(free, self._keep):
            return self.entries, int(free.sum()) + len(neighbours) // 2
        edges = np.count_nonzero(np.repeat(free, np.diff(starts)) & free[neighbours]) // 2
        return tree_of(self._graph, self.permutation[free[self.permutation]]).entries, int(
            free.sum() + edges
        )


def analyse(
    n: int,
    rows: np.ndarray,
    columns: np.ndarray,
    *,
    ordering: Any = "auto",
    keep: np.ndarray | None = None,
    memory_limit: float | None = None,
) -> Analysis:
    """Analyse entries that are summed where they repeat, each standing for its mirror image too.

    The lower triangles of element matrices are such a list, so fronts are assembled straight from
    elements. Variables that are not kept are never free.
    """
    if max(n, len(rows) // 2) >= 2**31:
        raise ValueError(
            f"{n:,} variables and {len(rows):,} entries exceed the limits, 2³¹ and 2³²"
        )
    for index in (rows, columns):
        if len(index) and not 0 <= index.min() <= index.max() < n:
            raise ValueError(f"an entry lies outside the matrix, which has {n} rows")
    entries = np.require(rows, np.int32, ["C", "W"]), np.require(columns, np.int32, ["C", "W"])
    return Analysis(
        entries, np.ones(n, bool) if keep is None else np.array(keep), ordering, memory_limit
    )
