"""The default globalization: plain steps while they succeed, and damping where they fail.

docs/algorithms.md gives it as pseudocode, and says why it converges.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ..._iteration.check import Origin
from ..._iteration.progress import Progress
from ..._iteration.status import CONVERGED, RUNNING
from ..._iteration.strategy import Iterate, Line, Model, Proposal, Strategy, Trial
from ..._kernels import flow
from ..._kernels.blocks import Matrices, Vector, Vectors
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._models.differences import secant_diagonals
from ..._solvers.interface import Counts, Direction, IfIndefinite, Solver, tally
from ..._structure.objective import Objective, Point
from . import damping, faces, line_search, stopping, units
from .control import EXAMINING, PROBING, STEPPING, Control
from .least_squares import Fit, Part

# The Newton-like step is kept if it has this share of the Cauchy step's model decrease.
_CAUCHY_SHARE = 0.1


class _Attempt(NamedTuple):
    again: Bool[Array, ""]
    model: Model
    control: Control
    rounds: faces.Rounds


class ElementDamping(Strategy):
    scales_updates: ClassVar[bool] = True
    switches_models: ClassVar[bool] = True

    def starting_scales(
        self, objective: Objective, point: Point
    ) -> tuple[tuple[Vectors, ...], Counts]:
        return secant_diagonals(objective, point), Counts(gradients=1)

    def init(self, iterate: Iterate) -> Control:
        objective, point, hessian, _, _, models, _ = iterate
        zero, diagonal, readers = (
            0 * point.fun,
            hessian.diagonal(),
            objective.readers(point.x.dtype),
        )
        is_fit = any(models.linearized)
        radius = (Fit if is_fit else Part).reach * units.first_radius(iterate, diagonal)
        curvatures = units.first_curvatures(hessian, diagonal, point.gradient, radius)
        groups = zip(hessian.groups(), point.gradients, models.linearized, strict=True)
        metrics = tuple(None if skip else units.Metric.blank(*each, g) for each, g, skip in groups)
        zeros = tuple(metric and metric.weights[0] for metric in metrics)
        control = Control(
            radius=radius,
            diagonal=diagonal,
            curvatures=curvatures,
            readers=readers,
            noise=line_search.rounding_errors(iterate),
            metrics=metrics,
            damping=zeros,
            nonconvexity=zeros,
            share=zero,
            roundings=zero + 1,
            fit=Fit.first(iterate, curvatures, readers) if is_fit else Part(),
            releasable=faces.soft_bounds(iterate, 0)[0],
            stiffness=zero + faces.HARD,
            steepness=zero,
            steepest=zero,
            progress=Progress.at(Origin.of(objective, point, diagonal)),
            gain=zero,
            least_error=zero + xp.inf,
            stage=STEPPING,
            moves=flow.TRUE,
            status=RUNNING,
        )
        return stopping.at_new_point(iterate._replace(control=control))

    def model(self, iterate: Iterate) -> Model:
        objective, point, hessian, control, _, models, _ = iterate
        true = flow.update_if(
            control.needs_true_matrices,
            lambda own: control.exact or models.exact_matrices(objective, point, own),
            hessian.matrices,
        )
        sizes = abs(point.x - control.progress.origin.x)
        true = flow.update_if(
            control.stage == EXAMINING,
            lambda own: models.differenced(objective, point, own, sizes),
            true,
        )
        model = damping.damped_model(iterate, true)
        return flow.update_if(control.stage == PROBING, lambda m: stopping.probe(iterate, m), model)

    def cauchy_point(self, model: Model) -> Line:
        """The projected, scaled gradient step. Its curvature is seldom needed, and is left out."""
        step = model.project(-model.gradient / model.positive_scale)
        slope = xp.vdot(model.gradient, step)
        return Line(step, slope, xp.zeros_like(slope))

    def subproblem(
        self, iterate: Iterate, model: Model, cauchy: Line, solver: Solver, memory: PyTree
    ) -> Proposal:
        """Minimize the model over the box, damping more for as long as it proves indefinite."""
        control: Control = iterate.control
        probes, (solver, memory) = control.stage == PROBING, control.fit.solving(solver, memory)
        rules, steepness, steepest = _round_rules(iterate, solver)

        def damp_more(last: _Attempt) -> _Attempt:
            control = damping.more_convex(iterate._replace(control=last.control))
            matrices = flow.select(
                control.needs_true_matrices, model.exact, iterate.hessian.matrices
            )
            damped = damping.damped_model(iterate._replace(control=control), matrices)
            return last._replace(model=damped, control=control)

        def attempt(last: _Attempt) -> _Attempt:
            rounds = faces.minimize_on_box(last.model, rules, control.stiffness, last.rounds)
            is_dominant = (
                last.control.roundings * shares(steepest).rounding * shares(steepest).small >= 1
            )
            new = last._replace(again=~rounds.convex & ~probes & ~is_dominant, rounds=rounds)
            return flow.update_if(new.again, damp_more, new)

        first = _Attempt(
            flow.TRUE,
            model,
            control._replace(steepness=steepness, steepest=steepest),
            faces.no_rounds(cauchy, memory),
        )
        _, model, control, rounds = flow.while_loop(lambda last: last.again, attempt, first)
        if flow.is_direct() and control.needs_true_matrices and iterate.models.exact:
            control = control._replace(exact=model.exact)
        iterate = iterate._replace(control=control)

        def judged() -> tuple[Line, Control]:
            line = _safeguarded(model, rounds.best, cauchy)
            return line, stopping.judged(iterate, model, line)

        def solve(gradient: Vector) -> Direction:
            return faces.solve_on_face(
                model, rules, rules.movable & ~rounds.held, gradient, rounds.memory
            )[0]

        found = flow.cond(probes, lambda: stopping.escape(iterate, model, rounds.ray), judged)
        differences = (control.stage == EXAMINING) * iterate.models.gradients_for_differences(
            iterate.objective
        )
        counts = tally(rounds.counts, Counts(gradients=differences))
        return control.fit.proposed(iterate, Proposal(*found, rounds.memory, counts), solve)

    def try_step(self, iterate: Iterate, proposal: Proposal) -> Trial:
        line, control, _, _, bend = proposal
        fit = control.fit
        probes, norm = iterate.control.stage == PROBING, fit.norm(control.curvatures)
        length = units.length(line.step, norm)
        reach = xp.where(probes, xp.inf, control.radius / length)
        if bend is not None:  # The bend is a correction, and must not outgrow the step.
            reach = xp.fmin(reach, length / units.length(bend, norm))
        first = xp.where(control.moves & (line.change() < 0), xp.minimum(1, reach), 0.0)
        search = line_search.search(
            iterate, line, bend, first, reach if fit.is_accurate else first + xp.inf
        )
        step, ratio = (
            search.point.x - iterate.point.x,
            search.best.change / line.change(xp.minimum(search.best.length, 1)),
        )
        accepted = flow.update_if(
            probes & search.found,
            lambda _: stopping.has_escaped(search, xp.vdot(iterate.point.gradient, step)),
            search.found,
        )
        fit = flow.update_if(
            control.moves & ~probes, lambda f: f.after_search(iterate, proposal, search), fit
        )
        counts = Counts(evaluations=search.evaluations, gradients=search.evaluations)
        sizes = abs(iterate.point.x) + abs(iterate.point.x - control.progress.origin.x)
        moved = (abs(step) > shares(step).rounding * sizes).any()
        details = search, moved, units.length(step, norm), iterate.hessian.matrices, fit, probes
        return Trial(accepted, search.point, abs(step).max(), ratio, counts, details)

    def revise(self, iterate: Iterate, trial: Trial) -> Control:
        search, moved, length, before, fit, has_probed = trial.details

        def revised(old: Control) -> Control:
            diagonal, g = iterate.hessian.diagonal(), iterate.point.gradient
            radius = units.next_radius(iterate, diagonal, trial.accepted, length)
            curvatures = units.next_curvatures(old.curvatures, diagonal, g, radius)
            gain = xp.where(trial.accepted, -search.best.change, 0)
            releasable, stiffness = faces.soft_bounds(iterate, old.releasable)
            control = old._replace(
                radius=radius,
                diagonal=diagonal,
                curvatures=curvatures,
                fit=fit.at_new_point(curvatures),
                releasable=releasable,
                stiffness=stiffness,
                noise=line_search.rounding_errors(iterate),
                progress=old.progress.after_step(
                    moved & (gain > shares(g).negligible * old.steepness**2)
                ),
                gain=old.gain + gain,
                exact=None,
            )
            control = damping.revised(
                iterate._replace(control=control), before, search, trial.ratio
            )
            return stopping.at_new_point(iterate._replace(control=control))

        old = iterate.control
        is_minimum = has_probed & ~trial.accepted
        old = old._replace(status=xp.where(is_minimum, CONVERGED, old.status))
        return flow.update_if(old.moves & ~is_minimum, revised, old)

    def status(self, iterate: Iterate) -> Int[Array, ""]:
        return iterate.control.status

    def exact_matrices(self, control: Control) -> tuple[Matrices, ...] | None:
        return control.exact

    def suspect(self, control: Control) -> tuple[int, int] | None:
        blame = [np.asarray([] if sigma is None else sigma) for sigma in control.damping]
        group = int(np.argmax([each.max(initial=0) for each in blame]))
        return (group, int(blame[group].argmax())) if blame[group].any() else None


def _safeguarded(model: Model, line: Line, cauchy: Line) -> Line:
    """`line` if it is good against the model's minimizer on the Cauchy step, and else that."""

    def is_good(other: Line) -> Bool[Array, ""]:
        return (line.change() <= _CAUCHY_SHARE * other.change()) & (line.slope < 0)

    def better(line: Line) -> Line:
        step, slope, curvature = model.along(cauchy.step)
        length = xp.where(curvature > -slope, -slope / curvature, 1.0)
        best = Line(length * step, length * slope, length**2 * curvature)
        return flow.select(is_good(best), line, best)

    return flow.update_if(~is_good(cauchy), better, line)


def _round_rules(iterate: Iterate, solver: Solver) -> tuple[faces.RoundRules, Array]:
    """A solve leaves less of its residual as the run converges, but aims no lower than the run.

    A small problem is solved in full, since a rough solve can miss a direction of little curvature.
    So can a probe, unless it leaves less than the 1/√n of a random vector that lies along one.
    """
    objective, _, _, control, (gtol, _, unit_free), _, _ = iterate
    g, unit, probes = (
        iterate.free_gradient,
        1 / xp.sqrt(control.curvatures),
        control.stage == PROBING,
    )
    steepness, (small, _, negligible, _) = flow.norm(unit * g), shares(g)
    steepest = xp.maximum(control.steepest, steepness)
    enough = (
        xp.fmin(gtol / flow.norm(g), xp.where(unit_free, small**2 * steepest / steepness, xp.inf))
        / 4
    )
    forcing = xp.fmin(
        xp.fmax(xp.sqrt(steepness / steepest), enough),
        negligible if objective.sizes.is_small else control.fit.forcing(g),
    )
    if_indefinite = xp.where(probes, IfIndefinite.ALL_DIRECTIONS.value, IfIndefinite.NOTHING.value)
    accurate = control.fit.is_accurate and not objective.sizes.is_small
    rules = faces.RoundRules(
        solver=solver,
        context=iterate.context(if_indefinite, accurate),
        movable=objective.movable,
        bounded=objective.bounded,
        reach=xp.where((control.stage != STEPPING) | accurate, xp.inf, control.radius) * unit,
        units=unit,
        forcing=xp.where(probes, xp.minimum(0.01, 0.3 / objective.sizes.variables**0.5), forcing),
    )
    return rules, steepness, steepest
