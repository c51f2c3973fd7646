"""A traced function that no later change can reach.

A jaxpr reads the user's NumPy arrays in place, at any depth of its calls, and its custom rules are
Python closures. A snapshot is the same jaxpr with copies of the arrays and traces of the rules.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from . import callback, jaxprs, rules
from .jaxprs import Value
from .tracing import holds_tracers

# The derivatives of each custom call in a snapshot, under the body of that call.
_tables: weakref.WeakKeyDictionary[Any, dict] = weakref.WeakKeyDictionary()
# A call in a jitted function has the same body in every trace, and so gets the same stand-in.
_stand_ins: weakref.WeakKeyDictionary[Any, object] = weakref.WeakKeyDictionary()


def traced_rule(call: JaxprEqn) -> dict[rules.Pattern, rules.Derivative] | None:
    """None for a custom call whose rule is still the user's Python code."""
    return _tables.get(jaxprs.body_of(call))


class Snapshot:
    """A copy of a jaxpr, with what was seen while it was made.

    Attributes:
        traced: The copy.
        arrays: The copies of NumPy arrays in it.
        open_calls: Stand-ins for the custom calls whose third derivatives still need Python code.
        sources: The file and the line of the Python function behind each jaxpr in it.
        failures: How many custom rules raised an error.
        narrows: Whether it converts float64 to float32.
        is_random: Whether it draws random numbers that depend on JAX's x64 flag.
        is_widened: Whether it was traced with that flag off, and then turned into float64.
    """

    is_widened = False

    def __init__(self, traced: ClosedJaxpr, notice: Callable[[np.ndarray], None] | None = None):
        """`notice` is shown each NumPy array that is copied."""
        self.open_calls: list[Hashable] = []
        self.arrays: list[np.ndarray] = []
        self.sources: set[tuple[Any, Any]] = set()
        self.failures, self.narrows, self.is_random = 0, False, False
        self._notice, self._untraced_rules = notice, 0
        self._done: dict[tuple[int, int | None], tuple[Any, Any]] = {}
        self.traced: ClosedJaxpr = self._jaxpr(traced, 0)
        del self._done, self._notice  # They hold the originals.

    def _jaxpr(self, traced: Any, depth: int | None) -> Any:
        """The depth counts the rules around it. It is None where nothing is differentiated."""
        if (id(traced), depth) not in self._done:
            self._done[id(traced), depth] = traced, self._copy(traced, depth)
        return self._done[id(traced), depth][1]

    def _copy(self, traced: Any, depth: int | None) -> Any:
        """What needs no change stays the same object, for which JAX may have cached its work."""
        jaxpr, constants = getattr(traced, "jaxpr", traced), getattr(traced, "consts", [])
        self.sources.add((jaxpr.debug_info.func_filename, jaxpr.debug_info.func_lineno))
        equations = [self._equation(each, depth) for each in jaxpr.eqns]
        outputs = [self._atom(atom) for atom in jaxpr.outvars]
        copies = [self._array(each) for each in constants]
        if jaxprs.same([*equations, *outputs, *copies], [*jaxpr.eqns, *jaxpr.outvars, *constants]):
            return traced
        jaxpr = jaxpr.replace(eqns=equations, outvars=outputs)
        return ClosedJaxpr(jaxpr, copies) if isinstance(traced, ClosedJaxpr) else jaxpr

    def _equation(self, equation: JaxprEqn, depth: int | None) -> JaxprEqn:
        if not jaxprs.same(operands := [self._atom(x) for x in equation.invars], equation.invars):
            equation = equation.replace(invars=operands)
        name = equation.primitive.name
        if name == "convert_element_type" and equation.params["new_dtype"] == np.float32:
            self.narrows |= jaxprs.shaped(operands[0]).dtype == np.float64
        self.is_random |= _draws_by_the_flag(equation)
        if rules.is_custom(equation):
            return self._custom(equation, depth)
        if name == "pure_callback" and (function := callback.on_any_thread(equation)):
            return _calling(jax.jit(function), equation)
        params = jaxprs.with_inner(equation.params, functools.partial(self._jaxpr, depth=depth))
        return equation if params is equation.params else equation.replace(params=params)

    def _custom(self, equation: JaxprEqn, depth: int | None) -> JaxprEqn:
        original, untraced = jaxprs.body_of(equation), self._untraced_rules
        body, table = self._jaxpr(original, None), None
        depth = None if rules.library_rule(equation) else depth
        if depth is not None and depth < jaxprs.RULE_DEPTH:
            self.failures += (table := rules.derivatives(equation)) == {}
        if not table or holds_tracers([j.consts for each in table.values() for j in each]):
            self._untraced_rules += depth is not None
            return equation.replace(params=equation.params | {"call_jaxpr": body})
        assert depth is not None
        table = {key: tuple(self._jaxpr(j, depth + 1) for j in each) for key, each in table.items()}
        is_open = depth == 0 and self._untraced_rules > untraced
        if is_open and not rules.is_jaxs_own(original.jaxpr.debug_info):
            self.open_calls.append(_stand_ins.setdefault(original, object()))
        function = rules.reassembled(equation, body, table, jaxprs.evaluate, in_a_rule=depth > 0)
        equation = _calling(function, equation)
        _tables[jaxprs.body_of(equation)] = table
        return equation

    def _atom(self, atom: Any) -> Any:
        if not isinstance(atom, Literal) or (copy := self._array(atom.val)) is atom.val:
            return atom
        return Literal(copy, atom.aval)

    def _array(self, value: Value) -> Value:
        if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
            with jax.core.eval_context():  # On a CPU it may share the memory of a NumPy array.
                return jax.device_put(value, may_alias=False)
        if not isinstance(value, np.ndarray) or (value.base is None and not value.flags.writeable):
            return value
        if self._notice:
            self._notice(value)
        copy = value.copy()
        copy.flags.writeable = False
        self.arrays.append(copy)
        return copy


def _draws_by_the_flag(equation: JaxprEqn) -> bool:
    """A seed has 64 bits under the flag too, which shows unless it is from 0 to 2³²."""
    name = equation.primitive.name
    if name == "random_seed":
        return not 0 <= getattr(equation.invars[0], "val", -1) < 2**32
    is_draw = name in ("random_bits", "random_gamma", "rng_bit_generator")
    return is_draw and callback.is_wide(jaxprs.shaped(equation.outvars[-1]).dtype)


def _calling(function: Callable[..., Sequence[Value]], equation: JaxprEqn) -> JaxprEqn:
    """The equation with the one operation that the function is in the place of its own."""
    (call,) = jax.make_jaxpr(lambda *x: function(*x))(*(x.aval for x in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
