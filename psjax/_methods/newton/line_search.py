"""A search along the projected path, which measures the change in f element by element."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from ..._iteration.progress import MOST_TRIALS
from ..._iteration.strategy import Iterate, Line
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Scalars, Vector, Vectors
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._structure.objective import Point, sum_elements

# A point is acceptable if f falls by this share of what the model predicts.
_SUFFICIENT = 0.01
# A step that is too long is halved, or shrinks to the minimizer of a parabola, down to this share.
_MOST_SHRINK = 0.1
# A step doubles while f still falls at this share of its first rate. A Newton step on x⁴ leaves
# 0.30 and one on eˣ 0.37. A shortened step may double too, since a parabola shrinks it far too much
# if f rises steeply near its end.
_STILL_FALLING = 0.2


class Changes(NamedTuple):
    """What a step did to each element of a group."""

    step: Vectors
    slope: Scalars  # along the step, at its start
    value: Scalars
    # The error that an exact Hessian would have made, as the values and slopes at both ends imply.
    cubic: Scalars


class Search(NamedTuple):
    """The first four members are of the lowest acceptable sample if `found`, or of the latest."""

    point: Point
    length: Scalar
    change: Scalar
    elements: tuple[Changes, ...]
    first: tuple[Changes, ...]  # of the first sample
    found: Bool[Array, ""]
    backtracked: Bool[Array, ""]
    evaluations: Int[Array, ""]
    next_length: Scalar  # zero ends the search
    longest: Scalar  # that may still be tried


def search(
    iterate: Iterate, line: Line, bend: Vector | None, first: Scalar, most: Scalar
) -> Search:
    """Along P[x + α·step + α²·bend], from the `first` α: nearer until f falls, or up to `most`."""
    old, objective = iterate.point, iterate.objective

    def advance(s: Search) -> Search:
        direction = line.step if bend is None else line.step + s.next_length * bend
        x, share = objective.advance(old.x, s.next_length * direction)
        point, step, length = objective.evaluate(x), x - old.x, share * s.next_length
        slope = length * line.slope
        elements = _changes(iterate, objective.restrict(step), point)
        change = sum_elements(each.value for each in elements)

        bar = xp.where(s.found, s.change, _SUFFICIENT * line.change(length))
        good = point.is_finite & (change < bar)
        tangent = step if bend is None else step + length**2 * bend
        rate = xp.vdot(point.gradient, tangent) / slope
        further = 2.0 * ((rate > _STILL_FALLING) & (2 * length <= s.longest) & (share >= 1))
        nearer = xp.fmin(xp.maximum(-slope / (2 * (change - slope)), _MOST_SHRINK), 0.5)
        factor = xp.where(good, further, nearer * (~s.found & step.any()))

        return Search(
            *flow.select(good | ~s.found, (point, length, change, elements), s[:4]),
            first=flow.select(s.evaluations == 0, elements, s.first),
            found=s.found | good,
            backtracked=s.backtracked | (~good & ~s.found),
            evaluations=s.evaluations + 1,
            next_length=length * factor,
            longest=xp.where(good, s.longest, length / 2),
        )

    zero, none, no = xp.zeros_like(first), tuple(map(xp.zeros_like, old.values)), flow.FALSE
    nothing = tuple(map(Changes, map(xp.zeros_like, old.gradients), *[none] * 3))
    start = Search(old, zero, zero, nothing, nothing, no, no, xp.int32(0), first, most)
    return flow.while_loop(
        lambda s: (s.next_length > 0) & (s.evaluations < MOST_TRIALS), advance, start
    )


def _changes(iterate: Iterate, steps: tuple[Vectors, ...], new: Point) -> tuple[Changes, ...]:
    """Near a solution an element's change drowns in the rounding of its value, but the trapezoid
    rule on its gradients stays accurate. So wherever the two agree to rounding, the rule is used.
    """
    old, noise = iterate.point, iterate.control.noise

    def of_group(i: int, s: Vectors) -> Changes:
        if loops := blocks.loops_for(s):
            gradients, values = (old.gradients[i], new.gradients[i]), (old.values[i], new.values[i])
            return Changes(s, *loops.changes(s, *gradients, *values, noise[i]))
        slope, next_slope = blocks.dot(old.gradients[i], s), blocks.dot(new.gradients[i], s)
        difference, trapezoid = new.values[i] - old.values[i], (slope + next_slope) / 2
        change = xp.where(abs(difference - trapezoid) <= noise[i], trapezoid, difference)
        return Changes(s, slope, change, 2 * (trapezoid - change))

    return tuple(of_group(i, s) for i, s in enumerate(steps))


def rounding_errors(iterate: Iterate) -> tuple[Scalars, ...]:
    """Of the elements' values. Rounding x changes an element's gradient by about ε|H||U||x|."""
    point, eps = iterate.point, shares(iterate.point.x).rounding

    def of_group(i: int) -> Scalars:
        f, g, y = point.values[i], point.gradients[i], point.variables[i]
        incidence, matrices = iterate.hessian.incidences[i], iterate.hessian.matrices[i]
        size = abs(y) if incidence.transform is None else incidence.magnitudes(abs(point.x))
        if loops := blocks.loops_for(g, matrices):
            return loops.rounding_errors(eps, f, g, matrices, size)
        return eps * (abs(f) + blocks.dot(abs(g) + abs(blocks.diagonal(matrices)) * size, size))

    return tuple(map(of_group, range(len(point.values))))
