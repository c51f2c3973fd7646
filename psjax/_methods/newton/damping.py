"""The damped model: against each element's error, against nonconvexity, and against rounding."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from ..._iteration.strategy import Iterate, Model
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Scalars
from ..._kernels.flow import xp
from . import units
from .control import Control
from .line_search import Changes, Sample, Search

# An element's damping falls by this factor an iteration, unless its error holds it up.
_DECAY = 0.3
# It falls by this one after a full step that did better than the damped model predicted.
_QUICK_DECAY = 0.1
# It ends after one whose gain was within this share of the prediction.
_TRUSTED = 0.02
# A sample that went too far raises an element's damping at most to this multiple of its stiffness.
_MOST_RISE = 30.0
# An element is rough along a step if a cubic explains under the first share of its error. A search
# is rough if such elements make the second share of all the errors.
_SMOOTH_SHARE, _ROUGH_SHARE = 0.1, 0.5
# After a rough search, an element's damped curvature keeps this share of what it was. If the search
# had to backtrack despite the damping, the radius falls to this multiple of its step.
_KEPT_CURVATURE, _ROUGH_REACH = 0.5, 4.0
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
    curvature: Scalars  # sᵀHs with the old matrices, if the search was rough


class Findings(NamedTuple):
    """What a search shows of the elements' models.

    Attributes:
        errors: None for a group that is never damped. They are zero until a plain step has failed.
        is_rough: Whether the second derivatives change many times over within a step, as those of
            a ripple on a parabola do. They then say little about the step that follows.
    """

    errors: tuple[Errors | None, ...]
    is_rough: Bool[Array, ""]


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
        damping=tuple(None if s is None else xp.zeros_like(s) for s in control.damping),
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


def findings_of(iterate: Iterate, search: Search) -> Findings:
    control, matrices, best = iterate.control, iterate.hessian.matrices, search.best
    groups = [i for i, sigma in enumerate(control.damping) if sigma is not None]
    zeros = {i: xp.zeros_like(best.elements[i].value) for i in groups}

    def errors_at(sample: Sample) -> dict[int, Scalars]:
        return {i: sample.elements[i].error_of(matrices[i], control.errors[i]) for i in groups}

    def along_steps(_: dict[int, Scalars]) -> dict[int, Scalars]:
        return {i: blocks.quadratic_forms(matrices[i], best.elements[i].step) for i in groups}

    is_needed, is_rough = _is_in_use(control, search), flow.FALSE
    near = flow.cond(is_needed, lambda: errors_at(best), lambda: zeros)
    far = flow.cond(search.backtracked, lambda: errors_at(search.first), lambda: zeros)
    if iterate.models.exact and groups:
        longest = flow.select(search.backtracked, (search.first, far), (best, near))
        is_rough = flow.update_if(is_needed, lambda _: _is_rough(*longest), is_rough)
    curvatures = flow.update_if(is_rough, along_steps, zeros)
    errors = {i: Errors(near[i], far[i], curvatures[i]) for i in groups}
    return Findings(tuple(map(errors.get, range(len(matrices)))), is_rough)


def _is_rough(sample: Sample, errors: dict[int, Scalars]) -> Bool[Array, ""]:
    def surplus(elements: Changes, error: Scalars) -> Scalar:
        size = blocks.finite(abs(error))
        return xp.vdot(size, (abs(elements.cubic) < _SMOOTH_SHARE * size) - _ROUGH_SHARE)

    return blocks.add_up(surplus(sample.elements[i], error) for i, error in errors.items()) > 0


def revised(
    iterate: Iterate, search: Search, findings: Findings, ratio: Scalar, length: Scalar
) -> Control:
    """The control with the damping for the next iteration, after a step of this length.

    `iterate` has the new point.
    """
    old = iterate.control
    lasting = xp.minimum(old.roundings, np.finfo(old.radius.dtype).eps ** _LASTING_EXPONENT)
    roundings = xp.maximum(old.roundings / _ROUNDINGS_FACTOR, lasting)
    control = old._replace(share=_next_share(old), was_indefinite=flow.FALSE, roundings=roundings)

    def with_errors(control: Control) -> Control:
        control = _measured(iterate._replace(control=control), control.share > 0)
        new = _next_damping(iterate._replace(control=control), search, findings, ratio)
        in_vain = findings.is_rough & search.backtracked & search.found & old.is_damped
        radius = xp.where(in_vain, _ROUGH_REACH * length, old.radius)
        return control._replace(damping=new, radius=radius)

    plain = control._replace(damping=undamped(control).damping)
    return flow.update_if(_is_in_use(old, search), lambda _: with_errors(control), plain)


def _is_in_use(control: Control, search: Search) -> Bool[Array, ""]:
    is_trusted = abs(search.best.change / search.best.predicted - 1) < _TRUSTED
    return search.backtracked | (control.share > 0) | (blocks.any_of(control.damping) & ~is_trusted)


def _next_damping(
    iterate: Iterate, search: Search, findings: Findings, ratio: Scalar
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

        def for_new_matrices(near: Scalars) -> Scalars:
            """The old matrices' errors do not carry over, so the damping takes up their change."""
            best, matrices = search.best.elements[i], iterate.hessian.matrices[i]
            squares = metric.squared_lengths(best.step)
            old, new = (
                errors.curvature / squares,
                blocks.quadratic_forms(matrices, best.step) / squares,
            )
            secant = near + old - new
            is_rough = abs(excess(search.best, best.cubic)) < _SMOOTH_SHARE * xp.maximum(
                abs(near), abs(secant)
            )
            kept = xp.minimum(_KEPT_CURVATURE * (old + sigma), old + decay * sigma) - new
            return xp.maximum(xp.where(is_rough, secant, near), blocks.finite(kept))

        near = blocks.finite(excess(search.best, errors.best))
        near = flow.update_if(findings.is_rough, for_new_matrices, near)
        return flow.update_if(search.backtracked, raised, xp.maximum(decay * sigma, near))

    groups = enumerate(
        zip(iterate.control.damping, iterate.control.metrics, findings.errors, strict=True)
    )
    return tuple(None if e is None else of_group(i, s, m, e) for i, (s, m, e) in groups)
