"""Writing a `.sol` file, as D. M. Gay describes it in "Hooking Your Solver to AMPL"."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .records import HAS_TOLERANCE, Header
from .segments import Model

# AMPL's result codes. Those from 100 to 199 would pass for a solution, so none is used.
SOLVED, INFEASIBLE, UNBOUNDED, LIMIT, FAILED, REFUSED = 0, 200, 300, 400, 500, 510


def duals(model: Model, x: np.ndarray, multipliers: Sequence[np.ndarray]) -> np.ndarray:
    """How fast the model's own objective grows with the limit of each of its rows."""
    found = np.array(multipliers[0]) if model.rows else np.zeros(0)
    for k, (i, j, bound, _) in enumerate(model.products):
        found[i] += multipliers[1][k] * (x[j] - bound)
    return found if model.maximizes else -found


def write(
    path: Path, header: Header, message: str, code: int, point: tuple[np.ndarray, ...] = ()
) -> None:
    """The `point` is the duals and the variables. Without one, the reader keeps those it has."""
    y, x = (each.tolist() for each in point) if point else ([], [])
    tolerance = [header.tolerance] * (header.options[1:2] == [HAS_TOLERANCE])
    lines = [" ".join(message.split()), "", "Options", len(header.options) + 2 * len(tolerance)]
    lines += [*header.options, header.rows, len(y), header.variables, len(x), *tolerance, *y, *x]
    path.write_text("".join(f"{line}\n" for line in [*lines, f"objno 0 {code}"]), encoding="utf-8")
