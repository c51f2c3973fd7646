"""Newton's equations for a problem with constraints, and their solution by a factorization.

    ⎡ W + diag(a)   Jᵀ       ⎤ ⎡ x ⎤
    ⎣ J             −diag(b) ⎦ ⎣ y ⎦

W is the Hessian of the Lagrangian. The step is a minimizer on the linearized constraints only if
this matrix has a positive eigenvalue for each variable and a negative one for each row.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._kernels.tracing import holds_tracers
from .._structure.constraints import Linearization, RowGroup
from .._structure.objective import Objective
from .._structure.operators import dense
from .._structure.sparsity import entries_of
from .direct import is_finite
from .workspace import Pattern, Remote, System, Workspace

SOLVED, DEPENDENT, NONCONVEX = map(np.int32, range(3))

# A low threshold keeps the factor sparse. The next one is used once refinement has failed.
_THRESHOLDS = 1e-10, 1e-6, 1e-3, 0.1
# Refinement aims at the first share of the right-hand side. If it leaves more than the second
# share, it has failed.
_REFINED, _FAILED = 1e-7, 1e-6


def pattern_of(objective: Objective) -> Pattern:
    """The rows of c follow the variables."""
    n, constraints = len(objective.lower), objective.required_constraints
    places = [(g.incidence.nodes, g.rows.nodes, g.nonzeros) for g in constraints.groups]
    library: Any = jnp if holds_tracers((places, objective.movable)) else np
    pairs = []
    for group, (i, j), (column, entry) in _nonzeros(constraints.groups):
        variables, rows = map(library.asarray, (group.incidence.variables, group.rows.nodes))
        pairs += [(variables[i], variables[j]), (n + rows[entry], variables[column])]
    sparsity = dataclasses.replace(objective.sparsity(len(constraints)), others=tuple(pairs))
    return Pattern(sparsity, library.append(objective.movable, np.ones(len(constraints), bool)))


def entries_at(
    objective: Objective,
    matrices: Sequence[Matrices],
    at: Linearization,
    weights: tuple[Scalar | float, Scalar | float] = (1.0, 1.0),
) -> Float[Array, " entries"]:
    """From the Lagrangian's matrices, with a weight on those of f and one on those of c."""
    count, groups = len(objective.groups), objective.required_constraints.groups
    pieces = [weights[0] * entries_of(objective.incidences, matrices[:count])]
    for (group, curved, sloped), h, j in zip(
        _nonzeros(groups), matrices[count:], at.jacobians, strict=True
    ):
        if not group.nonzeros.is_linear:
            pieces.append(weights[1] * group.incidence.expand(dense(h))[*curved].ravel())
        pieces.append(group.incidence.lift(j)[*sloped].ravel())
    return xp.concatenate(pieces)


def _nonzeros(groups: Sequence[RowGroup]) -> Iterator[tuple[RowGroup, Any, Any]]:
    for group in groups:
        (slopes, curvatures), k = group.nonzeros, group.incidence.elemental
        curvatures = np.tril_indices(k) if curvatures is None else curvatures
        if slopes is None:
            slopes = np.indices((k, len(group.rows.nodes))).reshape(2, -1)
        yield group, curvatures, slopes


def solve(
    workspace: Workspace | Remote, system: System, n: int, b: Vector, care: Int[Array, ""]
) -> tuple[Vector, Int[Array, ""], Int[Array, ""]]:
    """The solution, whether the matrix is fit for a step, and the threshold to use from now on.

    Only the first call for a system factors it. `care` is the place of the threshold in our list.
    """
    like: PyTree = b, care, care
    return workspace.call(_solve, like, system, np.int32(n), b, care)


def _solve(workspace: Workspace, system: System, n: int, b: np.ndarray, first: int) -> PyTree:
    variables, nothing = np.count_nonzero(system.free[:n]), np.zeros_like(b)
    rows = np.count_nonzero(system.free[n:])
    for care in range(int(first), len(_THRESHOLDS) * is_finite(system, b)):
        factor = workspace.factor(system, pivoting=True, threshold=_THRESHOLDS[care])
        if factor is None:
            break
        positive, negative, _ = factor.inertia
        if negative < rows or positive < variables:
            return nothing, DEPENDENT if negative < rows else NONCONVEX, np.int32(care)
        x, error = factor.solve_refined(np.asarray(b, float), _REFINED)
        if error <= _FAILED:
            return x, SOLVED, np.int32(care)
        if care == len(_THRESHOLDS) - 1:
            return nothing, DEPENDENT, np.int32(care)
    return nothing, NONCONVEX, np.int32(first)
