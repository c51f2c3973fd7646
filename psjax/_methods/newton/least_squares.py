"""What the default method does for the groups that have Gauss-Newton matrices.

Their elements are not damped one by one: the errors of residuals largely cancel, and damping an
edge of a pose graph keeps the graph from turning as a whole. Plain steps are taken for as long as
they succeed. Once they fail, the path bends with the valley, and then Marquardt's damping sets in.

Under `hessian="auto"` each element also moves from its Gauss-Newton matrix G towards its exact
matrix H, as far as that predicts it better. Its matrix is G + θ(H − G).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from ..._iteration.strategy import FEW_VARIABLES, Iterate, Line
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Scalar, Scalars, Vector
from ..._kernels.flow import xp
from ..._kernels.store import kernel
from ..._structure.gauss_newton import gradients_for_residuals_at
from . import units
from .line_search import Changes, Search

# Marquardt's scale of a variable falls by at most this factor an iteration, so that a parameter
# whose influence is fading cannot run away.
_MEMORY = 0.5
# λ starts at 0, unless a typical read is of a variable that this many elements share, as a camera
# is shared. Such a graph has no long chains for λ to hinder. Its other variables may be barely
# determined, and a plain step can throw a point behind its camera, from where it does not return.
# λ then also keeps a least value, so that rounding errors do not move the whole rigidly.
_HUB, _FIRST_MARQUARDT, _LEAST_MARQUARDT = 100, 1e-3, 1e-12
# λ falls after a step that did at least this share of what was predicted, and faster if the path
# was straight.
_GOOD_RATIO, _DECAY, _QUICK_DECAY = 0.5, 0.3, 0.1
# λ rises after a step that was cut to less than the first share. It also rises after the second
# shortened step in a row, if the curvature along that is under the second share of the diagonal.
# To shorten a stiffer step would take a λ that stops all motion of the whole.
_VERY_SHORT, _SOFT = 0.1, 1e-3
# It then rises so that the next step is as short, but by at most this factor.
_MOST_SHORTENING = 1e3
# The curvature of the residuals is measured over this share of the step (Transtrum and Sethna).
_PROBED_SHARE = 0.1
# The path is straight again once its bend is this share of the step.
_STRAIGHT = 0.02
# Exact matrices are tried when Gauss-Newton's model errs by the first share of its prediction, they
# would err by at most the second share of that, and the step removed less than the third share of
# the residuals (Fletcher and Xu).
_SLOW, _BETTER, _LARGE_RESIDUALS = 0.1, 0.25, 0.2
# 1 − θ falls by this factor after a full step, and rises by as much after a shortened one.
_SWITCH_FACTOR = 0.3
# Where exact matrices make the model indefinite, λ is raised by this much, in units of the
# curvature along the latest step and of the share τ. That covers the directions, such as the
# rigid motions of a bundle, in which f is constant and its Hessian is not.
_FLAT_DIRECTIONS = 0.25


class Fit(NamedTuple):
    marquardt: Scalar  # λ
    scale: Vector  # λ times this is added to the diagonal
    stiffness: Scalar  # the curvature along the latest step without λ, in units of `scale`
    shortened: Int[Array, ""]  # steps in a row
    bending: Bool[Array, ""]
    exactness: tuple[Scalars | None, ...]  # θᵢ, for the groups that switch
    misfits: tuple[Scalars | None, ...]  # how far from quadratic each was in the last failed step

    @property
    def is_switched(self) -> Bool[Array, ""]:
        return blocks.any_of(self.exactness)

    def shift(self, share: Scalar) -> Vector:
        flat = _FLAT_DIRECTIONS * share * self.stiffness * self.is_switched
        return (self.marquardt + flat) * self.scale

    def mixed(
        self, linearized: Sequence[Matrices], exact: Sequence[Matrices], share: Scalar
    ) -> tuple[Matrices, ...]:
        """Each element's matrix, with the share τ of what it takes from H given back to G."""
        kept = xp.maximum(1 - share, 0)
        return tuple(
            g if theta is None else _between(g, h, kept * theta)
            for g, h, theta in zip(linearized, exact, self.exactness, strict=True)
        )


@kernel
def _between(linearized: Matrices, exact: Matrices, theta: Scalars) -> Matrices:
    return linearized + theta * (exact - linearized)


def begin(iterate: Iterate, curvatures: Vector, readers: Vector) -> Fit:
    zero = xp.zeros_like(iterate.point.fun)
    groups = zip(iterate.point.values, iterate.models.switching, strict=True)
    linearized = zip(iterate.point.values, iterate.models.linearized, strict=True)
    misfits = tuple(xp.zeros_like(values) if is_fit else None for values, is_fit in linearized)
    exactness = tuple(xp.zeros_like(values) if switches else None for values, switches in groups)
    return Fit(
        zero + _has_hubs(iterate, readers) * _FIRST_MARQUARDT,
        curvatures,
        zero,
        xp.int32(0),
        flow.FALSE,
        exactness,
        misfits,
    )


def _has_hubs(iterate: Iterate, readers: Vector) -> Bool[Array, ""]:
    shared = xp.vdot(readers, readers) / readers.sum()
    return (shared >= _HUB) & (iterate.objective.sizes.variables > FEW_VARIABLES)


def second_order_gradient(iterate: Iterate, step: Vector) -> Vector:
    """JᵀW times the second-order part of the residuals along the step.

    The step that the model takes against it is half the geodesic acceleration of Transtrum and
    Sethna (2012): the bend with which the residuals change as their linearization predicts.
    """
    point, gradient = iterate.point, xp.zeros_like(step)
    for i, jacobians in point.jacobians.items():
        incidence, functions = iterate.objective.groups[i]
        s = _PROBED_SHARE * incidence.restrict(step)
        linear = point.gradients[i] + blocks.apply(iterate.hessian.matrices[i], s)
        rest = gradients_for_residuals_at(functions, jacobians, point.variables[i] + s) - linear
        gradient = incidence.add_lifted(gradient, blocks.finite(rest))
    return gradient / _PROBED_SHARE**2


def after_search(iterate: Iterate, line: Line, bend: Vector, search: Search, ratio: Scalar) -> Fit:
    """What a search teaches. `iterate` is where it began."""
    fit, length = iterate.control.fit, search.best.length
    squared = xp.vdot(line.step, fit.scale * line.step)
    curvature = blocks.finite(line.curvature / squared)
    is_short = (length > 0) & (length < 1)
    shortened = xp.where(is_short & ~fit.is_switched, fit.shortened + 1, 0)
    repeated = (shortened > 1) & (curvature < _SOFT)
    damps = repeated | (is_short & (length < _VERY_SHORT))
    rise = xp.where(damps, curvature * xp.minimum(1 / length - 1, _MOST_SHORTENING), 0)
    decay = xp.where(
        ~is_short & (ratio > _GOOD_RATIO), xp.where(fit.bending, _DECAY, _QUICK_DECAY), 1.0
    )
    least = xp.where(_has_hubs(iterate, iterate.control.readers), _LEAST_MARQUARDT, 0)
    added = xp.vdot(line.step, fit.shift(iterate.control.share) * line.step)
    bent = units.length(bend, fit.scale) > _STRAIGHT * units.length(line.step, fit.scale)

    def misfits(old: tuple[Scalars | None, ...]) -> tuple[Scalars | None, ...]:
        pairs = zip(old, search.first.elements, strict=True)
        return tuple(None if m is None else xp.fmin(abs(e.cubic), xp.inf) for m, e in pairs)

    return fit._replace(
        marquardt=xp.maximum(decay * fit.marquardt + rise, least),
        stiffness=xp.maximum(blocks.finite((line.curvature - added) / squared), 0),
        shortened=shortened,
        bending=is_short | bent,
        misfits=flow.update_if(search.backtracked, misfits, fit.misfits),
        exactness=_next_exactness(iterate, search, ratio),
    )


def at_new_point(fit: Fit, curvatures: Vector) -> Fit:
    return fit._replace(scale=xp.maximum(curvatures, _MEMORY * fit.scale))


def _next_exactness(iterate: Iterate, search: Search, ratio: Scalar) -> tuple[Scalars | None, ...]:
    fit, point, matrices = iterate.control.fit, iterate.point, iterate.hessian.matrices
    groups = [i for i, theta in enumerate(fit.exactness) if theta is not None]
    if not groups:
        return fit.exactness
    switched, whole = fit.is_switched, search.found & (search.best.length >= 1)

    def error(elements: Sequence[Changes], i: int) -> Scalars:
        return elements[i].error_of(matrices[i], iterate.control.errors[i])

    def needed(elements: Sequence[Changes], i: int, error: Scalars) -> Scalars:
        """The 1 − θ with which each element would have been predicted exactly."""
        return xp.clip(blocks.finite(elements[i].cubic / (elements[i].cubic - error)), 0, 1)

    def stay_large(_: Array) -> Array:
        squares = (point.gradients[i] ** 2 / blocks.diagonal(matrices[i]) for i in groups)
        size = blocks.add_up(blocks.finite(each).max(axis=0).sum() for each in squares) / 2
        return -search.best.change < _LARGE_RESIDUALS * size

    def revised(exactness: tuple) -> tuple:
        best, first = search.best.elements, search.first.elements
        errors = {i: error(best, i) for i in groups}
        missed = abs(blocks.add_up(each.sum() for each in errors.values()))
        by_exact = blocks.add_up(abs(best[i].cubic).sum() for i in groups)
        better = (missed > _SLOW * -search.best.change) & (by_exact <= _BETTER * missed)
        onward = promising & (switched | better)

        def of_group(i: int, theta: Scalars) -> Scalars:
            rest = flow.cond(
                onward,
                lambda: (1 - theta) * _SWITCH_FACTOR,
                lambda: xp.maximum((1 - theta) / _SWITCH_FACTOR, needed(first, i, error(first, i))),
            )
            rest = xp.clip(rest, needed(best, i, errors[i]), 1)
            stays = onward | ((rest.mean() < 0.5) & (search.best.length >= _VERY_SHORT))
            return (1 - rest) * stays

        return tuple(t if t is None else of_group(i, t) for i, t in enumerate(exactness))

    is_slow = xp.where(whole, abs(ratio - 1) > _SLOW, fit.shortened > 0)
    promising = flow.update_if(search.found & ~switched & is_slow, stay_large, whole & switched)
    return flow.update_if(promising | switched, revised, fit.exactness)
