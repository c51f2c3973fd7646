"""Kernels: the functions that a direct run traces, each alone and when it first needs it.

A kernel is found by its function, the static parts of its arguments and their shapes. An element's
formula is such a static part, and is compared by what it computes; see `programs`. NumPy runs the
trace until it would have paid to compile it, and XLA from then on.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import Sharding
from jax.stages import Compiled, Traced
from jax.tree_util import tree_flatten
from jaxtyping import PyTree

from .._system.threads import interruptibly
from . import compiler, flow, jaxprs
from .accounts import STEADY_SIZES, Account, current_run
from .interpreter import Interpreter, Unsuitable
from .tracing import config, is_key, to_host

P = ParamSpec("P")
T = TypeVar("T")

# A run needs three to five kernels. Beyond this many, the one that was used longest ago is dropped,
# and with it its memory and its memory maps, of which a process has only some tens of thousands.
_MOST_KERNELS = 100
# Seconds, as in `accounts`. XLA compiles for this long, and for each operation.
_COMPILE_FIXED, _COMPILE_PER_OPERATION = 0.03, 1e-3
# NumPy takes this much longer for each step and each entry, but does not have XLA's cost of a call.
_PER_STEP, _PER_ENTRY, _XLA_CALL = 0.8e-6, 1e-9, 6e-5
# A kernel that every iteration needs is expected to be called this often, in a few runs. If that
# would pay for it, it is compiled on the side while the first run begins in NumPy.
_USUAL_CALLS = 100


class _Kernel:
    """A function of the leaves of its arguments, which gives the leaves of its result."""

    def __init__(self, function: Callable[..., PyTree], structure: PyTree) -> None:
        self._function, self._arguments = function, structure
        self.family: Hashable = function, structure  # Its members differ only in their shapes.
        self.account, self.last_use = Account(), next(_uses)
        self.results: PyTree
        self._traced: Traced | None = None
        self._compiled: Compiled | None = None
        self._interpreter: Interpreter | None = None
        self._on_the_side: tuple[object, Future[Compiled]] | None = None  # with its run
        self._loss = self._price = 0.0

    def compiled(self, leaves: list) -> Compiled:
        if begun := self._on_the_side:
            future, self._on_the_side, self._interpreter = begun[1], None, None
            with compiler.waiting():
                self._compiled = None if future.exception() else future.result()
        if self._compiled is None:
            self._compiled = compiler.compiled(self._trace(leaves))
        return self._compiled

    def call(self, leaves: list) -> PyTree:
        outputs = self.compiled(leaves)(*leaves)
        return self.results.unflatten(map(to_host, outputs))

    def call_as_it_pays(self, leaves: list, expected: int) -> PyTree:
        if self._traced is None:
            self._prepare(self._trace(leaves), expected)
        if (begun := self._on_the_side) and begun[0] is not current_run():
            self._interpreter = None
        interpreter = self._interpreter
        if interpreter is None or not self.account.allows(self._loss, self._price):
            return self.call(leaves)
        self.account.lose(self._loss)
        outputs = interpreter.if_sure([x if isinstance(x, _NUMPY) else to_host(x) for x in leaves])
        if outputs is None:
            self._interpreter = None
            return self.call(leaves)
        return self.results.unflatten(map(_as_from_xla, outputs))

    def _trace(self, leaves: list) -> Traced:
        def flat(*leaves: jax.Array) -> list[jax.Array]:
            outputs, self.results = tree_flatten(self._function(*self._arguments.unflatten(leaves)))
            return outputs

        if self._traced is None:
            flat.__name__ = self._function.__name__.lstrip("_")
            with compiler.waiting(), flow.running(direct=False):
                self._traced = jax.jit(flat).trace(*leaves)
        return self._traced

    def _prepare(self, traced: Traced, expected: int) -> None:
        """Operations that NumPy lacks are compiled in any case, which counts against it."""
        with compiler.waiting():
            try:
                interpreter = Interpreter(traced.jaxpr)
            except Unsuitable:
                return
            steps, entries, foreign, _ = interpreter.cost
            operations = jaxprs.work_in(traced.jaxpr).operations
        self._loss = _PER_STEP * steps + _PER_ENTRY * entries - _XLA_CALL
        self.account.is_frequent &= expected > 1
        self._price = _COMPILE_FIXED + _COMPILE_PER_OPERATION * operations
        price, run = self._price, current_run()
        if self._loss + _COMPILE_FIXED * foreign < price:
            self._interpreter = interpreter
            if run and expected * self._loss > price:
                self._on_the_side = run, compiler.compiling(traced)


_NUMPY = np.ndarray, np.generic


def _as_from_xla(output: Any) -> Any:
    """A scalar, or an array of its own that cannot be written, as Numba's loops expect."""
    if not output.ndim or is_key(output):
        return to_host(output)
    array = np.array(output, order="C")
    array.flags.writeable = False
    return array


_store: dict[Hashable, _Kernel] = {}
_uses = itertools.count()
_lock = threading.Lock()


def kernel(function: Callable[P, T], calls: int = 1) -> Callable[P, T]:
    """Trace a function of pytrees when a direct run calls it, and give its results to NumPy.

    They are read-only. A trace takes the function in as it is. It is expected to get this many
    `calls`.
    """
    traced = jax.jit(function, inline=True)

    @functools.wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        if not flow.is_direct():
            return traced(*arguments)
        found, leaves = _look_up(function, arguments)
        return found.call_as_it_pays(leaves, calls)

    return call  # pyright: ignore[reportReturnType]


def frequent_kernel(function: Callable[P, T]) -> Callable[P, T]:
    """One that every iteration calls."""
    return kernel(function, _USUAL_CALLS)


class Loop:
    """A loop that runs as Python and NumPy, or as one compiled kernel."""

    def __init__(self, function: Callable[..., Any], price: float, *arguments: PyTree) -> None:
        self._kernel, self._price = _look_up(function, arguments)[0], price

    def turns_in_python(self, seconds: float) -> int:
        """How many turns that each lose this much it may take before it is to be compiled."""
        account = self._kernel.account
        return int(account.allowance(self._price) / seconds) * account.allows(seconds, self._price)

    def lose(self, seconds: float) -> None:
        self._kernel.account.lose(seconds - _XLA_CALL)

    def compiled(self, *arguments: PyTree, slow: bool) -> PyTree:
        """If it is `slow` it may run for seconds, and so lets Ctrl-C through."""
        self._kernel.compiled(leaves := jax.tree.leaves(arguments))

        def on_any_thread() -> PyTree:
            with jax.enable_x64(True):
                return self._kernel.call(leaves)

        return interruptibly(on_any_thread) if slow else self._kernel.call(leaves)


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
    found = _find(function, structure, kinds)
    shardings, _ = (compiled := found.compiled(leaves)).input_shardings
    arguments = map(_with_sharding, jax.tree.leaves((data, state)), shardings)
    return found.results.unflatten(compiled(*arguments))


def _without_sharding(x: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=getattr(x, "weak_type", False))


def _with_sharding(x: jax.Array, sharding: Sharding | None) -> jax.Array:
    """An argument that the function does not use has no sharding to be given."""
    if sharding is None or not isinstance(x, jax.Array):
        return x
    return x if x.sharding.is_equivalent_to(sharding, x.ndim) else jax.device_put(x, sharding)


def _look_up(function: Callable[..., PyTree], arguments: PyTree) -> tuple[_Kernel, list]:
    leaves, structure = tree_flatten(arguments)
    return _find(function, structure, [(x.shape, x.dtype) for x in leaves]), leaves


def _find(function: Callable[..., PyTree], structure: PyTree, kinds: Sequence[Hashable]) -> _Kernel:
    key = function, structure, config.jax_default_device, *kinds
    if (found := _store.get(key)) is None:
        with _lock:
            found = _store.setdefault(key, _Kernel(function, structure))
            if len(_store) > _MOST_KERNELS:
                del _store[min(_store.items(), key=lambda item: item[1].last_use)[0]]
            relatives = [each for each in _store.values() if each.family == found.family]
            for each in relatives:  # Where the shapes keep changing, none is sure to come again.
                each.account.is_frequent &= len(relatives) <= STEADY_SIZES
    found.last_use = next(_uses)
    return found
