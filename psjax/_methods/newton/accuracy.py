"""How near a point is to a minimizer, in measures that do not depend on the units of f or x.

Gradients are measured as g/√c and steps as √c·s, with the curvatures c of `units`. The *imbalance*
is the norm of g/√c, and the *forces* are the gradients of the single elements in the same norm.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from ..._iteration.strategy import Iterate
from ..._kernels import blocks, flow
from ..._kernels.blocks import Scalar, Vector, Vectors
from ..._kernels.flow import xp
from . import rounding

# A point is accurate if the distance that is left is this share of the size of x. Gauss-Newton
# steps converge only linearly, so that the estimate errs the other way and needs a margin.
_ACCURACY, _LINEARIZED_ACCURACY = 1e-7, 1e-8
# The estimate from the last step is the higher one, and may be this many times too high.
_STEP_MARGIN = 10.0
# No single variable may be off by more than the first share of its own size, which counts as at
# least the second share of the typical size.
_EACH_ACCURACY, _LEAST_SIZE = 1e-4, 1e-5
# A variable that tends to zero has this share of the way that it came as its size.
_SHARE_OF_WAY = 0.1
# Where the Hessian is singular, x is determined less sharply. The first accuracy will then do, once
# the imbalance has fallen by the second factor.
_SINGULAR_ACCURACY, _SINGULAR_FALL = 1e-2, 1e-6
# A lone element has no forces that could tell a slow approach from that, and must fall further.
_FALL_IF_ALONE = 1e-12
# The signs of that are a slow rate of convergence, and curvatures that have fallen by this factor.
_SINGULAR_RATE, _SINGULAR_CURVATURE = 0.15, 1e-3
# The estimate of ‖H⁻¹‖ falls by at most this factor an iteration.
_FORGETTING = 0.1
# The gradient is at rounding level within this multiple of its estimated rounding error.
ROUNDING_LEVEL = 10.0
# The forces balance if the imbalance is this share of them, or the second share at rounding level.
_BALANCE, _ROUGH_BALANCE = 1e-5, 1e-2
# No single entry of the gradient may then be more than this share of the largest force.
_EACH_BALANCE = 1e-3


class Measures(NamedTuple):
    """Of the gradient in the variables that no bound blocks, now and over the run."""

    criticality: Scalar  # ‖g‖, which is never less than ‖P[x − g] − x‖
    imbalance: Scalar
    largest: Scalar  # the largest imbalance so far
    stiffest: Scalar  # the largest (criticality / imbalance)² so far, which is a mean of c
    work: Scalar  # Σ|gⱼ|·(size of xⱼ), if the matrices are updated
    most_work: Scalar
    amplification: Scalar  # of an imbalance into a step: an estimate of ‖H⁻¹‖
    negligible: Scalar  # the imbalance of an accurate point
    start: Vector

    def sizes(self, x: Vector) -> Vector:
        return xp.maximum(abs(x), abs(x - self.start))


class Distance(NamedTuple):
    """What is known of the distance to a minimizer."""

    steady: Bool[Array, ""]  # the steps to come are negligible, by the rate of the last
    accurate: Bool[Array, ""]  # and so is the step that the gradient calls for
    singular: Bool[Array, ""]  # it is as small as a singular Hessian lets one expect


class Forces(NamedTuple):
    size: Scalar
    measurable: Scalar  # the size of those that rounding does not hide
    noise: Scalar  # their rounding error
    work: Scalar  # Σ|ĝᵢ|ᵀ|Uᵢ||x|, which times ε is the change in f that rounding x can cause

    def hide(self, imbalance: Scalar) -> Bool[Array, ""]:
        """Whether this imbalance is at rounding level."""
        return imbalance <= ROUNDING_LEVEL * self.noise

    def cancel_to_rounding(self, imbalance: Scalar) -> Bool[Array, ""]:
        """The rounding error of a stiff element must not hide the force of a soft one."""
        cancel = (imbalance <= _ROUGH_BALANCE * self.measurable) | (self.measurable == 0)
        return self.hide(imbalance) & cancel

    def balance(self, imbalance: Scalar, least: Scalar) -> Bool[Array, ""]:
        """`least` is an imbalance that the run has had, before rounding stirred it up again."""
        return (xp.minimum(imbalance, least) <= _BALANCE * self.size) & ~self.vanish_with(imbalance)

    def vanish_with(self, imbalance: Scalar) -> Bool[Array, ""]:
        return imbalance > _ROUGH_BALANCE * self.size


def at_start(iterate: Iterate) -> Measures:
    blank = Measures(*[xp.zeros_like(iterate.point.fun)] * 8, start=iterate.point.x)
    return _with_gradient(iterate, blank, _free_gradient(iterate))


def after_step(
    iterate: Iterate, before: Measures, step: Vector, rate: Scalar, is_escape: Bool[Array, ""]
) -> tuple[Measures, Distance]:
    """The distance that is left is estimated twice: from the step, by the rate of convergence, and
    from the gradient, by how long recent steps were for theirs."""
    c, x, g = iterate.control.curvatures, iterate.point.x, _free_gradient(iterate)
    now, length = _with_gradient(iterate, before, g), xp.sqrt(xp.vdot(step, c * step))
    seen = xp.where(is_escape, 1, xp.fmax(length / before.imbalance, 1))
    amplification = xp.maximum(xp.where(length > 0, _FORGETTING, 1) * before.amplification, seen)
    by_step = xp.where(length > 0, length * rate / (1 - rate), xp.inf)

    way = abs(x - before.start)
    sizes = xp.minimum(way, abs(x) + _SHARE_OF_WAY * way)
    size = xp.sqrt(xp.vdot(sizes, c * sizes))
    accuracy = _LINEARIZED_ACCURACY if any(iterate.models.linearized) else _ACCURACY
    allowed = max(accuracy, ROUNDING_LEVEL * float(np.finfo(x.dtype).eps)) * size

    def in_each_variable(_: Array) -> Array:
        least = _LEAST_SIZE * size * xp.sqrt(c / iterate.objective.sizes.variables)
        each = _EACH_ACCURACY * (c * xp.maximum(way, abs(x)) + least)
        return (amplification * abs(g) <= each).all()

    steady = by_step <= _STEP_MARGIN * allowed
    near = steady & (amplification * now.imbalance <= allowed)
    accurate = flow.update_if(near, in_each_variable, near)
    singular = (rate >= _SINGULAR_RATE) & (by_step <= _SINGULAR_ACCURACY * size)
    singular &= _mean_curvature(now) <= _SINGULAR_CURVATURE * now.stiffest
    is_alone = sum(u.count for u in iterate.objective.incidences) == 1
    singular &= now.imbalance <= (_FALL_IF_ALONE if is_alone else _SINGULAR_FALL) * now.largest
    negligible = xp.where(near & ~accurate, _FORGETTING * now.imbalance, allowed / amplification)
    now = now._replace(amplification=amplification, negligible=blocks.finite(negligible))
    return now, Distance(steady, accurate, singular)


def forces_at(iterate: Iterate) -> Forces:
    point, control = iterate.point, iterate.control
    eps, units = np.finfo(point.x.dtype).eps, _unblocked(iterate) / xp.sqrt(control.curvatures)

    def of_group(
        gradients: Vectors, unit: Vectors, errors: rounding.RoundingErrors
    ) -> list[Scalar]:
        if loops := blocks.loops_for(gradients):
            return loops.forces(
                control.radius, eps, rounding.MEASURABLE, gradients, unit, *errors[1:]
            )
        # A variable whose curvature is all but zero must not outweigh the others.
        sizes = abs(gradients)
        unit = xp.fmin(unit, control.radius / sizes)
        force, noise = sizes * unit, eps * errors.gradient * unit
        measurable = force * (force > rounding.MEASURABLE * noise)
        squares = [xp.vdot(each, each) for each in (force, measurable, noise)]
        return [*squares, xp.vdot(sizes * (unit > 0), errors.variables)]

    by_group = (incidence.magnitudes(units) for incidence in iterate.objective.incidences)
    sums = map(of_group, point.gradients, by_group, control.errors)
    *squares, work = map(blocks.add_up, zip(*sums, strict=True))
    return Forces(*map(xp.sqrt, squares), work=work)


def is_confirmed(now: Measures, forces: Forces) -> Bool[Array, ""]:
    """An updated matrix that is far too large hides any gradient, so this test uses no matrix."""
    return now.work <= _BALANCE * xp.maximum(now.most_work, forces.work)


def is_even(iterate: Iterate, now: Measures) -> Bool[Array, ""]:
    """Whether the forces also balance in each variable, measured by its size and not its curvature.

    Next to the tip of a cone the curvatures are huge, and would hide a gradient of any size.
    """
    point, incidences = iterate.point, iterate.objective.incidences
    sizes = now.sizes(point.x) * _unblocked(iterate)
    groups = zip(point.gradients, incidences, strict=True)
    forces = [(abs(g) * u.magnitudes(sizes)).max(initial=0) for g, u in groups]
    return (abs(_free_gradient(iterate)) * sizes).max() <= _EACH_BALANCE * xp.stack(forces).max()


def _with_gradient(iterate: Iterate, before: Measures, g: Vector) -> Measures:
    x, imbalance = iterate.point.x, xp.sqrt(xp.vdot(g, g / iterate.control.curvatures))
    now = before._replace(criticality=flow.norm(g), imbalance=imbalance)
    if any(iterate.models.remember):
        now = now._replace(work=xp.vdot(abs(g), before.sizes(x)))
    return now._replace(
        largest=xp.maximum(before.largest, imbalance),
        stiffest=xp.maximum(before.stiffest, _mean_curvature(now)),
        most_work=xp.maximum(before.most_work, now.work),
    )


def _mean_curvature(measures: Measures) -> Scalar:
    return blocks.finite((measures.criticality / measures.imbalance) ** 2)


def _free_gradient(iterate: Iterate) -> Vector:
    return xp.where(_unblocked(iterate), iterate.point.gradient, 0)


def _unblocked(iterate: Iterate) -> Bool[Array, " n"]:
    return iterate.objective.unblocked(iterate.point.x, iterate.point.gradient)
