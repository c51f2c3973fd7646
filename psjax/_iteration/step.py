"""The one iteration (section 3), as a pure `init` and `step`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array, Bool, Int, PyTree

from .._kernels import flow
from .._kernels.blocks import Matrices, Scalar, Vector
from .._kernels.flow import xp
from .._models.models import HessianModels
from .._solvers.compiled import Compiled
from .._solvers.interface import Count, Counts, Solver, tally
from .._solvers.workspace import Remote, Workspace
from .._structure.objective import Objective, Point
from .._structure.partitioned import PartitionedHessian
from .status import INVALID_START, UNBOUNDED
from .strategy import Iterate, Strategy, Tolerances, Trial

# A run is unbounded once f has fallen, or x has grown, to this multiple of its size at the start.
# In single precision the squares of such numbers would overflow, so the limit is lower there.
_DIVERGED = {4: 1e12, 8: 1e20}


class Algorithm(NamedTuple):
    """A Hessian model for each group, a subproblem solver, and a globalization."""

    models: HessianModels
    solver: Solver
    strategy: Strategy

    @property
    def is_extended(self) -> bool:
        """Whether any part of it is a user's."""
        return isinstance(self.solver, Compiled) or self.models.extended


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


def step(setting: Setting, state: State) -> State:
    models, solver, strategy = setting.algorithm
    iterate = _iterate(setting, state.point, state.matrices, state.control)

    model = strategy.model(iterate)
    cauchy = strategy.cauchy_point(model)
    proposal = strategy.subproblem(iterate, model, cauchy, solver, state.memory)
    trial = strategy.try_step(iterate._replace(control=proposal.control), proposal)
    iterate = _iterate(setting, *_move(setting, state, trial), proposal.control)
    iterate = iterate._replace(control=strategy.revise(iterate, trial))

    updating = Counts(gradients=trial.accepted * models.extra_gradients)
    counts = tally(state.counts, proposal.counts, trial.counts, updating)
    row = _row(iterate, counts, state.latest.nit + 1, trial.length, trial.ratio, trial.accepted)
    # A look for negative curvature that finds none evaluates nothing, and is no iteration.
    row = flow.select(trial.counts.evaluations > 0, row, state.latest)
    diverged = _has_diverged(iterate.point, state.horizon)
    status = xp.where(diverged, UNBOUNDED, strategy.status(iterate))
    point, matrices, control = iterate.point, iterate.hessian.matrices, iterate.control
    return State(point, matrices, control, proposal.memory, counts, status, row, state.horizon)


def init(setting: Setting, x0: Vector, warm: Sequence[Matrices | None]) -> State:
    """The state at the projection of x0. `warm` has a group's first matrices, or None."""
    objective, (models, solver, strategy) = setting.objective, setting.algorithm
    point = objective.evaluate(objective.project(x0))
    counts = Counts(evaluations=1, gradients=1 + models.extra_gradients)
    scales = [None] * len(warm)
    if any(models.remember):
        scales, scaling = strategy.starting_scales(objective, point)
        counts = tally(counts, scaling)
    groups = zip(models.init(objective, point, scales), warm, models.linearized, strict=True)
    matrices = [h if given is None or anew else given for h, given, anew in groups]
    iterate = _iterate(setting, point, matrices, None)
    iterate = iterate._replace(control=strategy.init(iterate))

    in_box = (objective.lower <= objective.upper).all() & xp.isfinite(point.x).all()
    status = xp.where(point.is_finite & in_box, strategy.status(iterate), INVALID_START)
    counts, zero, far = tally(counts), xp.zeros_like(point.fun), _DIVERGED[x0.dtype.itemsize]
    row = _row(iterate, counts, xp.int32(0), zero, zero, zero == 0)
    horizon = -far * (1 + abs(point.fun)), far * (1 + abs(point.x).max())
    matrices, memory = iterate.hessian.matrices, solver.init(PartitionedHessian(iterate.hessian))
    return State(point, matrices, iterate.control, memory, counts, status, row, horizon)


def final_matrices(setting: Setting, state: State) -> tuple[Matrices, ...]:
    """Those that a result reports, which are exact for the groups that switch between models."""
    objective, (models, _, strategy) = setting.objective, setting.algorithm
    if flow.is_direct() and (known := strategy.exact_matrices(state.control)):
        return known
    return models.exact_matrices(objective, state.point, state.matrices)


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
    hessian = objective.hessian(matrices)
    return Iterate(objective, point, hessian, control, tolerances, algorithm.models, workspace)


def _has_diverged(point: Point, horizon: tuple[Scalar, Scalar]) -> Bool[Array, ""]:
    return (point.fun < horizon[0]) | (abs(point.x).max() > horizon[1])


def _row(
    iterate: Iterate, counts: Counts, nit: Array, length: Array, ratio: Array, accepted: Array
) -> Row:
    point, radius = iterate.point, iterate.control.radius
    norm = iterate.objective.projected_gradient(point)
    work = counts.cg_iterations, counts.factorizations, counts.evaluations
    return Row(nit, point.fun, norm, radius, length, ratio, accepted, *work)
