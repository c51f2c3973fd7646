"""Tracing a user's function in float64, when the user's JAX works in float32.

Turning the x64 flag on for the trace gives the function its NumPy data in full precision. `views`
keeps that from reaching the user's own calls. But some functions change with the flag: they draw
other random numbers, or mix float32 with float64 where JAX forbids it. Those are traced as the user
has them, and each operation is then widened to float64.
"""

import contextlib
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
from .snapshots import Snapshot, traced_rule
from .tracing import DOUBLE, holds_tracers, own_settings, users_x64
from .views import bindings, is_users, reading_views

_WIDER = {np.dtype(np.float32): np.dtype(float), np.dtype(np.complex64): np.dtype(complex)}
# These mean something else in another type, or are code that we cannot read. They keep their types.
_OF_FIXED_TYPE = frozenset(
    """bitcast_convert_type nextafter reduce_precision rng_uniform random_gamma
    pure_callback io_callback
    ffi_call custom_vmap_call linear_call""".split()  # noqa: SIM905
)
_ROUNDED = (
    "the function can be traced only in float32, as when it draws random numbers, and that damages "
    "its data: {} becomes {}. Centre the data with NumPy, or call "
    'jax.config.update("jax_enable_x64", True).'
)
_HELD = (
    "JAX holds a float32 copy of a NumPy array that the function reads, from an earlier trace of "
    "yours. psjax has to use that copy, so the data have only seven digits. "
    'Give the function a copy of the array, or call jax.config.update("jax_enable_x64", True).'
)
# Rounding damages an array if it moves an entry by this share of the array's range, which is a
# hundred times what it does to centred data.
_DAMAGE = 1e-5

# What each function whose trace JAX may have cached was bound to at the time.
_bound: weakref.WeakKeyDictionary[Any, list[Any]] = weakref.WeakKeyDictionary()


def snapshot_in(
    precision: np.dtype, function: Callable[..., Any], arguments: Callable[[np.dtype], PyTree]
) -> Snapshot:
    """`arguments` gives their shapes in a precision, with integers as JAX's flag then has them.

    A function that closes over values that a float32 caller is tracing stays in float32.
    """
    if users_x64():
        with own_settings():
            return Snapshot(_trace(function, arguments(precision)))
    tracing = _Tracing(function, arguments)
    if precision != DOUBLE:
        return tracing.as_the_user()
    found = tracing.under_the_flag(widens=False) or tracing.under_the_flag(widens=True)
    if not found or found.is_random or found.failures or holds_tracers(found.traced.consts):
        users = tracing.as_the_user()
        if holds_tracers(users.traced.consts):
            return users
        if not found or found.is_random or found.failures > users.failures:
            _warn_of_damage(tracing.arrays, found := users)
    is_single = found.traced.in_avals[0].dtype != DOUBLE
    if is_single or found.narrows:
        with own_settings():
            found = Snapshot(_widened(found.traced, jax.tree.leaves(arguments(DOUBLE))))
        found.is_widened = is_single
    return found


def _trace(function: Callable[..., Any], arguments: PyTree) -> ClosedJaxpr:
    """A new lambda keeps JAX from answering with an earlier trace, and from keeping this one."""
    return jax.make_jaxpr(lambda *each: function(*each))(*arguments)


class _Tracing:
    """The traces of one function. `arrays` are those that it reads with x64 on, or can reach."""

    def __init__(
        self, function: Callable[..., Any], arguments: Callable[[np.dtype], PyTree]
    ) -> None:
        self._function, self._arguments = function, arguments
        self.arrays: list[np.ndarray] = []
        self._copies: list[weakref.ref] = []
        self._views: list[weakref.ref] = []
        self._is_held = False

    def as_the_user(self) -> Snapshot:
        with own_settings(x64=False), reading_views(self._function):
            return Snapshot(_trace(self._function, self._arguments(np.dtype(np.float32))))

    def under_the_flag(self, widens: bool) -> Snapshot | None:
        """None if that fails.

        An array that `views` did not find may have come as an old float32 copy, or may stay behind
        in float64. JAX's caches are then cleared, which is the one public way to make it forget.
        """
        found, is_stale = (None, False) if self._is_held else self._attempt(widens)
        if (is_stale or self._copies) and not (found and holds_tracers(found.traced.consts)):
            found = None
            jax.clear_caches()
            if _forgotten(self._copies):
                found, _ = self._attempt(widens)
            elif not self._is_held:
                self._is_held = True
                warnings.warn(_HELD, RuntimeWarning, stacklevel=2)
        _forgotten(
            [each for each in self._views if _is_shared(each())], gc.collect, jax.clear_caches
        )
        return found

    def _attempt(self, widens: bool) -> tuple[Snapshot | None, bool]:
        """With whether JAX has answered with our own earlier trace of a function that has changed.

        The user's calls have a cache of their own, and would not show that.
        """
        found = None
        with (
            own_settings(),
            reading_views(self._function, widens) as reached,
            contextlib.suppress(Exception),
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
            found = Snapshot(_trace(self._function, self._arguments(DOUBLE)), self._notice)
        if not found:
            self.arrays = [x for x in reached if isinstance(x, np.ndarray)]
            return None, False
        self.arrays = found.arrays
        is_stale = False
        for each in filter(is_users, reached):
            if (each.__code__.co_filename, each.__code__.co_firstlineno) in found.sources:
                now = bindings(each)
                is_stale, _bound[each] = is_stale or _bound.get(each, now) != now, now
        return found, is_stale

    def _notice(self, array: np.ndarray) -> None:
        """JAX refers weakly to an array and its conversion, which is a view of it or of a copy."""
        if array.base is not None and weakref.getweakrefcount(array):
            if is_wide(array.dtype):  # JAX's own modules hold scalars, which do no harm.
                self._views += [weakref.ref(array)] if array.ndim else []
            elif array.base.base is None and not weakref.getweakrefcount(array.base):
                self._copies.append(weakref.ref(array))


def _warn_of_damage(arrays: Sequence[np.ndarray], users: Snapshot) -> None:
    """An array counts if the trace has read what it is rounded to."""
    for array in (np.real(np.asarray(each)) for each in arrays if is_wide(each.dtype)):
        with np.errstate(all="ignore"):
            rounded = array.astype(f"{array.dtype.kind}4")
            errors, finite = abs(1.0 * rounded - array), array[np.isfinite(array)]
        bad = errors > (finite.size and _DAMAGE * np.ptp(finite) or np.inf)
        if bad.any() and any(
            np.array_equal(rounded, each, equal_nan=True) for each in users.arrays
        ):
            text = _ROUNDED.format(array[bad][0], rounded[bad][0].item())
            return warnings.warn(text, RuntimeWarning, stacklevel=2)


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
    types = [jaxprs.shaped(atom).dtype for atom in equation.invars]
    with jax.enable_x64(any(map(is_wide, types))):  # as it was when the call was traced
        table = rules.is_custom(equation) and (traced_rule(equation) or rules.derivatives(equation))
    if table:
        return rules.reassembled(equation, jaxprs.body_of(equation), table, _run_widened)(*inputs)
    if name in _OF_FIXED_TYPE or rules.is_custom(equation):
        return jaxprs.bind(equation, *map(_as_type, inputs, types))
    params = jaxprs.with_inner(equation.params, _widened)
    wider = {key: _wider(each) for key, each in params.items() if isinstance(each, np.dtype)}
    return jaxprs.bind(equation.replace(params=params | wider), *inputs)


def _wider(dtype: np.dtype) -> np.dtype:
    return _WIDER.get(dtype, dtype)


def _widen(value: Value) -> Value:
    return _as_type(value, _wider(value.dtype))


def _as_type(value: Value, dtype: np.dtype) -> Value:
    if value.dtype == dtype:
        return value
    return jnp.astype(value, dtype) if holds_tracers(value) else np.asarray(value).astype(dtype)
