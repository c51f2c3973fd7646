"""What is recorded of a run. The fields of `Run` are the columns of a results file."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

# The status of a run that raised an exception.
ERROR = "error"

# What methods can be ranked by, and its name on an axis.
COSTS = {
    "seconds": "seconds",
    "nit": "iterations",
    "nfev": "function evaluations",
    "njev": "gradient evaluations",
    "cg_iterations": "CG steps",
    "factorizations": "factorizations",
}

# A time of zero, as a spreadsheet may round one, counts as this many seconds.
_SHORTEST_TIME = 1e-6

# The iteration, the seconds so far, and the projected gradient.
Trace = Sequence[tuple[int, float, float]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a contender reports of one solve. None is a figure that does not apply.

    Attributes:
        status: "converged" if and only if it met the stopping test of `Limits`.
        seconds: The time of the solve without `compile_seconds`. It includes the analysis and
            the factorizations.
        solver: A sentence on what ran.
        trace: (iteration, seconds, projected gradient) along the way.
    """

    status: str
    fun: float | None = None
    projected_gradient: float | None = None
    constraint_violation: float | None = None
    nit: int | None = None
    nfev: int | None = None
    njev: int | None = None
    cg_iterations: int | None = None
    factorizations: int | None = None
    positive_definite: int | None = None
    negative_curvature: int | None = None
    singular: int | None = None
    fill_ratio: float | None = None
    seconds: float | None = None
    compile_seconds: float | None = None
    analysis_seconds: float | None = None
    factorization_seconds: float | None = None
    message: str = ""
    solver: str = ""
    trace: Trace = dataclasses.field(default=(), repr=False)

    @property
    def success(self) -> bool:
        return self.status == "converged"


class CaseKey(NamedTuple):
    problem: str
    n: int
    start: int

    def __str__(self) -> str:
        start = f", start {self.start}" if self.start != 1 else ""
        return f"{printable(self.problem)}, n = {self.n:,}{start}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run(Outcome):
    """An `Outcome` with what was solved, by what, and on which machine.

    Attributes:
        method: The contender's label.
        build_seconds: The time to build the problem, which `seconds` leaves out.
        settings: The contender's options and the study's limits.
    """

    problem: str
    n: int
    start: int
    method: str
    minimum: float | None = None
    build_seconds: float | None = None
    settings: str = ""
    date: str = ""
    versions: str = ""
    hardware: str = ""

    @property
    def case(self) -> CaseKey:
        """(problem, n, start)."""
        return CaseKey(self.problem, self.n, self.start)

    def cost(self, name: str) -> float | None:
        """A count or a time, made positive for ratios and logarithms. None if not converged."""
        if name not in COSTS:
            raise ValueError(f"unknown cost {name!r}; choose from {', '.join(map(repr, COSTS))}")
        if not self.success or (value := getattr(self, name)) is None:
            return None
        return max(value, _SHORTEST_TIME if name == "seconds" else 1)


def printable(text: str) -> str:
    """Text for one line of a display, with control characters spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
