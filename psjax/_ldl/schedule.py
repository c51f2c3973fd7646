"""Dividing the fronts among threads. The division depends on the pattern alone, never on timing."""

import contextlib
import functools
import heapq
import os
from collections.abc import Callable
from concurrent.futures import wait
from typing import NamedTuple, TypeVar

import numpy as np

from .._system.compilation import kernel
from .._system.threads import started
from .blas_threads import SMALL_FRONT, libraries, one_thread, turn
from .fronts import Fronts

T = TypeVar("T")

# The time of a front, in floating-point operations: this much, and this much more for each entry.
_FRONT_WORK, _ENTRY_WORK = 3e3, 20.0
# Starting a thread pays from this much work on. BLAS threads pay from fronts of this size on.
_LEAST_PARALLEL_WORK, _LEAST_THREADED_FRONT = 5e7, 600
_MOST_THREADS, _MOST_SUBTREES = 8, 500
# The share of the further threads that the fronts near the root can use.
_ROOT_EFFICIENCY = 0.5


class Task(NamedTuple):
    """Fronts for one thread, and the room that they need if no pivot is delayed."""

    fronts: np.ndarray
    entries: int
    rows: int
    stack: int
    largest: int


class Schedule(NamedTuple):
    """Sets of whole subtrees, which run side by side, and then the fronts above them."""

    subtrees: list[Task]
    top: Task

    @property
    def tasks(self) -> list[Task]:
        return [*self.subtrees, self.top]

    def run(self, work: Callable[[int], T], succeeded: T) -> T:
        """`work(i)` for each task i. Returns `succeeded`, or the first other outcome."""
        with self.reserved():
            outcomes = self.side_by_side(work)
            if failures := [outcome for outcome in outcomes if outcome != succeeded]:
                return failures[0]
            with (
                one_thread()
                if SMALL_FRONT < self.top.largest < _LEAST_THREADED_FRONT
                else contextlib.nullcontext()
            ):
                return work(len(self.subtrees))

    def side_by_side(self, work: Callable[[int], T]) -> list[T]:
        if not self.subtrees:
            return []

        def limited(task: int) -> T:
            with libraries().limit(limits=1):  # Some libraries keep a limit for each thread.
                return work(task)

        with one_thread():
            others = [started(functools.partial(limited, i)) for i in range(1, len(self.subtrees))]
            try:
                return [work(0), *(other.result() for other in others)]
            finally:
                wait(others)

    def reserved(self) -> contextlib.AbstractContextManager:
        """The number of BLAS threads is global and affects rounding, so large jobs take turns."""
        return turn if self.subtrees or self.top.largest > SMALL_FRONT else contextlib.nullcontext()


def _thread_count() -> int:
    """As many as BLAS has, so that the usual environment variables limit both."""
    with turn:
        threads = max(
            (library["num_threads"] for library in libraries().info()), default=os.cpu_count() or 1
        )
    return min(threads, _MOST_THREADS)


def plan(fronts: Fronts) -> Schedule:
    sizes, borders = fronts.sizes.astype(float), fronts.borders.astype(float)
    work = _FRONT_WORK + _ENTRY_WORK * sizes**2 + (sizes**3 - borders**3) / 3
    threads = _thread_count() if work.sum() >= _LEAST_PARALLEL_WORK else 1
    thread_of = np.full(len(work), threads)
    if threads > 1:
        below, leftmost = _subtree_sums(fronts.parent, work)
        for thread, root in _share_subtrees(fronts, work, below, threads):
            thread_of[leftmost[root] : root + 1] = thread
    tasks = [_task(fronts, np.flatnonzero(thread_of == thread)) for thread in range(threads + 1)]
    return Schedule([task for task in tasks[:-1] if len(task.fronts)], tasks[-1])


def _share_subtrees(
    fronts: Fronts, work: np.ndarray, below: np.ndarray, threads: int
) -> list[tuple[int, int]]:
    """Split the heaviest subtree again and again, and keep the division that should end first."""
    speed, total = 1 + _ROOT_EFFICIENCY * (threads - 1), work.sum()
    # Fixed variables are roots too, and far too light to be worth sharing.
    roots = np.flatnonzero((fronts.parent < 0) & (below > total / (2 * _MOST_SUBTREES)))
    heap = sorted((-below[root], root) for root in roots)[: _MOST_SUBTREES // 2]
    best, best_time = [], total / speed
    for _ in range(_MOST_SUBTREES):
        loads, shares = [0.0] * threads, []
        for negated, root in sorted(heap):
            thread = loads.index(min(loads))
            loads[thread] -= float(negated)
            shares.append((thread, root))
        top = total - sum(loads)
        if (time := max(loads) + top / speed) < best_time:
            best, best_time = shares, time
        if not heap or sum(loads) / threads + top / speed > 0.98 * best_time:
            break
        child = fronts.child[heapq.heappop(heap)[1]]
        while child >= 0 and len(heap) < _MOST_SUBTREES:
            heapq.heappush(heap, (-below[child], child))
            child = fronts.sibling[child]
    return best


def _task(fronts: Fronts, members: np.ndarray) -> Task:
    sizes = fronts.sizes[members]
    entries = int((sizes * fronts.pivots[members]).sum())
    return Task(
        members, entries, int(sizes.sum()), _stack_peak(fronts, members), int(sizes.max(initial=0))
    )


@kernel
def _subtree_sums(parent: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    below, leftmost = work.copy(), np.arange(len(work))
    for f in range(len(work)):
        if parent[f] >= 0:
            below[parent[f]] += below[f]
            leftmost[parent[f]] = min(leftmost[parent[f]], leftmost[f])
    return below, leftmost


@kernel
def _stack_peak(fronts: Fronts, members: np.ndarray) -> int:
    waiting, height, peak = np.zeros(len(fronts.parent), np.int64), 0, 0
    for f in members:
        contribution = fronts.borders[f] * (fronts.borders[f] + 1) // 2
        height += contribution - waiting[f]
        peak = max(peak, height)
        if fronts.parent[f] >= 0:
            waiting[fronts.parent[f]] += contribution
    return int(peak)
