"""Warning of integer arithmetic that wraps around, as the square of an `int32` 50,000 does."""

import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params

from .._kernels import jaxprs
from .._kernels.jaxprs import Value
from .._kernels.tracing import holds_tracers, is_key

# The rows of `params` that hold the extremes of a column are tried, up to this many.
_MOST_ROWS = 16


def _dot(a: np.ndarray, b: np.ndarray, dimension_numbers: Any, **_: object) -> np.ndarray:
    (left, right), shape = jaxprs.as_matrices((a, b), dimension_numbers)
    return (left @ right.swapaxes(1, 2)).reshape(shape)


_ARITHMETIC: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "neg": lambda a, **_: -a,
    "square": lambda a, **_: a * a,
    "integer_pow": lambda a, y, **_: a**y,
    "reduce_sum": lambda a, axes, **_: a.sum(tuple(axes)),
    "reduce_prod": lambda a, axes, **_: a.prod(tuple(axes)),
    "dot_general": _dot,
}
_MOVES: dict[str, Callable[..., Any]] = jaxprs.NUMPY_MOVES | {
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "dynamic_slice": lambda a, *starts, slice_sizes: a[jaxprs.window(a, slice_sizes, starts)],
    "gather": lambda a, indices, **params: _gathered(a, indices, params),
}
# These need their operands' true values, and so find any that has wrapped around.
_READERS: dict[str, Callable[..., Any]] = {
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    **{name: getattr(operator, name) for name in ("abs", "lt", "le", "gt", "ge", "eq", "ne")},
    "max": np.maximum,
    "min": np.minimum,
}


def warn_of_overflow(
    traced: ClosedJaxpr, params: Sequence[Value], shared: Sequence[Value], label: str
) -> None:
    """The function takes y, a row of the `params`, and the `shared` arrays.

    Its arithmetic on the integers that are known now is done again in floating point.
    """
    if not _has_integer_arithmetic(traced):
        return
    tables = [a.reshape(len(a), -1) for a in params if _is_integer(a) and a.size]
    rows = [row for a in tables for row in (*a.argmax(axis=0), *a.argmin(axis=0))]
    try:
        for row in list(dict.fromkeys(rows))[:_MOST_ROWS] or [0]:
            own = [_row(a, row) if _is_integer(a) else None for a in params]
            jaxprs.walk(traced, [None, *own, *shared], _follow)
    except OverflowError as error:
        warnings.warn(
            f"{label}: {error}, and JAX wraps around without a word. Convert the numbers to floats "
            "first, as in data.astype(float).",
            RuntimeWarning,
            stacklevel=2,
        )


def _has_integer_arithmetic(traced: Any) -> bool:
    return any(
        (each.primitive.name in _ARITHMETIC and _gives_integers(each))
        or any(map(_has_integer_arithmetic, jaxprs_in_params(each.params)))
        for each in getattr(traced, "jaxpr", traced).eqns
    )


def _gives_integers(equation: JaxprEqn) -> bool:
    return _kind(jaxprs.shaped(equation.outvars[0]).dtype) in "iu"


def _is_integer(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iu"


def _follow(equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
    """None stands for what is not a known integer or boolean. Arithmetic is done in floats."""
    name, unknown = equation.primitive.name, [None] * len(equation.outvars)
    if name in jaxprs.CALLS:
        return jaxprs.walk(jaxprs.body_of(equation), inputs, _follow)
    if name == "cond":
        for i, branch in enumerate(equation.params["branches"]):
            if not _is_known(inputs[0]) or inputs[0] == i:
                jaxprs.walk(branch, inputs[1:], _follow)
    elif name == "scan" and equation.params["length"]:
        body = equation.params["jaxpr"]
        for turn in (0, -1):
            pairs = zip(inputs, body.in_avals, strict=True)
            rows = [_row(x, turn) if np.ndim(x) > each.ndim else x for x, each in pairs]
            jaxprs.walk(body, rows, _follow)
    types = [jaxprs.shaped(atom).dtype for atom in (*equation.invars, *equation.outvars)]
    is_known = all(map(_is_known, inputs)) and all(_kind(each) in "iub" for each in types)
    arrays = list(map(np.asarray, inputs)) if is_known else []
    if is_known and name in _ARITHMETIC and _gives_integers(equation):
        return [_ARITHMETIC[name](*(x.astype(float) for x in arrays), **equation.params)]
    if is_known and name in _MOVES:
        return jaxprs.listed(_MOVES[name](*arrays, **equation.params))
    for x, dtype in zip(inputs, types, strict=False):
        if _kind(dtype) in "iu" and _is_known(x) and x.dtype == float:
            limits, x = np.iinfo(dtype), np.asarray(x)
            if (wraps := (x < limits.min) | (x > limits.max)).any():
                raise OverflowError(f"it computes {x[wraps][0]:.4g}, which {dtype} cannot hold")
    return (
        [_READERS[name](*arrays, **equation.params)] if is_known and name in _READERS else unknown
    )


def _gathered(a: np.ndarray, indices: np.ndarray, params: dict[str, Any]) -> Value:
    """Only the usual `table[k]` is followed."""
    is_plain = a.ndim == 1 and a.size and params["slice_sizes"] == (1,)
    is_plain = is_plain and not params["dimension_numbers"].offset_dims
    return a.take(indices[..., 0].astype(int), mode="clip") if is_plain else None


def _kind(dtype: Any) -> str:
    return dtype.kind if isinstance(dtype, np.dtype) else "?"


def _row(array: Value, number: int) -> Value:
    return np.asarray(array)[number, ...] if _is_known(array) else None


def _is_known(value: Value) -> bool:
    return value is not None and not holds_tracers(value) and not is_key(value)
