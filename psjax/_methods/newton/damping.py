"""The damped model: against each element's error, against nonconvexity, and against rounding."""

from ..._iteration.strategy import Iterate, Model
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Scalars
from ..._kernels.flow import xp
from ..._kernels.pytrees import replaced
from ..._kernels.thresholds import shares
from . import units
from .control import Control
from .least_squares import DECAY
from .line_search import Changes, Search
from .units import Metric

# Damping ends after a step whose gain was within this share of the prediction. Otherwise an element
# that was huge at a rejected point would stay frozen while its σᵢ decays.
_TRUSTED = 0.02
# While a solve finds the model indefinite, each σᵢ rises by the factor, up to this multiple of what
# makes its element convex. It starts two rises below that which does.
_RISE, _AMPLE = 4.0, 1.25
# The diagonal is raised by its rounding error, which makes a semidefinite model definite. If that
# fails with every element convex, it is raised this many times as much, until it is dominant.
_ROUNDINGS_FACTOR = 100.0


def damped_model(iterate: Iterate, matrices: tuple[Matrices, ...]) -> Model:
    """The quadratic model with σᵢ times its metric added to each element."""
    control, (x, _, g, *_) = iterate.control, iterate.point

    def damped(h: Matrices, metric: Metric | None, sigma: Scalars) -> Matrices:
        return flow.cond(sigma.any(), lambda: metric.added_to(h, sigma), lambda: h) if metric else h

    groups = map(damped, matrices, control.metrics, control.damping)
    hessian = iterate.hessian.with_matrices(list(groups))
    differs = blocks.any_of(control.damping) | control.needs_true_matrices
    diagonal = flow.cond(differs, hessian.diagonal, lambda: control.diagonal)
    # A variable with little curvature of its own gets enough to keep it within the radius.
    shift = xp.maximum((g / control.radius) ** 2 - abs(control.diagonal), 0)
    guard = control.roundings * shares(g).rounding * xp.maximum(abs(diagonal), control.curvatures)
    hessian, added = control.fit.completed(iterate, hessian, guard)
    shift += added
    return Model(g, hessian, shift, diagonal + shift, *iterate.objective.step_bounds(x), matrices)


def more_convex(iterate: Iterate) -> Control:
    """After a solve found the model indefinite. An examination adds no more than it must."""
    old, steps = iterate.control, iterate.control.is_stepping

    def of_group(h: Matrices, metric: Metric, sigma: Scalars) -> Scalars:
        delta = blocks.nonconvexity(h, metric.weights)
        return xp.maximum(sigma, xp.clip(_RISE * sigma, delta / _RISE**2, _AMPLE * delta))

    def raised(control: Control) -> Control:
        metrics, fit = units.metrics(iterate), replaced(old.fit, switched=flow.FALSE)
        groups = zip(iterate.hessian.matrices, metrics, old.damping, strict=True)
        damping = tuple(metric and of_group(h, metric, sigma) for h, metric, sigma in groups)
        return control._replace(metrics=metrics, damping=damping, fit=fit)

    control = flow.update_if(steps, raised, old)
    pairs = zip(control.damping, old.damping, strict=True)
    helps = blocks.any_of(a > b for a, b in pairs if a is not None) | (steps & old.fit.switched)
    return control._replace(roundings=old.roundings * xp.where(helps, 1.0, _ROUNDINGS_FACTOR))


def undamped(control: Control) -> Control:
    fit = replaced(control.fit, marquardt=0 * control.fit.marquardt)
    none = tuple(None if sigma is None else xp.zeros_like(sigma) for sigma in control.damping)
    return control._replace(damping=none, fit=fit)


def revised(iterate: Iterate, before: Iterate, search: Search, ratio: Scalar) -> Control:
    """With the damping for the new point of `iterate`. The step came from the one `before`."""
    old = iterate.control
    decay = xp.where((ratio > 1) & ~search.backtracked, DECAY**2, DECAY)

    def of_group(i: int, metric: Metric) -> Scalars:
        def excess(changes: Changes, matrices: Matrices) -> Scalars:
            """The multiple of its metric that would have made each element's model exact."""
            step, slope, change, _ = changes
            error = change - slope - blocks.quadratic_forms(matrices, step) / 2
            error *= abs(error) > old.noise[i]
            return blocks.finite(2 * error / metric.squared_lengths(step))

        def with_rejected(sigma: Scalars) -> Scalars:
            return xp.maximum(sigma, excess(search.first[i], iterate.hessian.matrices[i]))

        near = excess(search.elements[i], before.hessian.matrices[i])
        return flow.update_if(
            search.backtracked, with_rejected, xp.maximum(decay * old.damping[i], near)
        )

    def with_errors(control: Control) -> Control:
        metrics = units.metrics(iterate)
        damping = tuple(metric and of_group(i, metric) for i, metric in enumerate(metrics))
        return control._replace(metrics=metrics, damping=damping)

    roundings = xp.maximum(old.roundings / _ROUNDINGS_FACTOR, 1)
    new = old._replace(damping=undamped(old).damping, roundings=roundings)
    is_doubted = blocks.any_of(old.damping) & ~(abs(ratio - 1) < _TRUSTED)
    return flow.update_if(search.backtracked | is_doubted, with_errors, new)
