"""Telling a direct call from one inside a JAX transformation, and the precision of each."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PyTree

from .._system.arrays import refuse_masked
from .._system.threads import require_own_process
from . import flow

T = TypeVar("T")

DOUBLE = np.dtype(float)
_NOTHING = contextlib.nullcontext()
config: Any = jax.config  # Its options are attributes that a type checker does not know.


def holds_tracers(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed(*trees: PyTree) -> bool:
    """Whether we are inside a caller's `jit`, `vmap` or `grad`.

    Under `jit` even a constant becomes a tracer, which gives away a call with no traced input.
    """
    require_own_process()
    return holds_tracers((trees, jax.device_put(np.False_)))


class _Settings(NamedTuple):
    x64: bool
    mesh: Mesh | None


# The user's settings of JAX, while psjax has changed them. The mesh is None if it has not.
_outside: contextvars.ContextVar[_Settings | None] = contextvars.ContextVar("outside", default=None)


def users_x64() -> bool:
    return outside.x64 if (outside := _outside.get()) else config.jax_enable_x64


@contextlib.contextmanager
def own_settings(x64: bool = True) -> Iterator[None]:
    """For psjax's own code: float64, and in a direct call no mesh from `jax.set_mesh`."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty and not is_transformed()
    users = _Settings(config.jax_enable_x64, jax.sharding.get_mesh() if has_mesh else None)
    with _within(x64, _outside.get() or users), jax.set_mesh(None) if has_mesh else _NOTHING:
        yield


@contextlib.contextmanager
def users_settings() -> Iterator[None]:
    """For a user's code that psjax only calls."""
    x64, mesh = _outside.get() or (config.jax_enable_x64, None)
    with _within(x64, None), _NOTHING if mesh is None else jax.set_mesh(mesh):
        yield


@contextlib.contextmanager
def _within(x64: bool, outside: _Settings | None) -> Iterator[None]:
    token = _outside.set(outside)
    try:
        with jax.enable_x64(x64):
            yield
    finally:
        _outside.reset(token)


def is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def real_array(value: Any, what: str) -> Any:
    """A float64 copy of `value`, or the tracer that it is."""
    if holds_tracers(value):
        return jnp.asarray(value)
    refuse_masked(value, what)
    try:
        array = np.asarray(to_host(value) if isinstance(value, jax.Array) else value)
        if array.dtype.kind in "cUSmM" or value is None:
            raise TypeError(f"got {'None' if value is None else array.dtype.name}")
        return array.astype(float)
    except (TypeError, ValueError) as error:
        why = f"pass the parameters() of this {type(value).__name__}"
        why = why if hasattr(value, "parameters") else error
        raise TypeError(f"{what} must be an array of real numbers: {why}") from None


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
        _refuse_sharded_types((x, data))
        dtype = jnp.result_type(x)
        real = jnp.issubdtype(dtype, jnp.floating)
        with flow.running(direct=False):
            yield jnp.promote_types(dtype, jnp.float32) if real else jnp.result_type(float)
    else:
        with own_settings(), flow.running(direct=True):
            yield DOUBLE


def _refuse_sharded_types(tree: PyTree) -> None:
    """Where JAX tracks shardings in the types, it would need one for each array of the method."""
    for kind in (jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer)):
        if kind.mat.varying:
            raise ValueError("inside jax.shard_map, psjax needs shard_map(..., check_vma=False)")
        if any(axis is not None for axis in kind.sharding.spec):
            raise ValueError(
                f"an array of the type {kind} is sharded over explicit axes. Replicate it with "
                "jax.reshard(array, PartitionSpec()), or make the mesh with AxisType.Auto. To "
                "divide the elements among devices, use problem.shard(mesh)."
            )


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
