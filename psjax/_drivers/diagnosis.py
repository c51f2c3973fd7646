"""After a run has stalled: whether one element is to blame, and in what way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .._kernels import blocks, jaxprs
from .._kernels.blocks import Vector, Vectors
from .._kernels.store import kernel
from .._structure.group import Formula, Functions
from .._structure.objective import Objective, Point
from .._structure.residuals import steps_that_vary

# The elements are evaluated at these shares of the size of x, downhill.
_SHARES = 1e-10, 1e-8, 1e-6, 1e-4, 1e-2
# A gradient jumps if it changes by the first share of the largest one, and a step that is 100 times
# as long changes it by at most the second factor more.
_JUMP, _SAME_JUMP = 1e-2, 2.0

_NOT_FINITE = (
    "The gradient is NaN or infinite where the value is finite, just past this point, in {}."
)
_IN_A_BRANCH = (
    "Both branches of a jnp.where are differentiated, so guard the argument too: write "
    "jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)."
)
_AT_AN_EDGE = (
    "Leave out the data at which that happens, or keep the argument away from that value, with a "
    "bound or by adding a tiny number."
)
_KINK = (
    "The function has a kink here, at which the gradient jumps, in {}. The method needs smooth "
    "functions: replace |t| by sqrt(t² + δ²), or by u + v with t = u − v and the bounds u, v ≥ 0."
)


class Fault(NamedTuple):
    """A sentence with a place for the element, and the numbers of its group and of itself."""

    sentence: str
    group: int
    element: int


def diagnose(objective: Objective, point: Point, start: Vector) -> Fault | None:
    """Only a direct run may ask."""
    x = point.x
    sizes = np.maximum(abs(x), abs(x - objective.project(start)))
    step: Any = (
        -np.sign(point.gradient) * objective.movable * np.where(sizes > 0, sizes, sizes.max() or 1)
    )
    samples = [objective.evaluate(objective.move(x, share * step)) for share in _SHARES]
    return _not_finite(objective, samples) or _kink(point, samples)


def _not_finite(objective: Objective, samples: list[Point]) -> Fault | None:
    for sample in samples[:-1]:
        for group, (f, g) in enumerate(zip(sample.values, sample.gradients, strict=True)):
            if (bad := np.isfinite(f) & ~np.isfinite(g).all(axis=0)).any():
                element, functions = int(bad.argmax()), objective.groups[group].functions
                cause = operation_to_blame(functions, sample.variables[group], element)
                return Fault(_NOT_FINITE + cause, group, element)
    return None


def operation_to_blame(functions: Functions, y: Vectors, element: int) -> str:
    """Sentences on the first operation of an element whose derivative is not finite, if any is."""
    if not isinstance(functions, Functions) or (formula := functions.formula) is None:
        return ""
    y = y if type(functions) is Functions else _in_coordinates(functions, y)
    own = len(formula.program.inputs) - 1 - len(formula.shared)
    row = [leaf[element, ...] for leaf in functions.params[:own]]
    steps, varying = formula.program.steps, steps_that_vary(formula.program)
    for number, (is_bad, operands) in _suspects(formula, y[:, element], row).items():
        if is_bad:
            shown = f"({', '.join(f'{float(x):.6g}' for x in operands)})" if operands else ""
            later = zip(steps[number:], varying[number:], strict=True)
            is_branch = any(step.name == "select_n" and places for step, places in later)
            advice = _IN_A_BRANCH if is_branch else _AT_AN_EDGE
            return f" The derivative of {steps[number].name}{shown} is not finite. {advice}"
    return ""


@kernel
def _in_coordinates(functions: Functions, y: Vectors) -> Vectors:
    return functions.in_coordinates(y)[1]


@kernel
def _suspects(formula: Formula, y: Vector, row: list[Array]) -> dict[int, tuple[Array, list]]:
    """By step: whether its own derivative is not finite, and the operands at which it is not."""
    found, varying = {}, enumerate(steps_that_vary(formula.program))

    def examined(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        (number, places), name = next(varying), equation.primitive.name
        if not places or name in jaxprs.NUMPY_MOVES or name in jaxprs.SUMS:
            return jaxprs.run(equation, inputs)

        def total(operands: dict[int, Array]) -> tuple[Array, list[Array]]:
            outputs = jaxprs.run(equation, [operands.get(i, x) for i, x in enumerate(inputs)])
            reals = (z.real.sum() for z in outputs if jnp.issubdtype(z.dtype, jnp.inexact))
            return jnp.asarray(sum(reals), y.dtype), outputs

        slopes, outputs = jax.grad(total, has_aux=True)({i: inputs[i] for i in places})
        bad = [~jnp.isfinite(slopes[i]) & jnp.isfinite(inputs[i]) for i in places]
        found[number] = blocks.any_of(bad), []
        if name in jaxprs.ELEMENTWISE and outputs[0].size:
            entry = jnp.argmax(sum(bad))  # A scalar operand counts for all entries alike.
            found[number][1].extend(x.real.ravel()[entry] for x in jnp.broadcast_arrays(*inputs))
        return outputs

    formula.program.run(formula.constants, formula.arguments(formula.program, y, row), examined)
    return found


def _kink(point: Point, samples: list[Point]) -> Fault | None:
    for near, far in zip(samples, samples[1:], strict=False):
        for group, g in enumerate(point.gradients):
            jump, further = (abs(each.gradients[group] - g) for each in (near, far))
            largest = max(abs(each.gradients[group]).max(initial=0) for each in (point, near))
            jump = (jump * (jump > _JUMP * largest) * (further <= _SAME_JUMP * jump)).max(axis=0)
            if (jump > 0).any():
                return Fault(_KINK, group, int(np.nanargmax(jump)))
    return None
