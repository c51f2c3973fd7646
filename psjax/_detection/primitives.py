"""The JAX operations that the detector knows, by kind."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from .._kernels import jaxprs


@jax.jit
def _psjax_tangent(x: jax.Array) -> jax.Array:
    """Zero, with the derivative of x."""
    return x - jax.lax.stop_gradient(x)


@jax.jit
def _psjax_attach(value: jax.Array, change: jax.Array) -> jax.Array:
    """A value, with the derivatives of `change`, which is zero."""
    return jax.lax.stop_gradient(value) + change


tangent, attach = _psjax_tangent, _psjax_attach
# These two show in a jaxpr as calls with their names, and count as elementwise operations.
MARKERS = {"_psjax_tangent": tangent, "_psjax_attach": attach}

ELEMENTWISE = jaxprs.ELEMENTWISE | frozenset(MARKERS)
LINEAR = frozenset(
    {"reduce_sum", "dot_general", "scatter-add", "scatter-sub", "conv_general_dilated"}
)
KNOWN = ELEMENTWISE | LINEAR | frozenset(jaxprs.NUMPY_MOVES) | frozenset(jaxprs.JAX_MOVES)


def name_of(equation: JaxprEqn) -> str:
    marker = equation.params.get("name")
    return marker if marker in MARKERS else equation.primitive.name


def operation_of(equation: JaxprEqn) -> Callable[..., Any]:
    return MARKERS.get(name_of(equation)) or (lambda *xs: jaxprs.bind(equation, *xs)[0])
