"""`minimize`: options are checked here, and a driver is chosen."""

import contextlib
import dataclasses
import math
import numbers
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._drivers.checkpoint import Checkpoint, Identity
from .._drivers.diagnosis import operation_to_blame
from .._drivers.direct_run import DirectRun, Options, Stopwatch
from .._drivers.progress import progress_line
from .._drivers.traced_run import solve_in_trace
from .._iteration.status import INVALID_START, Status
from .._iteration.step import Algorithm, Start, State
from .._iteration.strategy import Tolerances
from .._kernels import accounts, flow
from .._kernels.blocks import Matrices
from .._kernels.tracing import holds_tracers, own_settings, precision_of_call, real_array, to_host
from .._methods.report.trust_region import TrustRegion
from .._models.models import HessianModel
from .._structure.objective import Objective
from .._structure.partitioned import Source, parts_of
from .._structure.sums import Composition
from . import choices
from .constraints import members_of, split_rows, worst_rows
from .history import History
from .logdet import drop_factor, keep_factor
from .max_step import limiter
from .problem import (
    Problem,
    aux_at,
    box_of,
    constraint_labels,
    element_label,
    hessian_of,
    identifying_arrays,
    is_detected,
    manifolds_of,
    objective_of,
    tangents_of,
    variables_of,
)
from .result import Curvature, Result, result_of
from .variables import joined

# The report's tolerance on the projected gradient.
_GTOL = 1e-6


class Snapshot(NamedTuple):
    """What a callback sees after each iteration."""

    x: PyTree
    fun: float
    jac: PyTree
    projected_gradient: float
    nit: int
    nfev: int


class ConstrainedSnapshot(NamedTuple):
    """The same, for a problem with constraints."""

    x: PyTree
    fun: float
    jac: PyTree
    projected_gradient: float
    nit: int
    nfev: int
    multipliers: tuple[np.ndarray, ...]
    constraint_violation: float


def minimize(
    problem: Problem,
    x0: Any,
    *,
    hessian: Any = "auto",
    solver: Any = "auto",
    preset: Any = None,
    gtol: float | None = None,
    ftol: float | None = None,
    max_iterations: int = 10_000,
    time_limit: float | None = None,
    callback: Callable[[Snapshot], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 30.0,
    multipliers: Any = None,
    max_step: Callable[[PyTree, PyTree], Any] | None = None,
    **unknown: Any,
) -> Result:
    """Minimize a partially separable function under its bounds and constraints.

    Args:
        problem: The function, its bounds and its constraints.
        x0: The start, which is projected onto the bounds; or the `Result` of a nearby problem,
            whose point and quasi-Newton matrices are then the start.
        hessian: `"auto"`, `"exact"`, `"gauss-newton"`, `"bfgs"`, `"sr1"`, `"dfp"`, `"psb"`,
            `"damped-bfgs"`, `"hybrid"`, `"finite-difference"`, `"lbfgs"`, `"lsr1"` or a
            `HessianModel`; or a list with one for each group, or a dict by group name, in which the
            others are `"auto"`. `"auto"` uses exact second derivatives, except for the elements
            that a Gauss-Newton matrix predicts better.
        solver: `"auto"`, `"cg"`, `"pcg"`, `"multifrontal"`, `"pcg-multilevel"`, `"pcg-band"`,
            `"pcg-factor"` or a `Solver`.
        preset: None for the best method that we know, `"sbmin"` for the 1988 report's, or a
            `TrustRegion` for the report's with other constants.
        gtol: If given, the run has converged when the 2-norm of the projected gradient is at most
            this. By default it must pass a test that does not depend on the units of f or x, and
            then goes on to a norm of 10⁻⁶ for as long as rounding lets it improve.
        ftol: If given, the run also ends with success when f is estimated to be within this
            relative distance of its minimum.
        max_iterations: The most iterations to take.
        time_limit: Seconds, not counting compilation. It is checked between iterations.
        callback: Called after each iteration with an object that has `x`, `fun`, `jac`,
            `projected_gradient` and `nit`. A true return value stops the run.
        progress: Whether to report on stderr. By default, long runs do so on a terminal.
        checkpoint: A file to which the run is saved as it goes and when it ends. If the file
            exists, the run resumes from it.
        checkpoint_every: Seconds between saves.
        multipliers: Those to start from, shaped like `result.multipliers`. By default they are
            estimated, or taken from the `Result` that is given as `x0`.
        max_step: A function of a point and a step, which returns the share of the step that is
            safe, as a test for collisions does. The run moves only along what it has allowed.

    Returns:
        A `Result`, also when the run did not converge. Inside `jit`, `vmap` or `grad` it holds
        JAX arrays in the precision of `x0`, and its `x` and `fun` can be differentiated.
    """
    watch = Stopwatch()
    if unknown:
        valid = ", ".join(minimize.__kwdefaults__ or ())
        raise TypeError(f"unknown option {next(iter(unknown))!r}; the options are {valid}")
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a psjax.Problem, not {type(problem).__name__}. "
            "For a plain function, use Problem.from_function(f, x0)."
        )
    _check_numbers(max_iterations=max_iterations, checkpoint_every=checkpoint_every)
    optional = {"gtol": gtol, "ftol": ftol, "time_limit": time_limit}
    _check_numbers(**{name: value for name, value in optional.items() if value is not None})
    for name, function in {"callback": callback, "max_step": max_step}.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}")
    if not holds_tracers(max_iterations):
        max_iterations = math.floor(min(max_iterations, 2**31 - 1))
    x = _checked_start(problem, x0.x if isinstance(x0, Result) else x0)
    multipliers = _checked_multipliers(problem, multipliers, x0)
    names = [group.name for group in (*problem.groups, *problem.constraints)]
    chosen = choices.look_up(hessian, solver, preset, names)
    if ftol is not None and preset is not None:
        raise ValueError("a preset keeps the report's own stopping test, so it takes no ftol")
    if isinstance(preset, TrustRegion):
        preset.check(problem)  # A subclass may have its own.
    tolerances = _tolerances(_GTOL if gtol is None and preset is not None else gtol, ftol)

    with precision_of_call(x, problem, tolerances, max_iterations, multipliers) as precision:
        objective = objective_of(problem, precision, x)
        if max_step is not None:
            limit = limiter(max_step, problem, precision, objective.is_sharded)
            objective = dataclasses.replace(objective, max_step=limit)
        objective, algorithm = choices.fitted(
            objective, _by_member(problem, chosen[0]), *chosen[1:]
        )
        start = _start(objective, algorithm, x, x0, multipliers)
        if not flow.is_direct():
            _refuse_in_trace(time_limit=time_limit, callback=callback, checkpoint=checkpoint)
            _refuse_in_trace(progress=progress or None)
            state = solve_in_trace(
                objective, algorithm, tolerances, max_iterations, start, precision
            )
            result = _with_hessian(problem, objective, algorithm, state, result_of(state))
            return _structured(problem, result, state)

    x, first, file = np.asarray(x, float), np.asarray(start.x, float), None
    if checkpoint is not None:
        identity = Identity(identifying_arrays(problem), is_detected(problem), max_step is not None)
        file = Checkpoint(checkpoint, identity, algorithm, tolerances, x, checkpoint_every)
    watcher = callback and (lambda state: callback(_snapshot(problem, state)))
    options = Options(max_iterations, time_limit, watcher, file)
    # A run that is resumed in another process must go on as it would have.
    compiling = contextlib.nullcontext() if file is None else accounts.compiling_at_once()
    accounting = accounts.new_run(objective.sizes.variables, objective.sizes.reads)
    with own_settings(), compiling, accounting, progress_line(progress) as show:
        show("compiling")
        drop_factor()
        run = DirectRun(objective, algorithm, tolerances, options, watch)
        run.start(start._replace(x=first))
        if run.state.status == INVALID_START:
            raise ValueError(_what_is_not_finite(problem, objective, run.state))
        result = _direct_result(problem, objective, algorithm, run, first, run.iterate(show), watch)
    return _structured(problem, result, run.state)


def _check_numbers(**options: Any) -> None:
    for name, value in options.items():
        if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
            raise TypeError(f"{name} must be a number, not {value!r}")
        if not holds_tracers(value) and not float(value) >= 0:
            raise ValueError(f"{name} must be zero or more, not {value!r}")


def _tolerances(gtol: Any, ftol: Any) -> Tolerances:
    def number(value: Any, default: float) -> Any:
        return (
            1.0 * value if holds_tracers(value) else np.float64(default if value is None else value)
        )

    return Tolerances(
        number(gtol, _GTOL), number(ftol, -1), flow.TRUE if gtol is None else flow.FALSE
    )


def _refuse_in_trace(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} cannot work inside jit, vmap or grad, where the whole solve is one "
                "compiled loop. Leave it out, or call minimize outside the transformation."
            )


def _checked_start(problem: Problem, x0: Any) -> Any:
    variables = variables_of(problem)
    x = variables.flat(x0, "x0")
    if isinstance(x, np.ndarray) and not np.isfinite(x).all():
        j = int(np.isfinite(x).argmin())
        label, is_plain = variables.label(j), variables.is_array and not variables.entries.get(j)
        raise ValueError(f"{'x0' + label[1:] if is_plain else label + ' in x0'} is {x[j]}")
    if problem.fixed is not None and not holds_tracers(
        (x, problem.lower, problem.upper, problem.fixed)
    ):
        lower, upper = box_of(problem, x)
        if (lower > upper).any():
            label = variables.label(int((lower > upper).argmax()))
            raise ValueError(f"{label} is fixed at its start, which lies outside its bounds")
    return x


def _by_member(problem: Problem, models: list[HessianModel]) -> list[HessianModel]:
    """A constraint may have several groups of elements, or none."""
    count = len(problem.groups)
    pairs = zip(models[count:], problem.constraints, strict=True)
    return models[:count] + [model for model, each in pairs for _ in members_of(each)]


def _checked_multipliers(problem: Problem, given: Any, x0: Any) -> Any:
    """As one vector, or None. A previous result's serve if the rows have kept their shapes."""
    shapes = [each.shape for each in problem.constraints]
    if given is None:
        fits = isinstance(x0, Result) and list(map(np.shape, x0.multipliers)) == shapes
        return joined(x0.multipliers) if fits and shapes else None
    if isinstance(given, Result):
        raise TypeError("multipliers is a Result. Give its `.multipliers`, or give it as x0.")
    is_list = isinstance(given, list | tuple)
    arrays = [real_array(each, "multipliers") for each in (given if is_list else [given])]
    if arrays and not shapes:
        raise ValueError("multipliers were given, but the problem has no constraints")
    if (found := [each.shape for each in arrays]) != shapes:
        raise ValueError(
            f"multipliers must have an array for each constraint, with the shapes {shapes}, "
            f"not {found}"
        )
    if not holds_tracers(arrays) and not all(np.isfinite(each).all() for each in arrays):
        raise ValueError("multipliers must be finite")
    return joined(arrays) if arrays else None


def _start(objective: Objective, algorithm: Algorithm, x: Any, x0: Any, multipliers: Any) -> Start:
    matrices = _warm_matrices(algorithm.method.layout(objective), algorithm, x0)
    x = x if objective.anchor is None else objective.anchor.x
    if objective.constraints is None:
        return Start(x, matrices)
    if not algorithm.method.factors_lagrangian:
        matrices = [None] * len(matrices)
    return Start(x, matrices, multipliers)


def _warm_matrices(objective: Objective, algorithm: Algorithm, x0: Any) -> list[Matrices | None]:
    """A previous result's matrices, for the groups that update theirs and have kept their size."""
    hessian = x0.hessian if isinstance(x0, Result) else None
    previous = () if hessian is None else parts_of(hessian)[0].matrices
    if len(previous) != len(objective.groups):
        return [None] * len(objective.groups)
    groups = zip(previous, algorithm.models.packed.unpack(), objective.groups, strict=True)
    return [
        old
        if not (model.exact or model.is_limited or isinstance(functions, Composition))
        and getattr(old, "shape", ()) == (u.internal, u.internal, u.count)
        else None
        for old, model, (u, functions) in groups
    ]


def _structured(problem: Problem, result: Result, state: State) -> Result:
    """With the user's own variables in place of flat vectors."""
    x = variables_of(problem).unflat(result.x, constants=True)
    jac, multipliers = tangents_of(problem).unflat(result.jac), _multipliers(problem, state)
    return dataclasses.replace(
        result, x=x, jac=jac, aux=aux_at(problem, x), multipliers=multipliers
    )


def _multipliers(problem: Problem, state: State) -> tuple[Any, ...]:
    rows: Any = np.zeros(0) if state.duals is None else state.duals.multipliers
    return split_rows(problem.constraints, rows if holds_tracers(rows) else _plain(rows))


def _snapshot(problem: Problem, state: State) -> Any:
    point, row = state.point, state.latest
    x = variables_of(problem).unflat(_plain(point.position), constants=True)
    jac = tangents_of(problem).unflat(_plain(point.jac))
    fields = x, float(row.fun), jac, float(row.projected_gradient), int(row.nit), int(row.nfev)
    if row.constraint_violation is None:
        return Snapshot(*fields)
    return ConstrainedSnapshot(
        *fields, _multipliers(problem, state), float(row.constraint_violation)
    )


def _direct_result(
    problem: Problem,
    objective: Objective,
    algorithm: Algorithm,
    run: DirectRun,
    x0: np.ndarray,
    status: Status,
    watch: Stopwatch,
) -> Result:
    state = jax.tree.map(to_host, run.state._replace(status=np.int32(status)))
    state, remark = state._replace(matrices=run.final_matrices()), ""
    if objective.constraints is not None and status in (Status.INFEASIBLE, Status.STALLED):
        with flow.running(direct=True):
            violations = objective.constraints.violations(state.duals.at.values)
        remark = worst_rows(problem.constraints, violations, constraint_labels(problem))
    if status == Status.STALLED and objective.max_step is not None:
        remark += " Or max_step holds it back: f itself must rise before what that forbids."
    if fault := status == Status.STALLED and run.fault(x0):
        where = element_label(problem, fault.group, fault.element, state.point.position)
        remark += " " + fault.sentence.format(where)
    result = result_of(state, remark)
    result, factor = jax.tree.map(_plain, result), run.workspace.latest
    fill_ratio, solver = (
        factor.fill_ratio if factor else np.nan,
        algorithm.method.describe(algorithm.solver, state.memory),
    )
    phases, solve = run.workspace.seconds, watch.solving
    seconds = {"compile": watch.compiling, **phases}
    seconds |= {"iteration": max(solve - sum(phases.values()), 0.0), "solve": solve}
    result = _with_hessian(problem, objective, algorithm, state, result)
    if result.hessian is not None and state.duals is None:
        keep_factor(result.hessian, run.objective, state, run.workspace)
    return dataclasses.replace(
        result,
        status=status,
        stats=dataclasses.replace(
            result.stats, fill_ratio=fill_ratio, seconds=seconds, solver=solver
        ),
        history=run.history.view(History),
    )


def _with_hessian(
    problem: Problem, objective: Objective, algorithm: Algorithm, state: State, result: Result
) -> Result:
    if not state.matrices:
        return result
    has_rows = bool(problem.constraints)
    free = objective.free(state.point.x[: len(objective.lower)])
    # Through f it depends on the data, so that `logdet` notices when it is differentiated.
    library = jnp if holds_tracers((result.success, state.point.fun)) else np
    trust = library.where(result.success, 1 + 0 * state.point.fun, np.nan)
    source = Source(objective.movable, free, trust, algorithm.models.are_differentiable, has_rows)
    hessian, manifolds = hessian_of(problem, state.matrices, source), manifolds_of(problem)
    curvature = Curvature(
        hessian, free, tangents_of(problem), manifolds.single if manifolds else ()
    )
    return dataclasses.replace(result, hessian=hessian, _curvature=None if has_rows else curvature)


def _plain(leaf: Array) -> Any:
    array = to_host(leaf)
    return np.array(array) if array.ndim else array.item()


def _what_is_not_finite(problem: Problem, objective: Objective, state: State) -> str:
    point = jax.tree.map(to_host, state.point)
    values, gradients = point.values, point.gradients
    if state.duals is not None:
        at = jax.tree.map(to_host, state.duals.at)
        values += tuple(each[0] if len(each) == 1 else each for each in at.terms)
        gradients += tuple(each.reshape(-1, each.shape[-1]) for each in at.jacobians)
    for what, arrays in (("value", values), ("gradient", gradients)):
        for group, array in enumerate(arrays):
            if len(bad := np.flatnonzero(~np.isfinite(np.atleast_2d(array)).all(axis=0))):
                found = array[..., bad[0]]
                where = element_label(problem, group, bad[0], point.position)
                cause = _operation(objective, group, bad[0], point.x) if what == "gradient" else ""
                return f"at the start, the {what} is {found} in {where}.{cause}"
    return "at the start, the sum of the elements overflows"


def _operation(objective: Objective, group: int, element: int, x: Any) -> str:
    rows = objective.constraints.groups if objective.constraints else ()
    each = (*objective.groups, *rows)[group]
    with flow.running(direct=True):
        return operation_to_blame(each.functions, each.incidence.restrict(x), element)
