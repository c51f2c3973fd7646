"""Running an element function one scalar at a time.

Users write elements with small arrays: `y[0]`, `F.T @ F`, `jnp.sum`. Differentiated and mapped over
a group, those become pads, tiny matrix products and short reductions, which XLA runs ten times
slower than the same arithmetic on separate scalars. So the function's jaxpr is replayed on NumPy
arrays of JAX scalars. An operation that is not known here gets a real array, as it would have.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import _jaxprs
from ._tracing import holds_tracers

# An operation on more entries than this stays whole, and so does a function of more operations:
# the time to compile grows with their number.
_LARGEST_ARRAY, _MOST_OPERATIONS = 36, 600


class _Cells:
    """An array that depends on the element's variables, as an object array of scalars."""

    def __init__(self, entries: Any) -> None:
        self.entries: np.ndarray = (
            entries if isinstance(entries, np.ndarray) else _objects([entries], ())
        )


def scalarized(function: Callable[[Array], Array], scalars: Sequence[Array]) -> Array:
    """`function(jnp.stack(scalars))`."""
    y = jax.ShapeDtypeStruct((len(scalars),), scalars[0].dtype)
    traced = jax.make_jaxpr(function)(y)
    cells = _Cells(_objects(scalars, y.shape))
    small = _operations(traced.jaxpr) <= _MOST_OPERATIONS
    return _whole(_jaxprs.walk(traced, [cells if small else _whole(cells)], _replay)[0])


def _operations(jaxpr: Any) -> int:
    def count(equation: Any) -> int:
        name, size = equation.primitive.name, _size(equation)
        if name in _jaxprs.CALLS:
            body = _jaxprs.body_of(equation)
            return _operations(getattr(body, "jaxpr", body))
        if name == "dot_general":
            size *= 2 * math.isqrt(size)
        return 0 if name in _jaxprs.NUMPY_MOVES else size if size <= 2 * _LARGEST_ARRAY**1.5 else 1

    return sum(map(count, jaxpr.eqns))


def _size(equation: Any) -> int:
    return max(
        (getattr(atom.aval, "size", 1) for atom in (*equation.invars, *equation.outvars)), default=1
    )


def _replay(jaxpr: Any, equation: Any, inputs: list[Any]) -> Sequence[Any]:
    if not any(isinstance(x, _Cells) for x in inputs):
        return _jaxprs.run(jaxpr, equation, inputs)
    if equation.primitive.name in _jaxprs.CALLS:
        return _jaxprs.walk(_jaxprs.body_of(equation), inputs, _replay)
    small = _size(equation) <= _LARGEST_ARRAY and all(atom.aval.size for atom in equation.invars)
    outputs = _entry_by_entry(equation, inputs) if small else None
    if outputs is None:
        return _jaxprs.run(jaxpr, equation, list(map(_whole, inputs)))
    return list(map(_Cells, _jaxprs.listed(outputs)))


def _entry_by_entry(equation: Any, inputs: list[Any]) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in _jaxprs.NUMPY_MOVES:
        return _jaxprs.NUMPY_MOVES[name](*map(_entries, inputs), **params)
    if name in _jaxprs.JAX_MOVES:
        return _move(equation, inputs)
    if name in _jaxprs.ELEMENTWISE:
        return _map(functools.partial(equation.primitive.bind, **params), *map(_entries, inputs))
    if name in _jaxprs.REDUCTIONS and name not in (
        "reduce_max",
        "reduce_min",
    ):  # They share out ties.
        return _reduce(_jaxprs.REDUCTIONS[name], _entries(inputs[0]), params["axes"])
    if name == "dot_general":
        (a, b), shape = _jaxprs.as_matrices(
            list(map(_entries, inputs)), params["dimension_numbers"]
        )
        dtype = equation.outvars[0].aval.dtype
        products = _map(lambda p, q: jnp.multiply(p, q).astype(dtype), a[:, :, None], b[:, None])
        return _reduce(jax.lax.add, products, [3]).reshape(shape)
    return None


def _move(equation: Any, inputs: list[Any]) -> np.ndarray | None:
    moved, pool, numbered = _jaxprs.JAX_MOVES[equation.primitive.name], [], []
    if any(
        isinstance(x, _Cells) or holds_tracers(x) for i, x in enumerate(inputs) if i not in moved
    ):
        return None
    for i, x in enumerate(inputs):
        if i in moved:
            entries = _entries(x)
            x = np.arange(len(pool), len(pool) + entries.size, dtype=np.int32).reshape(
                entries.shape
            )
            pool += list(entries.flat)
        numbered.append(x)
    numbers = _jaxprs.move_numbers(equation, numbered, -1)
    return None if (numbers < 0).any() else _objects([pool[i] for i in numbers.flat], numbers.shape)


def _map(operation: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    spread = np.broadcast_arrays(*arrays)
    return _objects(
        [operation(*row) for row in zip(*(a.flat for a in spread), strict=True)], spread[0].shape
    )


def _reduce(pair: Callable[[Any, Any], Any], a: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    a = np.moveaxis(a, axes, range(-len(axes), 0))
    shape = a.shape[: a.ndim - len(axes)]
    return _objects([functools.reduce(pair, row) for row in a.reshape(math.prod(shape), -1)], shape)


def _objects(scalars: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _entries(x: Any) -> np.ndarray:
    if isinstance(x, _Cells):
        return x.entries
    x = x if holds_tracers(x) else np.asarray(x)
    return _objects([x[place] for place in np.ndindex(x.shape)], x.shape)


def _whole(x: Any) -> Any:
    if not isinstance(x, _Cells):
        return x
    return (
        jnp.stack(list(x.entries.flat)).reshape(x.entries.shape)
        if x.entries.ndim
        else x.entries[()]
    )
