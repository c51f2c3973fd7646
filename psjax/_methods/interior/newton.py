"""The primal-dual Newton step of the barrier problem, with the correction of its matrix.

The slacks and the bounds' multipliers z are eliminated, which leaves the system of `_solvers.kkt`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from ..._kernels import flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._solvers import kkt
from ..._solvers.interface import Counts, tally
from ..._solvers.workspace import Remote, System, Workspace
from ..._structure.constraints import RowVector
from .barrier import Box, Sides, both_ways

# δ starts at the first value, or at the second share of the one that last served. It rises by the
# first factor while none is known, and else by the second (Wächter and Biegler, 2006, section 3.1).
_FIRST_SHIFT, _SHIFT_DECAY, _FIRST_RISE, _RISE = 1e-4, 1 / 3, 100.0, 8.0
_LEAST_SHIFT, _MOST_SHIFT = 1e-20, 1e30
# Dependent rows are relaxed by this, times μ^¼.
_RELAXATION = 1e-8


class Corrections(NamedTuple):
    """What the matrix has needed."""

    shift: Scalar  # δ, in the latest step
    last_shift: Scalar  # the latest δ that was not zero
    is_dependent: Bool[Array, ""]
    care: Int[Array, ""]  # in pivoting

    @staticmethod
    def none(zero: Scalar) -> "Corrections":
        return Corrections(zero, zero, flow.FALSE, xp.int32(0))


class Step(NamedTuple):
    primal: Vector  # of v
    multipliers: RowVector


class Equations(NamedTuple):
    """Newton's equations at a point, before any correction.

    Attributes:
        stiffness: The diagonal that the bounds add, for v.
        softness: What is subtracted from the diagonal of the rows.
        curvatures: The unit of δ, for v.
    """

    workspace: Workspace | Remote
    box: Box
    entries: Vector
    stiffness: Vector
    softness: RowVector
    curvatures: Vector
    mu: Scalar  # in the unit of f

    def solve(
        self, corrections: Corrections, gradient: Vector, residuals: RowVector
    ) -> tuple[Step, Array, Corrections]:
        """For this gradient of the Lagrangian with its barrier, and these residuals of the rows."""
        box, n = self.box, len(gradient) - len(residuals)
        diagonal = self.stiffness + corrections.shift * self.curvatures
        give = xp.where(box.movable[n:], 1 / diagonal[n:], 0)
        least = max(_RELAXATION, 10 * float(np.finfo(gradient.dtype).eps))
        relaxation = corrections.is_dependent * least * self.mu**0.25 / self.curvatures[n:]
        shift = xp.concatenate([diagonal[:n], -(give + self.softness + relaxation)])
        free = xp.concatenate([box.movable[:n], box.is_limited])
        b = xp.where(free, -xp.concatenate([gradient[:n], residuals + give * gradient[n:]]), 0)
        system = System(self.entries, free, shift)
        solution, verdict, care = kkt.solve(self.workspace, system, n, b, corrections.care)
        primal = xp.concatenate([solution[:n], give * (solution[n:] - gradient[n:])])
        return Step(primal, solution[n:]), verdict, corrections._replace(care=care)

    def corrected(
        self, old: Corrections, least_shift: Scalar, gradient: Vector, residuals: RowVector
    ) -> tuple[Step, Bool[Array, ""], Corrections, Counts]:
        """Solve with the least corrections that serve. Where none does, the step is zero."""

        def attempt(last: _Attempt) -> _Attempt:
            step, verdict, now = self.solve(last.corrections, gradient, residuals)
            is_solved, relaxes = verdict == kkt.SOLVED, verdict == kkt.DEPENDENT
            known = xp.maximum(_SHIFT_DECAY * old.last_shift, _LEAST_SHIFT)
            higher = now.shift * xp.where(old.last_shift > 0, _RISE, _FIRST_RISE)
            higher = xp.maximum(higher, xp.where(old.last_shift > 0, known, _FIRST_SHIFT))
            now = now._replace(
                shift=xp.where(is_solved | (relaxes & ~now.is_dependent), now.shift, higher),
                is_dependent=now.is_dependent | relaxes,
            )
            counts = Counts(
                factorizations=1,
                positive_definite=is_solved,
                negative_curvature=verdict == kkt.NONCONVEX,
                singular=relaxes,
            )
            return _Attempt(step, is_solved, now, tally(last.counts, counts))

        nowhere = Step(xp.zeros_like(gradient), xp.zeros_like(residuals))
        first = _Attempt(nowhere, flow.FALSE, old._replace(shift=least_shift), tally())
        step, is_solved, now, counts = flow.while_loop(
            lambda last: ~last.is_solved & (last.corrections.shift < _MOST_SHIFT), attempt, first
        )
        last_shift = xp.where(is_solved & (now.shift > 0), now.shift, old.last_shift)
        return step, is_solved, now._replace(last_shift=last_shift), counts


class _Attempt(NamedTuple):
    step: Step
    is_solved: Bool[Array, ""]
    corrections: Corrections
    counts: Counts


def change_of_duals(z: Sides, gaps: Sides, products: Sides, step: Vector) -> Sides:
    """Newton's change of z, for each z·gap to become one of these products."""
    return (products - z * (gaps + both_ways(step))) / gaps
