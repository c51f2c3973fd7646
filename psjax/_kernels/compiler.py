"""Compiling with XLA, and counting the time that a run waits for it."""

import contextlib
import functools
import gc
import importlib
import sys
import threading
import time
import types
from collections.abc import Iterator
from concurrent.futures import Future

import jax
from jax.stages import Compiled, Lowered, Traced

from .._system.threads import started
from .tracing import config

# JAX's persistent cache takes only what compiled for this long, which no single kernel does.
_CACHE_THRESHOLD, _JAX_DEFAULT_THRESHOLD = "jax_persistent_cache_min_compile_time_secs", 1.0


class _Clock(threading.local):
    seconds = 0.0


_clock = _Clock()


def seconds_waited() -> float:
    """How long this thread has spent on tracing, compiling and loading code."""
    numba = sys.modules.get("psjax._system.compilation")
    return _clock.seconds + getattr(numba, "seconds_loading", float)()


@functools.cache
def numba_code(package: str) -> types.ModuleType:
    """One of psjax's packages that use Numba. Runs that need none do not wait for it to load."""
    with waiting():
        return importlib.import_module(f"psjax.{package}")


def add_wait(seconds: float) -> None:
    """For a wait on another thread."""
    _clock.seconds += seconds


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Tracing and importing make so many objects that collecting them would take a tenth more."""
    before, start = _clock.seconds, time.perf_counter()
    with _lock:
        if collects := gc.isenabled():
            gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()
        _clock.seconds = before + time.perf_counter() - start


def compiled(traced: Traced) -> Compiled:
    """JAX keeps nothing of it once the trace and the result are dropped."""
    with waiting():
        return _compiled(traced.lower())


def compiling(traced: Traced) -> Future[Compiled]:
    """On a second thread. XLA does not hold Python's lock, so only the lowering is waited for."""
    with waiting():
        return started(functools.partial(_compiled, traced.lower()))


def _compiled(lowered: Lowered) -> Compiled:
    with _caching_short_compilations():
        return lowered.compile()


_caching = 0
_lock = threading.RLock()


@contextlib.contextmanager
def _caching_short_compilations() -> Iterator[None]:
    """If the user turned the persistent cache on and left its threshold alone, waive that here."""
    global _caching
    with _lock:
        waived = config.jax_compilation_cache_dir is not None and (
            _caching > 0 or getattr(jax.config, _CACHE_THRESHOLD) == _JAX_DEFAULT_THRESHOLD
        )
        if waived:
            _caching += 1
            jax.config.update(_CACHE_THRESHOLD, 0.0)
    try:
        yield
    finally:
        with _lock:
            _caching -= waived
            if waived and not _caching:
                jax.config.update(_CACHE_THRESHOLD, _JAX_DEFAULT_THRESHOLD)
