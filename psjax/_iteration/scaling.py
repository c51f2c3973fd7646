"""The units in which a run with constraints measures f, the variables and the rows.

They are found at the start. A problem whose numbers are already moderate keeps the unit 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._kernels import blocks
from .._kernels.blocks import Scalar, Vector
from .._kernels.flow import xp
from .._structure.constraints import Linearization, RowVector
from .._structure.objective import Objective, Point

# A size from 1 to this many units is moderate.
_MODERATE = 100.0
# A bound beyond this stands for infinity, and says nothing of a variable's size.
_HUGE = 1e15


class Scales(NamedTuple):
    f: Scalar
    x: Vector
    rows: RowVector


def of_variables(objective: Objective, x: Vector, distance: Scalar | float = 0.0) -> Vector:
    """The unit moves away from 1 only as far as the start, the bounds and the distance to the
    constraints all call for it. A variable that starts far larger gets its own."""
    bounds = abs(xp.stack([objective.lower, objective.upper]))
    sizes = xp.stack([abs(x).max(), xp.where(bounds < _HUGE, bounds, 0).max(), distance + 0 * x[0]])
    least, most = xp.where(sizes > 0, sizes, xp.inf).min(), sizes.max()
    unit = xp.where(most > 0, xp.clip(1, least / _MODERATE, _MODERATE**0.5 * most), 1)
    return xp.maximum(unit, abs(x) / _MODERATE)


def at_start(objective: Objective, point: Point, at: Linearization) -> Scales:
    constraints, movable = objective.required_constraints, objective.movable
    violations = abs(constraints.violations(at.values))
    slopes = constraints.norms(at, movable.astype(point.x.dtype))
    units = of_variables(objective, point.x, blocks.finite(violations / slopes).max())

    # A row may be flat by chance, so only a whole group is scaled up.
    norms = constraints.norms(at, units * movable)
    groups = xp.split(xp.maximum(norms, violations), np.cumsum(constraints.counts)[:-1].tolist())
    least = xp.concatenate([_at_most_one(each.max(initial=0)) + 0 * each for each in groups])
    slope = abs(point.gradient * units * movable).max()
    f = xp.maximum(_at_most_one(slope), slope / _MODERATE)
    return Scales(f, units, xp.maximum(least, norms / _MODERATE))


def _at_most_one(size: Array) -> Array:
    return xp.where(size > 0, xp.minimum(size, 1), 1)
