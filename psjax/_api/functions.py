"""Tracing a user's function, with errors that say what to write instead."""

import traceback
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, ArrayLike, PyTree

from .._kernels import jaxprs
from .._kernels.precision import snapshot_in
from .._kernels.snapshots import Snapshot

_ARGUMENT = "<argument>"
# Each sum under an outer function is compiled as a group of its own.
_MOST_SUMS = 32


class _BadOutput(Exception):
    """Holds the error that the user is to see, without the name of the function."""


def checked_trace(
    function: Callable[..., Any],
    label: str,
    argument: str,
    arguments: Callable[[np.dtype], PyTree],
    precision: np.dtype,
) -> Snapshot:
    """The trace of a function that calls a user's, or an error that says what to write.

    `argument` describes what the user's function is given, and `arguments` gives the shapes of what
    `function` is given in a precision.
    """
    try:
        return snapshot_in(precision, function, arguments)
    except _BadOutput as fault:
        (error,) = fault.args
        raise type(error)(f"{label}: {error}".replace(_ARGUMENT, argument)) from None
    except Warning:  # The user has made it an error.
        raise
    except Exception as error:
        raise TypeError(f"{label}: {_tracing_advice(error, argument)}") from error


def scalar(
    output: Any, advice: str = "Sum the terms, or pass residuals to a ResidualGroup."
) -> Array:
    """What a function returned, if it is one real number."""
    if not eqx.is_array_like(output) or jnp.size(output) != 1:
        raise _BadOutput(
            ValueError(
                f"the function must return a scalar, of shape (), but for {_ARGUMENT} it returns "
                f"{_described(output)}. {advice}"
            )
        )
    return _real(output, "function")


def objective_value(output: Any, has_aux: bool) -> Array:
    """The value in what a plain function returned."""
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise _BadOutput(
            ValueError(
                "with has_aux=True the function must return a pair (value, anything else), but it "
                f"returns {_described(output)}"
            )
        )
    if has_aux or not isinstance(output, tuple | list | dict):
        return scalar(output[0] if has_aux else output, "Sum the terms.")
    advice = "If it returns a pair (value, anything else), pass has_aux=True to from_function, "
    advice += "or to SciPy jac=True if that is the gradient."
    return scalar(output, advice)


def terms(output: Any) -> Array:
    """What an element adds to the sums under an outer function."""
    if not eqx.is_array_like(output) or not 0 < jnp.size(output) <= _MOST_SUMS:
        raise _BadOutput(
            ValueError(
                f"the function must return a scalar or one array of at most {_MOST_SUMS} entries, "
                f"but for {_ARGUMENT} it returns {_described(output)}"
            )
        )
    return _real(output, "function")


def constraint_values(output: Any) -> Array:
    """What a constraint's function returned. A list of numbers or of vectors is joined."""
    parts = output if isinstance(output, list | tuple) else [output]
    if not all(map(eqx.is_array_like, parts)) or not sum(map(jnp.size, parts)):
        raise _BadOutput(
            ValueError(
                f"the function must return a scalar or an array with some entries, but for "
                f"{_ARGUMENT} it returns {_described(output)}"
            )
        )
    values = _real(jnp.hstack(parts) if parts is output else parts[0], "function")
    if values.dtype == bool:
        raise _BadOutput(
            TypeError(
                "the function returns True or False, but must return the value that is limited. "
                "For g(y) <= 1, return g(y) and give the limits None and 1."
            )
        )
    return values


def least_squares(residual: Any, loss: Callable[[Array], Array] | None) -> tuple[Array, Array]:
    """½ρ(‖r‖²), and the squares of the residual's entries."""
    if not eqx.is_array_like(residual) or not jnp.size(residual):
        raise _BadOutput(
            ValueError(
                f"the residual must be a scalar or one array with some entries, but for "
                f"{_ARGUMENT} the function returns {_described(residual)}. Join several residuals "
                "with jnp.hstack."
            )
        )
    squares = (1.0 * _real(residual, "function")) ** 2
    value = squares.sum() if loss is None else loss(squares.sum())
    if not eqx.is_array_like(value) or jnp.size(value) != 1:
        raise _BadOutput(
            ValueError(f"the loss must return a scalar, but it returns {_described(value)}")
        )
    return _real(value, "loss") / 2, squares


def _real(output: ArrayLike, source: str) -> Array:
    if jnp.iscomplexobj(output):
        raise _BadOutput(TypeError(f"the {source} returns a complex number; it must be real"))
    return jnp.asarray(output)


def _described(output: Any) -> str:
    if output is None:
        return "None"
    shapes = f"shape {jax.tree.map(lambda leaf: getattr(leaf, 'shape', ()), output)}"
    return shapes if eqx.is_array_like(output) else f"a {type(output).__name__} of {shapes}"


def _tracing_advice(error: Exception, argument: str) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "the function branches on a value with Python's if, while, min or max, which JAX "
            "cannot trace. Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
        )
    frames = traceback.walk_tb(error.__traceback__)
    if any(frame.f_globals.get("__name__", "").startswith("scipy.sparse") for frame, _ in frames):
        return (
            "the function multiplies a traced value by a SciPy sparse matrix, which JAX cannot "
            "trace. Convert the matrix once, outside the function, with "
            "A = jax.experimental.sparse.BCOO.from_scipy_sparse(A), and write A @ x as before."
        )
    conversions = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
    if isinstance(error, conversions):
        return (
            "the function passes a traced value to NumPy, math or float(). Write it with "
            "jax.numpy: jnp.sin for np.sin, and jnp.asarray(table)[i] for table[i]."
        )
    reason = str(error).strip().partition("\n")[0]
    return f"the function fails on {argument}: {type(error).__name__}: {reason}"


def refuse_reads_past_the_end(jaxpr: Jaxpr, label: str, names: list[str]) -> None:
    """JAX reads y[k] as y[k − 1] in silence. It shows as a slice from a constant, late start.

    If there are names, the function begins by splitting y into their arrays.
    """
    arrays, constants = {id(jaxpr.invars[0]): f"y[{names[0]!r}]" if len(names) == 1 else "y"}, {}
    for equation in jaxpr.eqns:
        operation, array = equation.primitive.name, equation.invars[:1]
        name = arrays.get(id(array[0])) if array else None
        if operation == "select_n":  # the choice between i and i + k
            constants[id(equation.outvars[0])] = getattr(equation.invars[1], "val", 0)
        elif names and operation == "split" and name == "y":
            arrays |= {
                id(v): f"y[{each!r}]" for v, each in zip(equation.outvars, names, strict=True)
            }
        elif names and operation in ("reshape", "split") and name and len(equation.outvars) == 1:
            arrays[id(equation.outvars[0])] = name
        elif operation == "dynamic_slice" and name:
            shape = jaxprs.shaped(array[0]).shape
            for start, length in zip(equation.invars[1:], shape, strict=True):
                if (index := constants.get(id(start), getattr(start, "val", 0))) >= length:
                    raise ValueError(
                        f"{label}: the function reads index {int(index)} of {name}, "
                        f"which has shape {shape}"
                    )
