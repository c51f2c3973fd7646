"""Steps for a fit that come from its Jacobian J, and so keep the digits that JᵀJ has lost.

A product JᵀW(Jv) is accurate even where Jv is tiny, and a product with the matrix JᵀWJ is not.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._kernels import blocks, flow
from .._kernels.blocks import Scalar, Vector
from .._kernels.flow import xp
from .._kernels.pytrees import pytree
from .._kernels.thresholds import MOST_SHIFTED, shares
from .._structure.gauss_newton import Jacobians, products
from .._structure.group import Functions
from .._structure.hessian import Hessian
from .._structure.objective import Objective, Point
from . import cg
from .auto import Auto
from .interface import Counts, Direction, Solver, Subproblem, tally

# Each step of a refinement recovers about one of the directions that JᵀJ has lost.
_MOST_REFINEMENTS = 20


@pytree
class Linearized:
    """A Hessian whose Gauss-Newton matrices multiply through J, if they are `pure`.

    Attributes:
        guard: What a solver that reads the matrices must add to the diagonal against rounding.
        x: The point.
        squares: The size of f in those groups, which is the scale of a step's gain.
    """

    plain: Hessian
    parts: dict[int, tuple[Functions, Jacobians]]
    guard: Vector
    x: Vector
    squares: Scalar
    is_pure: Bool[Array, ""]

    @staticmethod
    def of(
        objective: Objective, point: Point, plain: Hessian, guard: Vector, is_pure: Array
    ) -> tuple[Any, Vector]:
        """And what is left of the guard for the model itself."""
        parts = {i: (objective.groups[i].functions, known) for i, known in point.jacobians.items()}
        squares = blocks.add_up(abs(point.values[i]).sum() for i in parts)
        left = xp.where(is_pure, shares(guard).negligible ** 2 / shares(guard).rounding, 1)
        return Linearized(plain, parts, guard * is_pure, point.x, squares, is_pure), left * guard

    def times(self, v: Vector) -> Vector:
        def through_jacobians() -> Vector:
            total = xp.zeros_like(v)
            for i, (u, matrices) in enumerate(self.plain.groups()):
                if i in self.parts:
                    total = u.add_lifted(total, products(*self.parts[i], u.restrict(v)))
                else:
                    total = u.add_product(total, matrices, v)
            return total

        return flow.cond(self.is_pure, through_jacobians, lambda: self.plain.times(v))

    def curvature(self, v: Vector) -> Scalar:
        plain, is_lost = self.by_matrices(v)
        return flow.update_if(is_lost, lambda _: xp.vdot(v, self.times(v)), plain)

    def by_matrices(self, v: Vector) -> tuple[Scalar, Bool[Array, ""]]:
        """The curvature along v, and whether it is lost in their rounding."""
        plain = self.plain.curvature(v)
        return plain, xp.vdot(v, self.guard * v) > MOST_SHIFTED * plain


class FromJacobians(Solver):
    """It serves a `Linearized` Hessian. Its memory has the other solver's, and whether rounding
    hides the rank of J: some directions are lost in it, and others are nearly so."""

    solver: Solver

    def solve(self, subproblem: Subproblem, memory: PyTree) -> tuple[Direction, PyTree]:
        (own, was_blurred), hessian = memory, subproblem.elements
        assert isinstance(hessian, Linearized)
        if type(self.solver) is Auto and subproblem.context.sizes.is_small:
            own = own._replace(by_factor=own.by_factor + 1)
            return _dense(subproblem, hessian), (own, was_blurred)
        guard = hessian.guard
        guarded = dataclasses.replace(
            subproblem,
            elements=hessian.plain,
            shift=subproblem.shift + guard,
            diagonal=subproblem.diagonal + guard,
        )
        direction, own = self.solver.solve(guarded, own)
        d = xp.where(subproblem.free, direction.step, 0)
        direction = direction._replace(step=d, counts=tally(direction.counts))

        def inverse(r: Vector) -> Vector:
            size, whole = map(subproblem.size_of, (r, subproblem.gradient))
            tolerance = subproblem.tolerance * size / whole
            face = dataclasses.replace(guarded, gradient=r, tolerance=tolerance, room=None)
            return -xp.where(subproblem.free, self.solver.solve(face, own)[0].step, 0)

        def refined(_: tuple) -> tuple[Direction, Array]:
            step, iterations, is_blurred = _refined(subproblem, hessian, inverse, was_blurred)
            counts = tally(direction.counts, Counts(cg_iterations=iterations))
            return direction._replace(step=step, counts=counts), is_blurred

        least = -MOST_SHIFTED * xp.vdot(subproblem.gradient, d)
        is_lost = xp.vdot(d, guard * d) > xp.maximum(least, shares(d).negligible * hessian.squares)
        # CG can meet its tolerance before it finds such a direction, but then x lies along one.
        x, may_miss = hessian.x * subproblem.free, ~is_lost & (direction.counts.cg_iterations > 0)
        is_lost = flow.update_if(may_miss, lambda _: hessian.by_matrices(x)[1], is_lost)
        direction, is_blurred = flow.update_if(
            is_lost & direction.convex, refined, (direction, was_blurred)
        )
        return direction, (own, is_blurred)


def _refined(
    subproblem: Subproblem,
    hessian: Linearized,
    inverse: Callable[[Vector], Vector],
    was_blurred: Array,
) -> tuple[Vector, Array, Array]:
    """CG through J, with the guarded matrix as its preconditioner. A second solve, for a
    pseudo-random gradient, shows whether any direction is lost even to J."""
    root = xp.sqrt(abs(subproblem.diagonal) + hessian.guard)
    context, (small, _, negligible, rounding) = subproblem.context, shares(root)
    context = dataclasses.replace(context, sizes=context.sizes._replace(has_loops=False))

    def solve(gradient: Vector, shift: Vector, tolerance: Scalar) -> cg.Krylov:
        changed = {
            "gradient": gradient,
            "shift": shift,
            "tolerance": tolerance,
            "weights": 1 / root,
        }
        face = dataclasses.replace(subproblem, room=None, context=context, **changed)
        return cg.iterate(face, inverse, cg.start(face), _MOST_REFINEMENTS, flexible=True)

    def is_any_lost(_: Array) -> Array:
        is_read = subproblem.free & (subproblem.diagonal > subproblem.shift)
        random, floor = blocks.pseudo_random(root) * root * is_read, (negligible * root) ** 2
        probe = solve(random, floor, 0 * hessian.squares + MOST_SHIFTED)
        is_floored = 2 * xp.vdot(probe.step, floor * probe.step) > -xp.vdot(random, probe.step)
        return is_floored | ~(probe.finished & probe.convex)

    found = solve(subproblem.gradient, subproblem.shift, rounding * xp.sqrt(hessian.squares))
    matters = -xp.vdot(subproblem.gradient, found.step) > small * hessian.squares
    return found.step, found.iterations, flow.update_if(matters, is_any_lost, was_blurred)


def _spectrum(
    hessian: Linearized, shift: Vector, diagonal: Vector, free: Bool[Array, " n"]
) -> tuple[Vector, Float[Array, "n n"]]:
    """The eigenvalues of a small matrix with its diagonal scaled to 1, and a row for each vector.

    If it is ill-conditioned they are found again in the basis that they give, where products
    through J make the small ones accurate.
    """
    free, (_, passable, _, rounding) = free & (diagonal != 0), shares(shift)
    unit = 1 / xp.sqrt(xp.where(free, abs(diagonal), 1))

    def diagonalized(times: Callable[[Vector], Vector], basis: Array) -> tuple[Array, Array]:
        def column(v: Vector) -> Vector:
            return xp.where(free, times(v * free) + shift * v, v)

        rows = (
            np.array(list(map(column, basis))) if flow.is_direct() else jax.lax.map(column, basis)
        )
        values, vectors = xp.linalg.eigh(blocks.finite(rows @ basis.T))
        return values, vectors.T @ basis

    def again(first: tuple[Array, Array]) -> tuple[Array, Array]:
        values, basis = diagonalized(
            hessian.times, first[1] / xp.sqrt(abs(first[0]) + rounding)[:, None]
        )
        squares = ((basis / unit) ** 2).sum(axis=1)
        return values / squares, basis / xp.sqrt(squares)[:, None]

    first = diagonalized(hessian.plain.times, xp.diag(unit))
    values, basis = flow.update_if(hessian.is_pure & (first[0][0] < passable), again, first)
    return values, basis * free


def _dense(subproblem: Subproblem, hessian: Linearized) -> Direction:
    """Newton's step. If that leaves the room, CG finds one that ends at its edge."""
    g, diagonal = subproblem.gradient, subproblem.diagonal + hessian.guard
    small, _, negligible, rounding = shares(g)
    values, basis = _spectrum(hessian, subproblem.shift, diagonal, subproblem.free)
    # A direction that is lost in rounding is left out, unless another group pulls along it.
    parts, floor = basis @ g, 2 * negligible**2
    is_kept = (values > floor) | (abs(parts) > small * xp.sqrt(hessian.squares))
    step = -(is_kept * parts / xp.maximum(values, floor)) @ basis
    is_negative, (lower, upper) = (
        values < -rounding * hessian.is_pure,
        subproblem.room or (step, step),
    )
    convex, ray = ~is_negative.any(), is_negative.astype(g.dtype) @ basis

    def shorter(_: Vector) -> Vector:
        first, most = cg.start(subproblem), cg.most_iterations(subproblem)
        return cg.iterate(subproblem, lambda r: r / diagonal, first, most).step

    step = flow.update_if(convex & ((step < lower) | (step > upper)).any(), shorter, step)
    counts = Counts(factorizations=1, positive_definite=convex, negative_curvature=~convex)
    return Direction(step, convex, ray, counts)


def hides_rank(objective: Objective, point: Point, plain: Hessian) -> Bool[Array, ""]:
    """For a small fit: whether a singular value of J is lost in rounding and another nearly is.

    Parameters that depend on each other exactly leave a gap between those and the others.
    """
    (_, passable, negligible, rounding), zero = shares(point.x), xp.zeros_like(point.x)
    hessian = Linearized.of(objective, point, plain, zero, flow.TRUE)[0]
    values = _spectrum(
        hessian, zero, plain.diagonal(), objective.unblocked(point.x, point.gradient)
    )[0]
    is_faint = (values > (len(zero) * rounding) ** 2) & (values < passable**2)
    return is_faint.any() & (values < 2 * negligible**2).any()
