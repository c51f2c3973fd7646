"""How Numba's kernels are compiled and cached."""

import functools
import hashlib
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from . import assistants

F = TypeVar("F", bound=Callable[..., Any])

# An index that Numba knows is not negative. Without it every access tests for wrap-around, and no
# loop is vectorized.
unsigned = np.uint64

# Arrays of integers and of records, whose entries a type checker would take to be arrays too.
Integers = Records = Any

_PREFIX = "psjax."
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


def kernel(function: F) -> F:
    """Compile on first use and cache on disk, or in memory alone if nowhere is writable."""
    # Numba renews a cached kernel when its own file changes, but not when one that it calls does.
    function.__qualname__ += "_" + _version(function.__module__)
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS)(function))


def inlined(function: F) -> F:
    """A kernel for the inner loops of other kernels.

    Around a real call Numba counts references to every array, atomically, which costs more than
    a small front does and makes threads wait for each other. It gets no entry from Python and no
    cache file, which would only add to the first wait.
    """
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def read_only(array: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """Numba compiles a kernel again for each layout of an array, and for those it may not write."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


@functools.cache
def _version(module: str) -> str:
    """A hash of a module's source, and of the modules whose kernels it has imported."""
    namespace = vars(sys.modules[module])
    homes = {
        getattr(value, "__module__", getattr(value, "__name__", "")) for value in namespace.values()
    }
    others = sorted(str(home) for home in homes - {module} if str(home).startswith(_PREFIX))
    source = Path(namespace["__file__"]).read_bytes()
    return hashlib.sha256(source + "".join(map(_version, others)).encode()).hexdigest()[:8]


class _Misses(event.Listener):
    """At a kernel that is not cached, gets help, and says once why the program waits."""

    has_said = False

    def on_start(self, event: event.Event) -> None:
        dispatcher = (event.data or {})["dispatcher"]
        module = str(dispatcher.py_func.__module__)  # None for a function from `exec`
        if not module.startswith(_PREFIX):
            return
        if dispatcher.stats.cache_path:
            assistants.start("factorization" if "_ldl" in module else "loops")
        if not self.has_said:
            self.has_said = True
            what = "sparse factorization" if "_ldl" in module else "loops for large problems"
            print(
                f"psjax: compiling the {what}, which takes some seconds. "
                "It is then cached, if a cache folder is writable.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, event: event.Event) -> None:
        pass


class _Clock(event.Listener):
    """Numba holds one lock both to compile a kernel and to load it from its cache."""

    def __init__(self) -> None:
        self.thread = threading.local()

    def on_start(self, event: event.Event) -> None:
        starts = vars(self.thread).setdefault("starts", [])
        starts.append(time.perf_counter())

    def on_end(self, event: event.Event) -> None:
        starts = vars(self.thread).get("starts") or [time.perf_counter()]
        seconds = time.perf_counter() - starts.pop()
        self.thread.seconds = seconds_loading() + seconds * (not starts)


_clock = _Clock()
event.register("numba:compile", _Misses())
event.register("numba:compiler_lock", _clock)


def seconds_loading() -> float:
    """How long this thread has waited for Numba."""
    return getattr(_clock.thread, "seconds", 0.0)
