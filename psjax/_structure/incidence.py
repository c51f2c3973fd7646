"""The matrices Uᵢ of a group: from the variables to the internal variables, and back (2.7)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._kernels import blocks, compiler, flow
from .._kernels.blocks import Matrices, Scalar, Vector, Vectors
from .._kernels.flow import xp
from .._kernels.pytrees import pytree, static

# Indices were checked at the door.
_CHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# From this many elements on, scattering one row at a time is twice as fast, and worth compiling.
_MANY, _MOST_ROWS = 5000, 6
# From this many internal variables on, repeating a product costs more than storing it.
_WORTH_KEEPING = 4


@pytree
class Incidence:
    """Which variables each of m elements reads, and how it combines them.

    An element reads k nodes of `width` variables each: its K = k·width elemental variables.
    `transform` turns the k nodes into r, which gives R = r·width internal variables. Its last axis
    has length 1 if all elements share it. No node has a nonzero column twice in one element.
    """

    nodes: Int[Array, "k m"]
    transform: Float[Array, "r k #m"] | None
    width: int = static(default=1)
    mesh: Mesh | None = static(default=None)  # over which the elements are divided

    @staticmethod
    def build(indices: Int[np.ndarray, "m k"], transform: Any) -> "Incidence":
        """From a user's checked indices and (r, k) or (m, r, k) transform."""
        nodes = np.ascontiguousarray(indices.T, dtype=np.int32)
        if transform is not None:
            transform = (
                transform[..., None] if transform.ndim == 2 else transform.transpose(1, 2, 0)
            )
        transform = _fold_repeats(nodes, transform)
        if isinstance(transform, np.ndarray):
            transform = np.ascontiguousarray(transform)
        return Incidence(nodes, transform)  # pyright: ignore[reportArgumentType]

    @property
    def count(self) -> int:
        """m, the number of elements."""
        return self.nodes.shape[1]

    @property
    def elemental(self) -> int:
        """K, the number of variables that an element reads."""
        return len(self.nodes) * self.width

    @property
    def internal(self) -> int:
        """R, the number of internal variables of an element."""
        return len(self.nodes if self.transform is None else self.transform) * self.width

    @property
    def has_own_transforms(self) -> bool:
        return self.transform is not None and self.transform.shape[2] > 1

    @property
    def variables(self) -> Int[Array, "K m"]:
        if self.width == 1:
            return self.nodes
        components = np.arange(self.width, dtype=np.int32)[:, None]
        return (self.nodes[:, None] * self.width + components).reshape(self.elemental, self.count)

    def padded(self, count: int) -> "Incidence":
        """With copies of the last element."""
        transform = self.transform
        if transform is not None and self.has_own_transforms:
            transform = repeat_last(transform, count, -1)
        nodes = repeat_last(self.nodes, count, -1)
        return dataclasses.replace(self, nodes=nodes, transform=transform)

    @functools.cached_property
    def has_loops(self) -> bool:
        """Whether a direct run does the group's algebra in Numba's loops, and not in NumPy."""
        return blocks.repays_loops(self.elemental, self.count)

    def loops(self, matrices: Any = None) -> Any:
        """Those loops, if they are to be used here."""
        return self._loops if self.has_loops and blocks.can_loop(matrices) else None

    @functools.cached_property
    def _loops(self) -> Any:
        return compiler.numba_code("_loops").GroupLoops.of(self.nodes, self.transform, self.width)

    @property
    def _sizes(self) -> "Incidence":
        """With |Uᵢ| for Uᵢ. A trace must not keep arrays."""
        return self._kept_sizes if flow.is_direct() else self._absolute()

    @functools.cached_property
    def _kept_sizes(self) -> "Incidence":
        return self._absolute()

    def _absolute(self) -> "Incidence":
        return dataclasses.replace(
            self, transform=None if self.transform is None else abs(self.transform)
        )

    def add_lifted(self, vector: Vector, parts: Vectors) -> Vector:
        """Add Σ Uᵢᵀ partsᵢ. Like the next two, it changes a NumPy vector in place."""
        if loops := self.loops():
            loops.add_lifted(vector, parts)
            return vector
        return self.add_to(vector, self.lift(parts))

    def add_magnitudes(self, vector: Vector, parts: Vectors) -> Vector:
        """Add Σ |Uᵢ|ᵀ|partsᵢ|, the sizes of the terms of `add_lifted`."""
        return self._sizes.add_lifted(vector, abs(parts))

    def add_product(self, vector: Vector, matrices: Matrices, x: Vector) -> Vector:
        """Add Σ UᵢᵀHᵢUᵢx (4.1)."""
        if loops := self.loops(matrices):
            loops.add_product(vector, matrices, x)
            return vector
        s = self.restrict(x)
        if self.transform is None:
            return self.add_lifted(vector, blocks.apply(matrices, s))
        return self.add_lifted(vector, self.once(lambda: blocks.apply(matrices, s)))

    def add_diagonal(self, vector: Vector, matrices: Matrices) -> Vector:
        """Add that of Σ UᵢᵀHᵢUᵢ."""
        if loops := self.loops(matrices):
            loops.add_diagonal(vector, matrices)
            return vector
        return self.add_to(vector, self.expand_diagonal(matrices))

    def curvature(self, matrices: Matrices, x: Vector) -> Scalar:
        """Σ xᵀUᵢᵀHᵢUᵢx, which needs no scatter."""
        if loops := self.loops(matrices):
            return loops.curvature(matrices, x)
        s = self.restrict(x)
        return xp.vdot(s, blocks.apply(matrices, s))

    def add_to(self, vector: Float[Array, " n"], parts: Float[Array, "K m"]) -> Float[Array, " n"]:
        """The transpose of `gather`. NumPy changes the vector in place."""
        if flow.is_direct():
            np.add.at(np.asarray(vector), self._places.ravel(), parts.ravel())
            return vector
        variables, by_row = self.variables, self.count >= _MANY and len(parts) <= _MOST_ROWS
        for where, what in zip(variables, parts, strict=True) if by_row else [(variables, parts)]:
            vector = vector.at[where].add(what, **_CHECKED)
        return vector

    @functools.cached_property
    def _places(self) -> Int[np.ndarray, "K m"]:
        """The variables, in the type of index that NumPy would otherwise convert to each time."""
        return np.asarray(self.variables, np.intp)

    def gather(self, x: Float[Array, " n"]) -> Float[Array, "K m"]:
        """The elemental variables."""
        if flow.is_direct():
            return x.take(self._places, mode="wrap")  # That mode checks nothing.
        variables = self.variables
        if self.mesh is not None:  # Flattening, which is faster, would mix the devices' shares.
            return x.at[variables].get(**_CHECKED)
        return x.at[variables.ravel()].get(**_CHECKED).reshape(variables.shape)

    def combine(self, elemental: Float[Array, "K *rest m"]) -> Float[Array, "R *rest m"]:
        """U times the leading axis."""
        return self._mix(elemental, self.transform)

    def lift(self, internal: Float[Array, "R *rest m"]) -> Float[Array, "K *rest m"]:
        """Uᵀ times the leading axis (2.5)."""
        if self.transform is None:
            return internal
        return self._mix(internal, self.transform.swapaxes(0, 1))

    def restrict(self, x: Float[Array, " n"]) -> Vectors:
        """The internal variables Uᵢx (2.3)."""
        if loops := self.loops():
            return loops.restrict(x, flow.aligned_empty((self.internal, self.count), x.dtype))
        if self.transform is None:
            return self.gather(x)
        return self.once(lambda: self.combine(self.gather(x)))

    def once(self, compute: Callable[[], Array]) -> Array:
        """`compute()`, kept in memory if the elements are large.

        XLA would fuse it into what follows, and so repeat it for every row of the next product.
        It cannot fuse across a branch, and does not know that this one is always taken.
        """
        is_small = self.internal < _WORTH_KEEPING or self.count < _MANY
        if is_small or self.mesh is not None or flow.is_direct():
            return compute()
        like = jax.eval_shape(compute)
        return jax.lax.cond(
            self.nodes[0, 0] >= 0, compute, lambda: jnp.zeros(like.shape, like.dtype)
        )

    def magnitudes(self, x: Float[Array, " n"]) -> Vectors:
        """|Uᵢ|x. For x ≥ 0 the rounding error in the internal variables is proportional to it."""
        return self._sizes.restrict(x)

    def expand(self, matrices: Matrices) -> Float[Array, "K K m"]:
        """The element matrices in elemental variables, UᵀHU (2.6)."""
        if self.transform is None:
            return matrices
        return self.lift(self.once(lambda: self.lift(matrices)).swapaxes(0, 1))

    def expand_diagonal(self, matrices: Matrices) -> Float[Array, "K m"]:
        """The diagonal of `expand`, without the K² entries."""
        if self.transform is None:
            return blocks.diagonal(matrices)
        if not eqx.is_array(matrices):  # An operator tells only of its own diagonal.
            return self._mix(blocks.diagonal(matrices), self.transform.swapaxes(0, 1) ** 2)
        rows = self.transform
        if self.width > 1:
            rows = self.lift(blocks.identity(self.internal, xp.ones(1, rows.dtype))).swapaxes(0, 1)
        return blocks.dot(self.lift(matrices).swapaxes(0, 1), rows)

    def _mix(self, a: Array, matrix: Array | None) -> Array:
        if matrix is None:
            return a
        rows, columns = matrix.shape[:2]
        by_node = a.reshape(columns, self.width, *a.shape[1:])
        if columns > blocks.UNROLL and matrix.shape[2] == 1:
            mixed = xp.tensordot(matrix[..., 0], by_node, 1)
        elif columns > blocks.UNROLL and flow.is_direct():  # BLAS needs the element axis first.
            stacks: Any = matrix, by_node.reshape(columns, -1, by_node.shape[-1])
            mixed = np.matmul(*(np.ascontiguousarray(np.moveaxis(each, -1, 0)) for each in stacks))
            mixed = xp.moveaxis(mixed, 0, -1).reshape(rows, *by_node.shape[1:-1], -1)
        elif not flow.is_direct():
            mixed = blocks.dot(jnp.expand_dims(matrix, range(2, by_node.ndim)), by_node, axis=1)
        else:
            mixed = xp.einsum("ijm,j...m->i...m", matrix, by_node)
        return mixed.reshape(rows * self.width, *mixed.shape[2:])


def repeat_last(array: Array, count: int, axis: int) -> Array:
    if count == array.shape[axis]:
        return array
    library = np if isinstance(array, np.ndarray) else jnp  # Random keys are JAX arrays.
    more = library.take(array, np.full(count - array.shape[axis], array.shape[axis] - 1), axis)
    return library.concatenate([array, more], axis)  # pyright: ignore[reportReturnType]


def _fold_repeats(nodes: Int[np.ndarray, "k m"], transform: Any) -> Any:
    """Where an element reads a node twice, move the later columns of its U into the first."""
    k, m = nodes.shape
    if k <= blocks.UNROLL:
        repeats = any((nodes[:j] == nodes[j]).any() for j in range(1, k))
    else:
        repeats = (np.diff(np.sort(nodes, axis=0), axis=0) == 0).any()
    if not repeats:
        return transform
    keys = (nodes + np.arange(m) * (int(nodes.max()) + 1)).ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    target = first[inverse]
    transform = np.eye(k)[..., None] if transform is None else transform
    r = len(transform)
    if isinstance(transform, np.ndarray):
        columns = np.broadcast_to(transform, (r, k, m)).reshape(r, -1)
        return np.stack([np.bincount(target, row, k * m) for row in columns]).reshape(r, k, m)
    columns = jnp.broadcast_to(transform, (r, k, m)).reshape(r, -1)
    return jnp.zeros_like(columns).at[:, target].add(columns).reshape(r, k, m)
