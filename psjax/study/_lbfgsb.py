"""SciPy's L-BFGS-B as a contender: a quasi-Newton method that knows nothing of the elements."""

import sys
import time
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Float

from .._api.problem import Problem, box_of, manifolds_of
from .._kernels.compiler import compiled
from .._kernels.tracing import own_settings
from ._contenders import Contender, Limits
from ._records import Outcome


class LBFGSB(Contender):
    """L-BFGS-B with compiled gradients, stopped by psjax's test in place of its own.

    Args:
        options: Further options of SciPy's method, such as `maxcor`.
    """

    def __init__(self, label: str = "l-bfgs-b", **options: Any) -> None:
        super().__init__(label, **options)

    def solve(self, problem: Problem, x0: Float[np.ndarray, "*shape"], limits: Limits) -> Outcome:
        if problem.constraints:
            raise ValueError("L-BFGS-B handles bounds, but this problem has other constraints")
        if manifolds_of(problem):
            raise ValueError("L-BFGS-B knows no manifolds, but this problem has one")
        options = {"ftol": 0, "gtol": 0, "maxiter": sys.maxsize, "maxfun": sys.maxsize}
        with own_settings():
            watch = _Watch(problem, x0.ravel(), limits)
            message = ""
            if watch.status is None:
                message = scipy.optimize.minimize(
                    watch.evaluate,
                    x0.ravel(),
                    method="L-BFGS-B",
                    jac=True,
                    bounds=watch.bounds,
                    callback=watch.after_iteration,
                    options=options | self.options,
                ).message
        nit, _, projected_gradient = watch.trace[-1]
        return Outcome(
            status=watch.status or "stalled",
            fun=watch.fun,
            projected_gradient=projected_gradient,
            nit=nit,
            nfev=watch.evaluations,
            njev=watch.evaluations,
            seconds=watch.seconds,
            compile_seconds=watch.compile_seconds,
            message="" if watch.status else message,
            solver="SciPy's L-BFGS-B.",
            trace=watch.trace,
        )


class _Watch:
    """Evaluates the problem for SciPy, and judges each iterate by the latest evaluation."""

    def __init__(self, problem: Problem, x0: np.ndarray, limits: Limits) -> None:
        self._problem, self._limits = jax.device_put(problem), limits
        self._lower, self._upper = box_of(problem, x0)
        started = time.perf_counter()
        self._compiled = compiled(
            jax.jit(lambda p, x: p.value_and_grad(x)).trace(self._problem, x0)
        )
        self._started = time.perf_counter()
        self.compile_seconds = self._started - started
        self.evaluations = 0
        self.trace: list[tuple[int, float, float]] = []
        self._x = np.empty(0)
        self._judge(x0)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def bounds(self) -> scipy.optimize.Bounds | None:
        """None where there are none, since SciPy converts bounds one at a time."""
        sides: tuple[Any, Any] = self._lower, self._upper
        return scipy.optimize.Bounds(*sides) if np.isfinite(sides).any() else None

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if not np.array_equal(x, self._x):
            value, gradient = self._compiled(self._problem, x)
            self._x, self._latest = x.copy(), (float(value), np.asarray(gradient).ravel())
            self.evaluations += 1
        return self._latest

    def after_iteration(self, x: np.ndarray) -> None:
        self._judge(x)
        if self.status is not None:
            raise StopIteration

    def _judge(self, x: np.ndarray) -> None:
        self.fun, gradient = self.evaluate(x)
        norm = float(np.linalg.norm(np.clip(-gradient, self._lower - x, self._upper - x)))
        nit, limits = len(self.trace), self._limits
        self.trace.append((nit, self.seconds, norm))
        reasons = {
            "converged": norm <= limits.gtol and np.isfinite(self.fun),
            "iteration_limit": nit >= limits.max_iterations,
            "time_limit": limits.time_limit is not None and self.seconds >= limits.time_limit,
        }
        self.status = next((status for status, holds in reasons.items() if holds), None)
