"""The part of the default method that differs if some groups have Gauss-Newton matrices.

Their elements are not damped one by one: the errors of residuals largely cancel, and damping an
edge of a pose graph keeps the graph from turning as a whole. Plain steps are taken for as long as
they succeed. Once they fail, the path bends with the valley, and then Marquardt's damping sets in.

Under `hessian="auto"` the groups also switch to exact matrices while those predict better.
"""

from collections.abc import Callable
from typing import ClassVar, cast

from jaxtyping import Array, Bool, PyTree

from ..._iteration.strategy import Iterate, Model, Proposal
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Vector
from ..._kernels.flow import xp
from ..._kernels.pytrees import pytree, replaced
from ..._kernels.thresholds import MOST_SHIFTED, shares
from ..._solvers.interface import Counts, Solver, tally
from ..._solvers.jacobians import FromJacobians, Linearized, hides_rank
from ..._structure.gauss_newton import second_order_gradient
from ..._structure.hessian import Hessian
from ..._structure.objective import Objective
from . import units
from .line_search import Search

# Damping falls by this factor an iteration, or by its square if the model was too cautious.
DECAY = 0.3
# λ starts at 0, or at the second value if a typical read is of a variable that this many elements
# share, as a camera is (Ablation "hubs"). In one step it rises by at most the inverse of that.
_HUB, _FIRST = 100, 1e-3
# λ rises after a step that was cut to less than this share. Ablation "Marquardt's damping".
_VERY_SHORT = 0.1
# The path is straight again once its bend is this share of the step.
_STRAIGHT = 0.02
# Exact matrices are tried when a step removes less than this share of the residuals (Fletcher and
# Xu, 1987), Gauss-Newton's err by more than this share, and they would err by this share of that.
_SMALL_SHARE = 0.2


@pytree
class Part:
    """The interface, and what it does where there are no such groups.

    Attributes:
        reach: The radius starts at this multiple of the size of x.
        growth: It stays this many times as long as the latest step.
        fall: A weight in its norm keeps at least this share of itself in a step.
        is_accurate: Whether solves are to many digits and pass the radius, and searches do not.
        marquardt: λ.
        switched: Whether the groups have exact matrices in this iteration.
    """

    reach: ClassVar[float] = units.REACH
    growth: ClassVar[float] = 4.0
    fall: ClassVar[float] = 0.0
    is_accurate: ClassVar[bool] = False

    marquardt: Scalar
    switched: Bool[Array, ""] = flow.FALSE

    def completed(self, iterate: Iterate, plain: Hessian, guard: Vector) -> tuple[Hessian, Vector]:
        """And what to add to its diagonal, which needs the `guard` against its rounding errors."""
        return plain, guard

    def solving(self, solver: Solver, memory: PyTree) -> tuple[Solver, PyTree]:
        return solver, memory

    def proposed(self, iterate: Iterate, proposal: Proposal, solve: Callable) -> Proposal:
        return proposal

    def after_search(self, iterate: Iterate, proposal: Proposal, search: Search) -> "Part":
        return self

    def hides_rank(self, iterate: Iterate, model: Model, is_doubtful: Array) -> Bool[Array, ""]:
        """Whether the terms of x cancel in the matrix to more digits than that has."""
        small, _, _, rounding = shares(model.shift)
        share = rounding / MOST_SHIFTED if iterate.models.are_differentiable else small**2
        return is_doubtful & _cancels(iterate, model.hessian, model.unshifted, share)


@pytree
class Fit(Part):
    """A parameter must not be carried to where it no longer matters, so the radius is shorter and
    its weights at most halve. A rough step can lead into another valley."""

    reach: ClassVar[float] = 1.0
    growth: ClassVar[float] = 2.0
    fall: ClassVar[float] = 0.5
    is_accurate: ClassVar[bool] = True

    shortened: Bool[Array, ""] = flow.FALSE  # whether the latest step was
    bending: Bool[Array, ""] = flow.FALSE
    blurred: Bool[Array, ""] = flow.FALSE  # whether a good step has found the rank of J hidden

    @staticmethod
    def first(objective: Objective, readers: Vector) -> "Fit":
        has_hubs = xp.vdot(readers, readers) >= _HUB * readers.sum()
        return Fit(0 * readers[0] + _FIRST * (has_hubs & (not objective.sizes.is_small)))

    def completed(self, iterate: Iterate, plain: Hessian, guard: Vector) -> tuple[Hessian, Vector]:
        objective, point, _, control, *_ = iterate
        # A guard that has outgrown rounding is against an indefinite W, and J needs it too.
        is_pure = ~control.needs_true_matrices & (control.roundings * shares(guard).passable < 1)
        hessian, guard = Linearized.of(objective, point, plain, guard, is_pure)
        return hessian, guard + self.marquardt * control.norm

    def solving(self, solver: Solver, memory: PyTree) -> tuple[Solver, PyTree]:
        return FromJacobians(solver), (memory, self.blurred)

    def proposed(self, iterate: Iterate, proposal: Proposal, solve: Callable) -> Proposal:
        """With the bend by which the residuals change as their linearization predicts.

        That is half the geodesic acceleration of Transtrum and Sethna (2012). The solver meets the
        same matrix again, and so has no need to factor it.
        """
        line, control, (memory, blurred), counts, _ = proposal

        def bent(_: tuple) -> tuple[Vector, Counts]:
            found = solve(second_order_gradient(iterate.objective.groups, iterate.point, line.step))
            work = Counts(gradients=1, cg_iterations=found.counts.cg_iterations)
            return blocks.finite(found.step), tally(counts, work)

        bends = self.bending & control.moves & control.is_stepping
        bend, counts = flow.update_if(bends, bent, (0 * line.step, counts))
        control = control._replace(fit=replaced(control.fit, blurred=blurred))
        return Proposal(line, control, memory, counts, bend)

    def after_search(self, iterate: Iterate, proposal: Proposal, search: Search) -> Part:
        """`iterate` is where it began. λ rises so that the next step would be as short."""
        line, (_, length, change, *_), c = proposal.line, search, iterate.control.norm
        is_short, is_whole = (length > 0) & (length < 1), search.found & (length >= 1)
        curvature = blocks.finite(line.curvature / xp.vdot(line.step, c * line.step))
        rise = curvature * xp.fmin(1 / length - 1, 1 / _FIRST) * is_short * (length < _VERY_SHORT)
        is_good = is_whole & (change < line.change() / 2)
        decay = xp.where(is_good, xp.where(self.bending, DECAY, DECAY**2), 1.0)

        is_slow = xp.where(is_whole, abs(change / line.change() - 1) > _SMALL_SHARE, self.shortened)
        may_switch = search.found & ~self.switched & is_slow & any(iterate.models.switching)
        stays = is_whole & self.switched
        switched = flow.update_if(may_switch, lambda _: _is_exact_better(iterate, search), stays)
        bend, step = (units.length(cast(Vector, each), c) for each in (proposal.bend, line.step))
        flags = switched, is_short & ~self.switched, is_short | (bend > _STRAIGHT * step)
        blurred = xp.where(is_good, self.blurred, iterate.control.fit.blurred)
        return Fit(decay * self.marquardt + rise, *flags, blurred)

    def hides_rank(self, iterate: Iterate, model: Model, is_doubtful: Array) -> Bool[Array, ""]:
        """Or whether the singular values of J show that."""
        objective, point, plain, control, *_ = iterate
        pure = Linearized.of(objective, point, plain, control.diagonal, flow.TRUE)[0]
        has_drifted = _cancels(iterate, pure, control.diagonal, shares(point.x).negligible ** 2)
        blurs = hides_rank(objective, point, plain) if objective.sizes.is_small else self.blurred
        return blurs | (is_doubtful & has_drifted)


def _cancels(iterate: Iterate, hessian: Hessian, diagonal: Vector, share: float) -> Bool[Array, ""]:
    objective, x = iterate.objective, iterate.point.x
    x = x * (objective.lower < x) * (x < objective.upper)
    return abs(hessian.curvature(x)) < share * xp.vdot(abs(diagonal) * x, x)


def _is_exact_better(iterate: Iterate, search: Search) -> Bool[Array, ""]:
    (objective, point, plain, *_), (_, _, change, elements, *_) = iterate, search
    step = search.point.x - point.x
    hessian = Linearized.of(objective, point, plain, 0 * step, flow.TRUE)[0]
    missed = abs(change - xp.vdot(point.gradient, step) - xp.vdot(step, hessian.times(step)) / 2)
    by_exact = blocks.add_up(abs(each.cubic).sum() for each in elements)
    is_slow = -change < _SMALL_SHARE * xp.minimum(hessian.squares, missed / _SMALL_SHARE**2)
    return is_slow & (by_exact <= _SMALL_SHARE * missed)
