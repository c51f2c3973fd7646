"""The host's analysis and latest factor, and how compiled code reaches them.

A direct run owns a `Workspace` and calls it. Compiled code holds a `Remote` in its place, which
makes the same calls through a callback.
"""

import functools
import itertools
import threading
import time
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._kernels import compiler, flow
from .._kernels.callback import on_host
from .._kernels.pytrees import pytree
from .._structure.objective import Objective
from .._structure.sparsity import Sparsity
from .._system.threads import interruptibly

if TYPE_CHECKING:
    from .._ldl import Bordered, Decomposition, Symbolic

T = TypeVar("T")

# Solves inside a transformation leave their workspaces for the next call. This many are kept.
_KEPT = 4
# From this many element entries on, a job of the factorization can take seconds.
_SLOW_FROM_ENTRIES, _SLOW_FROM_OPERATIONS = 10**7, 2e10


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


class Workspace:
    """One pattern's analysis and latest factor, with the time spent on them."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.lock = threading.RLock()
        self.seconds = {"analysis": 0.0, "factorization": 0.0}
        self.latest: Decomposition | Bordered | None = None
        self.system: System | None = None
        self._is_slow = (
            sum(u.count * u.elemental**2 for u in pattern.sparsity.triangles) > _SLOW_FROM_ENTRIES
        )

    def call(self, function: Callable[..., T], like: T, *arguments: PyTree) -> T:
        """`function(self, *arguments)`, whose result has the shapes and types of `like`."""
        before = _ldl().seconds_loading()
        try:
            return function(self, *arguments)
        finally:
            compiler.add_wait(_ldl().seconds_loading() - before)

    def remote(self) -> "Remote":
        """For compiled code to call this workspace, as long as its owner keeps it."""
        _lent[self._ticket] = self
        return Remote(None, np.int32(self._ticket))

    @functools.cached_property
    def forecast(self) -> "Symbolic":
        """A quick analysis, good enough to tell whether to factor at all."""
        sparsity, movable = jax.device_get(self.pattern)
        n, entries, border = len(movable), sparsity.coordinates(), 2 * sparsity.sums
        return self._timed(
            "analysis",
            lambda: _ldl().analyse(n, *entries, ordering="amd", keep=movable, border=border),
        )

    @functools.cached_property
    def analysis(self) -> "Symbolic":
        self._is_slow |= self.forecast.operations > _SLOW_FROM_OPERATIONS
        return self._timed("analysis", self.forecast.improved)

    def factor(self, system: System, pivoting: bool) -> "Decomposition | Bordered | None":
        """The factor of a system. Without pivoting it is None unless the system is definite."""
        pairs = zip(system[::-1], (self.system or ())[::-1], strict=False)
        if self.system is None or not all(a is b or np.array_equal(a, b) for a, b in pairs):
            self.latest = self.system = None  # The old factor's storage is then used again.
            decompose = _ldl().decompose if pivoting else _ldl().decompose_definite
            self.latest = self._timed(
                "factorization",
                functools.partial(decompose, self.analysis, *map(np.asarray, system)),
            )
            self.system = self.latest and system
        return self.latest

    @functools.cached_property
    def _ticket(self) -> int:
        return next(_tickets)

    def _timed(self, phase: str, job: Callable[[], T]) -> T:
        def timed() -> tuple[T, float]:
            before = _ldl().seconds_loading()
            return job(), _ldl().seconds_loading() - before

        start = time.perf_counter()
        result, loading = interruptibly(timed) if self._is_slow else timed()
        self.seconds[phase] += time.perf_counter() - start - loading
        compiler.add_wait(loading * self._is_slow)  # `call` sees only its own thread's.
        return result


@functools.cache
def _ldl():  # noqa: ANN202
    """The factorization is imported on first use, so that other runs do not wait for Numba."""
    with compiler.waiting():
        from .. import _ldl
    return _ldl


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
