"""The damped model: against each element's error, against nonconvexity, and against rounding."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._kernels import blocks, flow
from .._kernels.blocks import Matrices, Scalar, Scalars
from .._kernels.flow import xp
from . import units
from .control import Control
from .line_search import Sample, Search
from .strategy import Iterate, Model

# An element's damping falls by this factor an iteration, unless its error holds it up.
_DECAY = 0.3
# It falls by this one after a full step that did better than the damped model predicted.
_QUICK_DECAY = 0.1
# A sample that went too far raises an element's damping at most to this multiple of its stiffness.
_MOST_RISE = 30.0
# The share τ of each element's nonconvexity that is damped away starts from the least value when a
# solve finds the model indefinite, and moves by the factor. At the most every element is convex.
_LEAST_SHARE, _SHARE_FACTOR, _MOST_SHARE = 1 / 16, 4.0, 1.25
# It falls to zero from that least value, or from this one if it only turns θᵢ down.
_LEAST_SWITCHED_SHARE = 1e-4
# The diagonal is raised by this many rounding errors, which makes a semidefinite model definite.
# If that fails with every element convex, it is raised by the factor, until it is dominant. It
# then falls only to ε^⅔, since rounding would soon call for it again.
LEAST_ROUNDINGS, _ROUNDINGS_FACTOR, _DOMINANT, _LASTING_EXPONENT = 8.0, 100.0, 1e4, -1 / 3


class Errors(NamedTuple):
    """Of the models of a group's elements in a search."""

    best: Scalars
    too_far: Scalars  # at the first sample, if that was rejected


def damped_model(iterate: Iterate, exact: tuple[Matrices, ...] | None) -> Model:
    """The quadratic model with max(σᵢ, τδᵢ) times its metric added to each element."""
    control, g, hessian = iterate.control, iterate.point.gradient, iterate.hessian
    fit, share, matrices = control.fit, control.share, hessian.matrices

    def damped(h: Matrices, metric: units.Metric, sigma: Scalars, delta: Scalars) -> Matrices:
        most = flow.cond(share > 0, lambda: xp.maximum(sigma, share * delta), lambda: sigma)
        return flow.cond(most.any(), lambda: metric.added_to(h, most), lambda: h)

    if exact is not None:
        matrices = flow.cond(
            fit.is_switched, lambda: fit.mixed(hessian.matrices, exact, share), lambda: matrices
        )
    groups = zip(matrices, control.metrics, control.damping, control.nonconvexity, strict=True)
    hessian = hessian.with_matrices([damped(h, *rest) if rest[0] else h for h, *rest in groups])
    changed = control.is_switched | (share > 0) | blocks.any_of(control.damping)
    diagonal = flow.cond(changed, hessian.diagonal, lambda: control.diagonal)
    # A variable with little curvature of its own gets enough to keep it within the radius.
    size = xp.maximum(abs(diagonal), control.curvatures)
    shift = xp.maximum(units.least_curvatures(g, control.radius) - abs(control.diagonal), 0)
    shift += control.roundings * np.finfo(g.dtype).eps * size
    shift = shift if fit is None else shift + fit.shift(share)
    step_bounds = iterate.objective.step_bounds(iterate.point.x)
    return Model(g, hessian, shift, diagonal + shift, *step_bounds, xp.zeros_like(g), exact)


def more_convex(iterate: Iterate) -> Control:
    """The control for another solve, after one found the model indefinite."""
    control = iterate.control
    control = flow.update_if(control.share == 0, lambda _: _measured(iterate, flow.TRUE), control)
    can_help = control.is_switched | blocks.any_of(control.nonconvexity)
    helps = can_help & (control.share < _MOST_SHARE)
    higher = xp.minimum(_SHARE_FACTOR * control.share, _MOST_SHARE)
    share = xp.where(control.share > 0, higher, _LEAST_SHARE)
    return control._replace(
        was_indefinite=flow.TRUE,
        share=xp.where(helps, share, control.share),
        roundings=control.roundings * xp.where(helps, 1.0, _ROUNDINGS_FACTOR),
    )


def undamped(control: Control) -> Control:
    fit = control.fit
    return control._replace(
        damping=tuple(None if sigma is None else 0 * sigma for sigma in control.damping),
        fit=fit and fit._replace(marquardt=0 * fit.marquardt),
    )


def _next_share(control: Control) -> Scalar:
    """An element that has switched to its exact matrix can do with a far smaller share."""
    least = xp.where(control.is_switched, _LEAST_SWITCHED_SHARE, _LEAST_SHARE)
    lower = xp.where(control.share > least, control.share / _SHARE_FACTOR, 0.0)
    return xp.where(control.is_switched & control.was_indefinite, control.share, lower)


def _measured(iterate: Iterate, with_nonconvexity: Bool[Array, ""]) -> Control:
    """With the elements' metrics here, and their δᵢ, which are costly and seldom needed."""
    metrics = units.metrics(iterate)
    groups = list(zip(iterate.hessian.matrices, metrics, strict=True))
    nonconvexity = flow.update_if(
        with_nonconvexity,
        lambda _: tuple(metric and blocks.nonconvexity(h, metric.weights) for h, metric in groups),
        tuple(metric and xp.zeros_like(metric.weights[0]) for metric in metrics),
    )
    return iterate.control._replace(metrics=metrics, nonconvexity=nonconvexity)


def is_at_most(control: Control) -> Bool[Array, ""]:
    """Whether the diagonal is dominant, so that more damping cannot help."""
    return control.roundings * np.finfo(control.radius.dtype).eps >= _DOMINANT


def errors_in(iterate: Iterate, search: Search) -> tuple[Errors | None, ...]:
    """None for a group that is never damped. They are zero until a plain step has failed."""
    control = iterate.control

    def of_group(i: int, matrices: Matrices) -> Errors:
        best, first = search.best.elements[i], search.first.elements[i]
        zero, rounding = xp.zeros_like(best.value), control.errors[i]
        return Errors(
            flow.cond(is_needed, lambda: best.error_of(matrices, rounding), lambda: zero),
            flow.cond(search.backtracked, lambda: first.error_of(matrices, rounding), lambda: zero),
        )

    is_needed = _is_in_use(control, search)
    groups = enumerate(zip(iterate.hessian.matrices, control.damping, strict=True))
    return tuple(None if sigma is None else of_group(i, h) for i, (h, sigma) in groups)


def revised(
    iterate: Iterate, search: Search, errors: tuple[Errors | None, ...], ratio: Scalar
) -> Control:
    """The control with the damping for the next iteration. `iterate` has the new point."""
    old = iterate.control
    lasting = xp.minimum(old.roundings, np.finfo(old.radius.dtype).eps ** _LASTING_EXPONENT)
    roundings = xp.maximum(old.roundings / _ROUNDINGS_FACTOR, lasting)
    control = old._replace(share=_next_share(old), was_indefinite=flow.FALSE, roundings=roundings)

    def with_errors(control: Control) -> Control:
        control = _measured(iterate._replace(control=control), control.share > 0)
        new = _next_damping(iterate._replace(control=control), search, errors, ratio)
        return control._replace(damping=new)

    return flow.update_if(_is_in_use(old, search), with_errors, control)


def _is_in_use(control: Control, search: Search) -> Bool[Array, ""]:
    return search.backtracked | (control.share > 0) | blocks.any_of(control.damping)


def _next_damping(
    iterate: Iterate, search: Search, errors: tuple[Errors | None, ...], ratio: Scalar
) -> tuple[Scalars | None, ...]:
    decay = xp.where((ratio > 1) & ~search.backtracked, _QUICK_DECAY, _DECAY)

    def of_group(i: int, sigma: Scalars, metric: units.Metric, errors: Errors) -> Scalars:
        def excess(sample: Sample, error: Scalars) -> Scalars:
            return 2 * error / metric.squared_lengths(sample.elements[i].step)

        def raised(new: Scalars) -> Scalars:
            diagonal = abs(blocks.diagonal(iterate.hessian.matrices[i]))
            stiffness = blocks.total(blocks.finite(diagonal / metric.weights)) + sigma + abs(near)
            far = xp.minimum(excess(search.first, errors.too_far), _MOST_RISE * stiffness)
            # An element that was pushed out of its domain gets at least its own stiffness again.
            far = xp.where(xp.isinf(errors.too_far), stiffness + sigma, far)
            return xp.maximum(new, blocks.finite(far))

        near = blocks.finite(excess(search.best, errors.best))
        return flow.update_if(search.backtracked, raised, xp.maximum(decay * sigma, near))

    groups = enumerate(zip(iterate.control.damping, iterate.control.metrics, errors, strict=True))
    return tuple(None if e is None else of_group(i, s, m, e) for i, (s, m, e) in groups)
