"""Tracing a user's function in float64, when the user's JAX works in float32.

Turning the x64 flag on for the trace gives the function its NumPy data in full precision. `views`
keeps that from reaching the user's own calls. But some functions change with the flag. They draw
other random numbers, or mix the float32 arrays that they close over with float64 ones where JAX
forbids it, as in the carry of a `scan`. Those are traced as the user has them, and each operation
is then widened to float64.
"""

import contextlib
import functools
import gc
import sys
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import PyTree

from . import jaxprs, rules
from .callback import is_wide
from .jaxprs import Value
from .snapshots import Snapshot
from .tracing import DOUBLE, holds_tracers, own_settings, users_x64
from .views import reading_views

_WIDER = {np.dtype(np.float32): np.dtype(float), np.dtype(np.complex64): np.dtype(complex)}
# These mean something else in another type, or are code that we cannot read. They keep their types.
_OF_FIXED_TYPE = frozenset(
    """bitcast_convert_type nextafter reduce_precision rng_uniform random_gamma
    pure_callback io_callback
    ffi_call custom_vmap_call linear_call""".split()  # noqa: SIM905
)
_ROUNDED = (
    "JAX holds a float32 copy of a NumPy array that the function reads, from an earlier trace of "
    "yours. psjax has to use that copy, so the data have only seven digits. "
    'Give the function a copy of the array, or call jax.config.update("jax_enable_x64", True).'
)


def snapshot_in(
    precision: np.dtype, function: Callable[..., Any], arguments: Callable[[np.dtype], PyTree]
) -> Snapshot:
    """`arguments` gives their shapes in a precision, with integers as JAX's flag then has them.

    A function that closes over values that a float32 caller is tracing stays in float32.
    """

    def traced(x64: bool, notice: Callable[[np.ndarray], None] | None = None) -> Snapshot:
        with own_settings(x64):
            shapes = arguments(precision if x64 else np.dtype(np.float32))
            with contextlib.nullcontext() if users_x64() else reading_views(function):
                # A new lambda keeps JAX from answering with an earlier trace, or keeping this one.
                return Snapshot(jax.make_jaxpr(lambda *each: function(*each))(*shapes), notice)

    if users_x64() or precision != DOUBLE:
        return traced(users_x64())
    found = _under_the_flag(functools.partial(traced, True))
    if found and not found.is_random and not holds_tracers(found.traced.consts):
        return found
    if holds_tracers((found := traced(False)).traced.consts):
        return found
    with own_settings():
        return Snapshot(_widened(found.traced, jax.tree.leaves(arguments(DOUBLE))))


def _under_the_flag(trace: Callable[[Callable[[np.ndarray], None]], Snapshot]) -> Snapshot | None:
    """None if the function cannot be traced with x64 on.

    An array that `views` did not find may have come as an old float32 copy, or may stay behind in
    float64. JAX's caches are then cleared, which is the one public way to make it forget.
    """
    copies: list[weakref.ref] = []
    views: list[weakref.ref] = []

    def notice(array: np.ndarray) -> None:
        """JAX refers weakly to an array and its conversion, which is a view of it or of a copy."""
        if array.base is not None and weakref.getweakrefcount(array):
            if not weakref.getweakrefcount(array.base):
                copies.append(weakref.ref(array))
            elif is_wide(array.dtype):
                views.append(weakref.ref(array))

    def attempt() -> Snapshot | None:
        with contextlib.suppress(Exception):
            return trace(notice)

    found = attempt()
    if copies and not (found and holds_tracers(found.traced.consts)):
        found = None
        if _forgotten(copies, jax.clear_caches):
            found = attempt()
        else:
            warnings.warn(_ROUNDED, RuntimeWarning, stacklevel=2)
    _forgotten([each for each in views if _is_shared(each())], gc.collect, jax.clear_caches)
    return found


def _is_shared(view: np.ndarray | None) -> bool:
    """Whether anything but the view refers to its array."""
    alone = np.empty(1)[:]
    return view is not None and sys.getrefcount(view.base) > sys.getrefcount(alone.base)


def _forgotten(conversions: list[weakref.ref], *remedies: Callable[[], object]) -> bool:
    """Whether they are gone, after as many of the remedies as it takes."""
    for remedy in (*remedies, gc.collect):
        if any(each() is not None for each in conversions):
            remedy()
    return all(each() is None for each in conversions)


def _widened(traced: Any, arguments: Sequence[Any] | None = None) -> Any:
    """The jaxpr with float64 in the place of float32, for these arguments if they are given."""
    jaxpr = getattr(traced, "jaxpr", traced)
    kinds = [jax.ShapeDtypeStruct(v.aval.shape, _wider(v.aval.dtype)) for v in jaxpr.invars]

    def run(*inputs: Value) -> list[Value]:
        return _run_widened(traced, list(map(_as_type, inputs, (each.dtype for each in kinds))))

    wide = jax.make_jaxpr(run)(*(kinds if arguments is None else arguments))
    return wide if isinstance(traced, ClosedJaxpr) else wide.jaxpr


def _run_widened(traced: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
    return list(map(_widen, jaxprs.walk(traced, inputs, _widened_equation)))


def _widened_equation(equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    name, inputs = equation.primitive.name, list(map(_widen, inputs))
    if name in jaxprs.CALLS:
        return _run_widened(jaxprs.body_of(equation), inputs)
    with jax.enable_x64(False):
        table = rules.is_custom(equation) and rules.derivatives(equation)
    if table:
        return rules.reassembled(equation, jaxprs.body_of(equation), table, _run_widened)(*inputs)
    if name in _OF_FIXED_TYPE or rules.is_custom(equation):
        types = (jaxprs.shaped(atom).dtype for atom in equation.invars)
        return jaxprs.bind(equation, *map(_as_type, inputs, types))
    params = jaxprs.with_inner(equation.params, _widened)
    types = {key: _wider(each) for key, each in params.items() if isinstance(each, np.dtype)}
    return jaxprs.bind(equation.replace(params=params | types), *inputs)


def _wider(dtype: np.dtype) -> np.dtype:
    return _WIDER.get(dtype, dtype)


def _widen(value: Value) -> Value:
    return _as_type(value, _wider(value.dtype))


def _as_type(value: Value, dtype: np.dtype) -> Value:
    if value.dtype == dtype:
        return value
    return jnp.astype(value, dtype) if holds_tracers(value) else np.asarray(value).astype(dtype)
