"""An `.nl` file by AMPL's solver library. It needs a C compiler and Debian's libamplsolver-dev."""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from . import ipopt

_HEADERS = "/usr/include/ampl-netlib-solvers"


@functools.cache
def _library() -> tuple[str, tempfile.TemporaryDirectory]:
    """With its folder, which goes when the process ends."""
    folder = tempfile.TemporaryDirectory()
    source, built = Path(__file__).with_suffix(".c"), str(Path(folder.name, "asl.so"))
    flags = ["-O2", "-shared", "-fPIC", f"-I{_HEADERS}", "-lamplsolver", "-lm", "-ldl"]
    subprocess.run(["cc", source, "-o", built, *flags], check=True)
    return built, folder


def read(file: Path) -> tuple[np.ndarray, ipopt.Limits, Callable, Callable[[], ipopt.Statement]]:
    """The fields of a `Reference`, which hold until the next file is read."""
    import casadi

    library, _ = _library()
    if ctypes.CDLL(library).load(bytes(file)):
        raise ValueError(f"AMPL's library does not read {file}")
    names = "start_and_limits", "f", "c", "grad_f", "jac_g", "hess_lag"
    given = {name: casadi.external(name, library) for name in names}
    x0, *limits = (each.full().ravel() for each in given.pop("start_and_limits").call([]))
    x, values = casadi.MX.sym("x", len(x0)), {"f": given.pop("f"), "g": given.pop("c")}

    def evaluate(x: np.ndarray, y: np.ndarray) -> tuple:
        (f, g), (c, jacobian) = given["grad_f"](x, []), given["jac_g"](x, [])
        return float(f), g.full().ravel(), c.full().ravel(), jacobian.sparse().T @ y

    expressions = {"x": x} | {name: function(x) for name, function in values.items()}
    return x0, ipopt.Limits(*limits), evaluate, lambda: ipopt.Statement(expressions, given)
