"""The default globalization: each element is damped by the error of its own model.

docs/algorithms.md states the method in full, and why it converges.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .._kernels import blocks, flow
from .._kernels.blocks import Scalar, Scalars, Vector, Vectors
from .._kernels.flow import xp
from .._solvers.interface import Counts, IfIndefinite, Solver, tally
from .._structure.incidence import Incidence
from .._structure.objective import Objective, Point
from . import faces, line_search, rounding, saddles, stopping
from .strategy import Iterate, Line, Model, Proposal, Strategy, Trial

# An element's damping falls by this factor an iteration, unless its error holds it up.
_DECAY = 0.3
# It falls by this one after a full step that did better than the damped model predicted.
_QUICK_DECAY = 0.1
# The radius is only a safeguard. It starts at this multiple of the size of x, and stays this many
# times longer than the last step, or at most that many if the step had to be shortened.
_FIRST_RADIUS, _LEAST_REACH, _REACH_AFTER_BACKTRACKING = 10.0, 4.0, 100.0
# The share τ of each element's nonconvexity that is damped away starts from the least value when a
# solve finds the model indefinite, and moves by the factor. At the most every element is convex.
_LEAST_SHARE, _SHARE_FACTOR, _MOST_SHARE = 1 / 16, 4.0, 1.25
# Beyond that it raises the diagonal, until this share has made it dominant.
_GIVE_UP_SHARE = 300.0
# The Newton-like step is kept if it has this share of the Cauchy step's model decrease.
_CAUCHY_SHARE = 0.1
# Bounds are made soft when this many layers are to be released and the model is this good. The
# springs start with a reach of about half of those layers.
_LEAST_LAYERS, _GOOD_MODEL = 4.0, 0.25
# A solve may leave at most this share of its residual, and less as the run converges.
_LARGEST_FORCING = 0.03
# A sample that went too far raises an element's damping at most to this multiple of its stiffness.
_MOST_RISE = 30.0


class Control(NamedTuple):
    radius: Scalar
    damping: tuple[Scalars, ...]  # σᵢ
    nonconvexity: tuple[Scalars, ...]  # δᵢ = max(0, −λ_min(Hᵢ)), or zero where it is not needed
    share: Scalar  # τ
    releasable: Int[Array, ""]  # variables on a bound whose multiplier has the wrong sign
    stiffness: Scalar  # of the bounds in the next iteration's first round
    progress: stopping.Progress
    errors: tuple[rounding.RoundingErrors, ...]


class _Attempt(NamedTuple):
    again: Bool[Array, ""]
    model: Model
    control: Control
    line: Line
    ray: Vector
    memory: PyTree
    counts: Counts


class ElementDamping(Strategy):
    scales_updates: ClassVar[bool] = True

    def starting_scales(
        self, objective: Objective, point: Point
    ) -> tuple[tuple[Scalars, ...], Counts]:
        """Each element's curvature along a short feasible step, for one more gradient."""
        x, (down, up) = point.x, objective.step_bounds(point.x)
        size = abs(x) + abs(x).sum() / objective.sizes.variables + ~x.any()
        wish = np.finfo(x.dtype).eps ** (1 / 3) * size * blocks.pseudo_random(x)
        step = xp.where((wish < down) | (wish > up), -wish, wish)
        nearby = objective.evaluate(objective.move(x, objective.movable * step))
        scales = _curvatures(objective.incidences, nearby.x - x, point.gradients, nearby.gradients)
        return scales, Counts(gradients=1)

    def init(self, iterate: Iterate) -> Control:
        x, zero = iterate.point.x, xp.zeros_like(iterate.point.fun)
        _, nonconvexity, progress, errors = _survey(iterate, zero)
        return Control(
            radius=_FIRST_RADIUS * xp.maximum(abs(x).max(), 1),
            damping=tuple(map(xp.zeros_like, nonconvexity)),
            nonconvexity=nonconvexity,
            share=zero,
            releasable=faces.layers_to_release(iterate)[0],
            stiffness=zero + faces.HARD,
            progress=progress,
            errors=errors,
        )

    def model(self, iterate: Iterate) -> Model:
        model, probing = _damped_model(iterate), iterate.control.progress.probing
        if iterate.exact:
            return flow.update_if(probing, lambda model: saddles.probing(iterate, model), model)
        return model

    def cauchy_point(self, model: Model) -> Line:
        """The projected, scaled gradient step. Its curvature is seldom needed, and is left out."""
        step = model.project(-model.gradient / faces.positive_scale(model))
        slope = xp.vdot(model.gradient, step)
        return Line(step, slope, xp.zeros_like(slope))

    def subproblem(
        self, iterate: Iterate, model: Model, cauchy: Line, solver: Solver, memory: PyTree
    ) -> Proposal:
        """Minimize the model over the box, damping more for as long as it proves indefinite."""
        rules = _round_rules(iterate, solver)

        def damp_more(last: _Attempt) -> _Attempt:
            share, known = last.control.share, last.control.nonconvexity
            nonconvexity = flow.update_if(share == 0, lambda _: _nonconvexity(iterate), known)
            least = xp.where(_any(nonconvexity), _LEAST_SHARE, _SHARE_FACTOR)
            share = xp.maximum(_SHARE_FACTOR * share, least)
            control = last.control._replace(share=share, nonconvexity=nonconvexity)
            model = _damped_model(iterate._replace(control=control))
            return last._replace(model=model, control=control)

        def attempt(last: _Attempt) -> _Attempt:
            _, model, control, _, _, memory, counts = last
            rounds = faces.minimize_on_box(model, rules, control.stiffness, memory)
            again = ~rounds.convex & ~rules.probing & (control.share < _GIVE_UP_SHARE)
            found = rounds.best, rounds.ray, rounds.memory, tally(counts, rounds.counts)
            return flow.update_if(again, damp_more, _Attempt(again, model, control, *found))

        first = _Attempt(flow.TRUE, model, iterate.control, cauchy, cauchy.step, memory, tally())
        last = flow.while_loop(lambda last: last.again, attempt, first)
        line = flow.update_if(
            ~_is_good(last.line, cauchy), lambda line: _safeguarded(model, line, cauchy), last.line
        )
        if iterate.exact:
            line = flow.update_if(
                rules.probing, lambda _: saddles.escape(iterate, last.model, last.ray), line
            )
        return Proposal(line, last.control, last.memory, last.counts)

    def try_step(self, iterate: Iterate, line: Line) -> Trial:
        longest, control = abs(line.step).max(), iterate.control
        first = xp.where(line.change() < 0, xp.minimum(1, control.radius / longest), 0.0)
        search = line_search.search(iterate, line, first, control.errors)
        best = search.best
        step = best.point.x - iterate.point.x
        return Trial(
            accepted=search.found & saddles.is_worthwhile(iterate, step, best.change),
            point=best.point,
            length=abs(step).max(),
            ratio=best.change / line.change(xp.minimum(best.length, 1)),
            counts=Counts(evaluations=search.evaluations, gradients=search.evaluations),
            details=search,
        )

    def revise(self, iterate: Iterate, trial: Trial) -> Control:
        control = iterate.control
        share = xp.where(control.share > _LEAST_SHARE, control.share / _SHARE_FACTOR, 0.0)
        unblocked, nonconvexity, progress, errors = _survey(iterate, share)
        releasable, layers = faces.layers_to_release(iterate)
        trusted = abs(trial.ratio - 1) < _GOOD_MODEL
        creeping = (2 * releasable >= control.releasable) & (layers > _LEAST_LAYERS) & trusted
        return Control(
            radius=_next_radius(control.radius, trial),
            damping=_next_damping(iterate, trial),
            nonconvexity=nonconvexity,
            share=share,
            releasable=releasable,
            stiffness=xp.where(creeping, 1 / layers**2, faces.HARD),
            progress=stopping.update(iterate, trial, progress, errors, unblocked),
            errors=errors,
        )

    def status(self, iterate: Iterate) -> Int[Array, ""]:
        return iterate.control.progress.status

    def suspect(self, control: Control) -> tuple[int, int] | None:
        worst = [np.max(sigma, initial=0) for sigma in control.damping]
        group = int(np.argmax(worst))
        return (group, int(np.argmax(control.damping[group]))) if worst[group] > 0 else None


def _damped_model(iterate: Iterate) -> Model:
    """The quadratic model with max(σᵢ, τδᵢ)·I added to each element, unless it is for a probe."""
    control, g = iterate.control, iterate.point.gradient
    share, damps = xp.minimum(control.share, _MOST_SHARE), ~control.progress.probing
    pairs = zip(control.damping, control.nonconvexity, strict=True)
    damping = flow.cond(
        damps & (share == 0),
        lambda: control.damping,
        lambda: tuple(xp.maximum(s, share * d) * damps for s, d in pairs),
    )
    hessian = iterate.hessian.damped(damping)
    diagonal = hessian.diagonal()
    # A relative shift at rounding level makes a semidefinite model definite. It grows only if that
    # fails with every element convex.
    size, precision = abs(diagonal), np.finfo(g.dtype)
    relative = 8 * precision.eps * xp.maximum(control.share * damps, 1) ** 8
    # A variable with little curvature of its own gets enough to keep it within the radius.
    least = xp.maximum(abs(g) / control.radius, precision.tiny**0.25)
    shift = xp.maximum(relative * size, least - size)
    step_bounds = iterate.objective.step_bounds(iterate.point.x)
    return Model(g, hessian, shift, diagonal + shift, *step_bounds, probe=xp.zeros_like(g))


def _is_good(line: Line, cauchy: Line) -> Bool[Array, ""]:
    return (line.change() <= _CAUCHY_SHARE * cauchy.change()) & (line.slope < 0)


def _safeguarded(model: Model, line: Line, cauchy: Line) -> Line:
    """`line` if it is good against the model's minimizer on the Cauchy step, and else that."""
    step, slope, curvature = model.along(cauchy.step)
    length = xp.where(curvature > -slope, -slope / curvature, 1.0)
    cauchy = Line(length * step, length * slope, length**2 * curvature)
    return flow.select(_is_good(line, cauchy), line, cauchy)


def _survey(
    iterate: Iterate, share: Scalar
) -> tuple[
    Bool[Array, " n"], tuple[Scalars, ...], stopping.Progress, tuple[rounding.RoundingErrors, ...]
]:
    """What the method needs to know of a new point. The δᵢ are costly, and seldom needed."""
    unblocked = stopping.unblocked(iterate)
    criticality = flow.norm(xp.where(unblocked, iterate.point.gradient, 0))
    needed = (share > 0) | ((criticality <= iterate.gtol) & iterate.exact)
    unknown = tuple(map(xp.zeros_like, iterate.point.values))
    nonconvexity = flow.update_if(needed, lambda _: _nonconvexity(iterate), unknown)
    nonconvex = flow.cond(needed, lambda: _any(nonconvexity), lambda: flow.FALSE)
    progress = stopping.begin(iterate, criticality, nonconvex)
    return unblocked, nonconvexity, progress, rounding.estimate(iterate.hessian, iterate.point)


def _nonconvexity(iterate: Iterate) -> tuple[Scalars, ...]:
    return tuple(map(blocks.nonconvexity, iterate.hessian.matrices))


def _any(arrays: Sequence[Scalars]) -> Bool[Array, ""]:
    return blocks.add_up(array.any() for array in arrays) > 0


def _curvatures(
    incidences: Sequence[Incidence], step: Vector, old: Sequence[Vectors], new: Sequence[Vectors]
) -> tuple[Scalars, ...]:
    def of_group(incidence: Incidence, old: Vectors, new: Vectors) -> Scalars:
        s = incidence.restrict(step)
        return blocks.finite(xp.sqrt(blocks.dot(new - old, new - old) / blocks.dot(s, s)))

    return tuple(map(of_group, incidences, old, new))


def _round_rules(iterate: Iterate, solver: Solver) -> faces.RoundRules:
    progress, probing = iterate.control.progress, iterate.control.progress.probing
    converging = xp.minimum(_LARGEST_FORCING, xp.sqrt(progress.criticality / progress.first))
    if_indefinite = xp.where(probing, IfIndefinite.ALL_DIRECTIONS.value, IfIndefinite.NOTHING.value)
    return faces.RoundRules(
        solver=solver,
        context=iterate.context(if_indefinite),
        movable=iterate.objective.movable,
        bounded=iterate.objective.bounded,
        radius=xp.where(probing, xp.inf, iterate.control.radius),
        forcing=xp.where(probing, saddles.forcing(iterate), converging),
        enough=iterate.gtol / 4,
        probing=probing,
    )


def _next_damping(iterate: Iterate, trial: Trial) -> tuple[Scalars, ...]:
    search, old = trial.details, iterate.control.damping
    decay = xp.where((trial.ratio > 1) & ~search.backtracked, _QUICK_DECAY, _DECAY)
    excess = tuple(map(blocks.finite, search.best.excess))
    damping = tuple(xp.maximum(decay * s, e) for s, e in zip(old, excess, strict=True))

    def raised(matrices: Array, new: Array, sigma: Array, near: Array, far: Array) -> Scalars:
        """By the samples that went too far."""
        stiffness = blocks.norm(matrices) + sigma + abs(near)
        # An element that was pushed out of its domain gets at least its own stiffness again.
        far = xp.where(xp.isinf(far), stiffness + sigma, xp.minimum(far, _MOST_RISE * stiffness))
        return xp.maximum(new, blocks.finite(far))

    return flow.update_if(
        search.backtracked,
        lambda new: tuple(map(raised, iterate.hessian.matrices, new, old, excess, search.too_far)),
        damping,
    )


def _next_radius(radius: Scalar, trial: Trial) -> Scalar:
    grown = xp.maximum(radius, _LEAST_REACH * trial.length)
    cut = xp.minimum(grown, _REACH_AFTER_BACKTRACKING * trial.length)
    return xp.where(
        trial.accepted, xp.where(trial.details.backtracked, cut, grown), trial.length / 2
    )
