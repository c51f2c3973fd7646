"""A function as one list of simple operations: calls inlined, loops unrolled, constants folded."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from .._kernels import jaxprs, rules
from .._kernels.jaxprs import Value, is_narrow
from .._kernels.tracing import holds_tracers
from . import loops, primitives, sparse

# The loops of a function are unrolled into at most this many operations. A recurrence of more
# would be too long a formula for an element in any case.
_MOST_UNROLLED, _FEW_TURNS = 1000, 8
# The turns of a loop are taken all at once if that makes at most this many values.
_MOST_VALUES = 40_000_000
# A maximum or a product over at most this many entries is written out.
_SHORT = 64
# A product of two variable arrays is written out if that makes it at most this many times larger.
_MOST_GROWTH = 64


class _Place(NamedTuple):
    depth: int  # of custom rules around it
    unrolled: list[int]  # the operations of each loop so far, anywhere in the function

    def at(self, depth: int) -> "_Place":
        return self._replace(depth=depth)


def flatten(traced: ClosedJaxpr) -> Any:
    """A closed jaxpr of x in which every operation depends on x."""
    return jax.make_jaxpr(lambda x: _inline(traced, [x], _Place(0, [])))(traced.in_avals[0])


def _inline(closed: ClosedJaxpr | Jaxpr, arguments: Sequence[Value], place: _Place) -> list[Value]:
    return jaxprs.walk(closed, arguments, functools.partial(_emit, place=place))


def _emit(equation: JaxprEqn, inputs: list[Value], place: _Place) -> Sequence[Value]:
    name, params = primitives.name_of(equation), equation.params
    if name in jaxprs.CALLS:
        return _inline(jaxprs.body_of(equation), inputs, place)
    if not holds_tracers(inputs):
        return jaxprs.run(equation, inputs)
    rewritten = None
    if rules.is_custom(equation):
        rewritten = _custom(equation, inputs, place)
    elif name == "scan":
        rewritten = _all_at_once(equation, inputs, place) or _unroll(equation, inputs, place)
    elif name in sparse.PRODUCTS:
        rewritten = _inline_call(functools.partial(sparse.product, equation), inputs, place)
    elif name == "reduce_min" and inputs[0].dtype.kind == "f":
        rewritten = _reduce_pairwise(jax.lax.min, inputs[0], params["axes"])
        rewritten = rewritten or [-jax.lax.reduce_max(-inputs[0], params["axes"])]
    elif name == "cond":
        rewritten = _branch(params["branches"], inputs[0], inputs[1:], place)
    elif name in jaxprs.REDUCTIONS and name != "reduce_sum":
        rewritten = _reduce_pairwise(jaxprs.REDUCTIONS[name], inputs[0], params["axes"])
    elif name == "dot_general" and all(map(holds_tracers, inputs)) and not is_narrow(equation):
        a, b = (x.astype(jaxprs.shaped(equation.outvars[0]).dtype) for x in inputs)
        rewritten = _multiply_out(a, b, params["dimension_numbers"])
    return jaxprs.run(equation, inputs) if rewritten is None else rewritten


def _custom(equation: JaxprEqn, inputs: list[Value], place: _Place) -> list[Value] | None:
    """A function with a custom derivative D, as its value plus D(x − t/2)·t.

    Here t is zero and has the derivative of x. The first derivative of that sum is D(x), and the
    second is D′(x), so neither ever differentiates the function's body. If the rule uses an
    operation that we do not know, the body stands in for it, which the final check has to confirm.
    """
    body = equation.params["call_jaxpr"]
    places = [i for i, x in enumerate(inputs) if holds_tracers(x) and x.dtype.kind == "f"]

    def with_reals(reals: Sequence[Value]) -> list[Value]:
        given = dict(zip(places, reals, strict=True))
        return [given.get(i, x) for i, x in enumerate(inputs)]

    def rule(reals: list[Value], tangents: list[Value]) -> Any:
        def call(*reals: Any) -> list[Value]:
            return jaxprs.run(equation, with_reals(reals))

        if equation.primitive.name.startswith("custom_jvp"):
            return jax.jvp(call, reals, tangents)[1]
        outputs, pull_back = jax.vjp(call, *reals)
        return jax.linear_transpose(pull_back, outputs)(tuple(tangents))[0]

    reals = [inputs[i] for i in places]
    unknown = _unknown_in(
        lambda reals: _inline(body, with_reals(reals), place.at(jaxprs.RULE_DEPTH)), reals
    )
    if unknown:  # The rule of a function such as `softmax` would repeat its long sums many times.
        return _inline(body, inputs, place) if unknown == {"reduce_max"} else None
    values = _inline(body, inputs, place.at(jaxprs.RULE_DEPTH))
    if place.depth >= jaxprs.RULE_DEPTH or not places:
        return [jax.lax.stop_gradient(y) if holds_tracers(y) else y for y in values]
    try:
        traced = jax.make_jaxpr(rule)(reals, reals)
    except (TypeError, ValueError, NotImplementedError, AssertionError):
        traced = None  # A rule need not be one that JAX can transpose.
    if traced is None or _unknown_in(
        lambda both: _inline(traced, both, place.at(jaxprs.RULE_DEPTH)), 2 * reals
    ):
        return _inline(body, inputs, place)
    tangents = list(map(primitives.tangent, reals))
    halfway = [x - t / 2 for x, t in zip(reals, tangents, strict=True)]
    pairs = zip(values, _inline(traced, halfway + tangents, place.at(place.depth + 1)), strict=True)
    return [primitives.attach(y, change) if y.dtype.kind == "f" else y for y, change in pairs]


def _unknown_in(function: Callable[[list[Value]], Any], arguments: list[Value]) -> set[str]:
    equations = jax.make_jaxpr(function)(arguments).jaxpr.eqns
    return set(map(primitives.name_of, equations)) - primitives.KNOWN


def _inline_call(
    function: Callable[[list[Value]], Any], inputs: list[Value], place: _Place
) -> list[Value] | None:
    """What a function gives for the inputs, with its constants folded. It may give None."""
    places = [i for i, x in enumerate(inputs) if holds_tracers(x)]

    def of_tracers(*tracers: Value) -> Any:
        given = dict(zip(places, tracers, strict=True))
        return function([given.get(i, x) for i, x in enumerate(inputs)])

    tracers = [inputs[i] for i in places]
    return _inline(jax.make_jaxpr(of_tracers)(*tracers), tracers, place) or None


def _all_at_once(equation: JaxprEqn, inputs: list[Value], place: _Place) -> list[Value] | None:
    length, body = equation.params["length"], equation.params["jaxpr"]
    if not length or equation.effects or length * jaxprs.work_in(body).entries > _MOST_VALUES:
        return None
    without_loop = loops.all_at_once(equation, inputs)
    return without_loop and _inline_call(lambda inputs: without_loop(*inputs), inputs, place)


def _unroll(equation: JaxprEqn, inputs: list[Value], place: _Place) -> list[Value] | None:
    body, length = equation.params["jaxpr"], equation.params["length"]
    work = jaxprs.work_in(body)
    operations = length * max(work.operations, 1)
    if length > max(_FEW_TURNS, work.largest):  # Each turn would get a formula for a few terms.
        return None
    if not 0 < operations <= _MOST_UNROLLED - sum(place.unrolled):
        return None
    place.unrolled.append(operations)
    constants, carry, scanned = jaxprs.ScanOperands.of(equation, inputs)
    scanned, carried = [x if holds_tracers(x) else np.asarray(x) for x in scanned], len(carry)
    order = slice(None, None, -1 if equation.params["reverse"] else 1)
    stacked = []
    for i in range(length)[order]:
        outputs = _inline(body, [*constants, *carry, *(x[i] for x in scanned)], place)
        carry = outputs[:carried]
        stacked.append(outputs[carried:])
    columns = zip(*stacked[order], strict=True)
    return [*carry, *((jnp if holds_tracers(column) else np).stack(column) for column in columns)]


def _branch(
    branches: Sequence[Value], index: Value, inputs: list[Value], place: _Place
) -> list[Value]:
    if not holds_tracers(index):
        return _inline(branches[int(np.clip(index, 0, len(branches) - 1))], inputs, place)
    # A branch that is not taken must not pass a NaN on to the derivative.
    results = []
    for number, branch in enumerate(branches):
        guarded = [
            jax.lax.select_n(
                jax.lax.ne(index, np.asarray(number, index.dtype)), x, jax.lax.stop_gradient(x)
            )
            if holds_tracers(x)
            else x
            for x in inputs
        ]
        results.append(_inline(branch, guarded, place))
    return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _reduce_pairwise(
    pair: Callable[[Value, Value], Value], a: Value, axes: Sequence[int]
) -> list[Value] | None:
    count = math.prod(a.shape[axis] for axis in axes)
    if not 0 < count <= _SHORT:
        return None
    a = jnp.moveaxis(a, axes, range(len(axes)))
    a = a.reshape(count, *a.shape[len(axes) :])
    return [functools.reduce(pair, [a[i] for i in range(count)])]


def _multiply_out(
    a: Value, b: Value, dimension_numbers: jax.lax.DotDimensionNumbers
) -> list[Value] | None:
    (left, right), shape = jaxprs.as_matrices((a, b), dimension_numbers)
    if left.size * right.shape[1] > _MOST_GROWTH * max(a.size, b.size):
        return None
    return [
        jax.lax.reduce_sum(
            jax.lax.mul(*jnp.broadcast_arrays(left[:, :, None], right[:, None])), (3,)
        ).reshape(shape)
    ]
