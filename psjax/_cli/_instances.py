"""Solving an instance, with the answer in the terms of its model file."""

from typing import Any, NamedTuple

import numpy as np

from .._api.minimize import minimize
from .._api.problem import in_own_sense
from .._api.result import Result
from .._iteration.status import Status
from ..problems._catalogue import Instance, definitions_of

# The model's own expressions must confirm f to this share, and the rows to this much.
_CONFIRMED = 1e-6
_UNBOUNDED_ABOVE = "The objective is unbounded above. Check the signs, or add bounds."
_UNCONFIRMED = (
    "Stalled: the defined variables are so sensitive that the model's own expressions do not "
    "confirm the solution. Make them variables with constraints, or rescale them."
)


class Answer(NamedTuple):
    result: Result
    x: np.ndarray
    objective: float
    status: Status
    message: str


def answer_to(case: Instance, options: dict[str, Any]) -> Answer:
    """Defined variables that have become variables are left out of x, and computed again."""
    problem = case.problem
    result = minimize(problem, case.x0, multipliers=case.multipliers, **options)
    x, fun, status, message = problem.ravel(result.x), result.fun, result.status, result.message
    if case.maximizes and status == Status.UNBOUNDED:
        message = _UNBOUNDED_ABOVE
    if (defined_at := definitions_of(case)) is not None:
        x = x[: -len(problem.constraints[-1].lower)]
        exact = np.r_[x, defined_at(x)]
        fun = float(problem.value(exact))
        rows = zip(problem.constraints[:-1], problem.constraint_values(exact), strict=False)
        allowed = result.constraint_violation + _CONFIRMED
        holds = all(
            (abs(c - np.clip(c, each.lower, each.upper)) <= allowed).all() for each, c in rows
        )
        if result.success and not (holds and np.isclose(fun, result.fun, _CONFIRMED, _CONFIRMED)):
            status, message = Status.STALLED, _UNCONFIRMED
    return Answer(result, x, in_own_sense(problem, fun), status, message)
