"""Telling a direct call from one inside a JAX transformation, and the precision of each."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from . import flow

T = TypeVar("T")

DOUBLE = np.dtype(float)
config: Any = jax.config  # Its options are attributes that a type checker does not know.


def holds_tracers(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed(*trees: PyTree) -> bool:
    """Whether we are inside a caller's `jit`, `vmap` or `grad`.

    Under `jit` even a constant becomes a tracer, which gives away a call with no traced input.
    """
    return holds_tracers((trees, jax.device_put(np.False_)))


def is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def real_array(value: Any, what: str) -> Any:
    """A float64 copy of `value`, or the tracer that it is."""
    if holds_tracers(value):
        return jnp.asarray(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind in "cUS" or value is None:
            raise TypeError(f"got {'None' if value is None else array.dtype.name}")
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be an array of real numbers: {error}") from None


def dtype_in(precision: np.dtype, leaf: ArrayLike) -> np.dtype:
    """The type that an array has in a run of this precision."""
    dtype = jnp.result_type(leaf)
    return precision if jnp.issubdtype(dtype, jnp.floating) else dtype


def with_dtype(tree: T, precision: np.dtype) -> T:
    """With the real leaves in this precision, as arrays that XLA can read in place."""

    def convert(leaf: Array) -> ArrayLike:
        if is_key(leaf):
            return leaf
        dtype = dtype_in(precision, leaf)
        if flow.is_direct():
            return flow.aligned_copy(np.asarray(to_host(leaf), dtype))[()]
        if isinstance(leaf, jax.Array):
            return jnp.asarray(leaf, dtype)
        return jax.device_put(np.asarray(leaf, dtype))  # It compiles nothing.

    return jax.tree.map(convert, tree)


@contextlib.contextmanager
def precision_of_call(x: ArrayLike, *data: PyTree) -> Iterator[np.dtype]:
    """Begin a direct call, in float64, or go on in a caller's trace, in the precision of its x."""
    if is_transformed(x, data):
        dtype = jnp.result_type(x)
        real = jnp.issubdtype(dtype, jnp.floating)
        with flow.running(direct=False):
            yield jnp.promote_types(dtype, jnp.float32) if real else jnp.result_type(float)
    else:
        with jax.enable_x64(True), flow.running(direct=True):
            yield DOUBLE


def to_host(array: ArrayLike) -> Any:
    """As a NumPy value. If other processes hold parts of it, all of them must make this call."""
    try:
        return np.asarray(array)[()]
    except (RuntimeError, TypeError):
        if is_key(array):  # It has no NumPy form.
            return array
        if not isinstance(array, jax.Array) or array.is_fully_addressable:
            raise
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(array, tiled=True)


def for_user(array: Array) -> Any:
    """A result of a direct call as a NumPy value of the caller's own; a traced one as it is."""
    return np.array(to_host(array))[()] if flow.is_direct() and not is_key(array) else array
