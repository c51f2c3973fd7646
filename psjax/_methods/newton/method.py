"""The default globalization: plain steps while they succeed, and damping where they fail.

docs/algorithms.md gives it as pseudocode, and says why it converges.
"""

from typing import ClassVar, NamedTuple

from jaxtyping import Array, Bool, Int, PyTree

from ..._iteration.check import Origin
from ..._iteration.progress import Progress
from ..._iteration.status import CONVERGED, STALLED
from ..._iteration.strategy import Iterate, Line, Model, Proposal, Strategy, Trial
from ..._kernels import flow
from ..._kernels.blocks import Matrices, Vector, Vectors
from ..._kernels.flow import xp
from ..._kernels.thresholds import shares
from ..._models.differences import secant_diagonals
from ..._solvers.interface import Counts, Direction, IfIndefinite, Solver, tally
from ..._structure.objective import Objective, Point
from . import damping, faces, line_search, stopping, units
from .control import EXAMINING, PROBING, Control
from .least_squares import Fit, Part

# The share of its residual that a solve may leave, unless it is to be accurate.
_FORCING = 0.03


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
        zero, diagonal = xp.zeros_like(point.fun), hessian.diagonal()
        readers = objective.readers(point.x.dtype)
        fit = Fit.first(objective, readers) if any(models.linearized) else Part(zero)
        radius = fit.reach * units.scale_of_x(iterate, diagonal)
        groups = zip(hessian.groups(), point.gradients, models.linearized, strict=True)
        metrics = tuple(None if skip else units.Metric.blank(*each, g) for each, g, skip in groups)
        control = Control(
            radius=radius,
            diagonal=diagonal,
            curvatures=(curvatures := units.first_curvatures(iterate, diagonal, radius)),
            norm=curvatures,
            readers=readers,
            noise=line_search.rounding_errors(iterate),
            metrics=metrics,
            damping=tuple(metric and metric.weights[0] for metric in metrics),
            roundings=zero + 1,
            fit=fit,
            releasable=faces.soft_bounds(iterate, 0)[0],
            stiffness=zero + faces.HARD,
            criticality=zero,
            steepness=zero,
            steepest=zero,
            progress=Progress.at(Origin.of(objective, point, diagonal)),
            gain=zero,
            least_error=zero + xp.inf,
        )
        return stopping.at_new_point(iterate._replace(control=control))

    def model(self, iterate: Iterate) -> Model:
        objective, point, hessian, control, _, models, _ = iterate

        def exact(own: tuple[Matrices, ...]) -> tuple[Matrices, ...]:
            return control.exact or models.exact_matrices(objective, point, own)

        def differenced(own: tuple[Matrices, ...]) -> tuple[Matrices, ...]:
            return models.differenced(objective, point, own, control.progress.origin.x)

        matrices = flow.update_if(control.needs_true_matrices, exact, hessian.matrices)
        matrices = flow.update_if(control.stage == EXAMINING, differenced, matrices)
        model = damping.damped_model(iterate, matrices)
        return flow.update_if(control.stage == PROBING, lambda m: stopping.probe(iterate, m), model)

    def subproblem(
        self, iterate: Iterate, model: Model, cauchy: Line, solver: Solver, memory: PyTree
    ) -> Proposal:
        objective, _, _, control, _, models, _ = iterate
        solver, memory = control.fit.solving(solver, memory)
        rules, zero = _round_rules(iterate, solver), cauchy.step
        first = faces.Rounds(zero, zero != 0, cauchy, zero, control.stiffness, memory, tally())
        _, model, control, rounds = _convexified(iterate, model, rules, first)
        if flow.is_direct() and control.needs_true_matrices and models.exact:
            control = control._replace(exact=model.exact)
        iterate, probes = iterate._replace(control=control), control.stage == PROBING

        def judged() -> tuple[Line, Control]:
            return rounds.best, stopping.judged(iterate, model, rounds.best)

        def solve(gradient: Vector) -> Direction:
            free = rules.movable & ~rounds.held
            return faces.solve_on_face(model, rules, free, gradient, rounds.memory)[0]

        found = flow.cond(probes, lambda: stopping.escape(iterate, model, rounds.ray), judged)
        differences = (control.stage == EXAMINING) * models.gradients_for_differences(objective)
        counts = tally(rounds.counts, Counts(gradients=differences))
        return control.fit.proposed(iterate, Proposal(*found, rounds.memory, counts), solve)

    def try_step(self, iterate: Iterate, proposal: Proposal) -> Trial:
        (line, control, _, _, bend), probes = proposal, iterate.control.stage == PROBING
        length = units.length(line.step, control.norm)
        reach = xp.where(probes, xp.inf, control.radius / length)
        if bend is not None:  # The bend is a correction, and must not outgrow the step.
            reach = xp.fmin(reach, length / units.length(bend, control.norm))
        first = xp.where(control.moves & (line.change() < 0), xp.minimum(1, reach), 0.0)
        most = reach if control.fit.is_accurate else first + xp.inf
        search = line_search.search(iterate, line, bend, first, most)

        step, counts = search.point.x - iterate.point.x, Counts(*[search.evaluations] * 2)
        ratio = search.change / line.change(xp.minimum(search.length, 1))
        accepted = flow.update_if(probes, lambda _: stopping.has_escaped(search), search.found)
        details = iterate, proposal, search, step
        return Trial(accepted, search.point, abs(step).max(), ratio, counts, details)

    def revise(self, iterate: Iterate, trial: Trial) -> Control:
        (before, proposal, search, step), ratio = trial.details, trial.ratio
        old, probed = iterate.control, before.control.stage == PROBING

        def revised(_: Control) -> Control:
            diagonal, length = iterate.hessian.diagonal(), units.length(step, old.norm)
            radius = units.next_radius(iterate, diagonal, trial.accepted, length)
            fit = flow.select(probed, old.fit, old.fit.after_search(before, proposal, search))
            releasable, stiffness = faces.soft_bounds(iterate, old.releasable)
            control = stopping.after_step(before, old, trial, search)._replace(
                radius=radius,
                diagonal=diagonal,
                curvatures=(c := units.curvatures(iterate, diagonal, radius, old.curvatures)),
                norm=xp.maximum(c, fit.fall * old.norm),
                fit=fit,
                releasable=releasable,
                stiffness=stiffness,
                noise=line_search.rounding_errors(iterate),
                exact=None,
            )
            control = damping.revised(iterate._replace(control=control), before, search, ratio)
            return stopping.at_new_point(iterate._replace(control=control))

        stays, is_blocked = probed & ~trial.accepted, search.backtracked & (search.length == 0)
        status = xp.where(stays, xp.where(is_blocked, STALLED, CONVERGED), old.status)
        return flow.update_if(old.moves & ~stays, revised, old._replace(status=status))

    def status(self, iterate: Iterate) -> Int[Array, ""]:
        return iterate.control.status

    def exact_matrices(self, control: Control) -> tuple[Matrices, ...] | None:
        return control.exact

    def suspect(self, control: Control) -> tuple[int, int] | None:
        damped = [(i, s) for i, s in enumerate(control.damping) if s is not None and s.any()]
        return max(((s.max(), (i, int(s.argmax()))) for i, s in damped), default=(0, None))[1]


def _convexified(
    iterate: Iterate, model: Model, rules: faces.RoundRules, first: faces.Rounds
) -> _Attempt:
    """Minimize the model over the box, damping more for as long as it proves indefinite."""
    probes, (small, _, _, rounding) = iterate.control.stage == PROBING, shares(model.gradient)

    def damp_more(last: _Attempt) -> _Attempt:
        control = damping.more_convex(iterate._replace(control=last.control))
        matrices = flow.select(control.needs_true_matrices, model.exact, iterate.hessian.matrices)
        damped = damping.damped_model(iterate._replace(control=control), matrices)
        return last._replace(model=damped, control=control)

    def attempt(last: _Attempt) -> _Attempt:
        start = first._replace(memory=last.rounds.memory, counts=last.rounds.counts)
        rounds = faces.minimize_on_box(last.model, rules, start)
        may_rise = last.control.roundings * rounding * small < 1  # until the diagonal is dominant
        new = last._replace(again=~rounds.convex & ~probes & may_rise, rounds=rounds)
        return flow.update_if(new.again, damp_more, new)

    start = _Attempt(flow.TRUE, model, iterate.control, first)
    return flow.while_loop(lambda last: last.again, attempt, start)


def _round_rules(iterate: Iterate, solver: Solver) -> faces.RoundRules:
    """A solve leaves less of its residual as the run converges, but aims no lower than the run.

    A small problem is solved in full, since a rough solve can miss a direction of little curvature.
    So can a probe, unless it leaves less than the 1/√n of a random vector that lies along one.
    """
    objective, _, _, control, (gtol, _, unit_free), _, _ = iterate
    unit, probes = 1 / xp.sqrt(control.curvatures), control.stage == PROBING
    (small, _, negligible, _), fallen = shares(unit), control.steepness / control.steepest
    enough = xp.fmin(gtol / control.criticality, xp.where(unit_free, small**2 / fallen, xp.inf))
    accurate = control.fit.is_accurate and not objective.sizes.is_small
    most = negligible if objective.sizes.is_small else small if accurate else _FORCING
    forcing = xp.fmin(xp.fmax(xp.sqrt(fallen), enough / 4), most)
    if_indefinite = xp.where(probes, IfIndefinite.ALL_DIRECTIONS.value, IfIndefinite.NOTHING.value)
    return faces.RoundRules(
        solver=solver,
        context=iterate.context(if_indefinite, accurate),
        movable=objective.movable,
        bounded=objective.bounded,
        reach=xp.where(~control.is_stepping | accurate, xp.inf, control.radius) * unit,
        units=unit,
        forcing=xp.where(probes, xp.minimum(0.01, 0.3 / objective.sizes.variables**0.5), forcing),
    )
