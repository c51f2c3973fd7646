"""Tracing a user's function, with errors that say what to write instead."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import PyTree

from .._kernels import jaxprs


def checked_trace(
    function: Callable[..., Any], label: str, name: str, *arguments: PyTree
) -> ClosedJaxpr:
    """The jaxpr of a user's function, or an error that says what to write."""
    argument = f"{name} of shape {arguments[0].shape}"
    try:  # A new lambda keeps JAX from answering with an earlier trace.
        traced, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    except Exception as error:
        raise TypeError(f"{label}: {_tracing_advice(error, argument)}") from error
    if not isinstance(output, jax.ShapeDtypeStruct) or output.size != 1:
        found = jax.tree.map(lambda leaf: leaf.shape, output)
        raise ValueError(
            f"{label}: the function must return a scalar, of shape (), but for {argument} it "
            f"returns shape {found}. Sum the terms."
        )
    if jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise TypeError(f"{label}: the function returns a complex number; it must be real")
    return traced


def _tracing_advice(error: Exception, argument: str) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "the function branches on a value with Python's if, while, min or max, which JAX "
            "cannot trace. Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
        )
    conversions = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
    if isinstance(error, conversions):
        return (
            "the function passes a traced value to NumPy, math or float(). Write it with "
            "jax.numpy: jnp.sin for np.sin, and jnp.asarray(table)[i] for table[i]."
        )
    reason = str(error).strip().partition("\n")[0]
    return f"the function fails on {argument}: {type(error).__name__}: {reason}"


def refuse_reads_past_the_end(jaxpr: Jaxpr, label: str) -> None:
    """JAX reads y[k] as y[k − 1] in silence. It shows as a slice from a constant, late start."""
    y, constants = jaxpr.invars[0], {}
    for equation in jaxpr.eqns:
        if equation.primitive.name == "select_n":  # the choice between i and i + k
            constants[id(equation.outvars[0])] = getattr(equation.invars[1], "val", 0)
        elif equation.primitive.name == "dynamic_slice" and equation.invars[0] is y:
            for start, length in zip(equation.invars[1:], jaxprs.shaped(y).shape, strict=True):
                if (index := constants.get(id(start), getattr(start, "val", 0))) >= length:
                    raise ValueError(
                        f"{label}: the function reads index {int(index)} of y, "
                        f"which has shape {jaxprs.shaped(y).shape}"
                    )
