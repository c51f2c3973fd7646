"""Calling NumPy code from compiled code, without losing float64.

XLA may run a callback on a thread of its own, where a thread-local `jax.enable_x64` does not hold
and `jax.pure_callback` would round every array to float32. On a CPU the callback therefore works on
XLA's own buffers, which also saves the copies. Elsewhere float64 travels as pairs of 32-bit words.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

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


def _through_words(function: Callable[..., PyTree], shapes: PyTree, arguments: PyTree) -> Any:
    def encode(x: Any) -> Any:
        return jax.lax.bitcast_convert_type(x, np.uint32) if x.dtype == np.float64 else x

    def decode(x: Any) -> Any:
        return jax.lax.bitcast_convert_type(x, np.float64) if x.dtype == np.uint32 else x

    def from_words(x: Any) -> np.ndarray:
        x = np.asarray(x)
        return np.ascontiguousarray(x).view(np.float64)[..., 0] if x.dtype == np.uint32 else x

    def to_words(shape: jax.ShapeDtypeStruct, x: Any) -> np.ndarray:
        x = np.array(np.broadcast_to(x, shape.shape), shape.dtype, order="C")
        return x[..., None].view(np.uint32) if x.dtype == np.float64 else x

    def call(inputs: PyTree) -> PyTree:
        return jax.tree.map(to_words, shapes, function(*jax.tree.map(from_words, inputs)))

    words = jax.eval_shape(lambda tree: jax.tree.map(encode, tree), shapes)
    inputs = jax.tree.map(lambda x: encode(jnp.asarray(x)), arguments)
    return jax.tree.map(decode, jax.pure_callback(call, words, inputs, vmap_method="sequential"))
