"""The function and its bounds as the solver sees them, on flat vectors."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._kernels import accounts, blocks, flow
from .._kernels.blocks import Matrices, Scalar, Scalars, Vector, Vectors
from .._kernels.flow import xp
from .._kernels.pytrees import pytree, static
from .._kernels.store import frequent_kernel, kernel
from .._system.memory import require_memory
from .anchor import Anchor, Coordinates
from .constraints import Constraints, Linearization, RowVector
from .gauss_newton import Jacobians, linearize
from .group import Functions, Group
from .hessian import Hessian
from .incidence import Incidence
from .operators import Products
from .sparsity import Dimensions, Reads, Sparsity, incidences_in
from .sums import Composition

# Sizes are rounded up to this many binary digits, which adds at most a quarter. From the given size
# on, where time matters more, they keep more digits and grow by at most a sixteenth.
_DIGITS, _LARGE, _DIGITS_IF_LARGE = 3, 4096, 5


class Point(NamedTuple):
    """A point with the value and gradient of f; and the same for each element, with its Uᵢx.

    A fixed variable's derivative is not needed. Where it is not finite, only `jac` says so.
    The groups that have Gauss-Newton matrices also keep their `jacobians`, by the group's number.
    With manifolds, x only adds up the steps, and the point has `coordinates` too; see `anchor`.
    """

    x: Vector
    fun: Scalar
    gradient: Vector
    values: tuple[Scalars, ...]
    gradients: tuple[Vectors, ...]
    variables: tuple[Vectors, ...]
    jac: Vector
    jacobians: dict[int, Jacobians]
    coordinates: Coordinates | None = None

    @property
    def position(self) -> Vector:
        """As the user knows it."""
        return self.x if self.coordinates is None else self.coordinates

    @property
    def is_finite(self) -> Bool[Array, ""]:
        return xp.isfinite(self.fun) & xp.isfinite(self.gradient).all()


@pytree
class Objective:
    """f(x) = Σ fᵢ(Uᵢx) on the box lower ≤ x ≤ upper.

    Attributes:
        movable: False for the variables that are fixed. Their bounds are equal.
        bounded: Whether any other variable may have a bound.
        sizes: Those of the user's problem, without any padding.
        is_limited: Whether any group has a limited-memory model.
        linearized: The numbers of the groups that have Gauss-Newton matrices.
        constraints: Any besides the bounds. Only the methods for them look at these.
        anchor: With manifolds, the point from which every x is reached.
        max_step: The user's function of a step and, in a list, of the position that it starts from.
    """

    groups: tuple[Group, ...]
    lower: Vector
    upper: Vector
    movable: Bool[Array, " n"]
    bounded: bool = static()
    sizes: Dimensions = static()
    is_limited: bool = static(default=False)
    linearized: tuple[int, ...] = static(default=())
    constraints: Constraints | None = None
    anchor: Anchor | None = None
    max_step: Callable[[Vector, list[Vector]], Scalar] | None = None

    @staticmethod
    def of(
        groups: tuple[Group, ...], lower: Vector, upper: Vector, movable: Array, bounded: bool
    ) -> "Objective":
        has_matrices = not any(group.functions.products_only for group in groups)
        sizes = Dimensions.of(len(lower), list(map(_reads, groups)), has_matrices)
        return Objective(groups, lower, upper, movable, bounded, sizes)

    def limited(self, which: Sequence[bool]) -> "Objective":
        """With no matrices for these groups, among which those of the constraints come last."""
        if not any(which):
            return self
        flags = iter(which)

        def limited(functions: Functions) -> Functions:
            return dataclasses.replace(
                functions, products_only=next(flags) or functions.products_only
            )

        groups, constraints = tuple(Group(u, limited(f)) for u, f in self.groups), self.constraints
        if constraints is not None:
            rows = (
                dataclasses.replace(g, functions=limited(g.functions)) for g in constraints.groups
            )
            constraints = dataclasses.replace(constraints, groups=tuple(rows))
        return dataclasses.replace(
            self, groups=groups, constraints=constraints
        )._marked_as_limited()

    @property
    def required_constraints(self) -> Constraints:
        assert self.constraints is not None
        return self.constraints

    def lagrangian(self, multipliers: RowVector) -> "Objective":
        """f + λᵀc."""
        return self._with_groups(self.required_constraints.weighted(multipliers))

    def lagrangian_point(self, point: Point, at: Linearization, multipliers: RowVector) -> Point:
        """As much of one as a Hessian model reads: x, and the elements' variables and gradients."""
        gradients = point.gradients + self.required_constraints.gradients(at, multipliers)
        return point._replace(gradients=gradients, variables=point.variables + at.variables)

    def penalized(self, shifts: RowVector, penalties: RowVector) -> "Objective":
        """The augmented Lagrangian."""
        n = len(self.lower)
        return self._with_groups(self.required_constraints.penalized(shifts, penalties, n))

    def _with_groups(self, more: tuple[Group, ...]) -> "Objective":
        whole = Objective.of(self.groups + more, self.lower, self.upper, self.movable, self.bounded)
        kept = {"linearized": self.linearized, "anchor": self.anchor, "max_step": self.max_step}
        whole = dataclasses.replace(whole, **kept)
        return whole._marked_as_limited() if self.is_limited else whole

    def _marked_as_limited(self) -> "Objective":
        sizes = self.sizes._replace(is_compact=False, has_loops=False)
        return dataclasses.replace(self, sizes=sizes, is_limited=True)

    def sparsity(self, gap: int = 0) -> Sparsity:
        """`gap` rows are left out between those of the variables and those of any border."""
        return Sparsity.of(list(map(_reads, self.groups)), len(self.lower) + gap)

    @functools.cached_property
    def incidences(self) -> tuple[Incidence, ...]:
        return tuple(group.incidence for group in self.groups)

    @property
    def _functions(self) -> list[Functions]:
        return [group.functions for group in self.groups]

    @property
    def is_sharded(self) -> bool:
        incidences = [u for group in self.groups for u in incidences_in(_reads(group))]
        incidences += [g.incidence for g in self.constraints.groups] if self.constraints else []
        return any(u.mesh is not None for u in incidences)

    @property
    def has_matrices(self) -> bool:
        return not any(group.functions.products_only for group in self.groups)

    @property
    def why_no_entries(self) -> str | None:
        """What keeps a solver from reading the Hessian's entries, if anything does."""
        if self.is_limited:
            return "a limited-memory model stores none"
        return "the elements are spread over several devices" if self.is_sharded else None

    def require_entries(self, reader: str) -> None:
        if reason := self.why_no_entries:
            raise ValueError(
                f'{reader} needs the Hessian\'s entries, but {reason}. Use solver="pcg" or "auto".'
            )

    def require_memory_for_matrices(self, copies: int) -> None:
        stored = [_reads(group) for group in self.groups if not group.functions.products_only]
        entries = Dimensions.of(0, stored).stored
        require_memory(
            8 * copies * entries // (jax.process_count() if self.is_sharded else 1),
            "the element Hessians",
            'Split the large elements, give them a transform, or use hessian="lbfgs".',
        )

    def padded(self) -> "Objective":
        """With its sizes rounded up, so that problems of similar sizes share their kernels.

        The variables that are added are fixed at zero, and no element reads them. A problem with
        constraints gets none, since its rows are numbered after its variables.
        """
        groups = tuple(group.padded(_padded_count(*group)) for group in self.groups)
        if (constraints := self.constraints) is not None:
            rows = tuple(
                g.padded(_padded_count(g.incidence, g.functions)) for g in constraints.groups
            )
            constraints = dataclasses.replace(constraints, groups=rows)
            return dataclasses.replace(self, groups=groups, constraints=constraints)
        more = 0, _rounded_up(len(self.lower)) - len(self.lower)
        lower, upper, movable = (np.pad(a, more) for a in (self.lower, self.upper, self.movable))
        return dataclasses.replace(self, groups=groups, lower=lower, upper=upper, movable=movable)

    def pad(self, v: ArrayLike) -> Vector:
        """A vector of the user's variables, as one of ours."""
        return xp.pad(v, (0, len(self.lower) - np.size(v)))

    def pad_matrices(self, matrices: Sequence[Matrices | None]) -> list[Matrices | None]:
        """The user's matrices for some groups, with zeros for the elements that only pad."""
        return [
            None if h is None else xp.pad(h, [(0, 0), (0, 0), (0, u.count - h.shape[2])])
            for u, h in zip(self.incidences, matrices, strict=True)
        ]

    def project(self, x: Vector) -> Vector:
        return xp.clip(x, self.lower, self.upper) if self.bounded else x

    def step_bounds(self, x: Vector) -> tuple[Vector, Vector]:
        return self.lower - x, self.upper - x

    def move(self, x: Vector, step: Vector) -> Vector:
        """x + step, in the box, and exactly on each bound that the step was meant to reach.

        On a manifold the step is also kept within the anchor's reach.
        """
        if self.anchor is not None:
            step = xp.clip(step, -(reach := self.pad(self.anchor.reach)), reach)
        if not self.bounded:
            return x + step
        down, up = self.step_bounds(x)
        inside = self.project(x + step)
        return xp.where(step <= down, self.lower, xp.where(step >= up, self.upper, inside))

    def allowed(self, x: Vector, step: Vector) -> Scalar | float:
        """The share of a step that `max_step` allows."""
        if (max_step := self.max_step) is None:
            return 1.0

        def asked(_: Scalar) -> Scalar:
            share = max_step(step[: self.sizes.variables], [self.position(x)])
            return xp.where(share > 0, xp.minimum(share, 1), 0).astype(x.dtype)

        return flow.update_if(abs(step).max() > 0, asked, xp.ones((), x.dtype))

    def advance(self, x: Vector, step: Vector) -> tuple[Vector, Scalar | float]:
        """`move`, but only as far along that segment as is `allowed`; and that share."""
        target = self.move(x, step)
        if self.max_step is None:
            return target, 1.0
        share = self.allowed(x, target - x)
        return xp.where(share < 1, self.project(x + share * (target - x)), target), share

    def towards(self, x: Vector, target: Vector) -> Vector:
        """The target, or as much of the way to it as `max_step` allows."""
        return target if self.max_step is None else self.advance(x, target - x)[0]

    def position(self, x: Vector) -> Vector:
        return x[: self.sizes.variables] if self.anchor is None else self.anchor.reached(x)

    def around(self, point: Any, before: Point | None = None) -> "Objective":
        """Anchored at a `Point` or a `Solution`. Matrices can be carried there from `before`."""
        if (anchor := self.anchor) is None:
            return self
        here = anchor.at(point.x, point.coordinates)
        there = None if before is None else anchor.at(before.x, before.position)
        return self.anchored(dataclasses.replace(here, before=there))

    def anchored(self, anchor: Anchor) -> "Objective":
        """Each incidence stays the same object, with what it has cached."""
        return jax.tree.map(
            lambda node: anchor if isinstance(node, Anchor) else node,
            self,
            is_leaf=lambda node: isinstance(node, Anchor | Incidence),
        )

    def free(self, x: Vector) -> Bool[Array, " n"]:
        """The variables that are neither fixed nor on a bound."""
        return self.movable & (self.lower != x) & (x != self.upper)

    def unblocked(self, x: Vector, gradient: Vector) -> Bool[Array, " n"]:
        """The variables that no bound keeps from following the negative gradient."""
        if not self.bounded:
            return self.movable
        rises = gradient > 0
        return (rises & (x > self.lower)) | (~rises & (x < self.upper))

    def projected_gradient(self, point: Point) -> Scalar:
        if not self.bounded:
            return flow.norm(xp.where(self.movable, point.gradient, 0))
        return flow.norm(xp.clip(-point.gradient, *self.step_bounds(point.x)))

    def restrict(self, x: Vector) -> tuple[Vectors, ...]:
        return tuple(incidence.restrict(x) for incidence in self.incidences)

    def values(self, x: Vector) -> tuple[Scalars, ...]:
        return _values(self._functions, self.restrict(x))

    def evaluate(self, x: Vector) -> Point:
        """The derivatives are in the tangent space at x."""
        here = self if self.anchor is None else self._only_at(x, self.anchor.reached(x))
        point = here.as_written(x, self.linearized)
        is_suspect = ~xp.isfinite(point.gradient.sum())
        return flow.update_if(is_suspect, self._without_fixed, point)

    def rows_at(self, point: Point) -> Linearization:
        here = self if self.anchor is None else self._only_at(point.x, point.position)
        return here.required_constraints.evaluate(point.x, self.movable)

    def _only_at(self, x: Vector, coordinates: Coordinates) -> "Objective":
        return self.anchored(cast(Anchor, self.anchor).at(x, coordinates, is_here=True))

    def as_written(self, x: Vector, linearized: tuple[int, ...] = ()) -> Point:
        """`evaluate` with every derivative as it is. It can be differentiated."""
        variables = self.restrict(x)
        values, gradients, jacobians = _values_and_gradients(
            self._functions, variables, dict.fromkeys(linearized)
        )
        fun, gradient = sum_elements(values), self._assembled(gradients)
        parts = x, fun, gradient, values, gradients, variables, gradient, jacobians
        return Point(*parts, None if self.anchor is None else self.anchor.coordinates)

    def _without_fixed(self, point: Point) -> Point:
        movable = self.movable.astype(point.x.dtype)
        pairs = zip(self.incidences, point.gradients, strict=True)
        gradients = tuple(
            xp.where(u.magnitudes(movable) > 0, g, blocks.finite(g)) for u, g in pairs
        )
        gradient = self._assembled(gradients)
        jac = xp.where(self.movable, gradient, point.gradient)
        return point._replace(gradient=gradient, gradients=gradients, jac=jac)

    def _assembled(self, gradients: Sequence[Vectors]) -> Vector:
        gradient = xp.zeros(len(self.lower), gradients[0].dtype)
        for incidence, parts in zip(self.incidences, gradients, strict=True):
            gradient = incidence.add_lifted(gradient, parts)
        return gradient

    def forces(self, point: Point) -> Vector:
        """The sum of the sizes of the terms of each entry of the gradient; 0 if it is fixed."""
        forces = xp.zeros_like(point.x)
        for i, incidence in enumerate(self.incidences):
            parts = point.jacobians[i].forces if i in point.jacobians else point.gradients[i]
            forces = incidence.add_magnitudes(forces, parts)
        return xp.where(self.movable, forces, 0)

    def readers(self, dtype: np.dtype) -> Vector:
        """How many elements read each variable."""
        counts = xp.zeros(len(self.lower), dtype)
        for u, functions in self.groups:
            ones = xp.ones((u.elemental, u.count), dtype)
            ones = ones if functions.live is None else ones * functions.live
            counts = Incidence(u.nodes, None, u.width, u.mesh).add_lifted(counts, ones)
        return counts

    def element_hessians(self, x: Vector) -> tuple[Matrices, ...]:
        return tuple(second_derivatives(functions, u.restrict(x)) for u, functions in self.groups)

    def hessian(self, matrices: Sequence[Matrices]) -> Hessian:
        return Hessian(tuple(matrices), self.incidences, len(self.lower))


def sum_elements(values: Iterable[Scalars]) -> Scalar:
    return blocks.add_up(each.sum() for each in values)


@kernel
def second_derivatives(functions: Functions, y: Vectors) -> Matrices:
    """The group's matrices, or what stands in for them."""
    if isinstance(functions, Composition):
        return cast(Matrices, functions.second_derivatives(y))
    if functions.products_only:
        return cast(Matrices, Products.at(functions, y))
    return functions.hessians(y)


def _reads(group: Group) -> Reads:
    return group.functions.chain if isinstance(group.functions, Composition) else group.incidence


def _padded_count(incidence: Incidence, functions: Functions) -> int:
    """Where a small number keeps changing, tracing costs more than the elements that pad do."""
    count, formula = _rounded_up(incidence.count), getattr(functions, "formula", None)
    changes = formula and count < _LARGE and accounts.keeps_changing(formula.program, count)
    return 1 << (count - 1).bit_length() if changes else count


def _rounded_up(size: int) -> int:
    digits = _DIGITS if size < _LARGE else _DIGITS_IF_LARGE
    step = 1 << max(size.bit_length() - digits, 0)
    return -(-size // step) * step


@frequent_kernel
def _values(functions: Sequence[Functions], variables: Sequence[Vectors]) -> tuple[Scalars, ...]:
    return tuple(f.values(y) for f, y in zip(functions, variables, strict=True))


@frequent_kernel
def _values_and_gradients(
    functions: Sequence[Functions], variables: Sequence[Vectors], linearized: dict[int, None]
) -> tuple[tuple[Scalars, ...], tuple[Vectors, ...], dict[int, Jacobians]]:
    """`linearized` is a set of the groups' numbers, in a dict since its keys are not traced."""
    found = [
        linearize(f, y) if i in linearized else (*f.values_and_gradients(y), None)
        for i, (f, y) in enumerate(zip(functions, variables, strict=True))
    ]
    values, gradients, jacobians = zip(*found, strict=True)
    return values, gradients, {i: jacobians[i] for i in linearized}
