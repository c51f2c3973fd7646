"""Algebraic multigrid as a preconditioner."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from .._kernels.blocks import Vector
from .._kernels.flow import xp
from .._structure.objective import Objective
from .direct import is_finite, require_assembly, system_of
from .interface import Subproblem
from .preconditioners import Preconditioner
from .workspace import System, Workspace


class Multilevel(Preconditioner):
    """One cycle of aggregation-based algebraic multigrid, on the host.

    On a mesh, CG then needs about as many steps however fine the mesh is. The cycle is not a linear
    map, so a solver of your own must use it in a flexible iteration.
    """

    runs_on_host: ClassVar[bool] = True
    is_linear: ClassVar[bool] = False
    keeps_zeros: ClassVar[bool] = True

    def prepare(self, subproblem: Subproblem) -> Callable[[Vector], Vector]:
        workspace, system = subproblem.context.workspace, system_of(subproblem)
        return lambda r: workspace.call(_cycle, r, system, r)

    def check_suited_to(self, objective: Objective) -> None:
        require_assembly(objective, "the multilevel preconditioner")


def _cycle(workspace: Workspace, system: System, r: Vector) -> Vector:
    """Only the first call for a system computes its levels."""
    if not workspace.has_cycle_for(system) and not is_finite(system, r):
        return r
    cycle = workspace.cycle(system)
    n = cycle.matrix.size  # No element reads the variables after those.
    z = cycle(np.require(r[:n], float, ["C", "W"]))
    return xp.asarray(z if n == len(r) else np.concatenate([z, np.zeros(len(r) - n)]))
