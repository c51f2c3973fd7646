"""The part of the default method that differs if some groups have Gauss-Newton matrices.

Their elements are not damped one by one: the errors of residuals largely cancel, and damping an
edge of a pose graph keeps the graph from turning as a whole. Plain steps are taken for as long as
they succeed. Once they fail, the path bends with the valley, and then Marquardt's damping sets in.

Under `hessian="auto"` the groups also switch to exact matrices while those predict better.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import ClassVar, cast

from jaxtyping import Array, Bool, Int, PyTree

from ..._iteration.status import CONVERGED
from ..._iteration.strategy import Iterate, Model, Proposal
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.pytrees import pytree
from ..._kernels.thresholds import MOST_SHIFTED, shares
from ..._solvers.interface import Counts, Direction, Solver, tally
from ..._solvers.jacobians import FromJacobians, Linearized, hides_rank
from ..._structure.gauss_newton import second_order_gradient
from . import units
from .line_search import Search

# Damping falls by this factor an iteration, or by its square if the model was too cautious.
DECAY = 0.3
# λ starts at 0, unless a typical read is of a variable that this many elements share, as a camera
# is shared. Such a graph has no long chains for λ to hinder. Its other variables may be barely
# determined, and a plain step can throw a point behind its camera, from where it does not return.
_HUB = 100
# λ then starts at this share of the diagonal. It also rises after the second shortened step in a
# row, if the curvature along that is under this share. To shorten a stiffer step would take a λ
# that stops all motion of the whole.
_SOFT = 1e-3
# It rises at once after a step that was cut to less than this share.
_VERY_SHORT = 0.1
# The path is straight again once its bend is this share of the step.
_STRAIGHT = 0.02
# Exact matrices are tried when a step removes less than this share of the residuals (Fletcher and
# Xu, 1987), Gauss-Newton's err by more than this share, and they would err by this share of that.
_SMALL_SHARE = 0.2
# Where they are indefinite, λ starts at this share of the curvature along the latest step. That
# covers the rigid motions of a bundle, in which f is constant and its Hessian is not.
_FLAT = 1 / 64
# The radius stays this many times as long as the latest step, or half as many for a fit.
_GROWTH = 4.0
# The share of its residual that a solve may leave.
_FORCING = 0.03


@pytree
class Part:
    """The interface, and what it does where there are no such groups."""

    reach: ClassVar[float] = 1.0  # the first radius, as a share of the usual one
    growth: ClassVar[float] = _GROWTH
    is_accurate: ClassVar[bool] = False  # whether solves pass the radius, and searches do not
    is_damped = is_switched = flow.FALSE

    def aim(self, like: Array) -> float:
        return shares(like).negligible

    def forcing(self, like: Array) -> float:
        return _FORCING

    def hides_rank(self, iterate: Iterate, model: Model, status: Array) -> Bool[Array, ""]:
        """Whether the terms of x cancel in the matrix to more digits than that has. That casts
        doubt only on a success whose gradient is not within its tolerance."""
        objective, (x, *_), _, control, tolerances, models, _ = iterate
        x, (small, _, _, rounding) = x * (objective.lower < x) * (x < objective.upper), shares(x)
        is_exact = not (any(models.remember) or models.extra_gradients)
        terms = xp.vdot(abs(model.diagonal - model.shift) * x, x)
        lost = terms * (rounding / MOST_SHIFTED if is_exact else small**2)
        is_doubtful = (status == CONVERGED) & (control.criticality > tolerances.gtol)
        return is_doubtful & (abs(model.hessian.curvature(x)) < lost)

    def norm(self, curvatures: Vector) -> Vector:
        """The weights of the norm in which the radius is measured."""
        return curvatures

    def completed(self, iterate: Iterate, model: Model, guard: Vector) -> Model:
        """`guard` is what the diagonal needs against the rounding errors of the matrices."""
        return model._replace(shift=model.shift + guard, diagonal=model.diagonal + guard)

    def solving(self, solver: Solver, memory: PyTree) -> tuple[Solver, PyTree]:
        return solver, memory

    def proposed(self, iterate: Iterate, proposal: Proposal, solve: Callable) -> Proposal:
        return proposal

    def more_convex(self) -> Part:
        return self

    def undamped(self) -> Part:
        return self

    def after_search(self, iterate: Iterate, proposal: Proposal, search: Search) -> Part:
        return self

    def at_new_point(self, curvatures: Vector) -> Part:
        return self


@pytree
class Fit(Part):
    """A parameter must not be carried to where it no longer matters, so the radius is shorter. A
    rough step can lead into another valley, so the solves are accurate."""

    reach: ClassVar[float] = 1 / units.REACH
    growth: ClassVar[float] = _GROWTH / 2
    is_accurate: ClassVar[bool] = True

    marquardt: Scalar  # λ
    scale: Vector  # λ times this is added to the diagonal
    shortened: Int[Array, ""]  # steps in a row
    bending: Bool[Array, ""]
    switched: Bool[Array, ""]
    stiffness: Scalar  # the curvature along the latest step, in units of `scale`
    blurred: Bool[Array, ""]  # whether rounding hides the rank of J

    @staticmethod
    def first(iterate: Iterate, curvatures: Vector, readers: Vector) -> Fit:
        has_hubs = xp.vdot(readers, readers) >= _HUB * readers.sum()
        zero = 0 * iterate.point.fun
        marquardt = zero + (has_hubs & (not iterate.objective.sizes.is_small)) * _SOFT
        return Fit(marquardt, curvatures, xp.int32(0), flow.FALSE, flow.FALSE, zero, flow.FALSE)

    @property
    def is_damped(self) -> Bool[Array, ""]:
        return self.marquardt > 0

    @property
    def is_switched(self) -> Bool[Array, ""]:
        return self.switched

    def hides_rank(self, iterate: Iterate, model: Model, status: Array) -> Bool[Array, ""]:
        """Or whether x has drifted so far along a lost direction that its rounding hides all."""
        objective, point, plain = (
            iterate.objective,
            iterate.point,
            cast(Linearized, model.hessian).plain,
        )
        x, control = point.x * objective.movable, iterate.control
        seen = xp.vdot(x, Linearized.of(objective, point, plain, 0 * x, flow.TRUE)[0].times(x))
        has_drifted = abs(seen) < shares(x).negligible ** 2 * xp.vdot(abs(control.diagonal) * x, x)
        has_drifted &= (status == CONVERGED) & (control.criticality > iterate.tolerances.gtol)
        is_small = objective.sizes.is_small
        return has_drifted | (hides_rank(objective, point, plain) if is_small else self.blurred)

    def aim(self, like: Array) -> float:
        """Gauss-Newton steps converge only linearly, and so would end just within the aim."""
        return shares(like).rounding

    def forcing(self, like: Array) -> float:
        return shares(like).passable

    def norm(self, curvatures: Vector) -> Vector:
        return self.scale

    def completed(self, iterate: Iterate, model: Model, guard: Vector) -> Model:
        is_pure = ~iterate.control.needs_true_matrices
        hessian, guard = Linearized.of(
            iterate.objective, iterate.point, model.hessian, guard, is_pure
        )
        return Part.completed(
            self, iterate, model._replace(hessian=hessian), guard + self.marquardt * self.scale
        )

    def solving(self, solver: Solver, memory: PyTree) -> tuple[Solver, PyTree]:
        return FromJacobians(solver), (memory, self.blurred)

    def proposed(
        self, iterate: Iterate, proposal: Proposal, solve: Callable[[Vector], Direction]
    ) -> Proposal:
        """With the bend by which the residuals change as their linearization predicts.

        That is half the geodesic acceleration of Transtrum and Sethna (2012). The solver meets the
        same matrix again, and so has no need to factor it.
        """
        line, control, (memory, blurred), counts, _ = proposal

        def bent(_: tuple) -> tuple[Vector, Counts]:
            found = solve(second_order_gradient(iterate.objective.groups, iterate.point, line.step))
            work = Counts(gradients=1, cg_iterations=found.counts.cg_iterations)
            return blocks.finite(found.step), tally(counts, work)

        bends = self.bending & control.takes_step
        bend, counts = flow.update_if(bends, bent, (0 * line.step, counts))
        control = control._replace(fit=dataclasses.replace(control.fit, blurred=blurred))
        return Proposal(line, control, memory, counts, bend)

    def more_convex(self) -> Part:
        more = xp.maximum(self.marquardt / DECAY, _FLAT * self.stiffness)
        stays = self.switched & (more < self.stiffness)
        return dataclasses.replace(
            self, switched=stays, marquardt=xp.where(stays, more, self.marquardt)
        )

    def undamped(self) -> Part:
        return dataclasses.replace(self, marquardt=0 * self.marquardt)

    def after_search(self, iterate: Iterate, proposal: Proposal, search: Search) -> Part:
        """`iterate` is where it began. λ rises so that the next step would be as short."""
        line, (length, change, _) = proposal.line, search.best
        curvature = blocks.finite(line.curvature / xp.vdot(line.step, self.scale * line.step))
        is_short, is_good = (length > 0) & (length < 1), change < line.change() / 2
        shortened = (self.shortened + 1) * (is_short & ~self.is_switched)
        damps = ((shortened > 1) & (curvature < _SOFT)) | (is_short & (length < _VERY_SHORT))
        rise = xp.where(damps, curvature * xp.minimum(1 / length - 1, 1 / _SOFT), 0)
        decay = xp.where(~is_short & is_good, xp.where(self.bending, DECAY, DECAY**2), 1.0)
        bend, step = (
            units.length(each, self.scale) for each in (cast(Vector, proposal.bend), line.step)
        )
        is_whole = search.found & ~is_short
        is_slow = xp.where(
            is_whole, abs(change / line.change() - 1) > _SMALL_SHARE, self.shortened > 0
        )
        may_switch = search.found & ~self.switched & is_slow & any(iterate.models.switching)
        switched = flow.update_if(
            may_switch, lambda _: _is_exact_better(iterate, search), is_whole & self.switched
        )
        bending = is_short | (bend > _STRAIGHT * step)
        marquardt = decay * self.marquardt + rise
        return Fit(marquardt, self.scale, shortened, bending, switched, curvature, self.blurred)

    def at_new_point(self, curvatures: Vector) -> Part:
        """The scale at most halves, so that a parameter whose influence fades cannot run away."""
        return dataclasses.replace(self, scale=xp.maximum(curvatures, self.scale / 2))


def _is_exact_better(iterate: Iterate, search: Search) -> Bool[Array, ""]:
    (objective, point, plain, *_), (_, change, elements) = iterate, search.best
    step = search.point.x - point.x
    hessian = Linearized.of(objective, point, plain, 0 * step, flow.TRUE)[0]
    missed = abs(change - xp.vdot(point.gradient, step) - xp.vdot(step, hessian.times(step)) / 2)
    by_exact = blocks.add_up(abs(each.cubic).sum() for each in elements)
    is_slow = -change < _SMALL_SHARE * xp.minimum(hessian.squares, missed / _SMALL_SHARE**2)
    return is_slow & (by_exact <= _SMALL_SHARE * missed)
