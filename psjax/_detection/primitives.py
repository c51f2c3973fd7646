"""The JAX operations that the detector knows, by kind."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Primitive, primitives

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

_EXPORTED = (
    getattr(module, name)
    for module in (primitives, jax.lax)
    for name in dir(module)
    if name.endswith("_p")
)
PRIMITIVES = {each.name: each for each in _EXPORTED if isinstance(each, Primitive)}

ELEMENTWISE = jaxprs.ELEMENTWISE | frozenset(MARKERS)
LINEAR = frozenset(
    {"reduce_sum", "dot_general", "scatter-add", "scatter-sub", "conv_general_dilated"}
)
KNOWN = ELEMENTWISE | LINEAR | frozenset(jaxprs.NUMPY_MOVES) | frozenset(jaxprs.JAX_MOVES)


def name_of(equation: JaxprEqn) -> str:
    marker = equation.params.get("name")
    return marker if marker in MARKERS else equation.primitive.name


@dataclasses.dataclass(frozen=True)
class Operation:
    """An elementwise operation, in a form that can be pickled.

    Two are equal if they do the same to scalars.
    """

    name: str
    settings: str
    dtypes: tuple[np.dtype, ...]
    params: dict[str, Any] = dataclasses.field(compare=False)

    @staticmethod
    def of(equation: JaxprEqn) -> "Operation":
        name, dtypes = name_of(equation), tuple(jaxprs.shaped(x).dtype for x in equation.invars)
        params = {} if name in MARKERS else dict(equation.params)
        return Operation(name, repr(params), dtypes, params)

    def apply(self, *operands: jax.Array) -> jax.Array:
        if self.name in MARKERS:
            return MARKERS[self.name](*operands)
        return PRIMITIVES[self.name].bind(*operands, **self.params)
