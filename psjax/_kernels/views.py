"""Keeping a user's NumPy arrays out of JAX's memory while a function is traced.

JAX remembers what it converted an array to, by the array's identity, for as long as any jaxpr
holds the conversion, and whatever the x64 flag says by then. A trace under the other flag would be
given the user's float32 copy, and the user's next call would be given our float64 array and crash.
A view has the same numbers and another identity. So for the time of a trace, each array that the
function can reach is exchanged for a view of itself.
"""

import collections
import contextlib
import inspect
import itertools
import sys
import threading
import types
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .callback import is_wide
from .jaxprs import same
from .tracing import holds_tracers

# The search goes outwards from the function, and ends after this many places. It looks at only the
# first entries of a long list or dict.
_MOST_PLACES, _MOST_ENTRIES = 3000, 200
# Their modules and classes hold no data of a user's, though their closures and objects may.
_LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "numpy", "scipy", "equinox", "psjax"}
_SIMPLE = str, bytes, int, float, complex, types.NoneType, np.generic

_lock = threading.RLock()


class _Place(NamedTuple):
    """A variable, an attribute, or an entry of a container."""

    read: Callable[[], Any]
    write: Callable[[Any], None]


@contextlib.contextmanager
def reading_views(function: Callable[..., Any], widens: bool = False) -> Iterator[list[Any]]:
    """It gives the NumPy arrays and the Python functions that it found.

    If it `widens`, a float32 JAX array is exchanged too, for a float64 copy.
    """
    search = _Search(function, widens)
    with _lock, contextlib.ExitStack() as stack:
        for place, old, new in search.exchanges():
            with contextlib.suppress(Exception):  # It may not be ours to write.
                place.write(new)
                stack.callback(_restore, place, old, new)
        yield [x for x in search.seen.values() if isinstance(x, np.ndarray | types.FunctionType)]


class _Search:
    def __init__(self, function: Callable[..., Any], widens: bool) -> None:
        self.seen: dict[int, Any] = {}
        self._widens, self._others = widens, dict[int, Any]()
        self._pending = collections.deque([_places_in(function)])

    def exchanges(self) -> list[tuple[_Place, Any, Any]]:
        """There are none if a function asks for identities, and so would notice them."""
        found = []
        for place in itertools.islice(self._places(), _MOST_PLACES):
            with contextlib.suppress(Exception):  # It may be empty.
                if (new := self._other(old := place.read())) is not old:
                    found.append((place, old, new))
        functions = (x for x in self.seen.values() if is_users(x))
        return [] if any("id" in _names_in(each.__code__) for each in functions) else found

    def _places(self) -> Iterator[_Place]:
        while self._pending:
            yield from self._pending.popleft()

    def _other(self, value: Any) -> Any:
        if isinstance(value, _SIMPLE) or id(value) in self.seen:
            return self._others.get(id(value), value)
        self.seen[id(value)] = other = value
        if isinstance(value, np.ndarray):
            other = value.view() if is_wide(value.dtype) else value
        elif isinstance(value, jax.Array):
            is_single = self._widens and value.dtype == np.float32 and not holds_tracers(value)
            other = jax.device_put(np.asarray(value, float)) if is_single else value
        elif type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_make")):
            entries = [*map(self._other, value[:_MOST_ENTRIES]), *value[_MOST_ENTRIES:]]
            other = value if same(entries, value) else getattr(value, "_make", tuple)(entries)
        else:
            self._pending.append(_places_in(value))
            if _own_classes(type(value)) and not jax.tree_util.all_leaves([value]):
                # JAX compares the static part of a pytree, and an array in it by its identity.
                leaves = set(map(id, jax.tree.leaves(value)))
                arrays = (x for x in jax.tree.leaves(vars(value)) if isinstance(x, np.ndarray))
                self.seen |= {id(x): x for x in arrays if id(x) not in leaves}
        self._others[id(value)] = other
        return other


def bindings(function: types.FunctionType) -> list[Any]:
    """What its globals and its closure are bound to, and those of the functions among them."""
    found, functions = [], [function]
    for each in functions:
        for place in _variables_of(each):
            with contextlib.suppress(Exception):
                inner = inspect.unwrap(value := place.read())
                found.append(value if isinstance(value, _SIMPLE) else id(value))
                if is_users(inner) and inner not in functions:
                    functions.append(inner)
    return found


def is_users(function: Any) -> bool:
    is_python = type(function) is types.FunctionType
    return is_python and not _is_library(function.__globals__.get("__name__"))


def _restore(place: _Place, old: Any, new: Any) -> None:
    """Unless the function has put something else there."""
    with contextlib.suppress(Exception):
        if place.read() is new:
            place.write(old)


def _places_in(value: Any) -> Iterator[_Place]:
    kind = type(value)
    if kind is types.FunctionType:
        yield from _variables_of(value)
        yield from (_attribute(value, name) for name in ("__defaults__", "__kwdefaults__"))
    elif kind in (types.MethodType, staticmethod, classmethod, property):
        yield from (_attribute(value, name) for name in ("__func__", "__self__", "fget"))
    elif issubclass(kind, partial):
        yield from (_attribute(value, name) for name in ("func", "keywords"))
        yield _Place(
            lambda: value.args,
            lambda args: value.__setstate__((value.func, args, value.keywords, vars(value))),
        )
    elif issubclass(kind, dict | list):
        keys = dict.keys(value) if issubclass(kind, dict) else range(len(value))
        yield from (_entry(value, key) for key in list(itertools.islice(keys, _MOST_ENTRIES)))
    if issubclass(kind, type):
        for base in _own_classes(value):
            for name in list(members := vars(base)):
                yield _Place(partial(members.get, name), partial(setattr, base, name))
    elif kind is not types.ModuleType:
        yield from (_attribute(value, name) for name in ("__dict__", "__class__"))
        for base in _own_classes(kind):
            yield from (_attribute(value, name) for name in vars(base).get("__slots__", ()))


def _variables_of(function: types.FunctionType) -> Iterator[_Place]:
    yield from (_attribute(cell, "cell_contents") for cell in function.__closure__ or ())
    if is_users(function):
        yield from _globals(function.__globals__, _names_in(function.__code__), set())


def _globals(namespace: dict, names: set[str], modules: set[int]) -> Iterator[_Place]:
    """Those of these names, also in the modules among them, as for `data.times`."""
    for name in sorted(names & namespace.keys()):
        if type(value := namespace[name]) is not types.ModuleType:
            yield _entry(namespace, name)
        elif not _is_library(vars(value).get("__name__")) and id(value) not in modules:
            modules.add(id(value))
            yield from _globals(vars(value), names, modules)


def _names_in(code: types.CodeType) -> set[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*map(_names_in, inner))


def _own_classes(kind: type) -> list[type]:
    return [each for each in kind.__mro__[:-1] if not _is_library(getattr(each, "__module__", ""))]


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _attribute(owner: Any, name: str) -> _Place:
    """It runs none of the owner's own code for attributes."""
    read, write = object.__getattribute__, object.__setattr__
    return _Place(partial(read, owner, name), partial(write, owner, name))


def _entry(container: Any, key: Any) -> _Place:
    kind: Any = dict if isinstance(container, dict) else list
    return _Place(
        partial(kind.__getitem__, container, key), partial(kind.__setitem__, container, key)
    )
