"""Custom derivatives as jaxprs.

In a jaxpr, the rule of a `custom_jvp` or a `custom_vjp` is still Python code. JAX runs it when a
derivative is first needed, and it reads its closure only then. Here a rule is traced at once, and
a function is put together again from the traces.
"""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.tree_util import Partial

from . import jaxprs
from .jaxprs import Value

# The places of the operands that are perturbed.
Pattern = tuple[int, ...]
# For a `custom_jvp` one jaxpr, from the operands and their tangents to the results and theirs. For
# a `custom_vjp` two: from the operands to the results and the residuals, and then from those
# residuals and the results' cotangents to the operands'.
Derivative = tuple[ClosedJaxpr, ...]

# A rule with symbolic zeros is traced for each subset of its operands, if it has at most this many.
_MOST_OPERANDS = 3
_JAX, _MATHEMATICS = Path(jax.__file__).parent, {"nn", "numpy", "special.py", "other.py"}


def is_custom(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call"))


def library_rule(equation: JaxprEqn) -> str | None:
    """Where it is defined, if it is the rule of one of JAX's mathematical functions.

    Such a rule reads nothing but its operands, and so needs no copy.
    """
    source = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return source.func_src_info if source and is_jaxs_own(source) else None


def is_jaxs_own(source: Any) -> bool:
    """Other parts of JAX, such as `custom_root`, hold a user's functions."""
    file = Path(source.func_filename or "")
    return file.is_relative_to(_JAX) and not _MATHEMATICS.isdisjoint(file.relative_to(_JAX).parts)


def derivatives(equation: JaxprEqn) -> dict[Pattern, Derivative] | None:
    """For each pattern that the rule can tell apart; None if those are too many, and none if it
    fails. A rule that fails here will fail again if it is needed, and the user then sees why.
    """
    places, is_symbolic = _reals(equation.invars), equation.params["symbolic_zeros"]
    places = tuple(i for i in places if i >= equation.params["num_consts"])
    # A zero among several tangents would no longer be symbolic, and later rules may need that.
    if is_symbolic and (len(equation.outvars) > 1 or len(places) > _MOST_OPERANDS):
        return None
    while True:
        try:
            table = {places: _derivative(equation, places)}
            break
        except Exception as error:
            # The first operands may be arrays that the function closes over, without being counted.
            if type(error).__name__ != "CustomVJPException" or not places:
                return {}
            places = places[1:]
    for size in range(len(places)) if is_symbolic and _is_forward(equation) else ():
        for pattern in itertools.combinations(places, size):
            with contextlib.suppress(Exception):
                table[pattern] = _derivative(equation, pattern)
    return table


def _derivative(equation: JaxprEqn, pattern: Pattern) -> Derivative:
    operands, reals = [atom.aval for atom in equation.invars], _reals(equation.outvars)

    def call(operands: Sequence[Value], *perturbed: Value) -> tuple[list[Value], list[Value]]:
        given = dict(zip(pattern, perturbed, strict=True))
        results = jaxprs.bind(equation, *(given.get(i, x) for i, x in enumerate(operands)))
        return [results[j] for j in reals], results

    def differentiated(operands: list[Value], tangents: list[Value]) -> Any:
        perturbed = [operands[i] for i in pattern]
        _, changes, results = jax.jvp(Partial(call, operands), perturbed, tangents, has_aux=True)
        return results, changes

    def forward(operands: list[Value]) -> Any:
        perturbed = [operands[i] for i in pattern]
        _, pull_back, results = jax.vjp(Partial(call, operands), *perturbed, has_aux=True)
        return results, pull_back

    if _is_forward(equation):
        return (jax.make_jaxpr(differentiated)(operands, [operands[i] for i in pattern]),)
    first, (results, pull_back) = jax.make_jaxpr(forward, return_shape=True)(operands)
    return first, jax.make_jaxpr(lambda f, c: f(c))(pull_back, [results[j] for j in reals])


def reassembled(
    equation: JaxprEqn,
    body: ClosedJaxpr,
    table: dict[Pattern, Derivative],
    evaluate: Callable[[ClosedJaxpr, Sequence[Value]], list[Value]],
    in_a_rule: bool = False,
) -> Callable[..., list[Value]]:
    """A function with this body and these derivatives. It keeps nothing of the equation.

    A Hessian takes a rule through forward mode, which JAX refuses to a `custom_vjp`, though its
    rule usually calls it. So `in_a_rule` it becomes a `custom_jvp`, with its rule transposed.
    """
    places, reals = next(iter(table)), _reals(equation.outvars)
    count, operands, is_forward = len(equation.outvars), len(equation.invars), _is_forward(equation)

    def function(*inputs: Value) -> list[Value]:
        return evaluate(body, inputs)

    def differentiated(inputs: tuple, tangents: tuple) -> tuple[list[Value], list[Value]]:
        pattern = tuple(i for i in places if not isinstance(tangents[i], SymbolicZero))
        tangents = tuple(tangents[i] for i in pattern)
        if pattern not in table:
            raise TypeError("the rule of a custom_jvp fails when some of its tangents are zero")
        if is_forward:
            outputs = evaluate(table[pattern][0], [*inputs, *tangents])
            changes = dict(zip(reals, outputs[count:], strict=True))
        else:
            outputs, residuals = forward(*inputs)
            push_forward = jax.linear_transpose(
                lambda *each: tuple(evaluate(table[places][1], [*residuals, *each])),
                *(outputs[j] for j in reals),
            )
            changes = dict(zip(reals, push_forward(tangents), strict=True))
        return outputs[:count], [
            changes[j] if j in changes else np.zeros(outputs[j].shape, jax.dtypes.float0)
            for j in range(count)
        ]

    def forward(*inputs: Value) -> tuple[list[Value], list[Value]]:
        outputs = evaluate(table[places][0], inputs)
        return outputs[:count], outputs[count:]

    def backward(residuals: list[Value], cotangents: list[Value]) -> tuple:
        found = evaluate(table[places][1], [*residuals, *(cotangents[j] for j in reals)])
        return tuple(map(dict(zip(places, found, strict=True)).get, range(operands)))

    if is_forward or in_a_rule:
        custom = jax.custom_jvp(function)
        custom.defjvp(differentiated, is_forward and equation.params["symbolic_zeros"])
    else:
        custom = jax.custom_vjp(function)
        custom.defvjp(forward, backward)
    return custom


def _is_forward(equation: JaxprEqn) -> bool:
    return equation.primitive.name.startswith("custom_jvp")


def _reals(atoms: Sequence[Any]) -> Pattern:
    return tuple(i for i, atom in enumerate(atoms) if jnp.issubdtype(atom.aval.dtype, jnp.inexact))
