"""A group of elements that share one formula, with their values and derivatives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._kernels.blocks import UNROLL, Matrices, Scalar, Scalars, Vectors, add_up
from .._kernels.programs import Kind, Program
from .._kernels.pytrees import pytree, static
from .._kernels.scalarize import Rows, is_costly, scalarized
from .incidence import Incidence, repeat_last
from .residuals import Residuals, find_residuals, is_linear

F = TypeVar("F", bound=Callable[..., Any])
# A linear map of the leading axis.
Map = Callable[[Array], Array]

# An element of more variables than this keeps no matrix, and gives Hessian-vector products.
LARGEST_BLOCK = 300
# A block has 512 to 1,023 elements, so that its arrays stay in a CPU's cache. A padded count is a
# multiple of that size, since it has fewer binary digits that are not zero.
_BLOCK_DIGITS = 10


def in_blocks(compute: F, parts: int = 1) -> F:
    """For a function of a group's `Functions`, and of arrays with the element axis last.

    XLA keeps an array for each step of a costly formula. For the Hessians of a pose graph those
    take 30 kB an element, and nearly twice as long to compute as they do a block at a time.
    They are so much larger than those of a gradient that each block is divided into `parts`.
    """

    @functools.wraps(compute)
    def blocked(functions: "Functions", *arrays: Any) -> Any:
        if not (size := functions.block // parts):
            return compute(functions, *arrays)

        def of_block(first: Array) -> Any:
            def part(array: Array, axis: int = -1) -> Array:
                return jax.lax.dynamic_slice_in_dim(array, first, size, axis % array.ndim)

            params = [part(leaf, 0) for leaf in functions.params]
            live, parts = jax.tree.map(part, (functions.live, arrays))
            return compute(
                dataclasses.replace(functions, params=params, live=live, block=0), *parts
            )

        stacks = jax.lax.map(of_block, jnp.arange(0, len(cast(Array, functions.live)), size))
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1), stacks)

    return cast(F, blocked)


@pytree
class Formula:
    """An element function. Its program takes y, an element's parameters and the shared arrays.

    The element's value is an `entry` of its first output. A second output holds the squares of
    declared residuals. With an `outer` function it is Σ outer(entry, *data) over all the entries,
    where the data are further parameters with a number for each entry.
    """

    constants: list[Array]
    shared: list[Array]
    program: Program = static()
    entry: int = static(default=0)
    outer: Callable[..., Array] | None = static(default=None)

    def __call__(self, y: Rows, params: Sequence[Array]) -> Scalar:
        own = len(self.program.inputs) - 1 - len(self.shared)
        entries, data = self.outputs(y, params[:own]), params[own:]
        if self.outer is None:
            return entries[self.entry]
        if not isinstance(entries, list):
            return self.outer(entries, *data).sum()
        return add_up(self.outer(c, *(each[k] for each in data)) for k, c in enumerate(entries))

    def outputs(self, y: Rows, params: Sequence[Array]) -> Rows:
        """The entries of the first output."""
        output, dtype = self.run(self.program, y, params)[0], y[0].dtype
        if isinstance(output, list):
            return [jnp.asarray(entry, dtype) for entry in output]
        return jnp.asarray(jnp.ravel(output), dtype)

    def run(self, part: Program, y: Rows, params: Sequence[Array], *given: Rows) -> list[Rows]:
        """The program, or a part of it with the results that this is given."""
        return scalarized(part, self.constants, self.arguments(part, y, params, *given))

    def arguments(
        self, part: Program, y: Rows, params: Sequence[Array], *given: Rows
    ) -> list[Rows]:
        def typed(x: Rows, kind: Kind) -> Rows:
            if isinstance(x, list):
                return [entry.astype(kind[1]) for entry in x]
            return (x if x.dtype == kind[1] else x.astype(kind[1])).reshape(kind[0])

        return list(map(typed, [y, *params, *self.shared, *given], part.inputs))


@pytree
class Functions:
    """The m element functions of a group. Arrays are in internal variables, element axis last.

    Attributes:
        formula: None if there are no elements.
        params: Arrays with a row for each element.
        live: False for the elements that only pad the group. They count for nothing.
        products_only: Whether the elements are too large for a matrix.
        block: How many are evaluated at a time, or 0 for all. It is set with the padding.
    """

    formula: Formula | None
    params: list[Array]
    live: Bool[Array, " m"] | None
    products_only: bool = static()
    block: int = static(default=0)

    @property
    def residuals(self) -> Residuals | None:
        """Those of the formula, if it has any and a matrix can be made of them."""
        if self.formula is None or self.formula.outer or self.products_only:
            return None
        return find_residuals(self.formula.program)

    @property
    def is_load(self) -> bool:
        """Whether the elements are linear, as the energy of a weight is."""
        formula = self.formula
        return formula is not None and not formula.outer and is_linear(formula.program)

    def in_coordinates(self, y: Vectors, is_here: bool = False) -> tuple["Functions", Vectors, Map]:
        """Plain functions, their variables, and what turns their derivatives into ours.

        These differ from the given ones only on a manifold; see `charts`.
        """
        return self, y, lambda derivatives: derivatives

    def transport(self) -> tuple[Map, Map] | None:
        """On a manifold, what carries steps and gradients here from the previous point."""
        return None

    def values(self, y: Vectors) -> Scalars:
        return self.only_live(jax.vmap(self._element, (-1, 0))(rows_of(y), self.params))

    @in_blocks
    def values_and_gradients(self, y: Vectors) -> tuple[Scalars, Vectors]:
        values, gradients = self._differentiated(rows_of(y))
        return self.only_live(values), self.only_live(stacked(gradients))

    @in_blocks
    def outputs_and_jacobians(self, y: Vectors) -> tuple[Vectors, Float[Array, "r p m"]]:
        """All p entries of each element's function."""
        outputs = jax.vmap(cast(Formula, self.formula).outputs, (-1, 0), -1)
        entries, pull_back = jax.vjp(lambda rows: outputs(rows, self.params), rows_of(y))
        return self.only_live(stacked(entries)), self.only_live(jacobian(pull_back, entries, y))

    def hessians(self, y: Vectors) -> Matrices:
        return self.gradients_and_hessians(y)[1]

    @functools.partial(in_blocks, parts=4)
    def gradients_and_hessians(self, y: Vectors) -> tuple[Vectors, Matrices]:
        """Forward over reverse mode, which also works through a `custom_vjp`."""

        def column(unit: Float[Array, " r"]) -> tuple[Rows, Rows]:
            direction = rows_of(jnp.broadcast_to(unit[:, None], y.shape))
            return jax.jvp(lambda rows: self._differentiated(rows)[1], (rows_of(y),), (direction,))

        gradients, columns = jax.vmap(column, 0, (None, 0))(jnp.eye(len(y), dtype=y.dtype))
        return self.only_live(stacked(gradients)), self.only_live(stacked(columns))

    def padded(self, count: int, live: Bool[Array, " m"]) -> "Functions":
        params = [repeat_last(leaf, count, 0) for leaf in self.params]
        halvings, block = count.bit_length() - _BLOCK_DIGITS, 0
        if halvings > 0 and is_costly(cast(Formula, self.formula).program):
            block = count >> halvings
            assert count % block == 0
        return dataclasses.replace(self, params=params, live=live, block=block)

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
        live = cast(Array, np.arange(count) < self.incidence.count)
        return Group(self.incidence.padded(count), self.functions.padded(count, live))


def rows_of(y: Vectors) -> Rows:
    return [y[i] for i in range(len(y))] if len(y) <= UNROLL else y


def stacked(rows: Rows) -> Array:
    return jnp.stack(rows) if isinstance(rows, list) else rows


def is_by_rows(r: Rows, y: Vectors) -> bool:
    return len(r) <= max(len(y), UNROLL)


def jacobian(
    pull_back: Callable[[Rows], tuple[Rows]], r: Rows, y: Vectors
) -> Float[Array, "r p m"]:
    """By rows, or by columns if those are fewer. A `custom_vjp` allows no forward mode."""

    def over_units(linear: Callable[[Rows], tuple[Rows]], like: Rows) -> Array:
        def image(unit: Float[Array, " k"]) -> Array:
            units = jnp.broadcast_to(unit[:, None], (len(unit), y.shape[1]))
            return stacked(linear(list(units) if isinstance(like, list) else units)[0])

        return jax.vmap(image, 0, 1)(jnp.eye(len(like), dtype=like[0].dtype))

    if is_by_rows(r, y):
        return over_units(pull_back, r)
    push_forward = jax.vjp(lambda r: pull_back(r)[0], r)[1]
    return over_units(push_forward, rows_of(y)).swapaxes(0, 1)
