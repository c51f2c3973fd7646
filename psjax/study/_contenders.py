"""What a study compares: psjax's methods, and the interface that other solvers meet."""

import abc
import dataclasses
import inspect
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._api.choices import look_up
from .._api.minimize import minimize
from .._api.problem import Problem
from ._cases import listed
from ._records import Outcome


class _NotGiven(float):
    """A `gtol` that other solvers can read, and that leaves psjax its own stopping test."""


@dataclasses.dataclass(frozen=True)
class Limits:
    """When each run of a study stops. The fields mean what they do in `minimize`.

    If `gtol` is not given, psjax's methods use their default test and other solvers get 10⁻⁶.
    """

    gtol: float = _NotGiven(1e-6)
    max_iterations: int = 10_000
    time_limit: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            absent = name == "time_limit" and value is None
            if not absent and not (isinstance(value, numbers.Real) and float(value) >= 0):
                raise ValueError(f"{name} must be a number, zero or more, not {value!r}")


class Contender(abc.ABC):
    """A way to solve problems. Subclass it to put another library's solver in a study.

    Attributes:
        label: Its name in results.
        options: What distinguishes it. A saved run with other options is not reused.
    """

    def __init__(self, label: str, **options: Any) -> None:
        if not isinstance(label, str) or not label.strip():
            raise TypeError(f"a method's label must be some text, not {label!r}")
        self.label, self.options = label, options

    @abc.abstractmethod
    def solve(self, problem: Problem, x0: Float[np.ndarray, "*shape"], limits: Limits) -> Outcome:
        """Solve from x0, which is inside the bounds. An exception is recorded as a failed run."""

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in sorted(self.options.items()))
        return f"{type(self).__name__}({self.label!r}{options})"


class Method(Contender):
    """`psjax.minimize` with some options, which take precedence over the study's limits."""

    def __init__(self, label: str, **options: Any) -> None:
        super().__init__(label, **options)
        # A misspelling should show now, and not as a column of failed runs.
        parameters = inspect.signature(minimize).parameters.values()
        valid = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
        if unknown := [name for name in options if name not in valid]:
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(valid)}")
        look_up(**{k: v for k, v in options.items() if k in ("hessian", "solver", "preset")})

    def solve(self, problem: Problem, x0: Float[np.ndarray, "*shape"], limits: Limits) -> Outcome:
        given = {
            name: value for name, value in vars(limits).items() if type(value) is not _NotGiven
        }
        options: dict[str, Any] = {"progress": False, **given, **self.options}
        result = minimize(problem, x0, **options)
        if str(result.status) == "interrupted":
            raise KeyboardInterrupt
        stats, history, seconds = result.stats, result.history, result.stats.seconds
        assert seconds is not None
        steps = history[["nit", "seconds", "projected_gradient"]].tolist()
        return Outcome(
            status=str(result.status),
            fun=result.fun,
            projected_gradient=result.projected_gradient,
            constraint_violation=result.constraint_violation if problem.constraints else None,
            nit=result.nit,
            nfev=result.nfev,
            njev=result.njev,
            cg_iterations=stats.cg_iterations,
            factorizations=stats.factorizations,
            positive_definite=stats.positive_definite,
            negative_curvature=stats.negative_curvature,
            singular=stats.singular,
            fill_ratio=None if math.isnan(stats.fill_ratio) else stats.fill_ratio,
            seconds=seconds["solve"],
            compile_seconds=seconds["compile"],
            analysis_seconds=seconds["analysis"],
            factorization_seconds=seconds["factorization"],
            message=result.message,
            solver=stats.solver,
            trace=steps
            if problem.constraints
            else [(0, 0.0, problem.projected_gradient(x0)), *steps],
        )


def uses_own_test(method: Contender, limits: Limits) -> bool:
    """Whether a run will stop by psjax's default test, and not at a `gtol`."""
    is_default = isinstance(method, Method) and method.options.get("preset") is None
    return is_default and type(limits.gtol) is _NotGiven and "gtol" not in method.options


def methods(
    hessians: str | Iterable[str] = ("exact", "bfgs", "sr1"),
    solvers: str | Iterable[str] = ("cg", "pcg", "multifrontal"),
    preset: str | None = None,
) -> list[Method]:
    """Every pair of a Hessian model and a solver, by default the report's nine.

    They are labelled "bfgs/cg", or with a preset "bfgs/cg/sbmin".
    """
    solvers, suffix = listed(solvers), f"/{preset}" if preset else ""
    return [
        Method(f"{hessian}/{solver}{suffix}", hessian=hessian, solver=solver, preset=preset)
        for hessian in listed(hessians)
        for solver in solvers
    ]
