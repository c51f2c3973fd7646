"""Print which of Numba's kernels typical runs call, as psjax/_system/signatures.json lists them."""

import json
import threading
from unittest import mock

import numba
from numba.core.registry import CPUDispatcher
from numba.np.numpy_support import as_dtype

import psjax
from psjax._system.assistants import example


def described(kind):
    if isinstance(kind, numba.types.NoneType):
        return None
    if isinstance(kind, numba.types.BaseTuple):
        named = getattr(kind, "instance_class", None)
        return [f"{named.__module__}.{named.__name__}" if named else "", *map(described, kind)]
    if not isinstance(kind, numba.types.Array):
        return as_dtype(kind).name
    dtype = as_dtype(kind.dtype)
    if names := dtype.names:
        formats = [dtype[name].name for name in names]
        dtype = {"names": names, "formats": formats, "aligned": kind.dtype.aligned}
    return [
        dtype if names else dtype.name,
        kind.ndim,
        kind.layout + ("" if kind.mutable else " read-only"),
    ]


def solve(name, n, **options):
    case = psjax.problems.load(name, n)
    psjax.minimize(case.problem, case.x0, max_iterations=4, **options)


def called(*jobs):
    """The kernels that the jobs are the first to call from Python."""
    found, thread, compile_it = [], threading.local(), CPUDispatcher.compile

    def recording(dispatcher, kinds):
        depth = vars(thread).setdefault("depth", [0])
        if not depth[0]:
            function, arguments = dispatcher.py_func, list(map(described, kinds))
            assert tuple(numba.typeof(example(each)) for each in arguments) == kinds
            found.append([f"{function.__module__}.{function.__name__}", *arguments])
        depth[0] += 1
        try:
            return compile_it(dispatcher, kinds)
        finally:
            depth[0] -= 1

    CPUDispatcher.compile = recording
    for job in jobs:
        job()
    CPUDispatcher.compile = compile_it
    # Two threads can both be the first to call a kernel.
    return list({json.dumps(each): each for each in found}.values())


@mock.patch("psjax._ldl.schedule._thread_count", lambda: 2)  # One thread needs fewer kernels.
def stages():
    return {
        "loops": called(lambda: solve("torsion", 200**2)),
        "factorization": called(lambda: solve("surface", 150**2, solver="multifrontal")),
        "pivoting": called(lambda: solve("chain", 3001)),
    }


if __name__ == "__main__":
    lists = (
        f'"{name}": [\n' + ",\n".join(map(json.dumps, signatures)) + "\n]"
        for name, signatures in stages().items()
    )
    print("{\n" + ",\n".join(lists) + "\n}")
