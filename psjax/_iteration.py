"""The one iteration (section 3), as a pure `init` and `step`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ._blocks import Matrices, finite
from ._counts import Counts, tally
from ._method import Method
from ._models import Elements
from ._problem import Point, Problem, Scalar, Vector
from ._status import RUNNING, Status
from ._strategies.interface import Iterate, Trial
from ._tracing import select

# A run is unbounded once f has fallen, or x has grown, to this multiple of its size at the start.
# In single precision the squares of such numbers would overflow, so the limit is lower there.
_DIVERGED = {4: 1e12, 8: 1e20}


class Row(NamedTuple):
    """One iteration of `result.history`. The counts are running totals."""

    nit: Any
    fun: Any
    projected_gradient: Any
    radius: Any
    step: Any
    ratio: Any
    accepted: Any
    cg_iterations: Any
    factorizations: Any
    nfev: Any


class State(eqx.Module):
    """All that a run needs to go on."""

    point: Point
    matrices: tuple[Matrices, ...]
    control: Any
    memory: PyTree
    counts: Counts
    status: Int[Array, ""]
    latest: Row
    horizon: tuple[Scalar, Scalar]  # the f below which, and the ‖x‖∞ above which, it has diverged

    @property
    def nit(self) -> Int[Array, ""]:
        return self.latest.nit


def step(problem: Problem, method: Method, gtol: Scalar, state: State) -> State:
    strategy = method.strategy
    hessian = problem._partitioned(state.matrices)
    at = Iterate(problem, state.point, hessian, state.control, gtol, method.exact)

    model = strategy.model(at)
    cauchy = strategy.cauchy_point(model)
    proposal = strategy.subproblem(at, model, cauchy, method.solver, state.memory)
    at = at._replace(control=proposal.control)
    trial = strategy.try_step(at, proposal.line)
    at = _move(at, method, trial)
    at = at._replace(control=strategy.revise(at, trial))

    updating = Counts(gradients=trial.accepted * method.extra_gradients(problem))
    counts = tally(state.counts, proposal.counts, trial.counts, updating)
    row = _row(at, counts, state.nit + 1, trial.length, trial.ratio, trial.accepted)
    # A look for negative curvature that finds none evaluates nothing, and is no iteration.
    row = select(trial.counts.evaluations > 0, row, state.latest)
    status = jnp.where(
        _has_diverged(at.point, state.horizon), Status.UNBOUNDED.value, strategy.status(at)
    )
    return _state(at, proposal.memory, counts, status, row, state.horizon)


def init(
    problem: Problem,
    method: Method,
    gtol: Scalar,
    x0: Vector,
    matrices: Sequence[Matrices | None],
) -> State:
    """The state at the projection of x0. `matrices` has a group's warm start, or None."""
    point = problem._evaluate(problem._project(x0))
    scales, scaling = method.strategy.starting_scales(problem, point)
    starts = zip(method.models, _elements(problem, method, point), scales, matrices, strict=True)
    hessian = problem._partitioned(
        [
            at._group._only_live(finite(model.init(at, scale) if warm is None else warm))
            for model, at, scale, warm in starts
        ]
    )
    at = Iterate(problem, point, hessian, None, gtol, method.exact)
    at = at._replace(control=method.strategy.init(at))

    first = Counts(evaluations=1, gradients=1 + method.extra_gradients(problem))
    counts = tally(first) if method.exact else tally(first, scaling)
    valid = point.is_finite & jnp.less_equal(*problem._box).all() & jnp.isfinite(point.x).all()
    status = jnp.where(valid, method.strategy.status(at), Status.INVALID_START.value)
    zero, far = jnp.zeros_like(point.fun), _DIVERGED[x0.dtype.itemsize]
    row = _row(at, counts, jnp.int32(0), zero, zero, jnp.array(True))
    horizon = -far * (1 + abs(point.fun)), far * (1 + abs(point.x).max())
    return _state(at, method.solver.init(hessian), counts, status, row, horizon)


def is_running(state: State, max_iterations: Int[Array, ""]) -> Bool[Array, ""]:
    return (state.status == RUNNING) & (state.nit < max_iterations)


def _move(at: Iterate, method: Method, trial: Trial) -> Iterate:
    """Go to the trial point if it was accepted, and update the element matrices there."""

    def accept() -> tuple[Point, tuple[Matrices, ...]]:
        elements = _elements(at.problem, method, trial.point)
        groups = zip(
            method.models,
            at.hessian._matrices,
            elements,
            trial.steps,
            at.point.gradients,
            strict=True,
        )
        return trial.point, tuple(
            new._group._only_live(finite(model.update(matrices, new, s, new.gradients - old)))
            for model, matrices, new, s, old in groups
        )

    point, matrices = jax.lax.cond(trial.accepted, accept, lambda: (at.point, at.hessian._matrices))
    return at._replace(point=point, hessian=at.hessian._with(matrices))


def _elements(problem: Problem, method: Method, point: Point) -> list[Elements]:
    pairs = zip(point.gradients, problem.groups, strict=True)
    return [
        Elements(gradients, group, point.x, problem._box, method.strategy.scales_updates)
        for gradients, group in pairs
    ]


def _has_diverged(point: Point, horizon: tuple[Scalar, Scalar]) -> Bool[Array, ""]:
    return (point.fun < horizon[0]) | (abs(point.x).max() > horizon[1])


def _row(
    at: Iterate, counts: Counts, nit: Array, length: Array, ratio: Array, accepted: Array
) -> Row:
    norm = at.problem._projected_gradient(at.point)
    work = counts.cg_iterations, counts.factorizations, counts.evaluations
    return Row(nit, at.point.fun, norm, at.control.radius, length, ratio, accepted, *work)


def _state(
    at: Iterate,
    memory: PyTree,
    counts: Counts,
    status: Array,
    row: Row,
    horizon: tuple[Array, Array],
) -> State:
    status = status.astype(jnp.int32)
    return State(at.point, at.hessian._matrices, at.control, memory, counts, status, row, horizon)
