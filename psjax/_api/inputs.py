"""Users' arrays, checked once and turned into what the rest of the package expects."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .._kernels.tracing import holds_tracers, is_key, real_array, to_host
from .._system.arrays import refuse_masked
from .variables import MAX_VARIABLES, Shape, Variables, is_table, joined


def index_array(indices: Any, group: str) -> np.ndarray:
    if holds_tracers(indices):
        raise TypeError(
            f"{group}: indices are traced, so they cannot be checked or analysed. "
            "Build them with NumPy, or outside the transformed function."
        )
    refuse_masked(indices, f"{group}: indices")
    try:
        return np.asarray(indices)
    except ValueError:
        lengths = [np.size(row) for row in indices]
        row = next((i for i, length in enumerate(lengths) if length != lengths[0]), 0)
        raise ValueError(
            f"{group}: row {row} of indices has {lengths[row]} entries and row 0 has "
            f"{lengths[0]}. Make one ElementGroup for each length; they may share the function."
        ) from None


def checked_indices(indices: Any, group: str) -> Int[np.ndarray, "m k"]:
    array = index_array(indices, group)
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
        _refuse_rows(array != np.floor(array), array, group, "is not a whole number")
    if array.size and not 0 <= array.min() <= array.max() < MAX_VARIABLES:
        _refuse_rows(array < 0, array, group, "is negative; indices count from 0 and do not wrap")
        _refuse_rows(array >= MAX_VARIABLES, array, group, "is too large for a 32-bit index")
    return array


def check_range(indices: Any, size: int, group: str) -> None:
    if not isinstance(indices, np.ndarray) or indices.max(initial=0) < size:
        return
    fault = f"is out of range: the indices run from 0 to {size - 1}"
    if indices.max() == size and indices.min() > 0:
        fault += ". Yours seem to start at 1; subtract 1"
    _refuse_rows(indices >= size, indices, group, fault)


def _refuse_rows(bad: np.ndarray, indices: np.ndarray, group: str, fault: str) -> None:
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


def numbers_as_arrays(args: PyTree, group: str) -> PyTree:
    """Copy the numbers of a pytree into arrays, so that new values need no new compilation."""

    def convert(path: Any, leaf: Any) -> Any:
        numeric = eqx.is_array_like(leaf) and not isinstance(leaf, bool)
        return _own_copy(leaf, f"{group}: args{jax.tree_util.keystr(path)}") if numeric else leaf

    return jax.tree.map_with_path(convert, args)


def _own_copy(data: Any, what: str) -> Any:
    if holds_tracers(data) or is_key(data):
        return data
    refuse_masked(data, what)
    return np.array(to_host(data) if isinstance(data, jax.Array) else data)


def checked_params(params: PyTree, indices: Shape, group: str) -> PyTree:
    """`params` with an array of m rows at every leaf. A nested list of numbers is one array."""

    def check(path: Any, leaf: Any) -> Any:
        name = f"params{jax.tree_util.keystr(path)}"
        array = _own_copy(leaf, f"{group}: {name}")
        is_real = jnp.issubdtype(array.dtype, jnp.floating)  # To NumPy, bfloat16 is not.
        if isinstance(array, np.ndarray) and array.dtype.kind not in "biuc" and not is_real:
            raise TypeError(f"{group}: {name} must hold numbers, not {array.dtype.name}")
        if array.shape[:1] != indices[:1]:
            raise ValueError(
                f"{group}: {name} has shape {array.shape}, but indices has shape {indices} "
                "and params needs one row per element. Pass what all elements share as args."
            )
        return array

    return jax.tree.map_with_path(check, params, is_leaf=is_table)


def checked_bounds(lower: Any, upper: Any, variables: Variables) -> tuple[PyTree, PyTree]:
    """Each with the structure and the shapes of the variables."""
    sides = (
        _broadcast(lower, "lower", variables, lambda value, name: limit(value, -np.inf, name)),
        _broadcast(upper, "upper", variables, lambda value, name: limit(value, np.inf, name)),
    )
    if not holds_tracers(sides):
        lower, upper = map(flat, sides)
        if (empty := leave_no_value(lower, upper)).any():
            j = int(empty.argmax())
            raise ValueError(
                f"the bounds leave no value for {variables.label(j)}: "
                f"lower is {lower[j]} and upper is {upper[j]}"
            )
    return sides


def leave_no_value(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)


def checked_mask(fixed: Any, variables: Variables) -> PyTree:
    return None if fixed is None else _broadcast(fixed, "fixed", variables, _mask)


def flat(checked: PyTree) -> Any:
    """A bound or a mask as a vector."""
    return joined(jax.tree.leaves(checked))


def _broadcast(
    given: PyTree, what: str, variables: Variables, convert: Callable[[Any, str], Any]
) -> PyTree:
    leaves: list[Any] = [None] * len(variables.shapes)
    values = variables.spread(given, what)
    for i, name, shape in variables.unknowns:
        label = what if variables.is_array else f"{name} in {what}"
        array = convert(values[i], label)
        try:
            leaves[i] = (jnp if holds_tracers(array) else np).broadcast_to(array, shape)
        except ValueError:
            rows = f" For whole rows, write {what}[:, None]." * (array.shape == shape[:1])
            whole = "" if variables.is_array else f" {variables.mismatch(given, what)}."
            raise ValueError(
                f"{label} has shape {array.shape}, which does not broadcast to the shape of the "
                f"variables, {shape}.{rows}{whole}"
            ) from None
    return variables.structure.unflatten(leaves)


def limit(value: Any, missing: float, name: str) -> Any:
    """A bound as an array, with `missing` for None."""
    refuse_masked(value, name)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if value is None or isinstance(value, list | tuple):
        value = jax.tree.map(
            lambda x: missing if x is None else x, value, is_leaf=lambda x: x is None
        )
    return real_array(value, name)


def _mask(fixed: Any, name: str) -> Any:
    refuse_masked(fixed, name)
    mask = (jnp if holds_tracers(fixed) else np).array(False if fixed is None else fixed)
    if mask.dtype != bool:
        raise TypeError(
            f"{name} must be a mask of True and False, not of {mask.dtype.name}. For a list of "
            "indices, write np.isin(np.arange(n), indices)."
        )
    return mask
