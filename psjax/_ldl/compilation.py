"""How kernels are compiled and cached."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# An index that Numba knows is not negative. Without it every access tests for wrap-around, and no
# loop is vectorized.
at = np.uint64

# Arrays of integers and of records, whose entries a type checker would take to be arrays too.
Integers = Records = Any

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}


def kernel(function: F, **options: Any) -> F:
    """Compile on first use and cache on disk, or in memory alone if nowhere is writable."""
    # Numba renews a cached kernel when its own file changes, but not when one that it calls does.
    function.__qualname__ += "_" + _version(function.__module__)
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(F, numba.njit(**_OPTIONS, **options)(function))


def inlined(function: F) -> F:
    """A kernel for the inner loops of other kernels.

    Around a real call Numba counts references to every array, atomically, which costs more than
    a small front does and makes threads wait for each other.
    """
    return kernel(function, forceinline=True)


@functools.cache
def _version(module: str) -> str:
    """A hash of a module's source, and of the modules whose kernels it has imported."""
    namespace = vars(sys.modules[module])
    homes = {
        getattr(value, "__module__", getattr(value, "__name__", "")) for value in namespace.values()
    }
    others = sorted(
        str(home) for home in homes - {module} if str(home).startswith(f"{__package__}.")
    )
    source = Path(namespace["__file__"]).read_bytes()
    return hashlib.sha256(source + "".join(map(_version, others)).encode()).hexdigest()[:8]


class _Notice(event.Listener):
    """Says once why the program waits."""

    given = False

    def on_start(self, event: Any) -> None:
        if not self.given and event.data["dispatcher"].py_func.__module__.startswith(
            str(__package__)
        ):
            self.given = True
            print(
                "psjax: compiling the sparse factorization, which takes up to a minute. "
                "It is then cached, if a cache folder is writable.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())
