"""Threads and processes: keeping Ctrl-C alive, working side by side, and refusing a fork."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")

# The process in which psjax first used JAX.
_first_process: int | None = None


def started(job: Callable[[], T]) -> Future[T]:
    """On a thread of its own. A pool of threads takes no job once the main thread has ended, and
    some versions of Python start no thread then, so that the job is done here and now."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=run).start()
    except RuntimeError:
        run()
    return outcome


def interruptibly(job: Callable[[], T]) -> T:
    """Python notices a signal only between calls, so the job runs on a thread of its own.

    Ctrl-C then ends the wait for it at once, though the job itself runs to its end.
    """
    return started(job).result()


def require_own_process() -> None:
    """A forked process has none of JAX's threads, and would wait for them for ever."""
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had used JAX, which cannot work after a fork. "
            'Start it with "spawn", as in multiprocessing.get_context("spawn").Pool().'
        )
