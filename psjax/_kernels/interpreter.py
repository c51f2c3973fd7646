"""Running a jaxpr in NumPy, which takes no time to compile.

The jaxpr becomes one list of steps. Calls are inlined, constants are folded, what stands twice is
computed once, and what no result needs is left out. An array is broadcast only if an operation
cannot do without, so that a step on a repeated value costs what it does on one copy.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params

from . import compiler, jaxprs, operations, rules
from .jaxprs import Value, shaped
from .pytrees import hashable
from .tracing import is_key, to_host

# These give a view, and so take no time for its entries.
_VIEWS = frozenset({"slice", "squeeze", "transpose", "rev", "split", "unstack", "broadcast_in_dim"})
# A constant of more entries than this is not kept, but computed in each call.
_LARGEST_CONSTANT = 10_000


class Cost(NamedTuple):
    """What one call does.

    Attributes:
        steps, entries: NumPy's calls, and the entries that they write.
        foreign: The operations that are left to XLA, which compiles each on its own.
        rewritten: The operations that XLA may rewrite so that a NaN or an ∞ never arises. It takes
            a product with a truth value for a choice, and log(exp(a)) for a.
    """

    steps: float = 0
    entries: float = 0
    foreign: float = 0
    rewritten: float = 0


class Unsuitable(Exception):
    """The jaxpr has a loop of unknown length, or effects. XLA is to run the whole of it."""


class _Slot(NamedTuple):
    """Where a value is kept, and its shape there, which broadcasts to its true one."""

    number: int
    shape: tuple[int, ...]


class _Step(NamedTuple):
    function: Callable[..., Any]
    operands: list[int]
    results: list[int]
    cost: Cost


class Interpreter:
    """A jaxpr as a function of NumPy arrays. It gives a list of them, some of which are views."""

    def __init__(self, traced: ClosedJaxpr) -> None:
        self._values: list[Any] = []  # the constants, with None in the other slots
        self._steps: list[_Step] = []
        self._seen: dict[Hashable, Any] = {}
        self._exponentials: set[_Slot] = set()
        arguments = [self._slot(None, each.shape) for each in traced.in_avals]
        outputs = zip(jaxprs.walk(traced, arguments, self._read), traced.out_avals, strict=True)
        self._outputs = [self._whole(self._operand(x), kind.shape).number for x, kind in outputs]
        self._plan, needed, costs = [], set(self._outputs), [Cost()]
        for function, operands, results, cost in reversed(self._steps):
            if needed.intersection(results):
                self._plan.append((function, operands, results, set(operands) - needed))
                needed.update(operands)
                costs.append(cost)
        self._plan.reverse()
        self._values = [x if i in needed else None for i, x in enumerate(self._values)]
        self.cost = Cost(*map(sum, zip(*costs, strict=True)))
        del self._steps, self._seen, self._exponentials

    def __call__(self, *arguments: Value) -> list[Any]:
        values = [*arguments, *self._values[len(arguments) :]]
        read = values.__getitem__
        for function, operands, results, last_read in self._plan:
            found = function(*map(read, operands))
            if type(found) is list:
                values[results[0] : results[-1] + 1] = found
            else:
                values[results[0]] = found
            for number in last_read:
                values[number] = None
        return list(map(read, self._outputs))

    def if_sure(self, arguments: Sequence[Value]) -> list[Any] | None:
        """The results, or None if XLA's might be finite where these are not."""
        if not self.cost.rewritten:
            return self(*arguments)
        if all(np.isfinite(x).all() for x in arguments if not is_key(x) and x.dtype.kind == "f"):
            with contextlib.suppress(FloatingPointError), np.errstate(all="raise", under="ignore"):
                return self(*arguments)
        return None

    def _read(self, equation: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        if equation.effects:
            raise Unsuitable
        if name in jaxprs.CALLS or rules.is_custom(equation):
            return jaxprs.walk(jaxprs.body_of(equation), inputs, self._read)
        if name == "platform_index":
            platforms = equation.params["platforms"]
            return [np.int32(next(i for i, p in enumerate(platforms) if not p or "cpu" in p))]
        slots = list(map(self._operand, inputs))
        if name == "cond" and (index := self._values[slots[0].number]) is not None:
            return jaxprs.walk(equation.params["branches"][index], inputs[1:], self._read)
        key = equation.primitive, *map(hashable, equation.params.values()), *slots
        if key not in self._seen:
            self._seen[key] = self._translate(equation, slots)
        return self._seen[key]

    def _translate(self, equation: JaxprEqn, slots: list[_Slot]) -> list[_Slot]:
        name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
        shapes = [shaped(atom).shape for atom in equation.outvars]
        is_plain = all(shaped(atom).dtype in operations.TYPES for atom in atoms)
        if is_plain and name == "broadcast_in_dim":
            sizes = dict(zip(equation.params["broadcast_dimensions"], slots[0].shape, strict=True))
            shape = tuple(sizes.get(axis, 1) for axis in range(len(shapes[0])))
            return self._step(lambda a: a.reshape(shape), slots, [shape], Cost(1))
        look_up = operations.BROADCASTING.get(name) if is_plain else None
        if function := look_up and look_up(equation):
            shape = np.broadcast_shapes(*(each.shape for each in slots))
            is_mask = name == "convert_element_type" and shaped(atoms[0]).dtype == bool
            cancels = name in ("log", "mul", "div") and self._exponentials.issuperset(slots)
            cost = Cost(1, math.prod(shape), rewritten=is_mask or cancels)
            results = self._step(function, slots, [shape], cost)
            self._exponentials.update(results if name == "exp" else ())
            return results
        slots = list(map(self._whole, slots, (shaped(atom).shape for atom in equation.invars)))
        if name in _CONTROL:
            function, cost = _CONTROL[name](equation)
            return self._step(function, slots, shapes, cost)
        look_up = operations.OTHERS.get(name) if is_plain else None
        if function := look_up and look_up(equation):
            entries = 0 if name in _VIEWS else sum(shaped(atom).size for atom in atoms)
            return self._step(function, slots, shapes, Cost(2, entries))
        if any(jaxprs_in_params(equation.params)) and not name.startswith("scatter"):
            raise Unsuitable
        return self._step(_by_xla(equation), slots, shapes, Cost(_XLA_STEPS, foreign=1))

    def _whole(self, slot: _Slot, shape: tuple[int, ...]) -> _Slot:
        if slot.shape != shape and (slot, shape) not in self._seen:
            spread = self._step(lambda a: _spread(a, shape), [slot], [shape], Cost(2))
            self._seen[slot, shape] = spread[0]
        return slot if slot.shape == shape else self._seen[slot, shape]

    def _step(
        self, function: Callable[..., Any], slots: list[_Slot], shapes: list[Any], cost: Cost
    ) -> list[_Slot]:
        """Add a step, or take it now if its operands are constants."""
        known = [self._values[each.number] for each in slots]
        is_quick = cost.entries <= _LARGEST_CONSTANT and cost.steps <= 2
        if is_quick and all(x is not None for x in known):
            with np.errstate(all="ignore"):
                return list(map(self._operand, jaxprs.listed(function(*known))))
        results = [self._slot(None, shape) for shape in shapes]
        operands, written = ([slot.number for slot in each] for each in (slots, results))
        self._steps.append(_Step(function, operands, written, cost))
        return results

    def _operand(self, value: Value) -> _Slot:
        if isinstance(value, _Slot):
            return value
        value = to_host(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "iu":
            (value := value.copy()).flags.writeable = False  # so that gathers can remember it
        if not isinstance(value, np.generic):
            return self._slot(value, value.shape)
        if (key := (value.dtype, value.tobytes())) not in self._seen:
            self._seen[key] = self._slot(value, ())
        return self._seen[key]

    def _slot(self, value: Any, shape: tuple[int, ...]) -> _Slot:
        self._values.append(value)
        return _Slot(len(self._values) - 1, shape)


# A call of XLA takes as long as this many of NumPy's.
_XLA_STEPS = 50


def _spread(a: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Filling a small array is faster than making a view."""
    return np.full(shape, a) if math.prod(shape) < 1000 else np.broadcast_to(a, shape)


def _by_xla(equation: JaxprEqn) -> Callable[..., list[Any]]:
    def run(*inputs: Value) -> list[Any]:
        with jax.core.eval_context():
            return list(map(to_host, jaxprs.bind(equation, *inputs)))

    def first(*inputs: Value) -> list[Any]:
        calls[0] = run
        with compiler.waiting():
            return run(*inputs)

    calls = [first]
    return lambda *inputs: calls[0](*inputs)


def _cond(equation: JaxprEqn) -> tuple[Callable[..., list[Any]], Cost]:
    branches = list(map(Interpreter, equation.params["branches"]))
    cost = Cost(*map(max, zip(Cost(3), *(each.cost for each in branches), strict=True)))
    return lambda index, *inputs: branches[index](*inputs), cost


def _scan(equation: JaxprEqn) -> tuple[Callable[..., list[Any]], Cost]:
    body, length = Interpreter(equation.params["jaxpr"]), equation.params["length"]
    ends = [0, *itertools.accumulate(map(len, jaxprs.ScanOperands.of(equation, equation.invars)))]
    turns, results = range(length), list(map(shaped, equation.outvars))

    def run(*inputs: Value) -> list[Any]:
        constants, carry, scanned = (inputs[a:b] for a, b in itertools.pairwise(ends))
        stacks = [np.empty(each.shape, each.dtype) for each in results[len(carry) :]]
        for i in reversed(turns) if equation.params["reverse"] else turns:
            outputs = body(*constants, *carry, *(x[i] for x in scanned))
            carry = outputs[: len(carry)]
            for stack, row in zip(stacks, outputs[len(carry) :], strict=True):
                stack[i] = row
        return [*carry, *stacks]

    if not all(each.dtype in operations.TYPES for each in results):
        raise Unsuitable
    steps, entries, *others = body.cost
    return run, Cost(3 + length * (steps + len(equation.invars)), length * entries, *others)


_CONTROL = {"cond": _cond, "scan": _scan}
