"""Derivatives of a solution, by the implicit function theorem.

A variable on a bound moves with that bound. The free ones keep their gradient at zero:

    H_ff dx_f = −(∂g/∂θ dθ + H_fa dx_a)_f.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ._blocks import finite
from ._hessian import PartitionedHessian
from ._incidence import assemble
from ._problem import Problem, Scalar, Vector
from ._solvers.interface import Solver, Wanted
from ._strategies.interface import Model
from ._tracing import Packed

# The linear system is solved to the relative residual ε^⅔. If ε^¼ is left, it was singular.
_TOLERANCE_EXPONENT, _FAILURE_EXPONENT = 2 / 3, 1 / 4


class Solution(NamedTuple):
    x: Vector
    fun: Scalar
    gradient: Vector


@eqx.filter_custom_jvp
def differentiable(
    problem: Problem,
    solution: Solution,
    success: Bool[Array, ""],
    solver: Packed[Solver],
    memory: PyTree,
) -> Solution:
    """`solution`, as a function of the data in `problem`."""
    return solution


@differentiable.def_jvp
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    problem, _, success, solver, memory = primals
    solution = differentiable(*primals)  # Calling it again makes higher derivatives right too.
    x, (lower, upper), d_problem = solution.x, problem._box, tangents[0]

    at_lower = (x == lower) & ((x != upper) | (solution.gradient >= 0))
    at_upper = (x == upper) & ~at_lower
    d_lower, d_upper = (0 if d is None else d.ravel() for d in (d_problem.lower, d_problem.upper))
    held = jnp.where(at_lower, d_lower, jnp.where(at_upper, d_upper, jnp.zeros_like(x)))
    moves = None if d_problem.lower is None and d_problem.upper is None else held

    def value_and_gradient(problem: Problem, x: Vector) -> tuple[Scalar, Vector]:
        point = problem._evaluate(x)
        return point.fun, point.gradient

    _, changes = eqx.filter_jvp(value_and_gradient, (problem, x), (d_problem, moves))
    d_fun, d_gradient = (
        jnp.zeros_like(y) if d is None else d for y, d in zip(solution[1:], changes, strict=True)
    )

    free = ~at_lower & ~at_upper & _is_used(problem, x.dtype)
    matrices = problem._element_hessians(x)
    hessian = problem._partitioned(finite(matrices))
    response = _solve(
        hessian, free, lower < upper, jnp.where(free, -d_gradient, 0), solver.unpack(), memory
    )
    d_gradient = jnp.where(free, 0, d_gradient + hessian._times(response))

    trust = jnp.where(success, 1, jnp.nan).astype(x.dtype)
    return solution, Solution(trust * (held + response), trust * d_fun, trust * d_gradient)


def _is_used(problem: Problem, dtype: Any) -> Bool[Array, " n"]:
    ones = [jnp.ones((u.elemental, u.count), dtype) for u in problem._incidences]
    return assemble(problem._incidences, ones, problem.size) > 0


def _solve(
    hessian: PartitionedHessian,
    free: Array,
    movable: Array,
    b: Vector,
    solver: Solver,
    memory: PyTree,
) -> Vector:
    """H_ff⁻¹ b with the run's own solver, or NaN if H_ff is not positive definite."""
    precision = jnp.finfo(b.dtype)

    def product(v: Vector) -> Vector:
        return jnp.where(free, hessian._times(jnp.where(free, v, 0)), v)

    def solve(product: Any, b: Vector) -> Vector:
        size, zero = jnp.linalg.norm(jnp.where(free, b, 0)), jnp.zeros_like(b)
        model = Model(zero, hessian, zero, hessian._diagonal(), zero, zero)
        tolerance = precision.eps**_TOLERANCE_EXPONENT * size
        face = model.face(free, -b, tolerance, movable, Wanted.ONE_RAY.value)
        direction, _ = solver.solve(face, memory)
        v = jnp.where(free, direction.step, b)
        solved = jnp.linalg.norm(product(v) - b) <= precision.eps**_FAILURE_EXPONENT * size
        return jnp.where(solved & direction.convex, v, jnp.nan)

    return jax.lax.custom_linear_solve(product, b, solve, symmetric=True)
