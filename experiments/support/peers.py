"""The solvers in the race, each timed until the race's finishing line."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse as sp

from psjax import Problem
from psjax._api.problem import objective_of
from psjax._kernels.tracing import DOUBLE, with_dtype
from support.ipopt import wrapped

LIMIT, GTOL, FTOL = 40.0, 1e-6, 1e-8
# A peer that misses our minimum is at another if its gradient has fallen to this share.
FALLEN = 1e-6


class Over(Exception):
    """The run has finished, or is out of time."""


def is_finished(fun: Any, projected_gradient: Any, minimum: float) -> Any:
    return (projected_gradient < GTOL) | (abs(fun - minimum) <= FTOL * max(1, abs(minimum)))


class Course:
    """A problem as the peers see it: compiled derivatives, and a clock that stops at the line."""

    def __init__(self, problem: Problem, x0: np.ndarray, minimum: float, limit: float) -> None:
        jax.config.update("jax_enable_x64", True)
        self._problem = with_dtype(objective_of(problem, DOUBLE, x0.ravel()), DOUBLE)
        self.lower, self.upper = np.array(self._problem.lower), np.array(self._problem.upper)
        self.x0, self.minimum = np.clip(x0.ravel(), self.lower, self.upper), minimum
        self._value_and_grad = self._compiled(lambda p, x: p.as_written(x)[1:3])
        self.limit = limit
        self.seconds: float | None = None

    @functools.cached_property
    def value(self) -> Callable[[np.ndarray], Any]:
        return self._compiled(lambda p, x: sum(v.sum() for v in p.values(x)))

    def _compiled(self, function: Callable[..., Any]) -> Callable[[np.ndarray], Any]:
        compiled = jax.jit(function)
        compiled(self._problem, self.x0)
        return lambda x: jax.tree.map(np.asarray, compiled(self._problem, x))

    def hessian(self) -> tuple[sp.coo_array, Callable[[np.ndarray], np.ndarray]]:
        """The pattern of the lower triangle, and a function for its values."""
        n = len(self.x0)
        rows, columns = jax.device_get(self._problem.sparsity()).coordinates()
        keys, places = np.unique(
            np.maximum(rows, columns) * np.int64(n) + np.minimum(rows, columns), return_inverse=True
        )
        entries = self._compiled(lambda p, x: p.hessian(p.element_hessians(x)).entries())
        pattern = sp.coo_array((np.ones(len(keys)), np.divmod(keys, n)), shape=(n, n))
        return pattern, lambda x: np.bincount(places, entries(x), len(keys))

    def start(self) -> None:
        self._started, self._judging, self.seconds = time.perf_counter(), 0.0, None
        self._visited: list[tuple[float, float, float]] = []

    def end(self) -> None:
        """If the peer has reached another local minimum, that takes the place of ours."""
        seconds, values, norms = np.transpose(self._visited)
        least = norms.argmin()
        # A peer that is only slow is still above our minimum when its time is over.
        is_elsewhere = seconds[-1] <= self.limit or values[least] < self.minimum
        if self.seconds is None and is_elsewhere and norms[least] < FALLEN * norms[0]:
            self.seconds = seconds[is_finished(values, norms, values[least]).argmax()]

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Every point at which a peer asks for a gradient may finish. Judging it costs no time."""
        fun, gradient = self._value_and_grad(x)
        now = time.perf_counter()
        seconds = now - self._started - self._judging
        inside = np.clip(x, self.lower, self.upper)
        norm = np.sqrt(np.sum((np.clip(inside - gradient, self.lower, self.upper) - inside) ** 2))
        self._visited.append((seconds, float(fun), norm))
        if seconds > self.limit or is_finished(fun, norm, self.minimum):
            self.seconds = seconds if seconds <= self.limit else None
            raise Over
        self._judging += time.perf_counter() - now
        return float(fun), gradient


def lbfgsb(course: Course) -> Callable[[], Any]:
    bounds = scipy.optimize.Bounds(course.lower, course.upper)
    bounded = np.isfinite(course.lower).any() or np.isfinite(course.upper).any()
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    return lambda: scipy.optimize.minimize(
        course.value_and_grad,
        course.x0,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds if bounded else None,
        options=options,
    )


def trb(course: Course, direct: bool) -> Callable[[], Any]:
    from galahad import trb

    n, (pattern, entries) = len(course.x0), course.hessian()
    value = course.value
    rows, columns = (index.astype(np.int64) for index in pattern.coords)

    def gradient(x: np.ndarray) -> np.ndarray:
        """An exception cannot pass through Fortran, so a zero gradient ends the run."""
        try:
            return np.array(course.value_and_grad(x)[1]) if course.seconds is None else 0 * x
        except Over:
            return 0 * x

    def solve() -> None:
        options = trb.initialize()
        options |= {
            "subproblem_direct": direct,
            "maxit": 10**6,
            "clock_time_limit": 2 * course.limit,
            "stop_pg_absolute": 1e-30,
            "stop_pg_relative": 0.0,
        }
        trb.load(n, "coordinate", len(rows), rows, columns, None, options)
        trb.solve(
            n,
            len(rows),
            course.lower,
            course.upper,
            course.x0.copy(),
            lambda x: float(value(x)),
            gradient,
            entries,
        )
        trb.terminate()

    return solve


def ipopt(course: Course) -> Callable[[], Any]:
    """CasADi's Ipopt and MUMPS, on the same compiled derivatives as the others.

    Its own test cannot end a run before the finishing line, which costs it nothing to check.
    """
    import casadi

    n, (pattern, entries) = len(course.x0), course.hessian()
    scalar, vector, empty = (
        casadi.Sparsity.dense(1, 1),
        casadi.Sparsity.dense(n, 1),
        casadi.Sparsity(0, 1),
    )
    upper_triangle = casadi.Sparsity.triplet(n, n, pattern.col.tolist(), pattern.row.tolist())

    def gradient(x: np.ndarray, _: Any) -> tuple[float, Any]:
        try:
            return course.value_and_grad(x) if not over else (0.0, np.nan)
        except Over:
            over.append(True)
            return 0.0, np.nan

    over: list[bool] = []
    value = wrapped("value", [vector], [scalar], lambda x, f=course.value: [f(x)])
    slope = wrapped("slope", [vector, empty], [scalar, vector], gradient)
    curvature = wrapped(
        "curvature",
        [vector, empty, scalar, empty],
        [upper_triangle],
        lambda x, _, w, __: [w * entries(x)],
    )
    x = casadi.MX.sym("x", n)
    settings = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-14,
        "max_iter": 10**6,
        "acceptable_iter": 0,
        "mu_strategy": "adaptive",
        "bound_relax_factor": 0.0,
    }
    options = {
        "grad_f": slope,
        "hess_lag": curvature,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": settings,
    }
    solver = casadi.nlpsol("race", "ipopt", {"x": x, "f": value(x)}, options)
    arguments = {
        key: casadi.DM(v)
        for key, v in {"x0": course.x0, "lbx": course.lower, "ubx": course.upper}.items()
    }

    def solve(_alive: Any = (value, slope, curvature)) -> None:
        over.clear()
        solver(**arguments)

    return solve


PEERS: dict[str, Callable[[Course], Callable[[], Any]]] = {
    "Ipopt": ipopt,
    "L-BFGS-B": lbfgsb,
    "TRB, iterative": lambda course: trb(course, direct=False),
    "TRB, direct": lambda course: trb(course, direct=True),
}
