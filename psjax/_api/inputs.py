"""Users' arrays, checked once and turned into what the rest of the package expects."""

import math
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .._kernels.tracing import holds_tracers, is_key, real_array

# Variables are numbered with 32-bit integers.
MAX_VARIABLES = 2**31 - 1


def checked_shape(shape: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if np.ndim(shape) else [shape]))
    except TypeError:
        raise TypeError(f"shape must be an integer n or a pair (N, d), not {shape!r}") from None
    if len(sizes) not in (1, 2) or min(sizes) < 1:
        raise ValueError(f"shape must be n or (N, d), with positive sizes, not {shape!r}")
    if math.prod(sizes) > MAX_VARIABLES:
        raise ValueError(f"shape {shape!r} has more variables than the limit, {MAX_VARIABLES:,}")
    return sizes


def checked_indices(indices: Any, group: str) -> Int[np.ndarray, "m k"]:
    if holds_tracers(indices):
        raise TypeError(
            f"{group}: indices are traced, so they cannot be checked or analysed. "
            "Build them with NumPy, or outside the transformed function."
        )
    try:
        array = np.asarray(indices)
    except ValueError:
        lengths = [np.size(row) for row in indices]
        row = next((i for i, length in enumerate(lengths) if length != lengths[0]), 0)
        raise ValueError(
            f"{group}: row {row} of indices has {lengths[row]} entries and row 0 has "
            f"{lengths[0]}. Make one ElementGroup for each length; they may share the function."
        ) from None
    if array.shape == (0,):
        array = np.zeros((0, 1), int)
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"{group}: indices must have shape (m, k), one row per element, not {array.shape}. "
            "Write indices[:, None] for elements of one variable, [indices] for a single element."
        )
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{group}: indices must be integers, not {array.dtype.name}")
    if array.dtype.kind == "f":
        refuse_rows(array != np.floor(array), array, group, "is not a whole number")
    if array.size and not 0 <= array.min() <= array.max() < MAX_VARIABLES:
        refuse_rows(array < 0, array, group, "is negative; indices count from 0 and do not wrap")
        refuse_rows(array >= MAX_VARIABLES, array, group, "is too large for a 32-bit index")
    return array


def refuse_rows(bad: np.ndarray, indices: np.ndarray, group: str, fault: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(f"{group}, row {row}: index {indices[row, column]} {fault}")


def checked_transform(transform: Any, m: int, k: int, group: str) -> Any:
    if transform is None:
        return None
    array = real_array(transform, f"{group}: transform")
    shape = array.shape
    if len(shape) < 2 or shape[-1] != k or shape[-2] == 0 or shape[:-2] not in ((), (m,)):
        raise ValueError(
            f"{group}: transform must have shape (r, {k}) or ({m}, r, {k}) to fit indices of "
            f"shape {(m, k)}, not {shape}"
        )
    if not holds_tracers(array) and not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise ValueError(f"{group}: transform{place} is {array[tuple(place)]}")
    return array


def numbers_as_arrays(tree: PyTree) -> PyTree:
    """Copy the numbers of a pytree into arrays, so that new values need no new compilation."""

    def convert(leaf: Any) -> Any:
        numeric = eqx.is_array_like(leaf) and not isinstance(leaf, bool)
        return np.array(leaf) if numeric and not holds_tracers(leaf) and not is_key(leaf) else leaf

    return jax.tree.map(convert, tree)


def checked_params(params: PyTree, indices: np.ndarray, group: str) -> PyTree:
    """`params` with an array of m rows at every leaf. A nested list of numbers is one array."""

    def is_table(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(x) or is_table(x) for x in node)

    def check(path: Any, leaf: Any) -> Any:
        array = leaf if holds_tracers(leaf) or is_key(leaf) else np.array(leaf)
        name = f"params{jax.tree_util.keystr(path)}"
        if isinstance(array, np.ndarray) and array.dtype.kind not in "biufc":
            raise TypeError(f"{group}: {name} must hold numbers, not {array.dtype.name}")
        if array.shape[:1] != indices.shape[:1]:
            raise ValueError(
                f"{group}: {name} has shape {array.shape}, but indices has shape {indices.shape} "
                "and params needs one row per element. Pass what all elements share as args."
            )
        return array

    return jax.tree.map_with_path(check, params, is_leaf=is_table)


def checked_bounds(lower: Any, upper: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    lower, upper = _bound(lower, -np.inf, "lower", shape), _bound(upper, np.inf, "upper", shape)
    if holds_tracers((lower, upper)):
        return lower, upper
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        place = np.argwhere(empty)[0].tolist()
        raise ValueError(
            f"the bounds leave no value for x{place}: "
            f"lower is {lower[tuple(place)]} and upper is {upper[tuple(place)]}"
        )
    return lower, upper


def _bound(value: Any, missing: float, name: str, shape: tuple[int, ...]) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if value is None or isinstance(value, list | tuple):
        value = jax.tree.map(
            lambda x: missing if x is None else x, value, is_leaf=lambda x: x is None
        )
    array = real_array(value, name)
    try:
        return (jnp if holds_tracers(array) else np).broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the shape of the "
            f"variables, {shape}"
        ) from None


def checked_mask(fixed: Any, shape: tuple[int, ...]) -> Any:
    if fixed is None:
        return None
    library = jnp if holds_tracers(fixed) else np
    mask = library.array(fixed)
    if mask.dtype != bool:
        raise TypeError(
            f"fixed must be a mask of True and False, not of {mask.dtype.name}. For a list of "
            "indices, write np.isin(np.arange(n), indices)."
        )
    try:
        return library.broadcast_to(mask, shape)
    except ValueError:
        advice = " To fix whole rows, write fixed[:, None]." * (mask.shape == shape[:1])
        raise ValueError(
            f"fixed has shape {mask.shape}, which does not broadcast to the shape of the "
            f"variables, {shape}.{advice}"
        ) from None


def checked_point(x: Any, shape: tuple[int, ...], name: str) -> Any:
    """A point of the problem's shape, or of that many variables in a row, as a flat array."""
    array = real_array(x, name)
    if getattr(x, "dtype", None) == np.float32:  # Inside a trace it sets the precision.
        array = array.astype(np.float32)
    size = math.prod(shape)
    if array.shape not in (shape, (size,)) and (array.shape, size) != ((), 1):
        raise ValueError(f"{name} has shape {array.shape}, but the variables have shape {shape}")
    return array.reshape(size)
