"""`minimize`: options are checked here, and a driver is chosen."""

import math
import numbers
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import _inputs
from ._checkpoint import Checkpoint
from ._host_loop import Limits, Run, Snapshot, solve_on_host
from ._method import Method, compose
from ._problem import Problem
from ._result import Result
from ._traced_loop import solve_in_trace
from ._tracing import holds_tracers, is_transformed

# The element matrices exist this many times over: old and new, damped, and a product's share.
_COPIES_OF_MATRICES = 4


def minimize(
    problem: Problem,
    x0: Any,
    *,
    hessian: Any = "exact",
    solver: Any = "auto",
    preset: Any = None,
    gtol: float = 1e-6,
    max_iterations: int = 10_000,
    time_limit: float | None = None,
    callback: Callable[[Snapshot], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 30.0,
    **unknown: Any,
) -> Result:
    """Minimize a partially separable function under its bounds.

    Args:
        problem: The function and its bounds.
        x0: The start, which is projected onto the bounds; or the `Result` of a nearby problem,
            whose point and quasi-Newton matrices are then the start.
        hessian: `"exact"`, `"bfgs"`, `"sr1"`, `"dfp"`, `"psb"`, `"damped-bfgs"`, `"hybrid"`,
            `"finite-difference"` or a `HessianModel`; or a list with one for each group, or a dict
            by group name, in which the groups left out are exact.
        solver: `"auto"`, `"cg"`, `"pcg"`, `"multifrontal"`, `"pcg-band"`, `"pcg-factor"` or a
            `Solver`.
        preset: None for the best method that we know, `"sbmin"` for the 1988 report's, or a
            `TrustRegion` for the report's with other constants.
        gtol: The run has converged when the 2-norm of the projected gradient is at most this.
        max_iterations: The most iterations to take.
        time_limit: Seconds, not counting compilation. It is checked between iterations.
        callback: Called after each iteration with an object that has `x`, `fun`, `jac`,
            `projected_gradient` and `nit`. A true return value stops the run.
        progress: Whether to report on stderr. By default, long runs do so on a terminal.
        checkpoint: A file to which the run is saved as it goes and when it ends. If the file
            exists, the run resumes from it.
        checkpoint_every: Seconds between saves.

    Returns:
        A `Result`, also when the run did not converge. Inside `jit`, `vmap` or `grad` it holds
        JAX arrays in the precision of `x0`, and its `x` and `fun` can be differentiated.
    """
    started = time.perf_counter()
    if unknown:
        valid = ", ".join(minimize.__kwdefaults__ or ())
        raise TypeError(f"unknown option {next(iter(unknown))!r}; the options are {valid}")
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a psjax.Problem, not {type(problem).__name__}. "
            "For a plain function, use Problem.from_function(f, x0)."
        )
    _check_numbers(gtol=gtol, max_iterations=max_iterations, checkpoint_every=checkpoint_every)
    _check_numbers(time_limit=0 if time_limit is None else time_limit)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}")
    if not holds_tracers(max_iterations):
        max_iterations = math.floor(min(max_iterations, 2**31 - 1))
    x = _checked_start(problem, x0.x if isinstance(x0, Result) else x0)
    problem._require_room_for_matrices(_COPIES_OF_MATRICES)
    method = compose(hessian, solver, preset, problem)
    matrices = _warm_matrices(problem, method, x0)

    if is_transformed(problem, x, gtol, max_iterations):
        _refuse_in_trace(
            time_limit=time_limit,
            callback=callback,
            progress=progress or None,
            checkpoint=checkpoint,
        )
        return solve_in_trace(problem, method, gtol, max_iterations, x, matrices)
    x = x.astype(float)
    file = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, problem, method, gtol, x, checkpoint_every)
    )
    with jax.enable_x64(True):
        run = Run(
            problem, method, Limits(gtol, max_iterations, time_limit, callback), file, started
        )
        return solve_on_host(run, x, matrices, progress)


def _check_numbers(**options: Any) -> None:
    for name, value in options.items():
        if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
            raise TypeError(f"{name} must be a number, not {value!r}")
        if not holds_tracers(value) and not float(value) >= 0:
            raise ValueError(f"{name} must be zero or more, not {value!r}")


def _refuse_in_trace(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} cannot work inside jit, vmap or grad, where the whole solve is one "
                "compiled loop. Leave it out, or call minimize outside the transformation."
            )


def _checked_start(problem: Problem, x0: Any) -> Any:
    x = _inputs.checked_point(x0, problem.shape, "x0")
    if isinstance(x, np.ndarray) and not np.isfinite(x).all():
        place = np.argwhere(~np.isfinite(x.reshape(problem.shape)))[0].tolist()
        raise ValueError(f"x0{place} is {x.reshape(problem.shape)[tuple(place)]}")
    return x


def _warm_matrices(problem: Problem, method: Method, x0: Any) -> list[Any]:
    """A previous result's matrices, for the groups that update theirs and have kept their size."""
    previous = x0.hessian._matrices if isinstance(x0, Result) and x0.hessian is not None else ()
    if len(previous) != len(problem.groups):
        return [None] * len(problem.groups)
    return [
        old if not model.exact and old.shape == (u.internal, u.internal, u.count) else None
        for old, model, u in zip(previous, method.models, problem._incidences, strict=True)
    ]
