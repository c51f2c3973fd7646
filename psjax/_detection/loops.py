"""A `scan` whose turns do not depend on one another, rewritten to take all of them at once.

Its carry may hold counters, values that are handed on to the next turn, and running totals. If a
carried value depends on its own past in any other way, the loop is a true recurrence.
"""

import graphlib
from collections.abc import Callable, Sequence

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .._kernels import jaxprs
from .._kernels.jaxprs import Value
from .._kernels.programs import Program, Slot, program_of
from .._kernels.tracing import holds_tracers

# Operations that keep their first operand as a term of their result.
_ADD_TO_FIRST = "sub", "convert_element_type", "scatter-add"


def all_at_once(equation: JaxprEqn, inputs: Sequence[Value]) -> Callable[..., list[Value]] | None:
    """A function without a loop that gives the loop's outputs from its inputs, if there is one."""
    (constants, carry, _), length = (
        jaxprs.ScanOperands.of(equation, inputs),
        equation.params["length"],
    )
    body, numbers = program_of(equation.params["jaxpr"])
    places = range(len(constants), len(constants) + len(carry))
    outputs, stacked = dict(zip(places, body.outputs, strict=False)), body.outputs[len(carry) :]
    reads = {i: _arguments_under(body, output) for i, output in outputs.items()}

    varying = {i for i, x in enumerate(inputs) if holds_tracers(x)}
    for _ in places:
        varying |= {i for i in places if reads[i] & varying}
    counters = [i for i in places if i not in varying]
    kept = [i for i in varying & set(places) if _is(outputs[i], Slot("argument", i))]
    totals = [i for i in varying & set(places) if i not in kept and _is_total(body, i, outputs[i])]
    changing = varying & set(places) - set(kept)
    needs = {i: reads[i] & changing - ({i} if i in totals else set()) for i in sorted(changing)}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError:
        return None
    way = slice(None, None, -1 if equation.params["reverse"] else 1)
    counted = _counted(
        body.part([], [outputs[i] for i in counters]), numbers, equation, inputs, counters
    )

    def without_loop(*inputs: Value) -> list[Value]:
        values = [x[way] if i >= places.stop else x for i, x in enumerate(inputs)]
        axes: list[int | None] = [0 if i >= places.stop else None for i in range(len(inputs))]
        last = {i: inputs[i] for i in kept}

        def in_every_turn(wanted: list[Value]) -> list[Value]:
            part = body.part([], wanted)
            return jax.vmap(lambda *each: part.run(numbers, each), axes, axis_size=length)(*values)

        def hand_on(i: int, after: Value) -> None:
            values[i] = jnp.concatenate([jnp.asarray(inputs[i])[None], after[:-1]])
            axes[i], last[i] = 0, after[-1]

        for i, after in zip(counters, counted, strict=True):
            hand_on(i, after)
        for i in order:
            if i in totals:
                values[i] = jnp.zeros_like(inputs[i])
                last[i] = inputs[i] + in_every_turn([outputs[i]])[0].sum(0, inputs[i].dtype)
            else:
                hand_on(i, *in_every_turn([outputs[i]]))
        return [*(last[i] for i in places), *(y[way] for y in in_every_turn(stacked))]

    return without_loop


def _counted(
    part: Program, numbers: list, equation: JaxprEqn, inputs: Sequence[Value], counters: list[int]
) -> list[np.ndarray]:
    """After each turn, in the order of time, the carried values that do not depend on x."""
    if not counters:
        return []
    known = [np.zeros(x.shape, x.dtype) if holds_tracers(x) else x for x in inputs]
    constants, carry, scanned = jaxprs.ScanOperands.of(equation, known)

    def turn(values: list[Value], rows: list[Value]) -> tuple[list[Value], list[Value]]:
        given = dict(zip(counters, values, strict=True))
        arguments = [given.get(i, x) for i, x in enumerate([*constants, *carry, *rows])]
        values = part.run(numbers, arguments)
        return values, values

    length, reverse = equation.params["length"], equation.params["reverse"]
    with jax.core.eval_context():
        found = jax.lax.scan(turn, [known[i] for i in counters], scanned, length, reverse)[1]
    return [np.asarray(each)[:: -1 if reverse else 1] for each in found]


def _is(operand: Value, slot: Slot) -> bool:
    return isinstance(operand, Slot) and operand == slot


def _arguments_under(body: Program, output: Value) -> set[int]:
    operands = [output, *(x for step in body.part([], [output]).steps for x in step.operands)]
    return {x.number for x in operands if isinstance(x, Slot) and x.kind == "argument"}


def _is_total(body: Program, argument: int, output: Value) -> bool:
    """Whether a carried value is only added to, and is not read in any other way."""
    slot = Slot("argument", argument)
    while True:
        uses = [(s, k) for s in body.steps for k, x in enumerate(s.operands) if _is(x, slot)]
        returned = sum(_is(each, slot) for each in body.outputs)
        if not uses or len(uses) + returned > 1:
            return not uses and returned == 1 and _is(output, slot)
        ((step, place),) = uses
        slot = step.results[0]
        is_added = step.name == "add" or (place == 0 and step.name in _ADD_TO_FIRST)
        if (
            not is_added
            or jaxprs.is_narrow(step.equation)
            or body.kinds[slot] != body.inputs[argument]
        ):
            return False
