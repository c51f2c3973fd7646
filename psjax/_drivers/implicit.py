"""Derivatives of a solution, by the implicit function theorem.

A variable on a bound moves with that bound. The free ones keep their gradient at zero:

    H_ff dx_f = −(∂g/∂θ dθ + H_fa dx_a)_f.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._kernels import flow
from .._kernels.blocks import Matrices, Scalar, Vector, finite
from .._kernels.pytrees import Packed
from .._models.models import HessianModels
from .._solvers.interface import Context, IfIndefinite, Solver, Subproblem
from .._solvers.workspace import Pattern, Remote
from .._structure.hessian import Hessian
from .._structure.objective import Objective, Point

# The linear system is solved to the relative residual ε^⅔. If ε^¼ is left, it was singular.
TOLERANCE_EXPONENT, FAILURE_EXPONENT = 2 / 3, 1 / 4


class Solution(NamedTuple):
    x: Vector
    fun: Scalar
    jac: Vector
    coordinates: Vector | None

    @staticmethod
    def of(point: Point) -> "Solution":
        return Solution(point.x, point.fun, point.jac, point.coordinates)

    def anchoring(self, objective: Objective) -> Objective:
        """The objective around this point. A fixed point of a manifold follows its start."""
        if (start := objective.anchor) is None or self.coordinates is None:
            return objective
        fixed = [
            ~span.of_variables(objective.movable)[:, 0].repeat(span.size) for span in start.spans
        ]
        coordinates = jnp.where(jnp.concatenate(fixed), start.coordinates, self.coordinates)
        here = objective.anchored(start.at(self.x, coordinates))
        return here.anchored(start.at(self.x, here.position(self.x)))

    def moved(self, objective: Objective, d_objective: PyTree, dx: Vector) -> Vector | None:
        """The change of the coordinates."""
        if self.coordinates is None:
            return None

        def position(objective: Objective, x: Vector) -> Vector:
            return self.anchoring(objective).position(x)

        return eqx.filter_jvp(position, (objective, self.x), (d_objective, dx))[1]


@eqx.filter_custom_jvp
def differentiable(
    objective: Objective,
    solution: Solution,
    success: Bool[Array, ""],
    solver: Packed[Solver],
    memory: PyTree,
) -> Solution:
    """`solution`, as a function of the data in `objective`."""
    return solution


@differentiable.def_jvp
@flow.usual_jax()
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    objective, _, success, solver, memory = primals
    solution = differentiable(*primals)  # Calling it again makes higher derivatives right too.
    x, (lower, upper), d_objective = solution.x, (objective.lower, objective.upper), tangents[0]

    at_lower = (x == lower) & ((x != upper) | (solution.jac >= 0))
    at_upper = (x == upper) & ~at_lower
    d_lower, d_upper = (0 if d is None else d for d in (d_objective.lower, d_objective.upper))
    held = jnp.where(at_lower, d_lower, jnp.where(at_upper, d_upper, jnp.zeros_like(x)))
    moves = None if d_objective.lower is None and d_objective.upper is None else held

    def value_and_gradient(objective: Objective, x: Vector) -> tuple[Scalar, Vector]:
        point = solution.anchoring(objective).as_written(x)
        return point.fun, point.gradient

    _, changes = eqx.filter_jvp(value_and_gradient, (objective, x), (d_objective, moves))
    d_fun, d_gradient = (
        jnp.zeros_like(y) if d is None else d for y, d in zip(solution[1:3], changes, strict=True)
    )

    free = ~at_lower & ~at_upper & (objective.readers(x.dtype) > 0)
    matrices = solution.anchoring(objective).element_hessians(x)
    hessian = objective.hessian(map(finite, matrices))
    workspace = Remote(Pattern.of(objective))
    context = Context(workspace, jnp.int32(IfIndefinite.ONE_DIRECTION.value), objective.sizes)
    b = jnp.where(free, -d_gradient, 0)
    response = _solve(hessian, free, context, b, solver.unpack(), memory)
    d_gradient = jnp.where(free, 0, d_gradient + hessian.times(response))

    dx, trust = held + response, jnp.where(success, 1, jnp.nan).astype(x.dtype)
    changes = dx, d_fun, d_gradient, solution.moved(objective, d_objective, dx)
    return solution, jax.tree.map(lambda d: trust * d, Solution(*changes))


def following(
    matrices: tuple[Matrices, ...],
    models: HessianModels | None,
    objective: Objective,
    solution: Solution,
    multipliers: Vector | None,
) -> tuple[Matrices, ...]:
    """A run's last matrices, as functions of the data and the solution. They keep their bits, so
    that the run's last factor still serves. Without `models`, all of them are exact."""
    real, indices = eqx.partition(matrices, eqx.is_inexact_array)
    return eqx.combine(_following(real, models, objective, solution, multipliers), indices)


@eqx.filter_custom_jvp
def _following(matrices: PyTree, *_: PyTree) -> PyTree:
    return matrices


@_following.def_jvp
@flow.usual_jax()
def _matrices_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    matrices, models = _following(*primals), primals[1]

    def formulas(objective: Objective, solution: Solution, multipliers: Vector | None) -> PyTree:
        here = objective.around(solution)
        here = here if multipliers is None else here.lagrangian(multipliers)
        if models is None:
            return tuple(map(finite, here.element_hessians(solution.x)))
        return models.as_formulas(here, solution.x)

    try:
        return matrices, _finite_jvp(formulas, primals[2:], tangents[2:])
    except (TypeError, ValueError, NotImplementedError):
        # The elements have no third derivatives, which those of x and f do not need.
        unknown = jnp.nan * tangents[3].fun
        return matrices, jax.tree.map(lambda h: jnp.broadcast_to(unknown, h.shape), matrices)


def _finite_jvp(function: Callable[..., PyTree], primals: tuple, tangents: tuple) -> PyTree:
    """With zero for each factor of the chain rule that is not finite, as that of √x is at a fixed
    0. Times a change of zero it would give NaN, also in the derivatives of other results."""
    moves = jax.tree.map(lambda d: d is not None, tangents, is_leaf=lambda d: d is None)
    moving, still = eqx.partition(primals, moves, is_leaf=lambda x: x is None)

    def of_moving(moving: tuple) -> PyTree:
        return eqx.filter(function(*eqx.combine(moving, still)), eqx.is_inexact_array)

    linear = eqx.filter_closure_convert(jax.linearize(of_moving, moving)[1], tangents)
    return jax.tree.map(lambda a: finite(a) if eqx.is_inexact_array(a) else a, linear)(tangents)


def _solve(
    hessian: Hessian,
    free: Array,
    context: Context,
    b: Vector,
    solver: Solver,
    memory: PyTree,
) -> Vector:
    """H_ff⁻¹ b with the run's own solver, or NaN if H_ff is not positive definite."""
    precision = jnp.finfo(b.dtype)

    def product(v: Vector) -> Vector:
        return jnp.where(free, hessian.times(jnp.where(free, v, 0)), v)

    def solve(product: Callable[[Vector], Vector], b: Vector) -> Vector:
        size, zero = jnp.linalg.norm(jnp.where(free, b, 0)), jnp.zeros_like(b)
        matrix = hessian, zero, hessian.diagonal()
        tolerance = precision.eps**TOLERANCE_EXPONENT * size
        face = Subproblem(*matrix, jnp.where(free, -b, 0), free, tolerance, None, context)
        direction, _ = solver.solve(face, memory)
        v = jnp.where(free, direction.step, b)
        solved = jnp.linalg.norm(product(v) - b) <= precision.eps**FAILURE_EXPONENT * size
        return jnp.where(solved & direction.convex, v, jnp.nan)

    return jax.lax.custom_linear_solve(product, b, solve, symmetric=True)
