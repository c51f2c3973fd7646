"""A user's function as what it computes: a list of operations, and the constants that they read.

Two functions with the same operations are the same `Program`, whatever Python objects they are and
whatever numbers they hold. So they share their compiled kernels, and a number that has changed can
never be mistaken for its old value.
"""

import dataclasses
import functools
import hashlib
import math
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array, ArrayLike

from . import jaxprs, rules
from .jaxprs import Value
from .pytrees import hashable
from .snapshots import traced_rule
from .tracing import is_key

# An array of integers up to this size stays in the program, since it may pick entries.
_MOST_INDICES = 64

Kind = tuple[tuple[int, ...], np.dtype]


class Slot(NamedTuple):
    """Where a value comes from: the `number`-th argument, number, array or result."""

    kind: str
    number: int
    dtype: np.dtype | None = None


class Instruction(NamedTuple):
    """An operation. An operand is a `Slot` or a fixed NumPy array."""

    equation: JaxprEqn
    operands: list[Value]
    results: list[Slot]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Operations in order, with calls inlined. `inputs` has each argument's shape and type."""

    inputs: tuple[Kind, ...]
    steps: list[Instruction]
    outputs: list[Value]

    def run(
        self,
        constants: Sequence[Array],
        arguments: Sequence[Value],
        rule: jaxprs.Rule = jaxprs.run,
    ) -> list[Value]:
        """The outputs, with each operation carried out by `rule`."""
        numbers, *arrays = constants
        results: dict[int, Value] = {}
        values = {"argument": arguments, "number": numbers, "array": arrays, "result": results}

        def read(operand: Any) -> Any:
            if not isinstance(operand, Slot):
                return operand
            value = values[operand.kind][operand.number]
            return value if operand.dtype is None else value.astype(operand.dtype)

        for equation, operands, slots in self.steps:
            outputs = rule(equation, list(map(read, operands)))
            results.update(zip((slot.number for slot in slots), outputs, strict=True))
        return list(map(read, self.outputs))

    @functools.cached_property
    def kinds(self) -> dict[Slot, Kind]:
        """The shape and type of each argument and result."""
        found = {Slot("argument", i): kind for i, kind in enumerate(self.inputs)}
        for equation, _, slots in self.steps:
            atoms = zip(slots, equation.outvars, strict=True)
            found |= {slot: _kind(atom.aval) for slot, atom in atoms if hasattr(atom.aval, "dtype")}
        return found

    def part(self, given: Sequence[Slot], wanted: Sequence[Value]) -> "Program":
        """What computes the `wanted` values, if the `given` results are further arguments."""
        moved = {slot: Slot("argument", len(self.inputs) + i) for i, slot in enumerate(given)}
        needed: set[Slot] = set()

        def read(operands: Sequence[Value]) -> list[Value]:
            operands = [moved.get(x, x) if isinstance(x, Slot) else x for x in operands]
            needed.update(x for x in operands if isinstance(x, Slot))
            return operands

        outputs, steps = read(wanted), []
        for step in reversed(self.steps):
            if needed.intersection(step.results):
                steps.append(step._replace(operands=read(step.operands)))
        return Program((*self.inputs, *(self.kinds[slot] for slot in given)), steps[::-1], outputs)


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()


def program_of(traced: ClosedJaxpr, kin: Hashable = ()) -> tuple[Program, list[Array]]:
    """The program, and its constants: a vector of the real scalars, and then the arrays.

    `traced` is a snapshot, or part of one. Functions share a program if they agree in their values,
    in their first two derivatives and in `kin`.
    """
    reader = _Reader(traced, lifts=True, depth=0)
    program = Program(reader.inputs, reader.steps, reader.outputs)
    program = _programs.setdefault((reader.key, kin), program)
    return program, cast(list[Array], [np.array(reader.numbers, float), *reader.arrays])


class _Reader:
    """Reads a jaxpr into steps, and into a key that is equal only for the same computation."""

    def __init__(self, traced: ClosedJaxpr | Jaxpr, lifts: bool, depth: int) -> None:
        self._lifts, self._depth, self._results = lifts, depth, 0
        self._lifted: dict[int, tuple[Any, Slot]] = {}
        self.steps: list[Instruction] = []
        self.numbers: list[float] = []
        self.arrays: list[ArrayLike] = []
        self.inputs = tuple(_kind(v.aval) for v in getattr(traced, "jaxpr", traced).invars)
        arguments = [Slot("argument", i) for i in range(len(self.inputs))]
        self.outputs = list(map(self._operand, jaxprs.walk(traced, arguments, self._record)))
        self.key = (
            self.inputs,
            tuple(map(_kind, self.arrays)),
            tuple((self._operation(each), self._identify(used)) for each, used, _ in self.steps),
            self._identify(self.outputs),
        )

    def _record(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        if equation.primitive.name in jaxprs.CALLS:
            return jaxprs.walk(jaxprs.body_of(equation), inputs, self._record)
        # XLA turns a power of 2.0 into a product, if it can see the exponent.
        is_square = equation.primitive.name == "pow" and _is_number(inputs[1], 2)
        operands = [x if is_square and i else self._operand(x) for i, x in enumerate(inputs)]
        first, self._results = self._results, self._results + len(equation.outvars)
        results = [Slot("result", i) for i in range(first, self._results)]
        self.steps.append(Instruction(equation, operands, results))
        return results

    def _operand(self, value: Any) -> Any:
        """A constant is lifted out of the program, unless it is a few integers."""
        if isinstance(value, Slot) or not self._lifts:
            return value
        if id(value) in self._lifted:
            return self._lifted[id(value)][1]
        dtype = value.dtype if jnp.issubdtype(value.dtype, jnp.floating) else None
        array = value if is_key(value) or isinstance(value, jax.core.Tracer) else np.asarray(value)
        if isinstance(array, np.ndarray) and dtype is not None and not array.ndim:
            slot = Slot("number", len(self.numbers), dtype)
            self.numbers.append(float(array))
        elif isinstance(array, np.ndarray) and array.dtype.kind in "biu" and _is_short(array):
            return array
        else:
            slot = Slot("array", len(self.arrays), dtype)
            self.arrays.append(array)
        self._lifted[id(value)] = value, slot
        return slot

    def _operation(self, equation: JaxprEqn) -> Hashable:
        if not rules.is_custom(equation):
            return equation.primitive, self._identify(equation.params)
        body = _Reader(jaxprs.body_of(equation), False, jaxprs.RULE_DEPTH).key
        if self._depth >= jaxprs.RULE_DEPTH:
            return equation.primitive, body
        if source := rules.library_rule(equation):
            return equation.primitive, body, source
        if (table := traced_rule(equation)) is None:  # Python code is equal only to itself.
            return equation.primitive, body, tuple(map(id, equation.params.values()))
        keys = (_Reader(j, False, self._depth + 1).key for each in table.values() for j in each)
        return equation.primitive, body, tuple(table), tuple(keys)

    def _identify(self, value: Any) -> Hashable:
        if isinstance(value, Slot):
            return value
        if isinstance(value, ClosedJaxpr | Jaxpr):
            return _Reader(value, False, self._depth).key
        if isinstance(value, dict):
            return tuple((name, self._identify(each)) for name, each in value.items())
        if isinstance(value, tuple | list):
            return tuple(map(self._identify, value))
        if isinstance(value, types.FunctionType):
            return _callback(value, self._identify)
        if hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
            return _kind(value), fingerprint(value)
        return type(value), hashable(value)


def _callback(function: types.FunctionType, identify: Callable[[Any], Hashable]) -> Hashable:
    """JAX wraps a callback anew at each trace. A user's closure may hold anything, so is unique."""
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    holds_state = cells or function.__defaults__ or function.__kwdefaults__
    if holds_state and not function.__globals__.get("__name__", "").startswith("jax."):
        return function
    return function.__code__, id(function.__globals__), identify(cells)


def _kind(array: Any) -> Kind:
    return array.shape, array.dtype


def _is_short(array: np.ndarray) -> bool:
    return math.prod(array.shape) <= _MOST_INDICES


def _is_number(value: Any, number: float) -> bool:
    return isinstance(value, np.ndarray) and value.shape == () and value == number


def fingerprint(array: ArrayLike) -> bytes:
    if is_key(array):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    return hashlib.sha1(
        np.ascontiguousarray(array).view(np.uint8).data, usedforsecurity=False
    ).digest()
