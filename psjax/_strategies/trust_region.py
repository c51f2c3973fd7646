"""The report's trust region (section 3), with its constants (section 6)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from .._blocks import Scalars
from .._counts import Counts, tally
from .._problem import Point, Problem, Scalar, Vector, sum_elements
from .._solvers.interface import Solver, Wanted, longest_step
from .._status import RUNNING, Status
from .._tracing import when
from .cauchy import generalized_cauchy_step
from .interface import Iterate, Line, Model, Proposal, Strategy, Trial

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

    def check(self, problem: Problem) -> None:
        if any(group._products_only for group in problem.groups):
            raise ValueError(
                "the report's Cauchy point needs every element's matrix, but a term that could "
                "not be split is too large for one. Leave out the preset."
            )

    def starting_scales(self, problem: Problem, point: Point) -> tuple[tuple[Scalars, ...], Counts]:
        return tuple(map(jnp.ones_like, point.values)), Counts()

    def init(self, at: Iterate) -> Region:
        return Region(self.initial * at.problem._projected_gradient(at.point))

    def model(self, at: Iterate) -> Model:
        """Equations (3.1) and (3.3)."""
        g, radius = at.point.gradient, at.control.radius
        down, up = at.problem._room(at.point.x)
        lower, upper = jnp.maximum(down, -radius), jnp.minimum(up, radius)
        return Model(g, at.hessian, jnp.zeros_like(g), at.hessian._diagonal(), lower, upper)

    def cauchy_point(self, model: Model) -> Line:
        step = generalized_cauchy_step(model.hessian, model.gradient, model.lower, model.upper)
        return model.along(step)

    def subproblem(
        self, at: Iterate, model: Model, cauchy: Line, solver: Solver, memory: PyTree
    ) -> Proposal:
        """Sections 4 and 5: go on from the Cauchy point, in the variables that are free there."""
        norm = at.problem._projected_gradient(at.point)
        tolerance = jnp.minimum(_LARGEST_FORCING, jnp.sqrt(norm)) * norm  # (4.2)
        lower, upper = room = model.lower - cauchy.step, model.upper - cauchy.step
        free, slope = (lower < 0) & (upper > 0), model.slope_at(cauchy.step)
        face = model.face(free, slope, tolerance, at.movable, Wanted.ONE_RAY.value, room)

        def solve(carry: tuple[Vector, PyTree, Counts]) -> tuple[Vector, PyTree, Counts]:
            direction, memory = solver.solve(face, carry[1])
            step = jnp.where(free, direction.step, 0)
            step *= jnp.minimum(1, longest_step(step, lower, upper))  # (5.7)
            ray = jnp.where(free, direction.ray, 0)
            ray = jnp.where((ray * face.gradient).sum() > 0, -ray, ray)
            reach = longest_step(ray, lower - step, upper - step)
            step += jnp.where(jnp.isfinite(reach), reach, 0) * ray
            return cauchy.step + step, memory, tally(direction.counts)

        unsolved = jnp.linalg.norm(face.gradient) > tolerance
        step, memory, counts = when(unsolved, solve, (cauchy.step, memory, tally()))
        return Proposal(model.along(step), at.control, memory, counts)

    def try_step(self, at: Iterate, line: Line) -> Trial:
        """Equations (3.5) and (3.6). A gradient is evaluated only where the value is good."""
        problem, point = at.problem, at.point
        x = problem._move(point.x, line.step)
        changes = (new - old for new, old in zip(problem._values(x), point.values, strict=True))
        ratio = sum_elements(changes) / line.change()
        good = jnp.isfinite(ratio) & (ratio > self.accept) & (line.change() < 0)
        reached = jax.lax.cond(good, lambda: problem._evaluate(x), lambda: point)
        steps, length = problem._restrict(x - point.x), abs(line.step).max()
        counts = Counts(evaluations=1, gradients=good)
        return Trial(good & reached.is_finite, reached, steps, length, ratio, counts)

    def revise(self, at: Iterate, trial: Trial) -> Region:
        """Equation (3.7)."""
        radius = at.control.radius
        grown = jnp.where(trial.ratio >= self.enlarge, self.grow * radius, radius)
        largest = jnp.finfo(radius.dtype).max ** _LARGEST_RADIUS_EXPONENT
        return Region(jnp.where(trial.accepted, jnp.minimum(grown, largest), self.shrink * radius))

    def status(self, at: Iterate) -> Int[Array, ""]:
        x = at.point.x
        converged = at.problem._projected_gradient(at.point) <= at.gtol
        too_small = at.control.radius < jnp.finfo(x.dtype).eps * jnp.maximum(abs(x).max(), 1)
        return jnp.select(
            [converged, too_small], [Status.CONVERGED.value, Status.STALLED.value], RUNNING
        )
