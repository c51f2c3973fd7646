"""The terms that could not be split, as one element."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jaxtyping import Array, Float

from .._kernels import jaxprs
from .._kernels.blocks import add_up
from .._kernels.tracing import own_settings
from .._structure.group import LARGEST_BLOCK
from .flatten import flatten
from .graph import Expression, Slots
from .groups import FoundGroup
from .terms import Terms


class Function(Protocol):
    """A function of one vector that can be pickled, with its jaxpr in double precision."""

    traced: Any

    def __call__(self, x: Array) -> Array: ...


class _Part(NamedTuple):
    """Some entries of a result of the flat function, and their weights."""

    result: int
    rows: np.ndarray
    weights: np.ndarray


@dataclasses.dataclass(eq=False)
class _Remainder:
    """It runs the flat function as far as its terms; XLA drops the rest of it."""

    function: Function
    parts: list[_Part]
    variables: Slots
    flat: Any

    def __call__(self, y: Float[Array, " k"]) -> Array:
        flat, size = self.flat, self.flat.in_avals[0].size
        if len(self.variables) < size:
            y = jnp.ones(size, y.dtype).at[self.variables].set(y)
        if y.dtype != flat.in_avals[0].dtype:
            flat = flatten(
                jax.make_jaxpr(lambda x: self.function(x))(jax.ShapeDtypeStruct(y.shape, y.dtype))
            )
            if _outline(flat) != _outline(self.flat):
                raise ValueError("it does other operations in single precision; solve in float64")
        results = _results(flat)
        jaxpr = flat.jaxpr.replace(outvars=[results[part.result][1] for part in self.parts])
        pairs = zip(jax.core.eval_jaxpr(jaxpr, flat.consts, y), self.parts, strict=True)
        return add_up((part.weights * z.ravel()[part.rows]).sum() for z, part in pairs)

    def __reduce__(self) -> tuple:
        return _unpickled, (self.function, self.parts, self.variables, _outline(self.flat))

    def __deepcopy__(self, _: dict) -> "_Remainder":
        return self


def remainder_group(
    function: Function, flat: ClosedJaxpr, graph: Expression, terms: Terms, variables: Slots
) -> FoundGroup:
    numbers = {id(result): i for i, (_, result) in enumerate(_results(flat))}
    parts = [
        _Part(numbers[id(graph.nodes[number].output)], rows, terms.weights[which])
        for number, which, rows in graph.by_node(terms.slots)
    ]
    remainder = _Remainder(function, parts, variables, flat)
    return FoundGroup(remainder, variables[None], products_only=len(variables) > LARGEST_BLOCK)


def whole_group(function: Callable[[Array], Array], size: int) -> FoundGroup:
    return FoundGroup(function, np.arange(size)[None], products_only=size > LARGEST_BLOCK)


def _results(flat: ClosedJaxpr) -> list[tuple[str, Any]]:
    """Those of each operation, with its name. A change of precision does not count as one."""
    return [
        (equation.primitive.name, result)
        for equation in flat.jaxpr.eqns
        if equation.primitive.name != "convert_element_type" or not _is_real(equation)
        for result in equation.outvars
    ]


def _is_real(equation: JaxprEqn) -> bool:
    return all(jaxprs.shaped(x).dtype.kind == "f" for x in (*equation.invars, *equation.outvars))


def _outline(flat: ClosedJaxpr) -> list[tuple[str, tuple[int, ...]]]:
    return [(name, getattr(result.aval, "shape", ())) for name, result in _results(flat)]


def _unpickled(
    function: Function, parts: list[_Part], variables: Slots, outline: list
) -> _Remainder:
    with own_settings():
        flat = flatten(function.traced)
    if _outline(flat) != outline:
        raise ValueError("this problem was pickled with another release of psjax or of JAX")
    return _Remainder(function, parts, variables, flat)
