"""Finding the residuals of an element function in its program.

A function has residuals if every path from its variables to its value passes through a product of
a value with itself: a square, or a term of a quadratic form rᵀWr. The factors of the products that
are nearest to the output are the residuals, and whatever follows the products is the loss.
"""

import dataclasses
import math
import weakref
from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from .._kernels import jaxprs
from .._kernels.programs import Instruction, Program, Slot

_Y = Slot("argument", 0)

_PICKS = frozenset({"slice", "dynamic_slice", "gather", "unstack", "split"})
_PRODUCTS = frozenset({"mul", "dot_general"})
# These are linear in the operand at this place: a numerator, or a right-hand side.
_DIVISIONS = {"div": 0, "triangular_solve": -1, "custom_linear_solve": -1}


@dataclasses.dataclass(frozen=True)
class Residuals:
    """An element as loss(q), where each entry of q is a sum of terms r[left]·r[right].

    The vectors r and q hold the entries of several arrays, one after the other.

    Attributes:
        inner: Gives the arrays of r.
        products: Gives the arrays of q, with those of r as further arguments.
        loss: Gives the element's value, with the arrays of q as further arguments.
        left, right: The places in r of each pair that is multiplied.
        pair, product: For each term, its pair and its place in q. A loss may form a square twice.
        absolute: For each term, whether q holds its square root instead, as |r| does.
        size, linear: How many entries r has, and how many of them are known to be linear in y.
        nonlinear_pairs: How many pairs have a factor that is not among those.
        declared: Whether the user gave them as residuals.
    """

    inner: Program
    products: Program
    loss: Program
    left: Int[np.ndarray, " pairs"]
    right: Int[np.ndarray, " pairs"]
    pair: Int[np.ndarray, " terms"]
    product: Int[np.ndarray, " terms"]
    absolute: Bool[np.ndarray, " terms"]
    size: int
    linear: int
    nonlinear_pairs: int
    declared: bool


_found: weakref.WeakKeyDictionary[Program, Residuals | None] = weakref.WeakKeyDictionary()


def find_residuals(program: Program) -> Residuals | None:
    """The declared residuals, or else those that the program shows, or None."""
    if program not in _found:
        graph, (value, *declared) = _Dependence(program), program.outputs
        if not graph.varies(value):
            products = None
        else:
            products = [graph.maker[q] for q in declared] or graph.last_products()
        _found[program] = _residuals(program, graph, products) if products else None
    return _found[program]


def is_linear(program: Program) -> bool:
    """Whether the value depends on y, and is known to do so linearly."""
    return program.outputs[0] in _Dependence(program).linear


def steps_that_vary(program: Program) -> list[list[int]]:
    """For each step, the places of its real operands that depend on y."""
    varies = _Dependence(program).varies
    return [[i for i, x in enumerate(step.operands) if varies(x)] for step in program.steps]


class _Dependence:
    """How the values of a program depend on y.

    The *sources* of a value are those of which it is a linear function, plus a constant.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.maker: dict[Slot, Instruction] = {}
        self.sources: dict[Slot, frozenset[Hashable]] = {_Y: frozenset([_Y])}
        self.linear, self._norms = {_Y}, set[Slot]()
        for step in program.steps:
            if self.inputs(step):
                self._read(step)
        squares = filter(self._is_square, program.steps)
        self._squared = frozenset().union(*map(self._sources_of, squares))

    def varies(self, operand: jaxprs.Value) -> bool:
        return isinstance(operand, Slot) and operand in self.sources

    def inputs(self, step: Instruction) -> list[Slot]:
        return list(filter(self.varies, step.operands))

    def last_products(self) -> list[Instruction] | None:
        """The products nearest to the output, if a loss of them is all that the function is."""
        reached, products, loss = {self._program.outputs[0]}, [], []
        for step in reversed(self._program.steps):
            if reached.isdisjoint(step.results):
                continue
            if self._is_square(step) or self._is_cross_term(step):
                products.append(step)
            else:
                loss.append(step)
                reached.update(self.inputs(step))
        return products if _Y not in reached and self._is_loss(loss[::-1], products) else None

    def _sources_of(self, step: Instruction) -> frozenset[Hashable]:
        return frozenset().union(*(self.sources[x] for x in self.inputs(step)))

    def _read(self, step: Instruction) -> None:
        inputs, name = self.inputs(step), step.name
        moves = name in jaxprs.NUMPY_MOVES or name in _PICKS
        divides = name in _DIVISIONS and self.varies(step.operands[_DIVISIONS[name]])
        scales = len(inputs) == 1 and (name in _PRODUCTS or divides)
        is_linear = moves or scales or name in jaxprs.SUMS
        keeps_norm = moves or scales or name in ("abs", "min", "max", "convert_element_type")
        for place, slot in enumerate(step.results):
            kind = self._program.kinds.get(slot)
            if kind is None or not jnp.issubdtype(kind[1], jnp.inexact):
                continue
            self.maker[slot] = step
            if name in _PICKS:  # The same entries are the same source, however often they are read.
                self.sources[slot] = frozenset([repr((step.operands, step.equation.params, place))])
            elif is_linear:
                self.sources[slot] = self._sources_of(step)
            else:
                self.sources[slot] = frozenset([slot])
            if is_linear and self.linear.issuperset(inputs):
                self.linear.add(slot)
            if name == "sqrt" or (keeps_norm and self._norms.issuperset(inputs)):
                self._norms.add(slot)

    def _is_square(self, step: Instruction) -> bool:
        """The square of a norm is part of the loss: the residuals are inside the norm."""
        inputs, (equation, operands, _) = self.inputs(step), step
        is_real = all(self._program.kinds[x][1].kind == "f" for x in inputs)
        if not inputs or not is_real or self._norms.issuperset(inputs):
            return False
        if step.name in _PRODUCTS:
            return len(inputs) == 2 and bool(self.sources[inputs[0]] & self.sources[inputs[1]])
        if step.name == "pow":
            return isinstance(operands[1], np.ndarray) and bool((operands[1] == 2).all())
        is_power = step.name == "integer_pow" and equation.params["y"] == 2
        return is_power or step.name in ("square", "abs")

    def _is_cross_term(self, step: Instruction) -> bool:
        """As a·b is in a² + a·b + b²."""
        inputs = self.inputs(step)
        is_product = step.name in _PRODUCTS and len(inputs) == 2
        return is_product and all(self.sources[x] <= self._squared for x in inputs)

    def _is_loss(self, steps: list[Instruction], products: list[Instruction]) -> bool:
        """A loss may add different squares, but does not multiply or divide one by another."""
        below = {step.results[0]: self._sources_of(step) for step in products}
        for step in steps:
            parts = {below[x] for x in self.inputs(step)}
            if step.name in ("mul", "div", "pow", "dot_general") and len(parts) > 1:
                return False
            below |= dict.fromkeys(step.results, frozenset().union(*parts))
        return True


def _residuals(program: Program, graph: _Dependence, products: list[Instruction]) -> Residuals:
    factors = list(dict.fromkeys(x for step in products for x in graph.inputs(step)))
    results = [step.results[0] for step in products]
    in_r, in_q = _places(program, factors), _places(program, results)
    terms = []
    for step, result in zip(products, results, strict=True):
        inputs, product = graph.inputs(step), in_q[result]
        left, right = in_r[inputs[0]], in_r[inputs[-1]]
        if step.name == "dot_general":
            numbers = step.equation.params["dimension_numbers"]
            (left, right), _ = jaxprs.as_matrices([left, right], numbers)
            product = product.reshape(*left.shape[:2], -1, 1)
            left, right = left[:, :, None], right[:, None]
        terms.append(
            [a.ravel() for a in np.broadcast_arrays(left, right, product, step.name == "abs")]
        )
    left, right, product, absolute = map(np.concatenate, zip(*terms, strict=True))
    pairs, pair = np.unique(np.c_[left, right], axis=0, return_inverse=True)
    if len(pairs) == len(pair):
        pairs, pair = np.c_[left, right], np.arange(len(pair))
    is_linear = np.zeros(sum(places.size for places in in_r.values()), bool)
    for slot, places in in_r.items():
        is_linear[places] = slot in graph.linear
    return Residuals(
        program.part([], factors),
        program.part(factors, results),
        program.part(results, program.outputs[:1]),
        *pairs.T,
        pair=pair,
        product=product,
        absolute=absolute,
        size=len(is_linear),
        linear=int(is_linear.sum()),
        nonlinear_pairs=int((~is_linear[pairs].all(axis=1)).sum()),
        declared=len(program.outputs) > 1,
    )


def _places(program: Program, slots: list[Slot]) -> dict[Slot, np.ndarray]:
    """Where the entries of each array are in a vector of them all."""
    places, start = {}, 0
    for slot in slots:
        shape = program.kinds[slot][0]
        places[slot] = start + np.arange(math.prod(shape)).reshape(shape)
        start += math.prod(shape)
    return places
