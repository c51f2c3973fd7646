"""Control flow and array functions that are Python and NumPy in a direct run, and JAX's otherwise.

The method is written once, with `cond`, `while_loop` and `xp`. In a direct run a branch that is
not taken costs nothing and nothing here needs a compiler. Anywhere else the same calls are traced.

Keep scalars as NumPy scalars, such as `xp.int32(0)`: `~` does not negate a Python `bool`.
"""

import contextlib
import contextvars
import itertools
import math
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

T = TypeVar("T")
Condition = Bool[ArrayLike, ""]

# To a type checker all arrays of the method are JAX's, though in a direct run they are NumPy's.
TRUE, FALSE = cast(tuple[Array, Array], (np.True_, np.False_))

# BLAS shares longer inner products among threads, which then compete with those of XLA.
_LONGEST_BLAS_DOT = 10_000


_direct = contextvars.ContextVar("direct", default=False)
is_direct = _direct.get


# psjax's own code broadcasts, mixes types, is compiled, and tries points at which f is NaN.
_USUAL = {
    "jax_numpy_rank_promotion": (jax.numpy_rank_promotion, "allow"),
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard"),
    "jax_disable_jit": (jax.disable_jit, False),
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_debug_infs": (jax.debug_infs, False),
}


@contextlib.contextmanager
def usual_jax() -> Iterator[None]:
    """Without the checks that a user may have turned on. They apply when a `Problem` traces the
    user's functions, and again outside psjax."""
    with contextlib.ExitStack() as stack:
        for name, (manager, usual) in _USUAL.items():
            if getattr(jax.config, name) != usual:
                stack.enter_context(manager(usual))
        yield


@contextlib.contextmanager
def running(*, direct: bool) -> Iterator[None]:
    """As in XLA, an overflow or a division by zero gives ∞ or NaN and no warning."""
    token = _direct.set(direct)
    try:
        with np.errstate(all="ignore"), usual_jax():
            yield
    finally:
        _direct.reset(token)


def cond(condition: Condition, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_direct():
        return if_true() if condition else if_false()
    return jax.lax.cond(condition, if_true, if_false)


def while_loop(goes_on: Callable[[T], Condition], body: Callable[[T], T], value: T) -> T:
    if not is_direct():
        return jax.lax.while_loop(goes_on, body, value)
    while goes_on(value):
        value = body(value)
    return value


def update_if(condition: Condition, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, and otherwise `value`.

    Under `vmap`, `cond` always runs both branches. This is a loop of at most one turn, which is
    skipped when no member of the batch needs it. It suits work that is rare or may call the host.
    """
    if is_direct():
        return update(value) if condition else value
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (jnp.asarray(condition), value),
    )[1]


def select(condition: Condition, if_true: T, if_false: T) -> T:
    """One of two pytrees."""
    if not is_direct():
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
    return if_true if condition else if_false


def norm(v: Array) -> Array:
    return xp.sqrt(xp.vdot(v, v))


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """XLA reads an array in place if it starts on a multiple of 64 bytes, and else copies it."""
    spare = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, spare, -spare.ctypes.data % 64)


def aligned_copy(array: Array | np.ndarray) -> Array:
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return cast(Array, copy)


_AS_NUMPY: dict[type, type] = {bool: np.bool_, int: np.int32, float: np.float64}


def _where(condition: ArrayLike, a: ArrayLike, b: ArrayLike) -> ArrayLike:
    if np.ndarray in (type(condition), type(a), type(b)):
        return np.where(condition, a, b)
    chosen = a if condition else b
    convert = _AS_NUMPY.get(type(chosen))
    return convert(chosen) if convert else chosen


def _vdot(a: np.ndarray, b: np.ndarray) -> np.generic:
    if a.size <= _LONGEST_BLAS_DOT:
        return np.vdot(a, b)
    return np.einsum("i,i", a.ravel(), b.ravel())


# NumPy, with the functions replaced whose overhead would dominate the iteration of a small problem.
_numpy = types.SimpleNamespace(**vars(np))
_numpy.where = _where
_numpy.clip = lambda a, lower, upper: np.minimum(np.maximum(a, lower), upper)
_numpy.zeros_like = lambda a: np.zeros(a.shape, a.dtype) if a.ndim else a.dtype.type(0)
_numpy.vdot = _vdot
_numpy.append = lambda a, b: np.concatenate((a, b), axis=None)
_numpy.stack = np.array
_numpy.split = lambda a, places: [a[i:j] for i, j in itertools.pairwise([0, *places, None])]

# A product and a sum fuse with their neighbours, and keep full precision on a GPU.
_traced = types.SimpleNamespace(**vars(jnp))
_traced.vdot = lambda a, b: (a * b).sum()


class _ArrayFunctions:
    def __getattribute__(self, name: str) -> Any:
        return getattr(_numpy if is_direct() else _traced, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _ArrayFunctions()
