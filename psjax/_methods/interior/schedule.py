"""How the barrier parameter μ falls. It is measured in the unit of f.

While Newton's steps succeed, μ is *free*, and each step predicts it by Mehrotra's rule. Otherwise
it is held until its barrier problem is roughly solved, as Fiacco and McCormick do. The constants
are those of Nocedal, Wächter and Waltz (2009).
"""

import numpy as np
from jaxtyping import Array

from ..._iteration.step import State
from ..._kernels import flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from .barrier import Sides, both_ways, change_of_duals, longest_share
from .control import slope_of_lagrangian, with_control

# A μ that was free is held at this share of the mean z·gap.
_HELD = 0.8
# A barrier problem is solved at an error of this many times μ. Then μ falls by the factor, or to
# the power if that is less. It never falls under that power of ε.
_SOLVED, _FALL, _POWER = 10.0, 0.2, 1.5
# A free μ falls faster than a held one only down to this share of the mean error in the other
# conditions, which a matrix with a far smaller μ could not remove. Ablation "μ follows the error".
_SHARE_OF_ERROR = 1e-4


def predicted(state: State, affine: Vector) -> tuple[Scalar, Sides]:
    """From the step for μ = 0: μ, and what that step adds to each z·gap beyond its linear part."""
    (box, _, gaps, z, *_), unit = state.control, state.duals.scales.f
    changes = both_ways(affine) * box.has_bound, change_of_duals(z, gaps, 0.0, affine)
    dgaps, dz = (longest_share(a, da, 0.0) * da for a, da in zip((gaps, z), changes, strict=True))
    mean, reached = box.mean(gaps * z) / unit, box.mean((gaps + dgaps) * (z + dz)) / unit
    least = xp.minimum(_FALL * mean, _SHARE_OF_ERROR * sum(e.mean() for e in _errors(state)))
    return _floored(xp.maximum(xp.minimum((reached / mean) ** 3, 100) * mean, least)), dgaps * dz


def revised(state: State, has_moved: Array) -> State:
    """After a search. With δ > 0 a step is not Newton's, and would predict far too small a μ."""
    control = state.control
    is_newtons = has_moved & (control.corrections.shift == 0)
    is_free = control.may_be_free & is_newtons & ~control.restoration.is_on

    def held(mu: Scalar) -> Scalar:
        products = control.z * control.gaps / state.duals.scales.f
        errors = *_errors(state), abs(products - mu * control.box.has_bound)
        is_solved = xp.stack([each.max() for each in errors]).max() <= _SOLVED * mu
        mu = xp.where(is_solved | ~has_moved, xp.minimum(_FALL * mu, mu**_POWER), mu)
        return _floored(xp.where(control.is_free, _HELD * control.box.mean(products), mu))

    return with_control(state, mu=flow.update_if(~is_free, held, control.mu), is_free=is_free)


def _errors(state: State) -> tuple[Vector, Vector]:
    """In stationarity and in feasibility, in the run's units.

    The restoration's weights magnify the rows' rounding errors, which must not keep μ from falling.
    So there a passable error counts as none.
    """
    control, (unit, _, rows) = state.control, state.duals.scales
    dual = abs(slope_of_lagrangian(state) + control.z[1] - control.z[0]) * control.box.movable
    dual, restores = dual * control.box.units / unit, control.restoration.is_on
    primal = abs(control.box.residuals(state.duals.at, control.slacks)) * ~restores
    return xp.where(restores & (dual < shares(dual).passable), 0, dual), primal / rows


def _floored(mu: Scalar) -> Scalar:
    return xp.maximum(mu, float(np.finfo(mu.dtype).eps) ** _POWER)
