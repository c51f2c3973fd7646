"""Keeping a user's NumPy arrays out of JAX's memory while a function is traced.

JAX remembers what it converted an array to, by the array's identity, for as long as any jaxpr
holds the conversion, and whatever the x64 flag says by then. A trace under the other flag would be
given the user's float32 copy, and the user's next call would be given our float64 array and crash.
A view has the same numbers and another identity. So for the time of a trace, each array that the
function can reach is exchanged for a view of itself.
"""

import collections
import contextlib
import itertools
import sys
import threading
import types
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .callback import is_wide

# The search goes outwards from the function, and ends after this many places. It looks at only the
# first entries of a long list or dict.
_MOST_PLACES, _MOST_ENTRIES = 20_000, 1000
# Their modules and classes hold no data of a user's, though their closures and objects may.
_LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "numpy", "scipy", "equinox", "psjax"}
_SIMPLE = str, bytes, int, float, complex, types.NoneType, np.generic, np.ndarray

_lock = threading.RLock()


class _Place(NamedTuple):
    """A variable, an attribute, or an entry of a container."""

    read: Callable[[], Any]
    write: Callable[[Any], None]


@contextlib.contextmanager
def reading_views(function: Callable[..., Any]) -> Iterator[None]:
    views: dict[int, np.ndarray] = {}
    seen: dict[int, Any] = {}
    pending = collections.deque([_places_in(function)])

    def viewed(value: Any) -> Any:
        if type(value) is np.ndarray and is_wide(value.dtype):
            return views.setdefault(id(value), value.view())
        if isinstance(value, tuple) and len(value) <= _MOST_ENTRIES:
            entries = list(map(viewed, value))
            if type(value) is tuple or hasattr(value, "_make"):
                is_same = all(a is b for a, b in zip(entries, value, strict=True))
                return value if is_same else getattr(value, "_make", tuple)(entries)
        if not isinstance(value, _SIMPLE) and id(value) not in seen:
            seen[id(value)] = value
            pending.append(_places_in(value))
        return value

    def places() -> Iterator[_Place]:
        while pending:
            yield from pending.popleft()

    with _lock, contextlib.ExitStack() as stack:
        for place in itertools.islice(places(), _MOST_PLACES):
            with contextlib.suppress(Exception):  # It may be empty, or not ours to write.
                if (new := viewed(old := place.read())) is not old:
                    place.write(new)
                    stack.callback(_restore, place, old, new)
        for each in (views, seen, pending):  # `viewed` refers to itself, and would keep them.
            each.clear()
        yield


def _restore(place: _Place, old: Any, new: Any) -> None:
    """Unless the function has put something else there."""
    with contextlib.suppress(Exception):
        if place.read() is new:
            place.write(old)


def _places_in(value: Any) -> Iterator[_Place]:
    kind = type(value)
    if kind is types.FunctionType:
        yield from (_attribute(cell, "cell_contents") for cell in value.__closure__ or ())
        yield from (_attribute(value, name) for name in ("__defaults__", "__kwdefaults__"))
        if not _is_library(value.__globals__.get("__name__")):
            yield from _globals(value.__globals__, _names_in(value.__code__), set())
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
