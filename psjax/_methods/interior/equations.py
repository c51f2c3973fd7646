"""Newton's equations for the barrier problem, with the correction of their matrix.

The slacks and the bounds' multipliers z are eliminated, which leaves the system of `_solvers.kkt`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from ..._iteration.step import Setting, State
from ..._kernels import blocks, flow
from ..._kernels.blocks import Vector
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._solvers import kkt
from ..._solvers.interface import Counts, tally
from ..._solvers.workspace import System
from ..._structure.constraints import RowVector
from . import matrices
from .barrier import Step
from .control import Corrections, slope_of_lagrangian

# δ starts at the first value, or at the second share of the one that last served. It rises by the
# first factor while none is known, and else by the second (Wächter and Biegler, 2006, section 3.1).
_FIRST_SHIFT, _SHIFT_DECAY, _FIRST_RISE, _RISE = 1e-4, 1 / 3, 100.0, 8.0
_MOST_SHIFT = 1e30
# The rows yield by a negligible share of μ^¼, which bounds the multipliers of dependent rows. In
# single precision it is cut to this, or long chains would be met slowly. Ablation "yielding rows".
_MOST_YIELD = 1e-9
# If they yielded by less than this in all, rounding errors would move those multipliers.
_LEAST_YIELD = 2e-14
# At this δ half of the rows' curvature is left out. Ablation "fading curvature".
LARGE_SHIFT = 30.0
# In the restoration δ is at least this multiple of √μ, which keeps its steps near their start.
_PROXIMITY = 0.03


class Equations(NamedTuple):
    system: System
    shift: Vector  # what is added to the diagonal, for v
    sizes: Vector  # of v, to which δ is relative
    give: RowVector  # the inverse of the diagonal for the slacks, or 0 where they are fixed
    softness: RowVector  # by how much a row may miss its slack for each unit of its multiplier
    corrections: Corrections

    @staticmethod
    def at(setting: Setting, state: State, corrections: Corrections, of_w: Vector) -> "Equations":
        """`of_w` is the Hessian's diagonal, which is raised by its rounding error.

        A tiny weight removes f, since zero would make the border of a Hessian singular.
        """
        control, (unit, _, rows), x = state.control, state.duals.scales, state.point.x
        box, (restores, weights, *_), n = control.box, control.restoration, len(x)
        of_f = xp.where(restores, np.finfo(x.dtype).tiny ** 0.25, 1).astype(x.dtype)
        factors = of_f, 1 / (1 + corrections.shift / LARGE_SHIFT)
        entries = kkt.entries_at(setting.objective, state.matrices, state.duals.at, factors)
        sizes = xp.maximum(box.units, abs(xp.append(x, control.slacks)))
        shift = corrections.shift * unit / sizes**2
        shift += xp.append(shares(x).rounding * abs(of_w), 0 * rows)
        diagonal = blocks.total(control.z / control.gaps) + shift
        give = xp.where(box.movable[n:], 1 / diagonal[n:], 0)
        share = xp.maximum(_usual_yield(x) * xp.minimum(control.mu, 1) ** 0.25, _LEAST_YIELD)
        usual = share * rows**2 / unit
        softness = xp.where(restores, 1 / weights, 0) + corrections.yielding * usual
        free = xp.append(box.movable[:n], box.is_limited)
        system = System(entries, free, xp.append(diagonal[:n], -give - softness))
        return Equations(system, shift, sizes, give, softness, corrections)

    def solve(
        self, setting: Setting, state: State, gradient: Vector, residuals: RowVector
    ) -> tuple[Step, Array, Array]:
        """For this gradient of the Lagrangian with its barrier, and these residuals of the rows.

        It also gives `kkt`'s verdict on the matrix, and the care that its pivots need.
        """
        n, care = len(gradient) - len(residuals), self.corrections.care
        b = -xp.append(gradient[:n], residuals + self.give * gradient[n:])
        b = xp.where(self.system.free, b, 0)
        y, verdict, care = kkt.solve(setting.workspace, self.system, n, b, care)
        # Far from its limits a slack follows its row, since `give` would magnify rounding errors.
        of_row = setting.objective.required_constraints.times(state.duals.at, y[:n]) + residuals
        is_far = self.give * abs(y[n:]) > self.sizes[n:]
        ds = xp.where(is_far, of_row - self.softness * y[n:], self.give * (y[n:] - gradient[n:]))
        return Step(xp.append(y[:n], ds), y[n:]), verdict, care


def _usual_yield(like: Array) -> float:
    return min(shares(like).negligible, _MOST_YIELD)


class Affine(NamedTuple):
    """Newton's step for μ = 0, and the equations that gave it. It is zero unless it `is_solved`."""

    equations: Equations
    diagonal: Vector  # of the Hessian
    gradient: Vector
    residuals: RowVector
    step: Step
    verdict: Int[Array, ""]
    counts: Counts

    @property
    def is_solved(self) -> Bool[Array, ""]:
        return self.verdict == kkt.SOLVED


def affine_step(setting: Setting, state: State) -> Affine:
    """With the least corrections that give the matrix its right inertia."""
    control, gradient, old = state.control, slope_of_lagrangian(state), state.control.corrections
    restores, is_known = control.restoration.is_on, old.last_shift > 0
    # The restoration's multipliers account for the residuals, and an estimate ignores them.
    aims = ~(restores | control.lacks_multipliers)
    residuals = aims * control.box.residuals(state.duals.at, control.slacks)
    diagonal = matrices.diagonal(setting, state)

    def attempt(tried: Corrections, counts: Counts) -> Affine:
        equations = Equations.at(setting, state, tried, diagonal)
        step, verdict, care = equations.solve(setting, state, gradient, residuals)
        cases = [verdict == each for each in (kkt.SOLVED, kkt.NONCONVEX, kkt.DEPENDENT)]
        last = xp.where(cases[0] & (tried.shift > 0), tried.shift, old.last_shift)
        equations = equations._replace(corrections=tried._replace(last_shift=last, care=care))
        counts = tally(counts, Counts(0, 0, 0, 1, *cases))
        return Affine(equations, diagonal, gradient, residuals, step, verdict, counts)

    def again(last: Affine) -> Affine:
        tried = last.equations.corrections
        known = xp.maximum(_SHIFT_DECAY * old.last_shift, 1 / _MOST_SHIFT)
        higher = tried.shift * xp.where(is_known, _RISE, _FIRST_RISE)
        shifted = tried._replace(shift=xp.maximum(higher, xp.where(is_known, known, _FIRST_SHIFT)))
        softer = tried._replace(yielding=_FIRST_RISE * tried.yielding)
        yields = (last.verdict == kkt.DEPENDENT) & (softer.yielding < 1 / _usual_yield(gradient))
        return attempt(flow.select(yields, softer, shifted), last.counts)

    def goes_on(last: Affine) -> Array:
        return ~last.is_solved & (last.equations.corrections.shift < _MOST_SHIFT)

    yielding = xp.maximum(_SHIFT_DECAY * old.yielding, 1)
    first = old._replace(shift=restores * _PROXIMITY * xp.sqrt(control.mu), yielding=yielding)
    return flow.while_loop(goes_on, again, attempt(first, tally()))
