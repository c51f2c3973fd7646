"""What it takes for one piece of code to serve direct calls and JAX transformations alike."""

import copy
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

T = TypeVar("T")


def holds_tracers(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed(*trees: PyTree) -> bool:
    """Whether we are inside a caller's `jit`, `vmap` or `grad`.

    Under `jit` even a constant becomes a tracer, which gives away a call with no traced input.
    """
    return holds_tracers((trees, jnp.zeros((), bool)))


def with_dtype(tree: T, dtype: np.dtype) -> T:
    """Make every leaf a JAX array, and the real ones of the working precision."""

    def convert(leaf: Any) -> Array:
        real = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype if real else None)

    return jax.tree.map(convert, tree)


def working_dtype(x: Any) -> np.dtype:
    """The caller's precision: that of `x` if it is real, and at least single."""
    dtype = jnp.result_type(x)
    real = jnp.issubdtype(dtype, jnp.floating)
    return jnp.promote_types(dtype, jnp.float32) if real else jnp.result_type(float)


def run_in_precision(function: Callable[..., T], data: PyTree, x: ArrayLike) -> T:
    """`function(data, x)`: in float64, to NumPy, or in the precision of a caller's trace."""
    if is_transformed(data, x):
        return function(*with_dtype((data, x), working_dtype(x)))
    with jax.enable_x64(True):
        result = function(*with_dtype((data, x), np.dtype(float)))
        return jax.tree.map(lambda leaf: np.array(to_host(leaf))[()], result)


def to_host(array: Any) -> np.ndarray:
    """As a NumPy array. If other processes hold parts of it, all of them must make this call."""
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


class Editable(eqx.Module):
    """A module whose `__init__` checks a user's input, and so cannot serve to change a field."""

    def _with(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed


class Packed(eqx.Module, Generic[T]):
    """Any pytree as an argument of `jax.jit`: its arrays are data and the rest is program."""

    arrays: list[Any]
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: T) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.rest = tuple(None if eqx.is_array(leaf) else _hashable(leaf) for leaf in leaves)

    def unpack(self) -> T:
        others = [leaf.value if isinstance(leaf, _ByIdentity) else leaf for leaf in self.rest]
        leaves = [b if a is None else a for a, b in zip(self.arrays, others, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


class _ByIdentity:
    """A key for the compilation cache, for an object that has no hash of its own."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(leaf: object) -> object:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


def select(condition: Bool[ArrayLike, ""], if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Bool[Array, ""], change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. This loop of at most one turn is skipped
    when no member of the batch needs it, which matters when `change` calls the host.
    """
    _, value = jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), change(carry[1])),
        (condition, value),
    )
    return value
