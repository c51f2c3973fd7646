"""A search along the projected path, which measures the change in f element by element."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from ..._iteration.strategy import Iterate, Line
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Scalars, Vector, Vectors
from ..._kernels.flow import xp
from ..._structure.objective import Point, sum_elements
from .rounding import MEASURABLE, RoundingErrors

# A point is acceptable if f falls by this share of what the model predicts.
_SUFFICIENT = 0.01
# A step that is too long shrinks to the minimizer of a parabola, kept within these factors.
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1
# A step doubles while f still falls at this share of its first rate. A Newton step on x⁴ leaves
# 0.30 and one on eˣ 0.37. Where f has hardly curved at all, the step doubles twice. That holds for
# a shortened step too, since a parabola shrinks it far too much if f rises steeply near its end.
_STILL_FALLING, _STRAIGHT = 0.2, 0.8
# A shortened step that gains this many times its prediction has met noise.
_ERRATIC = 100.0
_MOST_EVALUATIONS = 20


class Changes(NamedTuple):
    """What a step did to each element of a group."""

    step: Vectors
    slope: Scalars  # along the step, at its start
    value: Scalars
    # The error that an exact Hessian would have made, as the values and slopes at both ends imply.
    cubic: Scalars

    def error_of(self, matrices: Matrices, rounding: RoundingErrors) -> Scalars:
        """The change less the prediction: 0 if that is lost in rounding, ∞ outside the domain."""
        s = self.step
        error = self.value - self.slope - blocks.quadratic_forms(matrices, s) / 2
        noise = MEASURABLE * np.finfo(s.dtype).eps * blocks.dot(rounding.gradient, abs(s))
        return xp.where(xp.isfinite(self.cubic), error * (abs(error) > noise), xp.inf)


class Sample(NamedTuple):
    length: Scalar
    predicted: Scalar
    change: Scalar
    elements: tuple[Changes, ...]


class Search(NamedTuple):
    promise: Scalar  # the model's decrease over the whole step
    point: Point
    best: Sample  # at `point`: the lowest acceptable sample, if `found`; otherwise the latest
    first: Sample
    found: Bool[Array, ""]
    backtracked: Bool[Array, ""]
    hindered: Bool[Array, ""]  # by a lower point at which the gradient is not finite
    evaluations: Int[Array, ""]
    next_length: Scalar  # zero ends the search
    longest: Scalar  # that may still be tried

    @property
    def is_erratic(self) -> Bool[Array, ""]:
        """Whether what it found is noise in f."""
        return self.backtracked & (self.best.change < _ERRATIC * self.best.predicted)


def search(
    iterate: Iterate,
    line: Line,
    bend: Vector | None,
    lengths: tuple[Scalar, Scalar],
    errors: Sequence[RoundingErrors],
) -> Search:
    """Sample P[x + α·step + α²·bend], nearer until f falls, or further while it does.

    `lengths` has the first α, and the most that it may grow to.
    """
    old, objective, (first, most) = iterate.point, iterate.objective, lengths

    def advance(s: Search) -> Search:
        length = s.next_length
        direction = line.step if bend is None else line.step + length * bend
        point = objective.evaluate(objective.move(old.x, length * direction))
        step = point.x - old.x
        elements = _changes(objective.restrict(step), old, point, errors)
        new = Sample(
            length, line.change(length), sum_elements(each.value for each in elements), elements
        )

        sufficient = new.change <= _SUFFICIENT * new.predicted
        lower = new.change < xp.where(s.found, s.best.change, 0)
        good = point.is_finite & lower & (sufficient | s.found)
        tangent = step if bend is None else step + length**2 * bend
        rate = xp.vdot(point.gradient, tangent) / (length * line.slope)
        further = xp.where(rate > _STRAIGHT, 4.0, 2.0 * ((rate > _STILL_FALLING) & ~s.backtracked))
        further *= further * length <= s.longest
        nearer = -length * line.slope / (2 * (new.change - length * line.slope))
        nearer = xp.where(xp.isfinite(nearer), xp.clip(nearer, _MOST_SHRINK, _LEAST_SHRINK), 0.4)
        factor = xp.where(good, further, nearer * (~s.found & step.any()))

        return Search(
            s.promise,
            *flow.select(good | ~s.found, (point, new), (s.point, s.best)),
            first=flow.select(s.evaluations == 0, new, s.first),
            found=s.found | good,
            backtracked=s.backtracked | (~good & ~s.found),
            hindered=s.hindered | (~point.is_finite & (point.fun <= old.fun)),
            evaluations=s.evaluations + 1,
            next_length=length * factor,
            longest=xp.where(good, s.longest, _LEAST_SHRINK * length),
        )

    zero, none = xp.zeros_like(first), tuple(map(xp.zeros_like, old.values))
    here = Sample(
        zero, zero, zero, tuple(map(Changes, map(xp.zeros_like, old.gradients), *[none] * 3))
    )
    no = flow.FALSE
    return flow.while_loop(
        lambda s: (s.next_length > 0) & (s.evaluations < _MOST_EVALUATIONS),
        advance,
        Search(-line.change(), old, here, here, no, no, no, xp.int32(0), first, most),
    )


def _changes(
    steps: Sequence[Vectors], old: Point, new: Point, errors: Sequence[RoundingErrors]
) -> tuple[Changes, ...]:
    """Near a solution an element's change drowns in the rounding of its value, but the trapezoid
    rule on its gradients stays accurate. So wherever the two agree to rounding, the rule is used.
    """

    def of_group(i: int, s: Vectors) -> Changes:
        if loops := blocks.loops_for(s):
            gradients, values = (old.gradients[i], new.gradients[i]), (old.values[i], new.values[i])
            return Changes(s, *loops.changes(s, *gradients, *values, errors[i].value))
        slope, next_slope = blocks.dot(old.gradients[i], s), blocks.dot(new.gradients[i], s)
        difference, trapezoid = new.values[i] - old.values[i], (slope + next_slope) / 2
        change = xp.where(abs(difference - trapezoid) <= errors[i].value, trapezoid, difference)
        return Changes(s, slope, change, 2 * (trapezoid - change))

    return tuple(of_group(i, s) for i, s in enumerate(steps))
