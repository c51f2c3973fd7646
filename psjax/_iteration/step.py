"""The one iteration (section 3), as a pure `init` and `step`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._kernels import flow
from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._kernels.pytrees import Choice
from .._models.models import HessianModels
from .._solvers.interface import Count, Counts, Solver, tally
from .._solvers.workspace import Pattern, Remote, Workspace
from .._structure.objective import Objective, Point
from .._structure.partitioned import PartitionedHessian
from .check import has_diverged, horizon_of
from .status import INVALID_START, UNBOUNDED
from .strategy import Iterate, Strategy, Tolerances, Trial


class Start(NamedTuple):
    """Where a run begins, and what an earlier one has left for it.

    Attributes:
        matrices: For each group of the method's layout, its first matrices or None.
        multipliers, penalties: Of the constraints, if they are known.
        is_resumed: Whether x is the point of a checkpoint, and so must not be moved.
    """

    x: Vector
    matrices: Sequence[Matrices | None]
    multipliers: Vector | None = None
    penalties: Vector | None = None
    is_resumed: Bool[Array, ""] = flow.FALSE

    def with_matrices(
        self, models: HessianModels, fresh: Sequence[Matrices]
    ) -> tuple[Matrices, ...]:
        groups = zip(fresh, self.matrices, models.linearized, strict=True)
        return tuple(h if given is None or anew else given for h, given, anew in groups)


class Iteration(Choice):
    """What a driver runs. This one is for bounds alone, and `_methods` has the others."""

    # Whether its matrices are the Lagrangian's, which it factors together with the Jacobian.
    factors_lagrangian: ClassVar[bool] = False

    def init(self, setting: Setting, start: Start) -> State:
        """The state at the projection of the start."""
        objective, (models, solver, strategy, _) = setting.objective, setting.algorithm
        point = objective.evaluate(objective.project(start.x))
        counts = tally(Counts(evaluations=1, gradients=1 + models.extra_gradients))
        scales = [None] * len(objective.groups)
        if any(models.remember):
            scales, scaling = strategy.starting_scales(objective, point)
            counts = tally(counts, scaling)
        matrices = start.with_matrices(models, models.init(objective, point, scales))
        iterate = _iterate(setting, point, matrices, None)
        control, matrices = strategy.init(iterate), iterate.hessian.matrices
        memory, zero = solver.init(PartitionedHessian(iterate.hessian)), xp.zeros_like(point.fun)

        status = strategy.status(iterate._replace(control=control))
        status = xp.where(is_valid_start(objective, point), status, INVALID_START)
        row = Row.of(xp.int32(0), control.radius, zero, zero, flow.TRUE)
        parts = point, matrices, control, memory, counts, status, row, horizon_of(objective, point)
        return with_row(setting, State(*parts), row)

    def step(self, setting: Setting, state: State) -> State:
        models, solver, strategy, _ = setting.algorithm
        iterate = _iterate(setting, state.point, state.matrices, state.control)

        model = strategy.model(iterate)
        cauchy = strategy.cauchy_point(model)
        proposal = strategy.subproblem(iterate, model, cauchy, solver, state.memory)
        trial = strategy.try_step(iterate, proposal)
        iterate = _iterate(setting, *_move(setting, state, trial), proposal.control)
        control = strategy.revise(iterate, trial)

        status = strategy.status(iterate._replace(control=control))
        status = xp.where(has_diverged(iterate.point, state.horizon), UNBOUNDED, status)
        updating = Counts(gradients=trial.accepted * models.extra_gradients)
        counts = tally(state.counts, proposal.counts, trial.counts, updating)
        parts = iterate.point, iterate.hessian.matrices, control, proposal.memory, counts, status
        new, nit = State(*parts, state.latest, state.horizon), state.latest.nit + 1
        row = Row.of(nit, control.radius, trial.length, trial.ratio, trial.accepted)
        # A look for negative curvature that finds none evaluates nothing, and is no iteration.
        return flow.select(trial.counts.evaluations > 0, with_row(setting, new, row), new)

    def final_matrices(self, setting: Setting, state: State) -> tuple[Matrices, ...] | None:
        """Those that a result reports. They are exact for the groups that switch models."""
        objective, (models, _, strategy, _) = setting.objective, setting.algorithm
        if flow.is_direct() and (known := strategy.exact_matrices(state.control)):
            return known
        return models.exact_matrices(objective, state.point, state.matrices)

    def layout(self, objective: Objective) -> Objective:
        """One with the groups for which a state has matrices."""
        return objective

    def pattern(self, objective: Objective) -> Pattern:
        """Of the matrices that it may factor."""
        return Pattern.of(self.layout(objective))

    def solver_for(self, layout: Objective, solver: Solver) -> Solver:
        """The one that will run, or an error if the one that was asked for cannot."""
        return solver.suited_to(layout)

    def describe(self, solver: Solver, memory: PyTree) -> str:
        return solver.describe(memory)


class Algorithm(NamedTuple):
    """A Hessian model for each group, a subproblem solver, a globalization, and their method."""

    models: HessianModels
    solver: Solver
    strategy: Strategy
    method: Iteration


class Setting(NamedTuple):
    """What stays the same throughout a run."""

    objective: Objective
    algorithm: Algorithm
    tolerances: Tolerances
    workspace: Workspace | Remote


class Row(NamedTuple):
    """One iteration of `result.history`. The counts are running totals."""

    nit: Int[Array, ""]
    fun: Scalar
    projected_gradient: Scalar
    radius: Scalar
    step: Scalar
    ratio: Scalar
    accepted: Bool[Array, ""]
    cg_iterations: Count
    factorizations: Count
    nfev: Count
    constraint_violation: Scalar | None = None
    mu: Scalar | None = None
    delta: Scalar | None = None
    phase: Bool[Array, ""] | None = None  # whether it is the restoration

    @staticmethod
    def of(nit: Array, radius: Scalar, step: Scalar, ratio: Scalar, accepted: Array) -> Row:
        """What only a method knows. `with_row` fills in the rest."""
        return Row(nit, step, step, radius, step, ratio, accepted, 0, 0, 0)


class State(NamedTuple):
    """All that a run needs to go on."""

    point: Point
    matrices: tuple[Matrices, ...]
    control: PyTree  # the strategy's
    memory: PyTree  # the solver's
    counts: Counts
    status: Int[Array, ""]
    latest: Row
    horizon: tuple[Scalar, Scalar]  # the f below which, and the ‖x‖∞ above which, it has diverged
    duals: PyTree = None  # those of a method for constraints
    progress: PyTree = None  # likewise


def is_at_limit(setting: Setting, state: State, max_iterations: ArrayLike) -> Bool[Array, ""]:
    """A point that may be a solution still gets the step that judges it. If that step moves on
    instead, the driver drops it."""
    row, may_judge = state.latest, setting.algorithm.strategy.switches_models
    is_near = (row.projected_gradient <= setting.tolerances.gtol) & may_judge
    return (row.nit >= max_iterations) & ~is_near


def with_row(setting: Setting, state: State, row: Row) -> State:
    objective, point, counts, duals = setting.objective, state.point, state.counts, state.duals
    if duals is None:
        norm, violation = objective.projected_gradient(point), None
    else:
        norm = flow.norm(xp.minimum(abs(duals.slope), duals.room(objective, point.x)))
        violation = abs(objective.required_constraints.violations(duals.at.values)).max()
    row = row._replace(fun=point.fun, projected_gradient=norm, constraint_violation=violation)
    work = {"cg_iterations": counts.cg_iterations, "factorizations": counts.factorizations}
    return state._replace(latest=row._replace(nfev=counts.evaluations, **work))


def is_valid_start(objective: Objective, point: Point) -> Bool[Array, ""]:
    is_valid = point.is_finite & xp.isfinite(point.x).all()
    for box in filter(None, (objective, objective.constraints)):
        is_valid &= (box.lower <= box.upper).all()
    return is_valid


def _move(setting: Setting, state: State, trial: Trial) -> tuple[Point, tuple[Matrices, ...]]:
    """Go to the trial point if it was accepted, and update the element matrices there."""

    def accept() -> tuple[Point, tuple[Matrices, ...]]:
        update = setting.algorithm.models.update
        return trial.point, update(setting.objective, state.point, state.matrices, trial.point)

    return flow.cond(trial.accepted, accept, lambda: (state.point, state.matrices))


def _iterate(
    setting: Setting, point: Point, matrices: Sequence[Matrices], control: PyTree
) -> Iterate:
    objective, algorithm, tolerances, workspace = setting
    objective, hessian = objective.around(point), objective.hessian(matrices)
    return Iterate(objective, point, hessian, control, tolerances, algorithm.models, workspace)
