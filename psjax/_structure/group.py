"""A group of elements that share one formula, with their values and derivatives."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._kernels.blocks import UNROLL, Matrices, Scalar, Scalars, Vectors
from .._kernels.programs import Kind, Program
from .._kernels.pytrees import pytree, static
from .._kernels.scalarize import Rows, scalarized
from .incidence import Incidence
from .residuals import Residuals, find_residuals, is_linear


@pytree
class Formula:
    """An element function. Its program takes y, an element's parameters and the shared arrays.

    The element's value is an `entry` of its first output. A second output holds the squares of
    declared residuals.
    """

    constants: list[Array]
    shared: list[Array]
    program: Program = static()
    entry: int = static(default=0)

    def __call__(self, y: Rows, params: Sequence[Array]) -> Scalar:
        output = self.run(self.program, y, params)[0]
        entries = output if isinstance(output, list) else jnp.ravel(output)
        return jnp.asarray(entries[self.entry], y[0].dtype)

    def run(self, part: Program, y: Rows, params: Sequence[Array], *given: Rows) -> list[Rows]:
        """The program, or a part of it with the results that this is given."""

        def typed(x: Rows, kind: Kind) -> Rows:
            if isinstance(x, list):
                return [entry.astype(kind[1]) for entry in x]
            return (x if x.dtype == kind[1] else x.astype(kind[1])).reshape(kind[0])

        arguments = list(map(typed, [y, *params, *self.shared, *given], part.inputs))
        return scalarized(part, self.constants, arguments)


@pytree
class Functions:
    """The m element functions of a group. Arrays are in internal variables, element axis last.

    Attributes:
        formula: None if there are no elements.
        params: Arrays with a row for each element.
        live: False for the elements that only pad the group. They count for nothing.
        products_only: Whether the elements are too large for a matrix.
    """

    formula: Formula | None
    params: list[Array]
    live: Bool[Array, " m"] | None
    products_only: bool = static()

    @property
    def residuals(self) -> Residuals | None:
        """Those of the formula, if it has any and a matrix can be made of them."""
        if self.formula is None or self.products_only:
            return None
        return find_residuals(self.formula.program)

    @property
    def is_load(self) -> bool:
        """Whether the elements are linear, as the energy of a weight is."""
        return self.formula is not None and is_linear(self.formula.program)

    def values(self, y: Vectors) -> Scalars:
        return self.only_live(jax.vmap(self._element, (-1, 0))(rows_of(y), self.params))

    def values_and_gradients(self, y: Vectors) -> tuple[Scalars, Vectors]:
        values, gradients = self._differentiated(rows_of(y))
        return self.only_live(values), self.only_live(stacked(gradients))

    def hessians(self, y: Vectors) -> Matrices:
        """Forward over reverse mode, which also works through a `custom_vjp`."""

        def column(unit: Float[Array, " r"]) -> Rows:
            direction = rows_of(jnp.broadcast_to(unit[:, None], y.shape))
            return jax.jvp(lambda rows: self._differentiated(rows)[1], (rows_of(y),), (direction,))[
                1
            ]

        return self.only_live(stacked(jax.vmap(column)(jnp.eye(len(y), dtype=y.dtype))))

    def padded(self, count: int, live: Bool[Array, " m"]) -> "Functions":
        params = [_repeat_last(leaf, count, 0) for leaf in self.params]
        return dataclasses.replace(self, params=params, live=live)

    def only_live(self, array: Array) -> Array:
        return array if self.live is None else jnp.where(self.live, array, 0)

    def _differentiated(self, rows: Rows) -> tuple[Scalars, Rows]:
        return jax.vmap(jax.value_and_grad(self._element), (-1, 0), -1)(rows, self.params)

    def _element(self, y: Rows, params: Sequence[Array]) -> Scalar:
        return jnp.zeros((), y[0].dtype) if self.formula is None else self.formula(y, params)


class Group(NamedTuple):
    incidence: Incidence
    functions: Functions  # or a `Composition`

    def padded(self, count: int) -> "Group":
        """With copies of the last element, so that the formula sees no point that it would not."""
        u = self.incidence
        transform = u.transform
        if transform is not None and u.has_own_transforms:
            transform = _repeat_last(transform, count, -1)
        return Group(
            dataclasses.replace(u, nodes=_repeat_last(u.nodes, count, -1), transform=transform),
            self.functions.padded(count, cast(Array, np.arange(count) < u.count)),
        )


def _repeat_last(array: Array, count: int, axis: int) -> Array:
    if count == array.shape[axis]:
        return array
    library = np if isinstance(array, np.ndarray) else jnp  # Random keys are JAX arrays.
    more = library.take(array, np.full(count - array.shape[axis], array.shape[axis] - 1), axis)
    return library.concatenate([array, more], axis)  # pyright: ignore[reportReturnType]


def rows_of(y: Vectors) -> Rows:
    return [y[i] for i in range(len(y))] if len(y) <= UNROLL else y


def stacked(rows: Rows) -> Array:
    return jnp.stack(rows) if isinstance(rows, list) else rows
