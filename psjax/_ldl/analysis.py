"""The symbolic phase: all that follows from the pattern."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._system.compilation import read_only
from .._system.memory import TooLarge, fits, require_memory, total_memory
from . import fronts, storage
from .decomposition import Pair, Plan
from .entries import Entries, multiply, row_maxima
from .graph import graph_of
from .ordering import choose_order, dissection_may_pay
from .schedule import plan
from .tree import tree_of

# Delayed pivots get this many times the predicted space, and that many times more if it runs out.
_SLACK = 4.0
# Near the limit, so many smaller multiples are considered, down to one that is barely more than 1.
_TRIED_SLACKS, _LEAST_SLACK = 16, 1.001
_ALTERNATIVE = 'An iterative method needs far less: in psjax.minimize, use solver="pcg".'


class Symbolic(Plan):
    """A `Plan` with an ordering and an assembly tree, and with the predictions of `Analysis`."""

    def __init__(
        self,
        entries: Entries,
        keep: np.ndarray,
        border: int,
        ordering: Any,
        memory_limit: float | None,
    ) -> None:
        self.given, self.keep, self._memory_limit = entries, keep, memory_limit
        self.border = border
        self._graph = graph_of(*entries, keep)
        self.ordering, tree = choose_order(self._graph, ordering)
        self.fronts, self.permutation = fronts.merge_columns(tree)
        self.permutation.flags.writeable = False
        self.schedule = plan(self.fronts)
        self.entries = tree.entries - int((~keep).sum())
        self.operations = tree.operations
        maps = 8 * (len(entries[0]) + int(self.fronts.borders.sum()))
        self.memory = storage.bytes_needed(self.schedule) + maps
        # Fresh memory is slow to touch, so the latest arrays that fell out of use are kept.
        self.spare: dict[tuple[str, float], Any] = {}

    def improved(self) -> "Symbolic":
        """After a first look with minimum degree alone, the analysis with the best ordering."""
        if self.ordering != "amd" or not dissection_may_pay(self._graph, self.operations):
            return self
        return Symbolic(self.given, self.keep, self.border, "auto", self._memory_limit)

    def distinct(self, values: np.ndarray) -> np.ndarray:
        return read_only(values)  # The fronts add up those that repeat.

    def multiply(self, values: np.ndarray, shift: np.ndarray, x: np.ndarray) -> Pair:
        return multiply(self.given, values, shift, x)

    def row_maxima(self, values: np.ndarray, shift: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return row_maxima(self.given, values, shift, weights)

    def require_memory(self) -> None:
        require_memory(self.memory, "the factorization", _ALTERNATIVE, self._memory_limit)
        if (largest := self.fronts.sizes.max(initial=0)) > fronts.LARGEST_FRONT:
            raise ValueError(
                f"the factorization has a front of {largest:,} rows, and the limit is "
                f"{fronts.LARGEST_FRONT:,}. {_ALTERNATIVE}"
            )

    def slacks(self) -> Iterator[float]:
        """Growing multiples of the predicted space, for delayed pivots to be tried in.

        The last is the largest that the memory allows. To ask for another raises an error.
        """

        def memory(slack: float) -> int:
            more = storage.bytes_needed(self.schedule, slack) - storage.bytes_needed(self.schedule)
            return self.memory + more

        slack = _SLACK
        while fits(memory(slack), self._memory_limit):
            yield slack
            slack *= _SLACK
        lesser = np.geomspace(slack, max(slack / _SLACK, _LEAST_SLACK), _TRIED_SLACKS).tolist()
        yield next((each for each in lesser if fits(memory(each), self._memory_limit)), lesser[-1])
        limit = total_memory() if self._memory_limit is None else self._memory_limit
        raise TooLarge(
            f"with its delayed pivots the factorization does not fit in the limit of "
            f"{limit / 1e9:.3g} GB, though {self.memory / 1e9:.3g} GB were predicted. "
            f"{_ALTERNATIVE}"
        )

    @functools.cached_property
    def maps(self) -> tuple[fronts.Fronts, fronts.Borders, fronts.Placement]:
        self.require_memory()
        return self.fronts, *fronts.map_fronts(
            self.fronts, self._graph, self.permutation.copy(), self.given, self.keep
        )

    def counts(self, free: np.ndarray) -> tuple[int, int]:
        """The entries of L and of the matrix's lower triangle, on these variables."""
        starts, neighbours = self._graph
        if np.array_equal(free, self.keep):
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
    border: int = 0,
    memory_limit: float | None = None,
) -> Symbolic:
    """Analyse entries that are summed where they repeat, each standing for its mirror image too.

    The lower triangles of element matrices are such a list, so fronts are assembled straight from
    elements. Variables that are not kept are never free. A border's rows follow the n others.
    """
    keep = np.pad(np.ones(n, bool) if keep is None else keep, (0, border), constant_values=True)
    if border and not isinstance(ordering, str):
        ordering = np.append(ordering, np.arange(n, n + border))
    n += border
    if max(n, len(rows) // 2) >= 2**31:
        raise ValueError(
            f"{n:,} variables and {len(rows):,} entries exceed the limits, 2³¹ and 2³²"
        )
    for index in (rows, columns):
        if len(index) and not 0 <= index.min() <= index.max() < n:
            raise ValueError(f"an entry lies outside the matrix, which has {n} rows")
    entries = np.require(rows, np.int32, ["C", "W"]), np.require(columns, np.int32, ["C", "W"])
    return Symbolic(entries, keep, border, ordering, memory_limit)
