"""What the code that reads jaxprs has to know about JAX's operations."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

# What an interpreter has for a variable of a jaxpr: an array, a tracer, or an object of its own.
Value = Any
# What carries out an equation on its inputs, and gives its outputs.
Rule = Callable[[JaxprEqn, list[Value]], Sequence[Value]]

CALLS = frozenset({"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2"})
# Second derivatives need a custom rule and the rules that it calls, and no deeper ones.
RULE_DEPTH = 2
# These are linear in all of their operands together.
SUMS = frozenset({"add", "add_any", "sub", "neg", "reduce_sum", "convert_element_type"})

ELEMENTWISE = frozenset(
    """abs acos acosh and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma
    igammac integer_pow is_finite le lgamma log log1p log2 logistic lt max min mul ne neg add sub
    add_any not or polygamma pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient
    tan tanh xor zeta""".split()  # noqa: SIM905
)

# Each reduction, with the operation that it repeats.
REDUCTIONS = {
    "reduce_sum": jax.lax.add,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_prod": jax.lax.mul,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}


def _broadcast(
    a: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(
    a: np.ndarray,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
    **_: object,
) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _reshape(
    a: np.ndarray, *, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: object
) -> np.ndarray:
    return (a if dimensions is None else a.transpose(dimensions)).reshape(new_sizes)


def window(a: np.ndarray, sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    """That of a `dynamic_slice`. One that does not fit is moved until it does."""
    starts = [min(max(int(i), 0), n - k) for i, n, k in zip(starts, a.shape, sizes, strict=True)]
    return tuple(slice(i, i + k) for i, k in zip(starts, sizes, strict=True))


def _same(*arrays: np.ndarray, **_: object) -> list[np.ndarray]:
    return list(arrays)


# Operations that only move entries, in NumPy: JAX would compile each slice of a Python loop.
NUMPY_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda a, dimensions, **_: a.squeeze(tuple(dimensions)),
    "transpose": lambda a, permutation, **_: a.transpose(permutation),
    "rev": lambda a, dimensions, **_: np.flip(a, tuple(dimensions)),
    "concatenate": lambda *arrays, dimension, **_: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis, **_: np.stack(arrays, axis),
    "unstack": lambda a, axis, **_: list(np.moveaxis(a, axis, 0)),
    "split": lambda a, sizes, axis, **_: np.split(a, np.cumsum(sizes)[:-1], axis),
    "tile": lambda a, reps, **_: np.tile(a, reps),
    **dict.fromkeys(("copy", "copy_p", "name", "device_put", "sharding_constraint"), _same),
}

# Those that JAX itself runs on entry numbers, with the operands that hold entries, not indices.
JAX_MOVES = {
    "pad": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
}


def walk(traced: ClosedJaxpr | Jaxpr, arguments: Sequence[Value], rule: Rule) -> list[Value]:
    """Evaluate a jaxpr by a rule."""
    jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Var | Literal) -> Value:
        return (
            np.asarray(atom.val, shaped(atom).dtype) if isinstance(atom, Literal) else values[atom]
        )

    for equation in jaxpr.eqns:
        outputs = rule(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def evaluate(traced: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
    return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *arguments)


def with_inner(params: Any, change: Callable[[Any], Any]) -> Any:
    """An equation's parameters with each jaxpr changed, or the same object if none has changed."""
    if isinstance(params, ClosedJaxpr | Jaxpr):
        return change(params)
    if not isinstance(params, dict | tuple):
        return params
    old = list(params.values()) if isinstance(params, dict) else params
    if same(new := [with_inner(each, change) for each in old], old):
        return params
    if isinstance(params, dict):
        return dict(zip(params, new, strict=True))
    return getattr(params, "_make", tuple)(new)


def is_narrow(equation: JaxprEqn) -> bool:
    """Whether a result has fewer than 32 bits. A sum of such numbers must not be rewritten, since
    it wraps around, or saturates, or is accumulated in more digits than its terms have."""
    return any(shaped(atom).dtype.itemsize < 4 for atom in equation.outvars)


def same(these: Sequence[object], those: Sequence[object]) -> bool:
    return all(map(operator.is_, these, those))


def shaped(atom: Var | Literal) -> jax.core.ShapedArray:
    """The shape and type of an operand or a result."""
    return cast(jax.core.ShapedArray, atom.aval)


class ScanOperands(NamedTuple):
    """Those of a `scan`."""

    constants: list[Value]
    carry: list[Value]
    scanned: list[Value]

    @staticmethod
    def of(equation: JaxprEqn, inputs: Sequence[Value]) -> "ScanOperands":
        """What is scanned over, or stacked, has one more axis outside the body than inside."""
        body = equation.params["jaxpr"]
        fixed, carried = (
            sum(shaped(a).shape == b.shape for a, b in zip(*sides, strict=True))
            for sides in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals))
        )
        first = fixed - carried
        return ScanOperands(list(inputs[:first]), list(inputs[first:fixed]), list(inputs[fixed:]))


class Work(NamedTuple):
    """The size of a jaxpr with those inside it, each counted once."""

    operations: int
    entries: int  # of all their results
    largest: int  # the entries of the largest result


def work_in(traced: ClosedJaxpr | Jaxpr) -> Work:
    parts = [Work(0, 0, 0)]
    for equation in getattr(traced, "jaxpr", traced).eqns:
        size = sum(getattr(v.aval, "size", 1) for v in equation.outvars)
        inner = [work_in(each) for each in jaxprs_in_params(equation.params)]
        parts += inner or [Work(1, size, size)]
    operations, entries, largest = zip(*parts, strict=True)
    return Work(sum(operations), sum(entries), max(largest))


def body_of(call: JaxprEqn) -> Any:
    return call.params.get("jaxpr") or call.params["call_jaxpr"]


def run(equation: JaxprEqn, inputs: Sequence[Value]) -> list[Value]:
    """One equation, as JAX would run it. On constants it runs at once, even during a trace."""
    if any(isinstance(x, jax.core.Tracer) for x in inputs) or equation.effects:
        return bind(equation, *inputs)
    move = NUMPY_MOVES.get(equation.primitive.name)
    if move is not None and all(isinstance(x.dtype, np.dtype) for x in inputs):
        return listed(move(*map(np.asarray, inputs), **equation.params))
    with jax.core.eval_context():
        return bind(equation, *inputs)


def bind(equation: JaxprEqn, *inputs: Value) -> list[Value]:
    """An equation's operation on other inputs."""
    if not equation.primitive.name.startswith("custom_"):
        return listed(equation.primitive.bind(*inputs, **equation.params))
    # A custom rule's parameters must be turned back into functions, which `eval_jaxpr` does.
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]
    blank = jax.make_jaxpr(lambda *_: None)(*shapes).jaxpr
    single = blank.replace(outvars=equation.outvars, eqns=[equation.replace(invars=blank.invars)])
    return jax.core.eval_jaxpr(single, [], *inputs)


def listed(outputs: Value) -> list[Value]:
    return list(outputs) if isinstance(outputs, list | tuple) else [outputs]


def move_numbers(equation: JaxprEqn, inputs: Sequence[Value], filler: int) -> np.ndarray:
    """One of `JAX_MOVES` on entry numbers. A gather beyond the end gives `filler`."""
    name, params = equation.primitive.name, equation.params
    with jax.core.eval_context():
        if name == "scatter":
            return np.asarray(
                jax.lax.scatter(
                    inputs[0],
                    inputs[1],
                    inputs[2],
                    params["dimension_numbers"],
                    mode=params["mode"],
                )
            )
        return np.asarray(
            equation.primitive.bind(
                *inputs, **params | ({"fill_value": filler} if name == "gather" else {})
            )
        )


def as_matrices(
    operands: Sequence[Value], dimension_numbers: jax.lax.DotDimensionNumbers
) -> tuple[list[Value], tuple[int, ...]]:
    """The operands of a `dot_general` as (batch, free, summed) arrays, and its result's shape."""
    arranged, shape = [], ()
    for operand, summed, batch in zip(operands, *dimension_numbers, strict=True):
        free = [axis for axis in range(operand.ndim) if axis not in (*summed, *batch)]
        sizes = [[operand.shape[axis] for axis in axes] for axes in (batch, free, summed)]
        moved = operand.transpose([*batch, *free, *summed])
        arranged.append(moved.reshape([math.prod(each) for each in sizes]))
        shape = (*(shape or sizes[0]), *sizes[1])
    return arranged, shape
