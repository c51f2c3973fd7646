"""The default globalization: plain steps while they succeed, and damping where they fail.

docs/algorithms.md states the method in full, and why it converges.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._iteration.strategy import FEW_VARIABLES, Iterate, Line, Model, Proposal, Strategy, Trial
from ..._kernels import blocks, flow
from ..._kernels.blocks import Matrices, Vector, Vectors
from ..._kernels.flow import xp
from ..._solvers.interface import Counts, IfIndefinite, Solver, tally
from ..._structure.objective import Objective, Point
from . import damping, faces, least_squares, line_search, rounding, saddles, stopping, units
from .control import Control

# The Newton-like step is kept if it has this share of the Cauchy step's model decrease.
_CAUCHY_SHARE = 0.1
# Bounds are made soft when this many layers are to be released and the model is this good. The
# springs start with a reach of about half of those layers.
_LEAST_LAYERS, _GOOD_MODEL = 4.0, 0.25
# A solve may leave at most this share of its residual, and less as the run converges. A rough
# Gauss-Newton step can lead into another valley, so those solves leave less.
_LARGEST_FORCING, _LINEARIZED_FORCING = 0.03, 1e-6
# A small problem is solved in full, since a rough solve can miss a direction of little curvature.
_FULL_FORCING = 1e-12


class _Attempt(NamedTuple):
    again: Bool[Array, ""]
    model: Model
    control: Control
    line: Line
    ray: Vector
    held: Bool[Array, " n"]
    memory: PyTree
    counts: Counts


class _Lessons(NamedTuple):
    """What a trial leaves for `revise`."""

    search: line_search.Search
    step: Vector
    findings: damping.Findings
    fit: least_squares.Fit | None


class ElementDamping(Strategy):
    scales_updates: ClassVar[bool] = True
    switches_models: ClassVar[bool] = True

    def starting_scales(
        self, objective: Objective, point: Point
    ) -> tuple[tuple[Vectors, ...], Counts]:
        return units.secant_diagonals(objective, point), Counts(gradients=1)

    def init(self, iterate: Iterate) -> Control:
        point, objective, linearized = iterate.point, iterate.objective, iterate.models.linearized
        zero, diagonal = xp.zeros_like(point.fun), iterate.hessian.diagonal()
        radius = units.first_radius(iterate, diagonal)
        curvatures = units.first_curvatures(iterate.hessian, diagonal, point.gradient, radius)
        groups = zip(iterate.hessian.groups(), point.gradients, linearized, strict=True)
        metrics = tuple(None if skip else units.Metric.blank(*each, g) for each, g, skip in groups)
        zeros = tuple(metric and metric.weights[0] for metric in metrics)
        readers = units.readers(objective, zero.dtype)
        control = Control(
            radius=radius,
            retreat=zero + xp.inf,
            diagonal=diagonal,
            curvatures=curvatures,
            readers=readers,
            metrics=metrics,
            damping=zeros,
            nonconvexity=zeros,
            share=zero,
            was_indefinite=flow.FALSE,
            roundings=zero + damping.LEAST_ROUNDINGS,
            fit=least_squares.begin(iterate, curvatures, readers) if any(linearized) else None,
            releasable=faces.layers_to_release(iterate)[0],
            stiffness=zero + faces.HARD,
            progress=None,  # pyright: ignore[reportArgumentType]
            errors=rounding.estimate(iterate.hessian, point),
        )
        return control._replace(progress=stopping.begin(iterate._replace(control=control)))

    def model(self, iterate: Iterate) -> Model:
        control: Control = iterate.control
        models, matrices = iterate.models, iterate.hessian.matrices
        probing, exact = control.progress.probing, None
        if any(models.switching):
            exact = flow.update_if(
                probing | control.is_switched,
                lambda _: models.exact_matrices(iterate.objective, iterate.point, matrices),
                matrices,
            )
        if not models.exact:
            return damping.damped_model(iterate, exact)
        return flow.cond(
            probing,
            lambda: saddles.probing(iterate, exact),
            lambda: damping.damped_model(iterate, exact),
        )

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
            control = damping.more_convex(iterate._replace(control=last.control))
            damped = damping.damped_model(iterate._replace(control=control), model.exact)
            return last._replace(model=damped, control=control)

        def attempt(last: _Attempt) -> _Attempt:
            model, control = last.model, last.control
            rounds = faces.minimize_on_box(model, rules, control.stiffness, last.memory)
            again = ~rounds.convex & ~rules.probing & ~damping.is_at_most(control)
            found = rounds.best, rounds.ray, rounds.held, rounds.memory
            new = _Attempt(again, model, control, *found, tally(last.counts, rounds.counts))
            return flow.update_if(again, damp_more, new)

        nothing = cauchy, cauchy.step, rules.movable, memory, tally()
        first = _Attempt(flow.TRUE, model, iterate.control, *nothing)
        last = flow.while_loop(lambda last: last.again, attempt, first)
        line = flow.update_if(
            ~_is_good(last.line, cauchy), lambda line: _safeguarded(model, line, cauchy), last.line
        )
        if iterate.models.exact:
            line = flow.update_if(
                rules.probing, lambda _: saddles.escape(iterate, last.model, last.ray), line
            )
        control = last.control
        if flow.is_direct():
            control = control._replace(exact=model.exact if rules.probing else None)
        if control.fit is None:
            return Proposal(line, control, last.memory, last.counts)
        bend, counts = flow.update_if(
            control.fit.bending & ~rules.probing,
            lambda _: _bend(iterate, line, last, rules),
            (xp.zeros_like(line.step), last.counts),
        )
        return Proposal(line, control, last.memory, counts, bend)

    def try_step(self, iterate: Iterate, proposal: Proposal) -> Trial:
        control: Control = iterate.control
        line, bend = proposal.line, proposal.bend
        probing, fit = control.progress.probing, control.fit
        limit = xp.minimum(control.radius, control.retreat)
        length = units.length(line.step, control.scale)
        reach = xp.where(probing, xp.inf, limit / length)
        if bend is not None:  # The bend is a correction, and must not outgrow the step.
            reach = xp.fmin(reach, length / units.length(bend, control.scale))
        first = xp.where(line.change() < 0, xp.minimum(1, reach), 0.0)
        lengths = first, (first + xp.inf if fit is None else reach)
        search = line_search.search(iterate, line, bend, lengths, control.errors)
        best, step = search.best, search.point.x - iterate.point.x
        ratio = best.change / line.change(xp.minimum(best.length, 1))
        if fit is not None and bend is not None:
            fit = flow.update_if(
                ~probing,
                lambda _: least_squares.after_search(iterate, line, bend, search, ratio),
                fit,
            )
        return Trial(
            accepted=search.found & saddles.is_worthwhile(iterate, step, search),
            point=search.point,
            length=abs(step).max(),
            ratio=ratio,
            counts=Counts(evaluations=search.evaluations, gradients=search.evaluations),
            details=_Lessons(search, step, damping.findings_of(iterate, search), fit),
        )

    def revise(self, iterate: Iterate, trial: Trial) -> Control:
        old, (search, step, findings, fit) = iterate.control, trial.details
        releasable, layers = faces.layers_to_release(iterate)
        trusted = abs(trial.ratio - 1) < _GOOD_MODEL
        creeping = (2 * releasable >= old.releasable) & (layers > _LEAST_LAYERS) & trusted
        diagonal = iterate.hessian.diagonal()
        length = units.length(step, old.scale)
        radius = xp.where(trial.accepted, units.next_radius(iterate, diagonal, length), old.radius)
        curvatures = units.next_curvatures(old.curvatures, diagonal, iterate.point.gradient, radius)
        control = old._replace(
            retreat=xp.where(trial.accepted | (length == 0), xp.inf, length / 2),
            exact=None if old.exact is None or trial.accepted else old.exact,
            radius=radius,
            diagonal=diagonal,
            curvatures=curvatures,
            fit=fit and least_squares.at_new_point(fit, curvatures),
            releasable=releasable,
            stiffness=xp.where(creeping, 1 / layers**2, faces.HARD),
            errors=rounding.estimate(iterate.hessian, iterate.point),
        )
        control = damping.revised(
            iterate._replace(control=control), search, findings, trial.ratio, length
        )
        iterate = iterate._replace(control=control)
        step = flow.select(trial.accepted, step, xp.zeros_like(step))
        outcome = stopping.Move(trial.accepted, search, step, trial.ratio, old.is_damped)
        control = iterate.control._replace(progress=stopping.update(iterate, outcome))
        return flow.update_if(control.progress.doubting, damping.undamped, control)

    def status(self, iterate: Iterate) -> Int[Array, ""]:
        return iterate.control.progress.status

    def exact_matrices(self, control: Control) -> tuple[Matrices, ...] | None:
        return control.exact

    def suspect(self, control: Control) -> tuple[int, int] | None:
        errors = [None] * len(control.damping) if control.fit is None else control.fit.misfits
        blame = [
            error if sigma is None else sigma
            for sigma, error in zip(control.damping, errors, strict=True)
        ]
        worst = [np.max(np.asarray(each), initial=0) for each in blame]
        group = int(np.argmax(worst))
        return (group, int(np.argmax(np.asarray(blame[group])))) if worst[group] > 0 else None


def _bend(
    iterate: Iterate, line: Line, last: _Attempt, rules: faces.RoundRules
) -> tuple[Vector, Counts]:
    """The solver meets the same matrix again, and so has no need to factor it."""
    gradient, free = (
        least_squares.second_order_gradient(iterate, line.step),
        rules.movable & ~last.held,
    )
    direction, _ = faces.solve_on_face(last.model, rules, free, gradient, last.memory)
    counts = Counts(gradients=1, cg_iterations=direction.counts.cg_iterations)
    return blocks.finite(xp.where(free, direction.step, 0)), tally(last.counts, counts)


def _is_good(line: Line, cauchy: Line) -> Bool[Array, ""]:
    return (line.change() <= _CAUCHY_SHARE * cauchy.change()) & (line.slope < 0)


def _safeguarded(model: Model, line: Line, cauchy: Line) -> Line:
    """`line` if it is good against the model's minimizer on the Cauchy step, and else that."""
    step, slope, curvature = model.along(cauchy.step)
    length = xp.where(curvature > -slope, -slope / curvature, 1.0)
    cauchy = Line(length * step, length * slope, length**2 * curvature)
    return flow.select(_is_good(line, cauchy), line, cauchy)


def _round_rules(iterate: Iterate, solver: Solver) -> faces.RoundRules:
    control, tolerances = iterate.control, iterate.tolerances
    measures, probing = control.progress.measures, control.progress.probing
    largest = _LARGEST_FORCING if control.fit is None else _LINEARIZED_FORCING
    enough = tolerances.gtol, xp.where(tolerances.unit_free, measures.negligible, xp.inf)
    in_full = iterate.objective.sizes.variables <= FEW_VARIABLES
    largest = _FULL_FORCING if in_full else largest
    accurate = control.fit is not None and not in_full
    converging = xp.fmin(largest, xp.sqrt(measures.imbalance / measures.largest))
    converging = xp.maximum(converging, rounding.NOISE * np.finfo(converging.dtype).eps)
    if_indefinite = xp.where(probing, IfIndefinite.ALL_DIRECTIONS.value, IfIndefinite.NOTHING.value)
    unit = 1 / xp.sqrt(control.curvatures)
    return faces.RoundRules(
        solver=solver,
        context=iterate.context(if_indefinite, accurate),
        movable=iterate.objective.movable,
        bounded=iterate.objective.bounded,
        reach=xp.where(probing | accurate, xp.inf, control.radius) * unit,
        units=unit,
        forcing=xp.where(probing, saddles.forcing(iterate), converging),
        enough=(enough[0] / 4, enough[1] / 4),
        probing=probing,
        in_full=in_full,
    )
