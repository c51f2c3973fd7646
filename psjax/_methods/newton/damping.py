"""The damped model: against each element's error, against nonconvexity, and against rounding."""

from __future__ import annotations

from jaxtyping import Array, Bool

from ..._iteration.strategy import Iterate, Model
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Scalars
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from . import units
from .control import STEPPING, Control
from .least_squares import DECAY
from .line_search import Changes, Search
from .units import Metric

# Damping ends after a step whose gain was within this share of the prediction.
_TRUSTED = 0.02
# The share τ of each element's nonconvexity that is damped away starts from the least value when a
# solve finds the model indefinite, and moves by the factor. At the most every element is convex.
_LEAST_SHARE, _SHARE_FACTOR, _MOST_SHARE = 1 / 16, 4.0, 1.25
# The diagonal is raised by its rounding error, which makes a semidefinite model definite. If that
# fails with every element convex, it is raised this many times as much, until it is dominant.
_ROUNDINGS_FACTOR = 100.0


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


def damped_model(iterate: Iterate, matrices: tuple[Matrices, ...]) -> Model:
    """The quadratic model with max(σᵢ, τδᵢ) times its metric added to each element."""
    control, g, share = iterate.control, iterate.point.gradient, iterate.control.share

    def damped(h: Matrices, metric: Metric, sigma: Scalars, delta: Scalars) -> Matrices:
        most = flow.cond(share > 0, lambda: xp.maximum(sigma, share * delta), lambda: sigma)
        return flow.cond(most.any(), lambda: metric.added_to(h, most), lambda: h)

    groups = zip(matrices, control.metrics, control.damping, control.nonconvexity, strict=True)
    hessian = iterate.hessian.with_matrices(
        [damped(h, *rest) if rest[0] else h for h, *rest in groups]
    )
    diagonal = flow.cond(
        is_in_use(control) | control.needs_true_matrices, hessian.diagonal, lambda: control.diagonal
    )
    # A variable with little curvature of its own gets enough to keep it within the radius.
    shift = xp.maximum((g / control.radius) ** 2 - abs(control.diagonal), 0)
    guard = control.roundings * shares(g).rounding * xp.maximum(abs(diagonal), control.curvatures)
    model = Model(
        g,
        hessian,
        shift,
        diagonal + shift,
        *iterate.objective.step_bounds(iterate.point.x),
        matrices,
    )
    return control.fit.completed(iterate, model, guard)


def more_convex(iterate: Iterate) -> Control:
    """After a solve found the model indefinite. An examination adds no more than it must."""
    control, steps = iterate.control, iterate.control.stage == STEPPING
    control = flow.update_if(
        steps & (control.share == 0), lambda _: _measured(iterate, steps), control
    )
    helps = steps & blocks.any_of(control.nonconvexity) & (control.share < _MOST_SHARE)
    share = xp.clip(_SHARE_FACTOR * control.share, _LEAST_SHARE, _MOST_SHARE)
    rise = xp.where(helps | (steps & control.fit.is_switched), 1.0, _ROUNDINGS_FACTOR)
    return control._replace(
        share=xp.where(helps, share, control.share),
        roundings=rise * control.roundings,
        fit=flow.select(steps, control.fit.more_convex(), control.fit),
    )


def is_in_use(control: Control) -> Bool[Array, ""]:
    return blocks.any_of(control.damping) | (control.share > 0) | control.fit.is_damped


def undamped(control: Control) -> Control:
    return control._replace(
        damping=_none(control), share=0 * control.share, fit=control.fit.undamped()
    )


def _none(control: Control) -> tuple[Scalars | None, ...]:
    return tuple(None if sigma is None else xp.zeros_like(sigma) for sigma in control.damping)


def revised(
    iterate: Iterate, before: tuple[Matrices, ...], search: Search, ratio: Scalar
) -> Control:
    """With the damping for the new point of `iterate`. The step came from the matrices `before`."""
    old = iterate.control
    control = old._replace(
        damping=_none(old),
        share=old.share / _SHARE_FACTOR * (old.share > _LEAST_SHARE),
        roundings=xp.maximum(old.roundings / _ROUNDINGS_FACTOR, 1),
    )
    decay = xp.where((ratio > 1) & ~search.backtracked, DECAY**2, DECAY)

    def of_group(i: int, sigma: Scalars, metric: Metric) -> Scalars:
        def excess(elements: Changes, matrices: Matrices) -> Scalars:
            """The multiple of its metric that would have made each element's model exact."""
            error = (
                elements.value
                - elements.slope
                - blocks.quadratic_forms(matrices, elements.step) / 2
            )
            return blocks.finite(
                2 * error * (abs(error) > old.noise[i]) / metric.squared_lengths(elements.step)
            )

        def raised(new: Scalars) -> Scalars:
            """An element that left its domain gets at least its own stiffness again."""
            matrices, first = iterate.hessian.matrices[i], search.first.elements[i]
            own = blocks.total(blocks.finite(abs(blocks.diagonal(matrices)) / metric.weights))
            outside = own + abs(near) + 2 * sigma
            return xp.maximum(
                new, xp.where(xp.isfinite(first.cubic), excess(first, matrices), outside)
            )

        near = excess(search.best.elements[i], before[i])
        return flow.update_if(search.backtracked, raised, xp.maximum(decay * sigma, near))

    def with_errors(control: Control) -> Control:
        control = _measured(iterate._replace(control=control), control.share > 0)
        groups = enumerate(zip(old.damping, control.metrics, strict=True))
        return control._replace(damping=tuple(m and of_group(i, s, m) for i, (s, m) in groups))

    is_doubted = blocks.any_of(old.damping) & ~(abs(ratio - 1) < _TRUSTED)
    return flow.update_if(search.backtracked | (old.share > 0) | is_doubted, with_errors, control)
