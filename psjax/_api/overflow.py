"""Warning of integer arithmetic that wraps around, as the square of an `int32` 50,000 does."""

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
_OTHERS: dict[str, Callable[..., Any]] = jaxprs.NUMPY_MOVES | {
    "abs": lambda a, **_: abs(a),
    "convert_element_type": lambda a, **_: a,
    "iota": lambda shape, dimension, **_: np.indices(shape, float)[dimension],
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
    dtype = getattr(equation.outvars[0].aval, "dtype", None) if equation.outvars else None
    return isinstance(dtype, np.dtype) and dtype.kind in "iu"


def _is_integer(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iu"


def _follow(equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
    """An integer is followed as a float. None stands for any other value."""
    name, unknown = equation.primitive.name, [None] * len(equation.outvars)
    if name in jaxprs.CALLS:
        return jaxprs.walk(jaxprs.body_of(equation), inputs, _follow)
    if name == "cond":
        for branch in equation.params["branches"]:
            jaxprs.walk(branch, inputs[1:], _follow)
    elif name == "scan" and equation.params["length"]:
        body = equation.params["jaxpr"]
        for turn in (0, -1):
            pairs = zip(inputs, body.in_avals, strict=True)
            rows = [_row(x, turn) if np.ndim(x) > each.ndim else x for x, each in pairs]
            jaxprs.walk(body, rows, _follow)
    operation = _ARITHMETIC.get(name) or _OTHERS.get(name)
    if operation is None or not _gives_integers(equation) or not all(map(_is_known, inputs)):
        return unknown
    if not all(jaxprs.shaped(atom).dtype.kind in "iu" for atom in equation.invars):
        return unknown
    results = jaxprs.listed(operation(*(np.asarray(x, float) for x in inputs), **equation.params))
    limits = np.iinfo(jaxprs.shaped(equation.outvars[0]).dtype)
    if (
        name in _ARITHMETIC
        and (wraps := (results[0] < limits.min) | (results[0] > limits.max)).any()
    ):
        number = np.asarray(results[0])[wraps][0]
        raise OverflowError(
            f"the operation {name} gives {number:.4g}, which {limits.dtype} cannot hold"
        )
    return results


def _row(array: Value, number: int) -> Value:
    return np.asarray(array)[number, ...] if _is_known(array) else None


def _is_known(value: Value) -> bool:
    return value is not None and not holds_tracers(value) and not is_key(value)
