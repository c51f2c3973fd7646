"""Filling Numba's cache on the other cores, while a program waits for its first kernels.

Numba compiles one function at a time. So at the first kernel of a stage that is not cached, a
program starts *assistants*: processes that compile that stage from its other end. The program finds
their kernels in the cache when it gets there. If they fail, it compiles those itself.

`signatures.json` lists the kernels with the types of their arguments, by stage and in the order in
which a run needs them. `scripts/record-signatures` writes it.
"""

import atexit
import contextlib
import importlib
import itertools
import json
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numba
import numpy as np

SIGNATURES = Path(__file__).with_name("signatures.json")

# Each takes about 300 MB. With more of them, the largest kernel would set the time.
_MOST_ASSISTANTS = 3
_SETTING = "PSJAX_ASSISTANTS"
_PROGRAM = "import sys; sys.path[:] = sys.argv[4:]; import {0}; {0}.assist(*sys.argv[1:4])"

_started: dict[str, list[subprocess.Popen]] = {}
_expected: set[str] = set()


def expect_pivoting() -> None:
    """A run that says so before its analysis has the pivoting compiled in the meantime."""
    _expected.add("pivoting")


def wait_for_pivoting() -> None:
    """That is one kernel, and half of all the work, so it would not do to begin it again."""
    for process in _started.get("pivoting", []):
        process.wait()


def start(stage: str) -> None:
    count = _count()
    if count and stage == "factorization" and _expected and stage not in _started:
        _started["pivoting"], count = _processes("pivoting", 1), count - 1
    if stage not in _started:
        _started[stage] = _processes(stage, count)


def assist(stage: str, number: str, count: str) -> None:
    """What an assistant does."""
    for signature in json.loads(SIGNATURES.read_text())[stage][::-1][int(number) :: int(count)]:
        compile_kernel(*signature)


def compile_kernel(name: str, *kinds: Any) -> None:
    _named(name).compile(tuple(numba.typeof(example(each)) for each in kinds))


def example(kind: Any) -> Any:
    """A value of a type, which is None, a dtype, [dtype, axes, layout] or [class, *members]."""
    match kind:
        case str():
            return np.zeros(1, kind)[0]
        case [dtype, int(axes), str(layout)]:
            array = np.empty((2,) * axes, dtype, layout[0])  # pyright: ignore
            array.flags.writeable = "read-only" not in layout
            return array
        case [name, *members]:
            return _named(name)(*map(example, members)) if name else tuple(map(example, members))
    return None


def _named(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return getattr(importlib.import_module(module), member)


def _count() -> int:
    """None in a worker, whose fellows have the other cores, or where Python is embedded."""
    if (asked := os.environ.get(_SETTING, "")).isdecimal():
        return min(int(asked), _MOST_ASSISTANTS)
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if not is_python or multiprocessing.parent_process() is not None:
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min((cores or 1) - 1, _MOST_ASSISTANTS)


def _processes(stage: str, count: int) -> list[subprocess.Popen]:
    settings = os.environ | {_SETTING: "0", "NUMBA_CACHE_DIR": numba.config.CACHE_DIR}  # pyright: ignore
    processes, nowhere = [], subprocess.DEVNULL
    with contextlib.suppress(OSError):
        for number in range(count):
            arguments = map(str, (stage, number, count, *sys.path))
            command = [sys.executable, "-P", "-c", _PROGRAM.format(__name__), *arguments]
            processes.append(
                subprocess.Popen(
                    command, stdin=nowhere, stdout=nowhere, stderr=nowhere, env=settings
                )
            )
    return processes


@atexit.register
def _end() -> None:
    """Numba writes each file of its cache whole or not at all."""
    for process in itertools.chain(*_started.values()):
        process.kill()
        process.wait()
