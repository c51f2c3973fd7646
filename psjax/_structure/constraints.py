"""The constraints lower ≤ c(x) ≤ upper as the solver sees them: elements that are added to rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels import blocks, flow
from .._kernels.blocks import Scalar, Vector, Vectors
from .._kernels.flow import xp
from .._kernels.pytrees import pytree, static
from .._kernels.scalarize import Rows
from .._kernels.store import frequent_kernel
from .._system.memory import require_memory
from .dependence import Nonzeros
from .group import Formula, Functions, Group
from .incidence import Incidence
from .sums import Chain, Composition, Link

# An entry of a Jacobian is held at two points, and once more with its place in a matrix.
_BYTES_PER_ENTRY = 40

RowVector = Float[Array, " M"]
Jacobians = Float[Array, "r p m"]


@pytree
class RowGroup:
    """m elements whose function has p entries.

    Attributes:
        rows: For each entry of each element, the row of c to which it is added.
        is_summed: Whether a row may get more than one entry.
    """

    incidence: Incidence
    functions: Functions
    rows: Incidence
    nonzeros: Nonzeros
    is_summed: bool = static()

    def padded(self, count: int) -> "RowGroup":
        incidence, functions = Group(self.incidence, self.functions).padded(count)
        rows = self.rows.padded(count)
        return dataclasses.replace(self, incidence=incidence, functions=functions, rows=rows)

    def reduced(self, outer: Callable[..., Array], data: Sequence[RowVector]) -> Group:
        """Ordinary elements: each is the sum of outer(entry, *data) over its entries."""
        functions, columns = self.functions, [self.rows.restrict(each).T for each in data]
        formula = dataclasses.replace(cast(Formula, functions.formula), outer=outer)
        params = [*functions.params, *columns]
        return Group(self.incidence, dataclasses.replace(functions, formula=formula, params=params))


class Linearization(NamedTuple):
    """c at a point; and for each element its terms of c, their Jacobian, and its Uᵢx."""

    values: RowVector
    terms: tuple[Float[Array, "p m"], ...]
    jacobians: tuple[Jacobians, ...]
    variables: tuple[Vectors, ...]

    @property
    def is_finite(self) -> Array:
        return xp.isfinite(blocks.add_up(each.sum() for each in (self.values, *self.jacobians)))


@pytree
class Constraints:
    """The rows of all groups, one after another.

    Attributes:
        counts: How many rows each of the user's groups has.
    """

    groups: tuple[RowGroup, ...]
    lower: RowVector
    upper: RowVector
    counts: tuple[int, ...] = static()

    def __len__(self) -> int:
        return len(self.lower)

    def filled(self, which: Sequence[bool]) -> "Constraints":
        """With no zeros in the Hessians of these groups, since an update would not keep them."""
        groups = (
            dataclasses.replace(g, nonzeros=g.nonzeros._replace(curvatures=None)) if flag else g
            for g, flag in zip(self.groups, which, strict=True)
        )
        return dataclasses.replace(self, groups=tuple(groups))

    def require_memory(self) -> None:
        entries = sum(g.incidence.elemental * g.rows.nodes.size for g in self.groups)
        advice = "Split the large elements, and sum them into rows."
        require_memory(_BYTES_PER_ENTRY * entries, "the constraints' Jacobians", advice)

    def evaluate(self, x: Vector, movable: Array) -> Linearization:
        """A fixed variable's derivative is not needed, and may be anything."""
        found = self.as_written(x)

        def without_fixed(found: Linearization) -> Linearization:
            moves = (g.incidence.magnitudes(movable.astype(x.dtype)) > 0 for g in self.groups)
            pairs = zip(moves, found.jacobians, strict=True)
            kept = tuple(xp.where(m[:, None], j, blocks.finite(j)) for m, j in pairs)
            return found._replace(jacobians=kept)

        return flow.update_if(~found.is_finite, without_fixed, found)

    def as_written(self, x: Vector) -> Linearization:
        """`evaluate` with every derivative as it is. It can be differentiated."""
        variables = tuple(group.incidence.restrict(x) for group in self.groups)
        terms, jacobians = _terms_and_jacobians([g.functions for g in self.groups], variables)
        return Linearization(self.summed(terms), terms, jacobians, variables)

    def summed(self, terms: Sequence[Float[Array, "p m"]]) -> RowVector:
        rows = xp.zeros(len(self), terms[0].dtype)
        for group, each in zip(self.groups, terms, strict=True):
            rows = group.rows.add_lifted(rows, each)
        return rows

    def violations(self, values: RowVector) -> RowVector:
        """By how much each row is above its upper limit, or (negative) below its lower one."""
        return values - xp.clip(values, self.lower, self.upper)

    def times(self, at: Linearization, v: Vector) -> RowVector:
        """Jv."""
        pairs = zip(self.groups, at.jacobians, strict=True)
        return self.summed([blocks.dot(j, group.incidence.restrict(v)) for group, j in pairs])

    def gradients(self, at: Linearization, weights: RowVector) -> tuple[Vectors, ...]:
        """Those of each element's share of weightsᵀc."""
        pairs = zip(self.groups, at.jacobians, strict=True)
        return tuple(blocks.dot(j, group.rows.restrict(weights), axis=1) for group, j in pairs)

    def add_transposed(self, vector: Vector, at: Linearization, weights: RowVector) -> Vector:
        """vector + Jᵀweights."""
        vector = vector.copy()
        for group, parts in zip(self.groups, self.gradients(at, weights), strict=True):
            vector = group.incidence.add_lifted(vector, parts)
        return vector

    def forces(self, at: Linearization, weights: RowVector, n: int, power: int = 1) -> Vector:
        """The sizes of the terms of Jᵀweights, with the entries of J taken to a power."""
        forces = xp.zeros(n, weights.dtype)
        for g, j in zip(self.groups, at.jacobians, strict=True):
            parts = blocks.dot(abs(j) ** power, g.rows.restrict(abs(weights)), axis=1)
            forces = g.incidence.add_magnitudes(forces, parts)
        return forces

    def norms(self, at: Linearization, sizes: Vector) -> RowVector:
        """About the 2-norm of each row of J·diag(sizes)."""
        pairs = zip(self.groups, at.jacobians, strict=True)
        squares = [blocks.dot(j**2, g.incidence.magnitudes(sizes) ** 2) for g, j in pairs]
        return xp.sqrt(self.summed(squares))

    def weighted(self, multipliers: RowVector) -> tuple[Group, ...]:
        """The groups of λᵀc."""
        return tuple(group.reduced(_product, [multipliers]) for group in self.groups)

    def penalized(self, shifts: RowVector, penalties: RowVector, n: int) -> tuple[Group, ...]:
        """The groups of Σ ½ρⱼ·dist²(cⱼ + shiftⱼ, [lowerⱼ, upperⱼ]).

        All the summed rows together are one function of sums, which comes last.
        """
        data = [penalties, self.lower - shifts, self.upper - shifts]
        own = tuple(g.reduced(_penalty, data) for g in self.groups if not g.is_summed)
        links, members, is_summed = [], [], xp.zeros_like(shifts)
        for g in filter(lambda group: group.is_summed, self.groups):
            is_summed = g.rows.add_lifted(is_summed, xp.ones(g.rows.nodes.shape, shifts.dtype))
            for k in range(len(g.rows.nodes)):
                formula = dataclasses.replace(cast(Formula, g.functions.formula), entry=k)
                links.append(Link(g.incidence, n + g.rows.nodes[k]))
                members.append(dataclasses.replace(g.functions, formula=formula))
        if not links:
            return own
        numbers: Any = np.arange(n + len(self), dtype=np.int32)
        links.append(Link(Incidence(numbers[None, n:], None), None))
        members.append(Functions(cast(Formula, _OfSums()), data, is_summed > 0, False))
        chain = Chain(tuple(links), numbers[:n], n, len(self))
        return *own, Composition(chain, tuple(members), xp.zeros_like(shifts)).group


def _product(c: Array, multiplier: Array) -> Array:
    return multiplier * c


def _penalty(c: Array, penalty: Array, lower: Array, upper: Array) -> Array:
    """An equality has its curvature even where it holds exactly."""
    return penalty / 2 * jnp.where(c >= upper, c - upper, jnp.where(c < lower, c - lower, 0)) ** 2


@pytree
class _OfSums:
    """Stands in for the formula of the penalty on a summed row."""

    def __call__(self, y: Rows, params: Sequence[Array]) -> Scalar:
        return _penalty(y[0], *params)


@frequent_kernel
def _terms_and_jacobians(
    functions: Sequence[Functions], variables: Sequence[Vectors]
) -> tuple[tuple[Vectors, ...], tuple[Jacobians, ...]]:
    pairs = zip(functions, variables, strict=True)
    terms, jacobians = zip(*(f.outputs_and_jacobians(y) for f, y in pairs), strict=True)
    return terms, jacobians
