"""Kernels: the functions that a direct run compiles, each alone and when it first needs it.

A compiled kernel is found by its function, the static parts of its arguments and their shapes. An
element's formula is such a static part, and is compared by what it computes; see `programs`.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import ParamSpec, TypeVar

import jax
from jax.sharding import Sharding
from jax.tree_util import tree_flatten
from jaxtyping import PyTree

from .._system.threads import interruptibly
from . import compiler, flow
from .tracing import config, to_host

P = ParamSpec("P")
T = TypeVar("T")

# A run needs three to five kernels. Beyond this many, the one that was used longest ago is dropped,
# and with it its memory and its memory maps, of which a process has only some tens of thousands.
_MOST_KERNELS = 100


class _Compiled:
    """A function of the leaves of its arguments, which gives the leaves of its result."""

    def __init__(self, function: Callable[..., PyTree], structure: PyTree, leaves: list) -> None:
        self.structure: PyTree

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            outputs, self.structure = tree_flatten(function(*structure.unflatten(leaves)))
            return outputs

        flat.__name__ = function.__name__.lstrip("_")
        with flow.running(direct=False):
            self.call = compiler.compiled(flat, leaves)
        self.last_use = next(_uses)

    def on_any_thread(self, leaves: list) -> PyTree:
        with jax.enable_x64(True):
            return self.for_numpy(leaves)

    def for_numpy(self, leaves: list) -> PyTree:
        return self.structure.unflatten(map(to_host, self.call(*leaves)))


_store: dict[Hashable, _Compiled] = {}
_uses = itertools.count()
_lock = threading.Lock()


def kernel(function: Callable[P, T], slow: bool = False) -> Callable[P, T]:
    """Compile a function of pytrees when a direct run calls it, and give its results to NumPy.

    They are read-only views of XLA's memory. A trace takes the function in as it is. A `slow`
    kernel may run for seconds, and so lets Ctrl-C through.
    """
    traced = jax.jit(function, inline=True)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if not flow.is_direct():
            return traced(*arguments)
        leaves, structure = tree_flatten(arguments)
        compiled = _find(function, structure, leaves, [(x.shape, x.dtype) for x in leaves])
        if slow:
            return interruptibly(lambda: compiled.on_any_thread(leaves))
        return compiled.for_numpy(leaves)

    return call  # pyright: ignore[reportReturnType]


def keeps_to_devices(sharded: bool) -> bool:
    """Whether a direct call is to be compiled as a whole, as it is on a mesh or a GPU."""
    device = config.jax_default_device
    return sharded or (getattr(device, "platform", device) or jax.default_backend()) != "cpu"


def on_devices(function: Callable[..., T], data: PyTree, state: PyTree) -> T:
    """Compile and call a function whose arrays stay on a GPU or a mesh.

    The `data` keep their shardings, and XLA chooses those of the `state`. Otherwise a step would be
    compiled once for the shardings that a run starts with, and again for those that a step returns.
    """
    leaves, structure = tree_flatten((data, jax.tree.map(_without_sharding, state)))
    kinds = [(x.shape, x.dtype, getattr(x, "sharding", None)) for x in leaves]
    compiled = _find(function, structure, leaves, kinds)
    shardings, _ = compiled.call.input_shardings
    arguments = map(_with_sharding, jax.tree.leaves((data, state)), shardings)
    return compiled.structure.unflatten(compiled.call(*arguments))


def _without_sharding(x: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=getattr(x, "weak_type", False))


def _with_sharding(x: jax.Array, sharding: Sharding | None) -> jax.Array:
    """An argument that the function does not use has no sharding to be given."""
    if sharding is None or not isinstance(x, jax.Array):
        return x
    return x if x.sharding.is_equivalent_to(sharding, x.ndim) else jax.device_put(x, sharding)


def _find(
    function: Callable[..., PyTree], structure: PyTree, leaves: list, kinds: Sequence[Hashable]
) -> _Compiled:
    key = function, structure, config.jax_default_device, *kinds
    if (compiled := _store.get(key)) is None:
        compiled = _Compiled(function, structure, leaves)
        with _lock:
            _store[key] = compiled
            if len(_store) > _MOST_KERNELS:
                del _store[min(_store.items(), key=lambda item: item[1].last_use)[0]]
    compiled.last_use = next(_uses)
    return compiled
