"""The host's memory of analyses and factors.

Callbacks are pure functions of the arrays that they are given, so they are safe under any JAX
transformation and after a restart. A workspace only saves them from repeating work: it is found by
comparing those arrays with the ones that it was made for.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._hessian import PartitionedHessian, coordinates
from .._problem import Problem

if TYPE_CHECKING:
    from .._ldl import Analysis, Factor

# Workspaces of solves inside `jit` live on, for the next call. This many are kept.
_KEPT = 4


class Pattern(NamedTuple):
    """What an analysis depends on: each group's variables, and which variables are not fixed."""

    variables: tuple[Int[Any, "K m"], ...]
    movable: Bool[Any, " n"]

    @staticmethod
    def of(hessian: PartitionedHessian, movable: Any) -> "Pattern":
        return Pattern(tuple(incidence.variables for incidence in hessian._incidences), movable)

    @staticmethod
    def of_problem(problem: Problem) -> "Pattern":
        return Pattern.of(problem._partitioned(()), (problem.lower < problem.upper).ravel())


class System(NamedTuple):
    """What a factor depends on besides."""

    entries: Float[Any, " entries"]
    free: Bool[Any, " n"]
    shift: Float[Any, " n"]


class Workspace:
    """One pattern's analysis and latest factor, with the time spent on them."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = Pattern(tuple(map(np.array, pattern.variables)), np.array(pattern.movable))
        self.lock = threading.RLock()
        self.seconds = {"analysis": 0.0, "factorization": 0.0}
        self.latest: Factor | None = None
        self.system: System | None = None

    @functools.cached_property
    def forecast(self) -> "Analysis":
        """A quick analysis, good enough to tell whether to factor at all."""
        from .._ldl import analyse  # Runs that never factor do not wait for Numba.

        with self._timing("analysis"):
            variables, movable = self.pattern
            return analyse(len(movable), *coordinates(variables), ordering="amd", keep=movable)

    @functools.cached_property
    def analysis(self) -> "Analysis":
        forecast = self.forecast
        with self._timing("analysis"):
            return forecast._improved()

    def factor(self, system: System, pivoting: bool) -> "Factor | None":
        """The factor of a system. Without pivoting it is None unless the system is definite."""
        analysis = self.analysis
        with self._timing("factorization"):
            if self.system is not None and all(map(np.array_equal, system, self.system)):
                return self.latest
            values, free, shift = self._remember(system)
            self.latest = None  # Its storage is then used again.
            factorize = analysis._factor if pivoting else analysis._factor_definite
            self.latest = factorize(values, free, shift)
            if self.latest is None:
                self.system = None
            return self.latest

    def _remember(self, system: System) -> System:
        entries, free, shift = system
        self.system = System(np.array(entries, float), np.array(free), np.array(shift, float))
        return self.system

    @contextlib.contextmanager
    def _timing(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[phase] += time.perf_counter() - start

    def _serves(self, pattern: Pattern) -> bool:
        ours, theirs = ([p.movable, *p.variables] for p in (self.pattern, pattern))
        return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


_workspaces: list[Workspace] = []
_lock = threading.Lock()


def of_problem(problem: Problem, remove: bool = False) -> Workspace | None:
    """A problem's workspace, if it has one. Once removed, its memory can be freed."""
    if problem._why_no_entries:
        return None
    with _lock:
        found = _pop(Pattern.of_problem(problem))
        if found and not remove:
            _workspaces.insert(0, found)
    return found


@contextlib.contextmanager
def workspace(pattern: Pattern) -> Iterator[Workspace]:
    """The pattern's workspace, for this thread alone."""
    with _lock:
        found = _pop(pattern) or Workspace(pattern)
        _workspaces[:] = [found, *_workspaces[: _KEPT - 1]]
    with found.lock:
        yield found


def _pop(pattern: Pattern) -> Workspace | None:
    for i, candidate in enumerate(_workspaces):
        if candidate._serves(pattern):
            return _workspaces.pop(i)
    return None
