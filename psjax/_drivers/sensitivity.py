"""Derivatives of a solution with constraints, through its optimality conditions.

A variable on a bound moves with that bound, and an active row with its limit. The Lagrangian's
gradient stays zero in the free variables:

    ⎡ W  Jᵀ ⎤ ⎡ dx ⎤      ⎡ ∂∇L/∂θ dθ         ⎤
    ⎣ J  0  ⎦ ⎣ dλ ⎦  = − ⎣ ∂c/∂θ dθ − dlimit ⎦
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._iteration.duals import Scales
from .._iteration.status import CONVERGED
from .._iteration.step import State
from .._kernels import flow
from .._kernels.blocks import Scalar, Vector, finite
from .._solvers import kkt
from .._solvers.workspace import Remote, System
from .._structure.constraints import Linearization, RowVector
from .._structure.hessian import Hessian
from .._structure.objective import Objective
from .implicit import FAILURE_EXPONENT, TOLERANCE_EXPONENT, Solution

# The solution of a nearby system is refined at most this many times.
_MOST_REFINEMENTS = 50
# For CG, the rows are replaced by penalties of ε^−⅓ in the run's units.
_PENALTY_EXPONENT = -1 / 3


class Optimum(NamedTuple):
    solution: Solution
    multipliers: RowVector


class _Face(NamedTuple):
    """What the derivatives take as given. The masks are for the variables and then the rows."""

    success: Bool[Array, ""]
    held: Bool[Array, " N"]
    at_lower: Bool[Array, " N"]
    scales: Scales


def with_derivatives(objective: Objective, state: State, factors: bool) -> State:
    """The state, with its point and its multipliers as functions of the data in `objective`."""
    point, duals = state.point, state.duals
    at_lower = duals.slope > 0
    face = _Face(state.status == CONVERGED, duals.held, at_lower, duals.scales)
    optimum = Optimum(Solution.of(point), duals.multipliers)
    solution, multipliers = _differentiable(objective, optimum, face, factors)
    point = point._replace(**solution._asdict())
    return state._replace(point=point, duals=duals._replace(multipliers=multipliers))


@eqx.filter_custom_jvp
def _differentiable(objective: Objective, optimum: Optimum, face: _Face, factors: bool) -> Optimum:
    return optimum


@_differentiable.def_jvp
@flow.usual_jax()
def _optimum_jvp(primals: tuple, tangents: tuple) -> tuple[Optimum, Optimum]:
    objective, _, face, factors = primals
    optimum, d_objective = _differentiable(*primals), tangents[0]
    solution, multipliers = optimum
    x, jac, n = solution.x, solution.jac, len(solution.x)
    trust = jnp.where(face.success, 1, jnp.nan).astype(x.dtype)

    def follow(box: PyTree, d_box: PyTree, part: slice) -> Vector | None:
        if d_box.lower is None and d_box.upper is None:
            return None
        pairs = (box.lower, d_box.lower), (box.upper, d_box.upper)
        lower, upper = (0 if d is None else jnp.where(jnp.isfinite(at), d, 0) for at, d in pairs)
        moved = jnp.where(face.held[part], jnp.where(face.at_lower[part], lower, upper), 0)
        # After a failure, the NaN must also reach the limits that do not hold.
        return (moved + (trust - 1) * (lower + upper)).astype(x.dtype)

    def conditions(objective: Objective, x: Vector) -> tuple[Scalar, Vector, Vector]:
        objective = solution.anchoring(objective)
        point, at = objective.as_written(x), objective.required_constraints.as_written(x)
        gradient = objective.required_constraints.add_transposed(point.gradient, at, multipliers)
        return point.fun, point.gradient, jnp.concatenate([gradient, at.values])

    moves = follow(objective, d_objective, slice(n))
    d_limits = follow(objective.constraints, d_objective.constraints, slice(n, None))
    values, changes = eqx.filter_jvp(conditions, (objective, x), (d_objective, moves))
    d_fun, d_jac, b = (
        jnp.zeros_like(y) if d is None else d for y, d in zip(values, changes, strict=True)
    )
    b = -b if d_limits is None else jnp.concatenate([-b[:n], d_limits - b[n:]])

    lagrangian = (here := solution.anchoring(objective)).lagrangian(multipliers)
    hessian = lagrangian.hessian(map(finite, lagrangian.element_hessians(x)))
    free = jnp.concatenate([~face.held[:n] & (lagrangian.readers(x.dtype) > 0), face.held[n:]])
    at = here.required_constraints.as_written(x)
    at = at._replace(jacobians=tuple(map(finite, at.jacobians)))
    equations = _Equations(objective, hessian, at, free, face.scales)
    dx, d_multipliers = jnp.split(equations.solve(jnp.where(free, b, 0), factors), [n])

    d_fun += jnp.vdot(finite(jac), dx)
    d_jac += objective.hessian(hessian.matrices[: len(objective.groups)]).times(dx)
    dx = dx if moves is None else dx + moves
    d_solution = Solution(dx, d_fun, d_jac, solution.moved(objective, d_objective, dx))
    if solution.coordinates is not None:  # ∇f does not vanish, so the turn of its basis counts.
        d_jac = eqx.filter_jvp(_gradient, (objective, solution), (d_objective, d_solution))[1]
        d_solution = d_solution._replace(jac=d_jac)
    return optimum, jax.tree.map(lambda d: trust * d, Optimum(d_solution, d_multipliers))


def _gradient(objective: Objective, solution: Solution) -> Vector:
    return objective.around(solution).as_written(solution.x).gradient


class _Equations(NamedTuple):
    objective: Objective
    hessian: Hessian
    at: Linearization
    free: Bool[Array, " N"]  # the variables that are not held, and the rows that are
    scales: Scales

    def times(self, v: Vector) -> Vector:
        constraints, (x, y) = self.objective.required_constraints, self._split(v * self.free)
        top = constraints.add_transposed(self.hessian.times(x), self.at, y)
        return jnp.where(self.free, jnp.concatenate([top, constraints.times(self.at, x)]), v)

    def solve(self, b: Vector, factors: bool) -> Vector:
        """NaN if the system has no solution."""
        eps, (unit, *_) = jnp.finfo(b.dtype).eps, self.scales
        weights = jnp.concatenate([self.scales.x / unit, 1 / self.scales.rows])

        def solve(times: Callable[[Vector], Vector], b: Vector) -> Vector:
            roughly = self._by_factor() if factors else self._by_penalties
            size = flow.norm(weights * b * self.free)

            def refine(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
                v = carry[0] + roughly(carry[1]) * self.free
                return v, b - times(v), carry[2] + 1

            def goes_on(carry: tuple[Vector, Vector, Array]) -> Array:
                is_rough = flow.norm(weights * carry[1]) > eps**TOLERANCE_EXPONENT * size
                return is_rough & (carry[2] < _MOST_REFINEMENTS)

            first = b * ~self.free, b * self.free, jnp.int32(0)
            v, residual, _ = jax.lax.while_loop(goes_on, refine, first)
            return jnp.where(
                flow.norm(weights * residual) <= eps**FAILURE_EXPONENT * size, v, jnp.nan
            )

        return jax.lax.custom_linear_solve(self.times, b, solve, symmetric=True)

    def _by_factor(self) -> Callable[[Vector], Vector]:
        """Rows that prove to be dependent are relaxed a little."""
        objective, n = self.objective, self.hessian.size
        workspace = Remote(kkt.pattern_of(objective))
        entries = kkt.entries_at(objective, self.hessian.matrices, self.at)
        relaxed = (
            jnp.pad(-(self.scales.rows**2) / self.scales.f, (n, 0))
            * jnp.finfo(entries.dtype).eps ** 0.5
        )

        def solve(b: Vector, shift: Vector) -> tuple[Vector, Array]:
            return kkt.solve(workspace, System(entries, self.free, shift), n, b, jnp.int32(0))[:2]

        is_dependent = solve(jnp.zeros_like(relaxed), jnp.zeros_like(relaxed))[1] == kkt.DEPENDENT
        return lambda b: solve(b, is_dependent * relaxed)[0]

    def _by_penalties(self, b: Vector) -> Vector:
        """CG on W + JᵀRJ, which is definite at a strict minimizer if the penalties R are large."""
        constraints, at, (unit, units, rows) = (
            self.objective.required_constraints,
            self.at,
            self.scales,
        )
        eps, (free, active), (top, bottom) = (
            jnp.finfo(b.dtype).eps,
            *map(self._split, (self.free, b)),
        )
        sizes = jnp.maximum(constraints.norms(at, units), rows)
        penalties = active * eps**_PENALTY_EXPONENT * unit / sizes**2

        def times(x: Vector) -> Vector:
            forces = penalties * constraints.times(at, x * free)
            return jnp.where(
                free, constraints.add_transposed(self.hessian.times(x * free), at, forces), x
            )

        right = constraints.add_transposed(top, at, penalties * bottom) * free
        x, _ = jax.scipy.sparse.linalg.cg(
            times, right, tol=float(eps) ** 0.5, M=lambda r: units**2 * r
        )
        return jnp.concatenate([x, penalties * (constraints.times(at, x) - bottom)])

    def _split(self, v: Array) -> list[Array]:
        return jnp.split(v, [self.hessian.size])
