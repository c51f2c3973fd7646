"""Running an element function one scalar at a time.

Users write elements with small arrays: `y[0]`, `F.T @ F`, `jnp.sum`. Differentiated and mapped over
a group, those become pads, tiny matrix products and short reductions, which XLA runs ten times
slower than the same arithmetic on separate scalars. So the function's program is replayed on NumPy
arrays of JAX scalars. An operation that is not known here gets a real array, as it would have.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from . import jaxprs
from .jaxprs import Value
from .programs import Program, Slot
from .tracing import holds_tracers

# An operation on more entries than this stays whole, and so does a function of more operations:
# the time to compile grows with their number.
_LARGEST_ARRAY, _MOST_OPERATIONS = 36, 600
_MANY_SLICES = 16

# An array as its separate entries if they are few, and otherwise whole.
Rows = list[Array] | Array


class _Cells:
    """An array that depends on the element's variables, as an object array of scalars."""

    def __init__(self, entries: Any) -> None:
        self.entries: np.ndarray = (
            entries if isinstance(entries, np.ndarray) else _objects([entries], ())
        )


def scalarized(
    program: Program, constants: Sequence[Array], arguments: Sequence[Rows]
) -> list[Rows]:
    """The outputs of a program. An argument that is a list holds the entries of an array."""
    small = not is_costly(program)
    values = [
        _Cells(_objects(x, shape)) if isinstance(x, list) else x
        for x, (shape, _) in zip(arguments, program.inputs, strict=True)
    ]
    if not isinstance(values[0], _Cells) and _is_read_by_entry(program):
        values[0] = _Cells(_objects(jnp.unstack(jnp.ravel(values[0])), program.inputs[0][0]))
    outputs = program.run(constants, values if small else list(map(_whole, values)), _replay)
    return [list(x.entries.flat) if isinstance(x, _Cells) else x for x in outputs]


def is_costly(program: Program) -> bool:
    """Whether it has too many operations to be run on separate scalars."""
    return sum(_operations(step.equation) for step in program.steps) > _MOST_OPERATIONS


def _is_read_by_entry(program: Program) -> bool:
    """Whether the first argument is only sliced, and often. The derivative of each slice would
    otherwise be as large as the whole argument."""
    readers = [
        step.name
        for step in program.steps
        if any(x == Slot("argument", 0) for x in step.operands if isinstance(x, Slot))
    ]
    return len(readers) > _MANY_SLICES and set(readers) == {"slice"}


def _operations(equation: JaxprEqn) -> int:
    name, size = equation.primitive.name, _size(equation)
    if name == "dot_general":
        size *= 2 * math.isqrt(size)
    return 0 if name in jaxprs.NUMPY_MOVES else size if size <= 2 * _LARGEST_ARRAY**1.5 else 1


def _size(equation: JaxprEqn) -> int:
    return max(
        (getattr(atom.aval, "size", 1) for atom in (*equation.invars, *equation.outvars)), default=1
    )


def _replay(equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
    if not any(isinstance(x, _Cells) for x in inputs):
        return jaxprs.run(equation, inputs)
    small = _size(equation) <= _LARGEST_ARRAY or equation.primitive.name == "slice"
    small &= all(jaxprs.shaped(atom).size for atom in (*equation.invars, *equation.outvars))
    outputs = _entry_by_entry(equation, inputs) if small else None
    if outputs is None:
        return jaxprs.run(equation, list(map(_whole, inputs)))
    return list(map(_Cells, jaxprs.listed(outputs)))


def _entry_by_entry(equation: JaxprEqn, inputs: list[Value]) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in jaxprs.NUMPY_MOVES:
        return jaxprs.NUMPY_MOVES[name](*map(_entries, inputs), **params)
    if name in jaxprs.JAX_MOVES:
        return _move(equation, inputs)
    if name in ("sin", "cos"):
        return _map(_sine if name == "sin" else _cosine, _entries(inputs[0]))
    if name in jaxprs.ELEMENTWISE:
        return _map(lambda *xs: jaxprs.bind(equation, *xs)[0], *map(_entries, inputs))
    if jaxprs.is_narrow(equation) and name not in ("reduce_and", "reduce_or"):
        return None
    # A maximum or a minimum stays whole, since its derivative is shared out among ties.
    if name in jaxprs.REDUCTIONS and name not in ("reduce_max", "reduce_min"):
        return _reduce(jaxprs.REDUCTIONS[name], _entries(inputs[0]), params["axes"])
    if name == "dot_general":
        (a, b), shape = jaxprs.as_matrices(list(map(_entries, inputs)), params["dimension_numbers"])
        dtype = jaxprs.shaped(equation.outvars[0]).dtype
        a, b = (_map(lambda x: x.astype(dtype), each) for each in (a, b))
        products = _map(jnp.multiply, a[:, :, None], b[:, None])
        return _reduce(jax.lax.add, products, [3]).reshape(shape)
    return None


def _once(value: Array, x: Array) -> Array:
    """XLA takes a sine to be cheap, and computes it again for each entry of a derivative.

    It does not repeat a quotient, and cannot tell that this one is by 1.
    """
    return value / (0 * x + 1)


_sine = jax.custom_jvp(lambda x: _once(jnp.sin(x), x))
_cosine = jax.custom_jvp(lambda x: _once(jnp.cos(x), x))
_sine.defjvp(lambda x, dx: (_sine(*x), _cosine(*x) * dx[0]))
_cosine.defjvp(lambda x, dx: (_cosine(*x), -_sine(*x) * dx[0]))


def _move(equation: JaxprEqn, inputs: list[Value]) -> np.ndarray | None:
    moved, pool, numbered = jaxprs.JAX_MOVES[equation.primitive.name], [], []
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
    numbers = jaxprs.move_numbers(equation, numbered, -1)
    return None if (numbers < 0).any() else _objects([pool[i] for i in numbers.flat], numbers.shape)


def _map(operation: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    spread = np.broadcast_arrays(*arrays)
    return _objects(
        [operation(*row) for row in zip(*(a.flat for a in spread), strict=True)], spread[0].shape
    )


def _reduce(
    pair: Callable[[Value, Value], Value], a: np.ndarray, axes: Sequence[int]
) -> np.ndarray:
    a = np.moveaxis(a, axes, range(-len(axes), 0))
    shape = a.shape[: a.ndim - len(axes)]
    return _objects([functools.reduce(pair, row) for row in a.reshape(math.prod(shape), -1)], shape)


def _objects(scalars: Sequence[Value], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def _entries(x: Value) -> np.ndarray:
    if isinstance(x, _Cells):
        return x.entries
    x = x if holds_tracers(x) else np.asarray(x)
    return _objects([x[place] for place in np.ndindex(x.shape)], x.shape)


def _whole(x: Value) -> Any:
    if not isinstance(x, _Cells):
        return x
    return (
        jnp.stack(list(x.entries.flat)).reshape(x.entries.shape)
        if x.entries.ndim
        else x.entries[()]
    )
