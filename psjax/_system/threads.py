"""Keeping Ctrl-C alive during a long call of compiled code."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def interruptibly(job: Callable[[], T]) -> T:
    """Python notices a signal only between calls, so the job runs on a thread of its own.

    Ctrl-C then ends the wait for it at once, though the job itself runs to its end.
    """
    pool = ThreadPoolExecutor(1)
    pending = pool.submit(job)
    pool.shutdown(wait=False)
    return pending.result()
