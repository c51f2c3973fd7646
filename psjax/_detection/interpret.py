"""From a flat jaxpr to the graph of its scalars."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .._kernels import jaxprs
from .._kernels.jaxprs import Value
from . import primitives
from .graph import WIDE, Applications, Expression, Opaque, Slots, Sums

# A product with a constant matrix, or a convolution, is followed up to this many entries.
_MOST_ENTRIES = 40_000_000
_LARGEST_KERNEL = 128


class _Varying:
    """An array that depends on x, as its slots. Any other value is a constant."""

    def __init__(self, slots: Slots) -> None:
        self.slots = np.asarray(slots)


def interpret(flat: ClosedJaxpr, budget: float) -> tuple[Expression, Slots]:
    """The graph, and the slots of the function's values."""
    x = flat.in_avals[0]
    graph = Expression(math.prod(x.shape), budget)

    def rule(equation: JaxprEqn, inputs: list[Value]) -> list[_Varying]:
        outputs = _follow(graph, equation, inputs)
        if outputs is None:
            operands = [x.slots for x in inputs if isinstance(x, _Varying)]
            name = primitives.name_of(equation)
            outputs = [
                graph.add(Opaque(name, operands, v), jaxprs.shaped(v).shape)
                for v in equation.outvars
            ]
        elif isinstance(newest := graph.nodes[-1], Sums) and newest.output is None:
            newest.output = equation.outvars[0]
        return list(map(_Varying, jaxprs.listed(outputs)))

    variables = _Varying(np.arange(graph.size, dtype=np.int32).reshape(x.shape))
    return graph, _slots(graph, jaxprs.walk(flat, [variables], rule)[0]).ravel()


def _slots(graph: Expression, value: Value) -> Slots:
    return value.slots if isinstance(value, _Varying) else graph.constant(value)


def _follow(graph: Expression, equation: JaxprEqn, inputs: list[Value]) -> Any:
    """The slots of the output, or of each output; None for an operation that we cannot follow."""
    name, params = primitives.name_of(equation), equation.params
    if name not in primitives.KNOWN | {"reduce_max"} or any(
        jaxprs.shaped(v).dtype.kind == "c" for v in (*equation.invars, *equation.outvars)
    ):
        return None
    is_real = jnp.issubdtype(jaxprs.shaped(equation.outvars[0]).dtype, jnp.floating)
    if jaxprs.is_narrow(equation) and (is_real or name in primitives.LINEAR | {"reduce_max"}):
        return None
    if name in jaxprs.NUMPY_MOVES:
        return jaxprs.NUMPY_MOVES[name](*(_slots(graph, x) for x in inputs), **params)
    if name in jaxprs.JAX_MOVES:
        return _move(graph, equation, inputs)
    if name in primitives.ELEMENTWISE:
        return _elementwise(graph, equation, inputs)
    shape = jaxprs.shaped(equation.outvars[0]).shape
    if name in ("reduce_sum", "reduce_max"):
        axes = params["axes"]
        slots = np.moveaxis(inputs[0].slots, axes, range(-len(axes), 0))
        sums = graph.sums(slots, 1, math.prod(slots.shape[len(shape) :]), shape)
        graph.nodes[-1].is_maximum = name == "reduce_max"
        return sums
    rule = {"dot_general": _dot, "conv_general_dilated": _convolve}.get(name, _scatter_add)
    entries = rule(graph, equation, inputs)
    if entries is None:
        return None
    rows, children, weights = (np.ravel(column) for column in np.broadcast_arrays(*entries))
    order = np.argsort(rows, kind="stable")
    pointers = np.searchsorted(rows[order], np.arange(math.prod(shape) + 1))
    return graph.sums(children[order].astype(np.int32), weights[order], pointers, shape)


def _move(graph: Expression, equation: JaxprEqn, inputs: list[Value]) -> Slots | None:
    moved = jaxprs.JAX_MOVES[equation.primitive.name]
    if any(isinstance(x, _Varying) for i, x in enumerate(inputs) if i not in moved):
        return None
    inputs = [_slots(graph, x) if i in moved else x for i, x in enumerate(inputs)]
    fill = equation.params.get("fill_value")
    return jaxprs.move_numbers(
        equation, inputs, int(graph.constant(np.nan if fill is None else fill))
    )


def _elementwise(graph: Expression, equation: JaxprEqn, inputs: list[Value]) -> Slots:
    name, output = primitives.name_of(equation), equation.outvars[0]
    shape, dtypes = (
        jaxprs.shaped(output).shape,
        tuple(jaxprs.shaped(atom).dtype for atom in equation.invars),
    )
    varying = [isinstance(x, _Varying) for x in inputs]

    def slots(value: Value) -> Slots:
        return np.broadcast_to(_slots(graph, value), shape)

    def scaled(value: Value, factor: Any) -> Slots:
        factor = np.asarray(factor, float)
        return graph.sums(
            slots(value), np.broadcast_to(factor, shape) if factor.size > 1 else factor, 1, shape
        )

    if name == "select_n" and not varying[0]:
        return np.choose(
            np.broadcast_to(np.asarray(inputs[0], int), shape),
            list(map(slots, inputs[1:])),
            mode="clip",
        )
    if jaxprs.shaped(output).dtype.kind == "f" and dtypes[0].kind == "f":
        if name == "convert_element_type" or (name == "integer_pow" and equation.params["y"] == 1):
            return slots(inputs[0])
        is_square = name == "square" or (name == "integer_pow" and equation.params["y"] == 2)
        is_square |= name == "pow" and not varying[1] and bool(np.all(inputs[1] == 2))
        if is_square and (under := _under_root(graph, slots(inputs[0]))) is not None:
            return under
        if name in ("add", "add_any", "sub"):
            signs = np.tile([1.0, -1.0], math.prod(shape)) if name == "sub" else 1
            return graph.sums(np.stack(list(map(slots, inputs)), axis=-1), signs, 2, shape)
        if name == "neg":
            return scaled(inputs[0], -1)
        if name == "mul" and not all(varying):
            return scaled(*(inputs if varying[0] else inputs[::-1]))
        if name == "div" and not varying[1]:
            with np.errstate(divide="ignore"):
                return scaled(inputs[0], 1 / np.asarray(inputs[1], float))
    operation = primitives.Operation.of(equation)
    return graph.add(Applications(operation, [slots(x).ravel() for x in inputs], output), shape)


def _under_root(graph: Expression, slots: Slots) -> Slots | None:
    """The long sums of which these are the square roots, as in the square of a norm."""
    owners = list(graph.by_node(slots.ravel()))
    node = graph.nodes[owners[0][0]] if len(owners) == 1 else None
    if not isinstance(node, Applications) or node.operation.name != "sqrt":
        return None
    under = node.operands[0][owners[0][2]]
    is_long = getattr(graph.locate(int(under[0]))[0], "longest", 0) > WIDE
    return under.reshape(slots.shape) if is_long else None


# Each rule below gives the rows, the slots and the weights of a linear operation's entries.


def _dot(graph: Expression, equation: JaxprEqn, inputs: list[Value]) -> tuple[Any, Any, Any] | None:
    constant_first = not isinstance(inputs[0], _Varying)
    if not constant_first and isinstance(inputs[1], _Varying):
        return None
    arrays = [x.slots if isinstance(x, _Varying) else np.asarray(x, float) for x in inputs]
    (left, right), _ = jaxprs.as_matrices(arrays, equation.params["dimension_numbers"])
    matrix, slots = (left, right) if constant_first else (right, left)
    if np.count_nonzero(matrix) * slots.shape[1] > _MOST_ENTRIES:
        return None
    batch, i, k = (index[:, None] for index in np.nonzero(matrix))
    j = np.arange(slots.shape[1])
    row, column = (i, j) if constant_first else (j, i)
    return (
        (batch * left.shape[1] + row) * right.shape[1] + column,
        slots[batch, j, k],
        matrix[batch, i, k],
    )


def _scatter_add(
    graph: Expression, equation: JaxprEqn, inputs: list[Value]
) -> tuple[Any, Any, Any] | None:
    """The transpose of the operation, applied to 1, 2, 3, …, tells where each update goes."""
    if isinstance(indices := inputs[1], _Varying):
        return None
    base, updates = _slots(graph, inputs[0]), _slots(graph, inputs[2])
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]

    def scatter(updates: Any) -> Any:
        return jax.lax.scatter_add(np.zeros(base.shape), indices, updates, numbers, mode=mode)

    counting = np.arange(1.0, base.size + 1).reshape(base.shape)
    targets = np.asarray(jax.vjp(scatter, np.zeros(updates.shape))[1](counting)[0], int).ravel() - 1
    sign, lands = -1.0 if equation.primitive.name == "scatter-sub" else 1.0, targets >= 0
    weights = np.r_[np.ones(base.size), np.full(lands.sum(), sign)]
    return (
        np.r_[np.arange(base.size), targets[lands]],
        np.r_[base.ravel(), updates.ravel()[lands]],
        weights,
    )


def _convolve(
    graph: Expression, equation: JaxprEqn, inputs: list[Value]
) -> tuple[Any, Any, Any] | None:
    """Convolving the slots with one entry of the kernel tells what that entry multiplies."""
    signal, kernel = inputs
    if isinstance(kernel, _Varying) or not 0 < np.count_nonzero(kernel) <= _LARGEST_KERNEL:
        return None
    kernel, zero, sources = np.asarray(kernel, float), graph.constant(0), []
    params = equation.params | {"preferred_element_type": None}
    for place in np.flatnonzero(kernel):
        unit = (np.arange(kernel.size) == place).reshape(kernel.shape).astype(float)
        found = np.rint(equation.primitive.bind(signal.slots + 1.0, unit, **params)).ravel() - 1
        sources.append(np.where(found < 0, zero, found))
    return np.arange(len(sources[0]))[:, None], np.stack(sources, axis=1), kernel[kernel != 0]
