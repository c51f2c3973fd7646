"""Products with the matrices of `jax.experimental.sparse`, as gathers and sums."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from .._kernels import jaxprs
from .._kernels.jaxprs import Value
from .._kernels.tracing import holds_tracers

PRODUCTS = "bcoo_dot_general", "bcsr_dot_general"


def product(equation: JaxprEqn, inputs: Sequence[Value]) -> list[Value] | None:
    """A sparse array times a dense one, if the places of the entries are constant."""
    data, *indices, dense = inputs
    if holds_tracers(indices):
        return None
    shape = equation.params["lhs_spinfo"].shape
    places = _places(np.shape(data), *map(np.asarray, indices))
    stored = np.flatnonzero(((places >= 0) & (places < np.array(shape)[:, None])).all(axis=0))
    places = places[:, stored]
    (summed, dense_summed), (batch, dense_batch) = equation.params["dimension_numbers"]
    free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]

    def numbered(axes: list[int]) -> tuple[np.ndarray, int]:
        sizes = [shape[axis] for axis in axes]
        numbers = np.ravel_multi_index(tuple(places[axes]), sizes) if axes else 0 * stored
        return np.asarray(numbers), int(np.prod(sizes))

    (rows, height), (columns, width) = numbered([*batch, *free]), numbered([*batch, *summed])
    leading = [*dense_batch, *dense_summed]
    others = [axis for axis in range(dense.ndim) if axis not in leading]
    dense = (dense if holds_tracers(dense) else np.asarray(dense)).transpose(leading + others)
    data = (data if holds_tracers(data) else np.asarray(data)).ravel()[stored]
    result = jaxprs.shaped(equation.outvars[0])
    terms = (data[:, None] * dense.reshape(width, -1)[columns]).astype(result.dtype)
    return [jax.ops.segment_sum(terms, rows, height).reshape(result.shape)]


def _places(
    shape: tuple[int, ...], indices: np.ndarray, starts: np.ndarray | None = None
) -> np.ndarray:
    """The coordinates of each stored number, whose axes are: batches, entries, dense blocks."""
    if starts is not None:  # The rows are compressed. An entry past the last row is padding.
        entries = np.arange(indices.shape[-1])
        rows = np.apply_along_axis(np.searchsorted, -1, starts, entries, side="right") - 1
        indices = np.stack(np.broadcast_arrays(rows, indices), axis=-1)
    batches, grid = indices.ndim - 2, np.indices(shape, sparse=True)
    own = np.moveaxis(indices, -1, 0).reshape(
        -1, *indices.shape[:-1], *[1] * (len(shape) - batches - 1)
    )
    axes = [*grid[:batches], *own, *grid[batches + 1 :]]
    return np.array([np.broadcast_to(axis, shape).ravel() for axis in axes])
