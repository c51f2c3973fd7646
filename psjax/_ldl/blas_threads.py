"""Limiting the threads of BLAS, whose number is one setting for the whole process."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

# BLAS never uses threads on a front of this size.
SMALL_FRONT = 48
turn = threading.RLock()


@functools.cache
def libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """OpenBLAS takes a limit only from the thread that controls it, so this one takes over."""
    for library in libraries().select(internal_api="openblas").lib_controllers:
        # Older versions of threadpoolctl have no such rule.
        if take_over := getattr(library, "clear_controlling_thread", None):
            take_over(force=True)
    with libraries().limit(limits=1):
        yield
