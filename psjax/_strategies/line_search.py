"""A search along the projected path, which measures the change in f element by element."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .. import _blocks
from .._blocks import Scalars
from .._problem import Point, Scalar, Vector, sum_elements
from .._tracing import select
from .interface import Iterate, Line

# A point is acceptable if f falls by this share of what the model predicts.
_SUFFICIENT = 0.01
# A step that is too long shrinks to the minimizer of a parabola, kept within these factors.
_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1
# A step doubles while f still falls at this share of its first rate. A Newton step on x⁴ leaves
# 0.30 and one on eˣ 0.37. Where f has hardly curved at all, the step doubles twice.
_STILL_FALLING, _STRAIGHT = 0.2, 0.8
_MOST_EVALUATIONS = 20
# An element's value is trusted to this many rounding errors of its largest term.
_NOISE = 16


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


def search(at: Iterate, line: Line, first: Scalar) -> Search:
    """Sample P[x + α·step] from α = `first`: nearer until f falls, or further while it does."""

    def advance(s: Search) -> Search:
        length = s.next_length
        new = _sample(at, length, at.problem._move(at.point.x, length * line.step))
        sufficient = new.change <= _SUFFICIENT * line.change(length)
        lower = new.change < jnp.where(s.found, s.best.change, 0)
        good = new.point.is_finite & lower & (sufficient | s.found)

        rate = (new.point.gradient * (new.point.x - at.point.x)).sum() / (length * line.slope)
        further = jnp.where(rate > _STRAIGHT, 4, 2) * (rate > _STILL_FALLING) * ~s.backtracked
        nearer = -length * line.slope / (2 * (new.change - length * line.slope))
        nearer = jnp.where(jnp.isfinite(nearer), jnp.clip(nearer, _MOST_SHRINK, _LEAST_SHRINK), 0.4)
        moved = (new.point.x != at.point.x).any()
        factor = jnp.where(good, further, nearer * (moved & ~s.found))

        too_far = ~good & ~s.found
        return Search(
            best=select(good | ~s.found, new, s.best),
            found=s.found | good,
            too_far=select(too_far, tuple(map(jnp.maximum, s.too_far, new.excess)), s.too_far),
            backtracked=s.backtracked | too_far,
            evaluations=s.evaluations + 1,
            next_length=length * factor,
        )

    zero, no = jnp.zeros_like(first), jnp.array(False)
    here = Sample(zero, at.point, zero, tuple(map(jnp.zeros_like, at.point.values)))
    return jax.lax.while_loop(
        lambda s: (s.next_length > 0) & (s.evaluations < _MOST_EVALUATIONS),
        advance,
        Search(here, no, here.excess, no, jnp.int32(0), first),
    )


def _sample(at: Iterate, length: Scalar, x: Vector) -> Sample:
    """Evaluate at x.

    Near a solution an element's change drowns in the rounding of its value, but the trapezoid
    rule on its gradients stays accurate. So wherever the two agree to rounding, the rule is used.
    """
    old, new = at.point, at.problem._evaluate(x)
    eps = _NOISE * jnp.finfo(x.dtype).eps
    changes, excesses = [], []
    for i, (incidence, matrices) in enumerate(at.hessian._groups()):
        s, size = incidence.restrict(x - old.x), incidence.magnitudes(old.x)
        slope, next_slope = _blocks.dot(old.gradients[i], s), _blocks.dot(new.gradients[i], s)
        difference, trapezoid = new.values[i] - old.values[i], (slope + next_slope) / 2
        terms = abs(old.gradients[i]) + abs(_blocks.diagonal(matrices)) * size
        noise = eps * (abs(old.values[i]) + _blocks.dot(terms, size))
        change = jnp.where(abs(difference - trapezoid) <= noise, trapezoid, difference)

        modelled = slope + _blocks.dot(s, _blocks.apply(matrices, s)) / 2
        squared = _blocks.dot(s, s)
        measurable = squared > eps * _blocks.dot(size, size) * eps * 1e6
        excess = jnp.where(measurable, 2 * (change - modelled) / squared, 0)
        changes.append(change)
        excesses.append(jnp.where(jnp.isfinite(difference + trapezoid), excess, jnp.inf))
    return Sample(length, new, sum_elements(changes), tuple(excesses))
