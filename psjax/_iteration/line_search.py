"""A search along the projected path, which measures the change in f element by element."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from .._kernels import blocks, flow
from .._kernels.blocks import Scalar, Scalars, Vector
from .._kernels.flow import xp
from .._structure.hessian import Hessian
from .._structure.objective import Point, sum_elements
from .rounding import RoundingErrors
from .strategy import Iterate, Line

# A point is acceptable if f falls by this share of what the model predicts.
_SUFFICIENT = 0.01
# A step that is too long shrinks to the minimizer of a parabola, kept within these factors.
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1
# A step doubles while f still falls at this share of its first rate. A Newton step on x⁴ leaves
# 0.30 and one on eˣ 0.37. Where f has hardly curved at all, the step doubles twice.
_STILL_FALLING, _STRAIGHT = 0.2, 0.8
_MOST_EVALUATIONS = 20


class Sample(NamedTuple):
    """A point on the path.

    `excess` is, for each element, the multiple of the identity that its matrix lacked for its
    model to have predicted its value here. It is infinite where the element is undefined.
    """

    length: Scalar
    point: Point
    change: Scalar
    excess: tuple[Scalars, ...]


class Search(NamedTuple):
    best: Sample  # the lowest acceptable sample, if `found`; otherwise the latest
    found: Bool[Array, ""]
    too_far: tuple[Scalars, ...]  # the largest excess at the samples that were too far
    backtracked: Bool[Array, ""]
    evaluations: Int[Array, ""]
    next_length: Scalar  # zero ends the search


def search(iterate: Iterate, line: Line, first: Scalar, errors: Sequence[RoundingErrors]) -> Search:
    """Sample P[x + α·step] from α = `first`: nearer until f falls, or further while it does."""
    old = iterate.point

    def advance(s: Search) -> Search:
        length = s.next_length
        point = iterate.objective.evaluate(iterate.objective.move(old.x, length * line.step))
        step = point.x - old.x
        new = Sample(length, point, *_compare(iterate.hessian, step, old, point, errors))

        sufficient = new.change <= _SUFFICIENT * line.change(length)
        lower = new.change < xp.where(s.found, s.best.change, 0)
        good = point.is_finite & lower & (sufficient | s.found)
        rate = xp.vdot(point.gradient, step) / (length * line.slope)
        further = xp.where(rate > _STRAIGHT, 4.0, 2.0) * ((rate > _STILL_FALLING) & ~s.backtracked)
        nearer = -length * line.slope / (2 * (new.change - length * line.slope))
        nearer = xp.where(xp.isfinite(nearer), xp.clip(nearer, _MOST_SHRINK, _LEAST_SHRINK), 0.4)
        factor = xp.where(good, further, nearer * (~s.found & step.any()))

        too_far = ~good & ~s.found
        worst = flow.cond(
            too_far, lambda: tuple(map(xp.maximum, s.too_far, new.excess)), lambda: s.too_far
        )
        return Search(
            best=flow.select(good | ~s.found, new, s.best),
            found=s.found | good,
            too_far=worst,
            backtracked=s.backtracked | too_far,
            evaluations=s.evaluations + 1,
            next_length=length * factor,
        )

    zero = xp.zeros_like(first)
    here = Sample(zero, old, zero, tuple(map(xp.zeros_like, old.values)))
    return flow.while_loop(
        lambda s: (s.next_length > 0) & (s.evaluations < _MOST_EVALUATIONS),
        advance,
        Search(here, flow.FALSE, here.excess, flow.FALSE, xp.int32(0), first),
    )


def _compare(
    hessian: Hessian, step: Vector, old: Point, new: Point, errors: Sequence[RoundingErrors]
) -> tuple[Scalar, tuple[Scalars, ...]]:
    """The change in f over a step, and each element's excess.

    Near a solution an element's change drowns in the rounding of its value, but the trapezoid
    rule on its gradients stays accurate. So wherever the two agree to rounding, the rule is used.
    """
    changes, excesses = [], []
    groups = zip(
        hessian.groups(), old.values, old.gradients, new.values, new.gradients, errors, strict=True
    )
    for (incidence, matrices), value, gradient, next_value, next_gradient, error in groups:
        s = incidence.restrict(step)
        slope, next_slope = blocks.dot(gradient, s), blocks.dot(next_gradient, s)
        difference, trapezoid = next_value - value, (slope + next_slope) / 2
        gap = abs(difference - trapezoid)
        change = xp.where(gap <= error.value, trapezoid, difference)

        modelled = slope + blocks.dot(s, blocks.apply(matrices, s)) / 2
        squared = blocks.dot(s, s)
        excess = xp.where(squared > error.step, 2 * (change - modelled) / squared, 0)
        changes.append(change)
        excesses.append(xp.where(xp.isfinite(gap), excess, xp.inf))
    return sum_elements(changes), tuple(excesses)
