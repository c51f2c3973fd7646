"""Calling NumPy code from compiled code, without losing float64.

XLA may run a callback on a thread of its own, where a thread-local `jax.enable_x64` does not hold
and `jax.pure_callback` would round every array to float32. On a CPU the callback therefore works on
XLA's own buffers, which also saves the copies. Elsewhere, and in a user's own callback, a
number of 64 bits travels as a pair of 32-bit words.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, ArrayLike, PyTree

from . import jaxprs

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # It is experimental, and words work everywhere.
    buffer_callback = None


def on_host(function: Callable[..., PyTree], shapes: PyTree, *arguments: PyTree) -> Any:
    """`function(*arguments)` on NumPy arrays, with results of these shapes and types.

    The function must be pure, and must not keep the arrays that it is given.
    """
    in_place = buffer_callback is not None and jax.default_backend() == "cpu"
    return (_in_place if in_place else _through_words)(function, shapes, arguments)


def _in_place(function: Callable[..., PyTree], shapes: PyTree, arguments: PyTree) -> Any:
    def fill(_: Any, outputs: PyTree, inputs: PyTree) -> None:
        results = function(*jax.tree.map(np.asarray, inputs))
        for output, result in zip(jax.tree.leaves(outputs), jax.tree.leaves(results), strict=True):
            np.asarray(output)[...] = result

    assert buffer_callback is not None
    return buffer_callback(fill, shapes, vmap_method="sequential")(arguments)


def _through_words(
    function: Callable[..., PyTree], shapes: PyTree, arguments: PyTree, batching: Any = "sequential"
) -> Any:
    inputs, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    outputs = jax.tree.leaves(shapes)
    types = (tuple(np.dtype(x.dtype) for x in side) for side in (inputs, outputs))
    words = jax.eval_shape(lambda each: list(map(_as_words, each)), outputs)
    # Words have no derivative. With these, an attempt to differentiate fails and does not give 0.
    empty = [x.real.ravel()[:0].astype(np.float32) for x in inputs]
    call, inputs = _OnWords(function, structure, *types), list(map(_as_words, inputs))
    results = jax.pure_callback(call, words, inputs, empty, vmap_method=batching)
    return jax.tree.structure(shapes).unflatten(map(_from_words, results, call.outputs))


def on_any_thread(call: JaxprEqn) -> Callable[..., list[Array]] | None:
    """A user's `pure_callback` through words, or None if it has no array of 64 bits."""
    if not any(is_wide(jaxprs.shaped(x).dtype) for x in (*call.invars, *call.outvars)):
        return None
    function, batching = _Flagged(call.params["callback"]), call.params["vmap_method"]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in call.params["result_avals"]]
    return lambda *arguments: _through_words(function, shapes, arguments, batching)


def is_wide(dtype: np.dtype) -> bool:
    """Whether JAX has this type only under its x64 flag."""
    return dtype in (np.float64, np.int64, np.uint64, np.complex128)


@dataclasses.dataclass(frozen=True)
class _Flagged:
    """A user's callback gets JAX arrays, and may compute with them."""

    function: Callable[..., Sequence[ArrayLike]]

    def __call__(self, *arguments: np.ndarray) -> Sequence[ArrayLike]:
        with jax.enable_x64(True):
            return self.function(*jax.device_put(arguments))


@dataclasses.dataclass(frozen=True)
class _OnWords:
    """Two are equal if their functions are, so that kernels can be shared."""

    function: Callable[..., PyTree]
    structure: PyTree
    inputs: tuple[np.dtype, ...]
    outputs: tuple[np.dtype, ...]

    def __call__(self, words: list[Array], _: list[Array]) -> list[np.ndarray]:
        arguments = [
            np.ascontiguousarray(x).view(dtype)[..., 0] if is_wide(dtype) else np.asarray(x)
            for x, dtype in zip(words, self.inputs, strict=True)
        ]
        results = jax.tree.leaves(self.function(*self.structure.unflatten(arguments)))
        results = [np.array(*each, order="C") for each in zip(results, self.outputs, strict=True)]
        return [x[..., None].view(np.uint32) if is_wide(x.dtype) else x for x in results]


def _as_words(x: Array) -> Array:
    if x.dtype == np.complex128:
        return jnp.concatenate([_as_words(x.real), _as_words(x.imag)], axis=-1)
    return jax.lax.bitcast_convert_type(x, np.uint32) if is_wide(x.dtype) else x


def _from_words(x: Array, dtype: np.dtype) -> Array:
    if dtype == np.complex128:
        return jax.lax.complex(
            *(_from_words(half, np.dtype(float)) for half in jnp.split(x, 2, -1))
        )
    return jax.lax.bitcast_convert_type(x, dtype) if is_wide(dtype) else x
