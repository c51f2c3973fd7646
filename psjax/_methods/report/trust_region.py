"""The report's trust region (section 3), with its constants (section 6)."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int, PyTree

from ..._iteration.status import CONVERGED, RUNNING, STALLED
from ..._iteration.strategy import Iterate, Line, Model, Proposal, Strategy, Trial
from ..._kernels import flow
from ..._kernels.blocks import Scalar, Vector, Vectors
from ..._kernels.flow import xp
from ..._solvers.interface import Counts, IfIndefinite, Solver, Subproblem, longest_step, tally
from ..._structure.objective import Objective, Point, sum_elements
from ..._system.former_names import formerly
from .cauchy import generalized_cauchy_step

_LARGEST_FORCING = 0.1  # (4.2)
# The radius grows at every very successful step; the cap only keeps its square finite.
_LARGEST_RADIUS_EXPONENT = 0.25


class Region(NamedTuple):
    radius: Scalar


class TrustRegion(Strategy):
    """The infinity-norm trust region of SBMIN. Pass it as `preset` to change its constants.

    Args:
        initial: The first radius, as a multiple of the 2-norm of the first projected gradient.
        accept: μ. A step is accepted if the ratio ρ of (3.5) is larger.
        enlarge: η. The radius grows if ρ is at least this.
        shrink: γ₀, the factor on the radius after a rejected step.
        grow: γ₂, the factor on the radius after a very successful one.
    """

    initial: float = 0.1
    accept: float = 0.25
    enlarge: float = 0.75
    shrink: float = 1 / math.sqrt(10)
    grow: float = math.sqrt(10)

    def __check_init__(self) -> None:
        if not 0 <= self.accept <= self.enlarge < 1:
            raise ValueError(f"need 0 ≤ accept ≤ enlarge < 1, not {self.accept} and {self.enlarge}")
        if not 0 < self.shrink < 1 <= self.grow < math.inf:
            raise ValueError(f"need 0 < shrink < 1 ≤ grow, not {self.shrink} and {self.grow}")
        if not 0 < self.initial < math.inf:
            raise ValueError(f"initial must be positive and finite, not {self.initial}")

    def check(self, problem: Any) -> None:
        """Raise a `ValueError` if the report's method cannot serve this `Problem`."""
        if problem.constraints:
            raise ValueError(
                "the method of the 1988 report handles bounds but no other constraints, so a "
                "preset cannot run on this problem. Leave out the preset."
            )

    def check_suited_to(self, objective: Objective) -> None:
        TrustRegion.check(self, objective)
        if objective.is_limited:
            raise ValueError(
                "the report's Cauchy point needs every element's matrix, but a limited-memory "
                "model stores none. Leave out the preset."
            )

    @formerly(problem="objective")
    def starting_scales(
        self, objective: Objective, point: Point
    ) -> tuple[tuple[Vectors, ...], Counts]:
        return tuple(map(xp.ones_like, point.gradients)), Counts()

    @formerly(at="iterate")
    def init(self, iterate: Iterate) -> Region:
        return Region(self.initial * iterate.objective.projected_gradient(iterate.point))

    @formerly(at="iterate")
    def model(self, iterate: Iterate) -> Model:
        """Equations (3.1) and (3.3)."""
        g, radius = iterate.point.gradient, iterate.control.radius
        down, up = iterate.objective.step_bounds(iterate.point.x)
        lower, upper = xp.maximum(down, -radius), xp.minimum(up, radius)
        return Model(g, iterate.hessian, xp.zeros_like(g), iterate.hessian.diagonal(), lower, upper)

    def cauchy_point(self, model: Model) -> Line:
        step = generalized_cauchy_step(model.hessian, model.gradient, model.lower, model.upper)
        return model.along(step)

    @formerly(at="iterate")
    def subproblem(
        self, iterate: Iterate, model: Model, cauchy: Line, solver: Solver, memory: PyTree
    ) -> Proposal:
        """Sections 4 and 5: go on from the Cauchy point, in the variables that are free there."""
        norm = iterate.objective.projected_gradient(iterate.point)
        tolerance = xp.minimum(_LARGEST_FORCING, xp.sqrt(norm)) * norm  # (4.2)
        lower, upper = model.lower - cauchy.step, model.upper - cauchy.step
        free, context = (lower < 0) & (upper > 0), iterate.context(IfIndefinite.ONE_DIRECTION)
        slope = xp.where(free, model.slope_at(cauchy.step), 0)
        matrix = model.hessian, model.shift, model.diagonal
        face = Subproblem(*matrix, slope, free, tolerance, (lower, upper), context)

        def solve(carry: tuple[Vector, PyTree, Counts]) -> tuple[Vector, PyTree, Counts]:
            direction, memory = solver.solve(face, carry[1])
            step = xp.where(free, direction.step, 0)
            step *= xp.minimum(1, longest_step(step, lower, upper))  # (5.7)
            ray = xp.where(free, direction.ray, 0)
            ray = xp.where(xp.vdot(ray, slope) > 0, -ray, ray)
            reach = longest_step(ray, lower - step, upper - step)
            step += xp.where(xp.isfinite(reach), reach, 0) * ray
            return cauchy.step + step, memory, tally(direction.counts)

        unsolved = flow.norm(slope) > tolerance
        step, memory, counts = flow.update_if(unsolved, solve, (cauchy.step, memory, tally()))
        return Proposal(model.along(step), iterate.control, memory, counts)

    @formerly(at="iterate", line="proposal")
    def try_step(self, iterate: Iterate, proposal: Proposal) -> Trial:
        """Equations (3.5) and (3.6). A gradient is evaluated only where the value is good."""
        objective, point, line = iterate.objective, iterate.point, proposal.line
        x, share = objective.advance(point.x, line.step)
        changes = (new - old for new, old in zip(objective.values(x), point.values, strict=True))
        ratio = sum_elements(changes) / line.change(share)
        good = xp.isfinite(ratio) & (ratio > self.accept) & (line.change() < 0)
        reached = flow.cond(good, lambda: objective.evaluate(x), lambda: point)
        counts = Counts(evaluations=1, gradients=good)
        return Trial(good & reached.is_finite, reached, abs(line.step).max(), ratio, counts)

    @formerly(at="iterate")
    def revise(self, iterate: Iterate, trial: Trial) -> Region:
        """Equation (3.7)."""
        radius = iterate.control.radius
        grown = xp.where(trial.ratio >= self.enlarge, self.grow * radius, radius)
        largest = np.finfo(radius.dtype).max ** _LARGEST_RADIUS_EXPONENT
        return Region(xp.where(trial.accepted, xp.minimum(grown, largest), self.shrink * radius))

    @formerly(at="iterate")
    def status(self, iterate: Iterate) -> Int[Array, ""]:
        x = iterate.point.x
        converged = iterate.objective.projected_gradient(iterate.point) <= iterate.tolerances.gtol
        too_small = iterate.control.radius < np.finfo(x.dtype).eps * xp.maximum(abs(x).max(), 1)
        return xp.where(converged, CONVERGED, xp.where(too_small, STALLED, RUNNING))
