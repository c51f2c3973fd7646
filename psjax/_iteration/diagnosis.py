"""After a run has stalled: whether one element is to blame, and in what way."""

from typing import Any, NamedTuple

import numpy as np

from .._kernels.blocks import Vector
from .._structure.objective import Objective, Point

# The elements are evaluated at these shares of the size of x, downhill.
_SHARES = 1e-10, 1e-8, 1e-6, 1e-4, 1e-2
# A gradient jumps if it changes by the first share of the largest one, and a step that is 100 times
# as long changes it by at most the second factor more.
_JUMP, _SAME_JUMP = 1e-2, 2.0

_NOT_FINITE = (
    "The gradient is NaN or infinite where the value is finite, just past this point, in {}. If "
    "the function has a jnp.where, both branches are differentiated, so guard the argument too: "
    "write jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)."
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
    return _not_finite(samples) or _kink(point, samples)


def _not_finite(samples: list[Point]) -> Fault | None:
    for sample in samples[:-1]:
        for group, (f, g) in enumerate(zip(sample.values, sample.gradients, strict=True)):
            if (bad := np.isfinite(f) & ~np.isfinite(g).all(axis=0)).any():
                return Fault(_NOT_FINITE, group, int(bad.argmax()))
    return None


def _kink(point: Point, samples: list[Point]) -> Fault | None:
    for near, far in zip(samples, samples[1:], strict=False):
        for group, g in enumerate(point.gradients):
            jump, further = (abs(each.gradients[group] - g) for each in (near, far))
            largest = max(abs(each.gradients[group]).max(initial=0) for each in (point, near))
            jump = (jump * (jump > _JUMP * largest) * (further <= _SAME_JUMP * jump)).max(axis=0)
            if (jump > 0).any():
                return Fault(_KINK, group, int(np.nanargmax(jump)))
    return None
