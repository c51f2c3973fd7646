"""The host's analysis, latest factor and multigrid levels, and how compiled code reaches them.

A direct run owns a `Workspace` and calls it. Compiled code holds a `Remote` in its place, which
makes the same calls through a callback.
"""

import functools
import itertools
import sys
import threading
import time
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .. import _ldl
from .._kernels import accounts, compiler, flow
from .._kernels.callback import on_host
from .._kernels.pytrees import pytree
from .._kernels.thresholds import shares
from .._structure.objective import Objective
from .._structure.sparsity import Sparsity
from .._system.threads import interruptibly

if TYPE_CHECKING:
    from .._ldl import Bordered, Decomposition, Plan
    from .._multigrid import Assembly, Cycle, Hierarchy, Matrix

T = TypeVar("T")

# Solves inside a transformation leave their workspaces for the next call. This many are kept.
_KEPT = 4
# Arrays that differ mostly do so in a sample of one entry in this many.
_SAMPLED = 997
# From this many element entries on, a job of the factorization can take seconds.
_SLOW_FROM_ENTRIES, _SLOW_FROM_OPERATIONS = 10**7, 2e10
# From this many on, it pays to add them up before the factorization sees them.
_SUMMED_FROM_ENTRIES = 200_000
# Seconds, as in `accounts`: what a dense factor loses to a sparse one.
_DENSE_PER_CUBE, _DENSE_PER_SQUARE, _SPARSE_FIXED = 1.5e-11, 1e-8, 1e-4
_USUAL_FACTORIZATIONS = 20


class Pattern(NamedTuple):
    """What an analysis depends on: where the entries are, and which variables are not fixed."""

    sparsity: Sparsity
    movable: Bool[Array, " n"]

    @staticmethod
    def of(objective: Objective) -> "Pattern":
        return Pattern(objective.sparsity(), objective.movable)

    def equals(self, other: "Pattern") -> bool:
        (ours, layout), (theirs, their_layout) = map(jax.tree.flatten, (self, other))
        return layout == their_layout and all(map(np.array_equal, ours, theirs))


class System(NamedTuple):
    """What a factor depends on besides."""

    entries: Float[Array | np.ndarray, " entries"]
    free: Bool[Array | np.ndarray, " n"]
    shift: Float[Array | np.ndarray, " n"]

    def equals(self, other: "System | None") -> bool:
        return other is not None and all(map(_is_same, self[::-1], other[::-1]))


def _is_same(a: Array | np.ndarray, b: Array | np.ndarray) -> bool:
    return a is b or (np.array_equal(a[::_SAMPLED], b[::_SAMPLED]) and np.array_equal(a, b))


class Workspace:
    """One pattern's analysis and latest factor, with the time spent on them."""

    def __init__(self, pattern: Pattern, is_saved: bool = False, dense: bool = False) -> None:
        """If `dense`, a small matrix may be one dense front, with no ordering and no Numba."""
        self.pattern, self._is_saved = pattern, is_saved
        self.lock = threading.RLock()
        self.seconds = {"analysis": 0.0, "factorization": 0.0}
        self.latest: Decomposition | Bordered | None = None
        self.system: System | None = None
        # The system for which the hierarchy was made, which only a checkpoint needs.
        self.coarsened: System | None = None
        self._threshold: float | None = None
        self._hierarchy: Hierarchy | None = None
        self._cycle: tuple[System, Cycle] | None = None
        self._matrix: tuple[Array | np.ndarray, Matrix] | None = None
        entries = sum(u.count * u.elemental**2 for u in pattern.sparsity.triangles)
        entries += 2 * sum(rows.size for rows, _ in pattern.sparsity.others)
        self._is_slow = entries > _SLOW_FROM_ENTRIES
        self._sums_first = entries > _SUMMED_FROM_ENTRIES and not pattern.sparsity.sums
        order = len(pattern.movable) + 2 * pattern.sparsity.sums
        self._is_dense = dense
        self._dense_loss = _DENSE_PER_CUBE * order**3 + _DENSE_PER_SQUARE * order**2 - _SPARSE_FIXED

    def call(self, function: Callable[..., T], like: T, *arguments: PyTree) -> T:
        """`function(self, *arguments)`, whose result has the shapes and types of `like`."""
        return function(self, *arguments)

    def remote(self) -> "Remote":
        """For compiled code to call this workspace, as long as its owner keeps it."""
        _lent[self._ticket] = self
        return Remote(None, np.int32(self._ticket))

    @functools.cached_property
    def forecast(self) -> "Plan":
        """A quick analysis, good enough to tell whether to factor at all."""
        sparsity, movable = jax.device_get(self.pattern)
        n, border = len(movable), 2 * sparsity.sums
        if self._is_dense and self._stays_dense(_USUAL_FACTORIZATIONS):
            with compiler.waiting():  # for SciPy's linear algebra
                dense = functools.partial(_ldl.Dense, keep=movable, border=border)
            return self._timed("analysis", lambda: dense(*sparsity.coordinates()))
        self._is_dense = False
        entries = self.assembly.coordinates() if self._sums_first else sparsity.coordinates()
        compiler.numba_code("_ldl.multifrontal")
        if sparsity.others or border:
            compiler.numba_code("_system.assistants").expect_pivoting()
        return self._timed(
            "analysis",
            lambda: _ldl.analyse(n, *entries, ordering="amd", keep=movable, border=border),
        )

    @functools.cached_property
    def analysis(self) -> "Plan":
        self._is_slow |= self.forecast.operations > _SLOW_FROM_OPERATIONS
        return self._timed("analysis", self.forecast.improved)

    def _stays_dense(self, factorizations: int) -> bool:
        """Whether this many of a dense matrix lose less time than it takes to load Numba."""
        loss, account = self._dense_loss, accounts.without_sparse_factor
        price = accounts.LOADING_NUMBA * ("psjax._ldl.multifrontal" not in sys.modules)
        return loss <= 0 or (factorizations * loss < price and account.allows(loss, price))

    def factor(
        self, system: System, pivoting: bool, threshold: float | None = None
    ) -> "Decomposition | Bordered | None":
        """The factor of a system. Without pivoting it is None unless the system is definite.

        A system with constraints comes with a threshold for its pivots.
        """
        if threshold != self._threshold or not system.equals(self.system):
            self.latest = self.system = None  # The old factor's storage is then used again.
            if self._is_dense and not self._stays_dense(1):
                self._is_dense = False
                for name in ("forecast", "analysis"):
                    vars(self).pop(name, None)
            plan, self._threshold = self.analysis, threshold
            accounts.without_sparse_factor.lose(self._is_dense * self._dense_loss)
            if not self._is_dense and (pivoting or threshold is not None):
                with compiler.waiting():
                    compiler.numba_code("_system.assistants").wait_for_pivoting()
            decompose = _ldl.decompose if pivoting else _ldl.decompose_definite
            if threshold is not None:
                decompose = functools.partial(_ldl.decompose_saddle, threshold=threshold)
            entries, free, shift = map(np.asarray, system)
            if self._sums_first and not self._is_dense:
                entries = self.matrix(system.entries).entries()
            self.latest = self._timed(
                "factorization",
                functools.partial(decompose, plan, entries, free, shift),
            )
            self.system = self.latest and system
        return self.latest

    def factor_to_rounding(
        self, system: System, diagonal: Float[Array, " n"]
    ) -> "Decomposition | Bordered | None":
        """As `factor` without pivoting, but the latest serves if only its shift differs, and by no
        more than the guard that a solve in double precision adds to this diagonal."""
        if self.system is not None and self._threshold is None:
            shifted = system._replace(shift=self.system.shift)
            guard = 2 * shares(diagonal.astype(float)).rounding * abs(diagonal)
            if (abs(shifted.shift) <= guard)[system.free].all() and shifted.equals(self.system):
                return self.latest
        return self.factor(system, pivoting=False)

    def slopes_of_logdet(self) -> Float[np.ndarray, " entries"]:
        """The derivative of the latest factor's log-determinant with respect to each entry."""
        assert self.latest is not None
        inverse = self.latest.inverse_entries()
        if not self._sums_first or self._is_dense:
            return inverse * self._multiplicities
        inverse[len(self._movable) :] *= 2
        return inverse[self.assembly.places]

    @functools.cached_property
    def _multiplicities(self) -> np.ndarray:
        """An entry off the diagonal stands for its mirror image too."""
        rows, columns = jax.device_get(self.pattern.sparsity).coordinates()
        return 1 + (rows != columns).astype(np.int8)

    @functools.cached_property
    def assembly(self) -> "Assembly":
        """For the variables up to the last one that an element reads, and without any border."""
        sparsity, movable = jax.device_get(self.pattern)
        rows, columns = sparsity.coordinates()
        n = min(int(rows.max(initial=0)) + 1, len(movable))
        return self._timed(
            "analysis", lambda: compiler.numba_code("_multigrid").Assembly.of(n, rows, columns)
        )

    def matrix(self, entries: Array | np.ndarray) -> "Matrix":
        """The entries added up, with zeros for the variables that are fixed."""
        if self._matrix is not None and _is_same(entries, self._matrix[0]):
            matrix = self._matrix[1]
        else:
            self._matrix = self._cycle = None
            matrix = self.assembly.matrix(np.asarray(entries)).on(self._movable, 0 * self._movable)
        self._matrix = entries, matrix  # With the newer array, the next comparison is quick.
        return matrix

    def has_cycle_for(self, system: System) -> bool:
        if self._cycle is None or not system.equals(self._cycle[0]):
            return False
        self._cycle = system, self._cycle[1]
        return True

    def cycle(self, system: System) -> "Cycle":
        """The multigrid cycle of a system. The hierarchy is kept for as long as it suits."""
        if self._cycle is None or not self.has_cycle_for(system):
            matrix = self.matrix(system.entries)
            free, shift = (np.asarray(each)[: matrix.size] for each in system[1:])
            whole = matrix._replace(diagonal=matrix.diagonal + shift * self._movable)
            if self._hierarchy is None or not self._hierarchy.suits(whole):
                build = functools.partial(compiler.numba_code("_multigrid").Hierarchy, whole)
                self._hierarchy = self._timed("analysis", build)
                self.coarsened = system if self._is_saved else None
            assert self._hierarchy is not None
            self._cycle = system, self._hierarchy.cycle_for(matrix.on(free, shift))
        return self._cycle[1]

    @property
    def _movable(self) -> np.ndarray:
        return np.asarray(self.pattern.movable)[: len(self.assembly.starts) - 1]

    @functools.cached_property
    def _ticket(self) -> int:
        return next(_tickets)

    def _timed(self, phase: str, job: Callable[[], T]) -> T:
        def timed() -> tuple[T, float]:
            before = compiler.seconds_waited()
            return job(), compiler.seconds_waited() - before

        start = time.perf_counter()
        result, waited = interruptibly(timed) if self._is_slow else timed()
        self.seconds[phase] += time.perf_counter() - start - waited
        compiler.add_wait(waited * self._is_slow)
        return result


_NO_TICKET = np.int32(-1)


@pytree
class Remote:
    """A workspace as compiled code knows it: a direct run's by a ticket, or else by its pattern.

    Inside a transformation there is no run on the host to own one. The callbacks are then pure
    functions of their arrays, and a workspace only saves them from repeating work.
    """

    pattern: Pattern | None
    ticket: np.int32 = _NO_TICKET

    def call(self, function: Callable[..., T], like: T, *arguments: PyTree) -> T:
        def on_workspace(remote: Remote, *arguments: PyTree) -> T:
            found = kept_for(remote.pattern) if remote.pattern else _lent[remote.ticket.item()]
            with found.lock, flow.running(direct=True):
                return found.call(function, like, *jax.tree.map(np.array, arguments))

        like = jax.eval_shape(lambda: like)
        return on_host(on_workspace, like, self, *arguments)

    def remote(self) -> "Remote":
        return self


_tickets = itertools.count()
_lent: weakref.WeakValueDictionary[int, Workspace] = weakref.WeakValueDictionary()
_kept: list[Workspace] = []
_lock = threading.Lock()


def kept_for(pattern: Pattern) -> Workspace:
    """The workspace that solves inside transformations use for this pattern."""
    with _lock:
        found = next((each for each in _kept if each.pattern.equals(pattern)), None)
        found = found or Workspace(jax.tree.map(np.array, pattern))
        _kept[:] = [found, *(each for each in _kept if each is not found)][:_KEPT]
    return found
