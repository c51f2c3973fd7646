"""`minimize`: options are checked here, and a driver is chosen."""

import math
import numbers
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import _inputs
from ._host_loop import Limits, Run, Snapshot, solve_on_host
from ._method import Method, compose
from ._problem import Problem
from ._result import Result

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
    **unknown: Any,
) -> Result:
    """Minimize a partially separable function under its bounds.

    Args:
        problem: The function and its bounds.
        x0: The start, which is projected onto the bounds; or the `Result` of a nearby problem,
            whose point and quasi-Newton matrices are then the start.
        hessian: `"exact"`, `"bfgs"`, `"sr1"` or a `HessianModel`; or a list with one for each
            group, or a dict by group name, in which the groups left out are exact.
        solver: `"auto"`, `"cg"`, `"pcg"`, `"multifrontal"` or a `Solver`.
        preset: None for the best method that we know, `"sbmin"` for the 1988 report's, or a
            `TrustRegion` for the report's with other constants.
        gtol: The run has converged when the 2-norm of the projected gradient is at most this.
        max_iterations: The most iterations to take.
        time_limit: Seconds, not counting compilation. It is checked between iterations.
        callback: Called after each iteration with an object that has `x`, `fun`, `jac`,
            `projected_gradient` and `nit`. A true return value stops the run.
        progress: Whether to report on stderr. By default, long runs do so on a terminal.

    Returns:
        A `Result`, also when the run did not converge.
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
    limits = _checked_limits(gtol, max_iterations, time_limit, callback)
    x = _checked_start(problem, x0.x if isinstance(x0, Result) else x0)
    problem._require_room_for_matrices(_COPIES_OF_MATRICES)
    method = compose(hessian, solver, preset, problem)
    matrices = _warm_matrices(problem, method, x0)
    with jax.enable_x64(True):
        return solve_on_host(
            Run(problem, method, limits, started), x.astype(float), matrices, progress
        )


def _checked_limits(gtol: Any, max_iterations: Any, time_limit: Any, callback: Any) -> Limits:
    numeric = {"gtol": gtol, "max_iterations": max_iterations}
    for name, value in (
        numeric | ({} if time_limit is None else {"time_limit": time_limit})
    ).items():
        if not isinstance(value, numbers.Real | np.ndarray | jax.Array) or np.ndim(value):
            raise TypeError(f"{name} must be a number, not {value!r}")
        if not float(value) >= 0:
            raise ValueError(f"{name} must be zero or more, not {value!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}")
    return Limits(gtol, math.floor(min(max_iterations, 2**31 - 1)), time_limit, callback)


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
