"""The terms that could not be split, as one element."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from .._kernels.blocks import add_up
from .flatten import flatten
from .formula import LARGEST_BLOCK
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
        (x,), results = self.flat.in_avals, _results(self.flat)
        if len(self.variables) < x.size:
            y = jnp.ones(x.size, y.dtype).at[self.variables].set(y)
        jaxpr = self.flat.jaxpr.replace(outvars=[results[part.result] for part in self.parts])
        pairs = zip(jax.core.eval_jaxpr(jaxpr, self.flat.consts, y), self.parts, strict=True)
        return add_up((part.weights * z.ravel()[part.rows]).sum() for z, part in pairs)

    def __reduce__(self) -> tuple:
        return _unpickled, (self.function, self.parts, self.variables, len(_results(self.flat)))

    def __deepcopy__(self, _: dict) -> "_Remainder":
        return self


def remainder_group(
    function: Function, flat: ClosedJaxpr, graph: Expression, terms: Terms, variables: Slots
) -> FoundGroup:
    numbers = {id(result): i for i, result in enumerate(_results(flat))}
    parts = [
        _Part(numbers[id(graph.nodes[number].output)], rows, terms.weights[which])
        for number, which, rows in graph.by_node(terms.slots)
    ]
    remainder = _Remainder(function, parts, variables, flat)
    return FoundGroup(remainder, variables[None], products_only=len(variables) > LARGEST_BLOCK)


def whole_group(function: Callable[[Array], Array], size: int) -> FoundGroup:
    return FoundGroup(function, np.arange(size)[None], products_only=size > LARGEST_BLOCK)


def _results(flat: ClosedJaxpr) -> list[Any]:
    return [result for equation in flat.jaxpr.eqns for result in equation.outvars]


def _unpickled(
    function: Function, parts: list[_Part], variables: Slots, results: int
) -> _Remainder:
    with jax.enable_x64(True):
        flat = flatten(function.traced)
    if len(_results(flat)) != results:
        raise ValueError("this problem was pickled with another release of psjax or of JAX")
    return _Remainder(function, parts, variables, flat)
