"""Why a run ended, and what to try next."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """Why a run ended. It compares equal to its number and to its name in lower case."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    TIME_LIMIT = 2
    CALLBACK = 3
    INTERRUPTED = 4
    STALLED = 5
    ROUNDING = 6
    UNBOUNDED = 7
    INVALID_START = 8
    INFEASIBLE = 9

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, format_spec: str) -> str:
        return format(int(self) if format_spec.endswith("d") else str(self), format_spec)

    def __eq__(self, other: object) -> bool:
        return str(self) == other if isinstance(other, str) else int.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return str(self) != other if isinstance(other, str) else int.__ne__(self, other)

    __hash__ = int.__hash__


# As the iteration holds them. A run that has not ended is `RUNNING`, and no result is.
RUNNING = np.int32(-1)
CONVERGED, STALLED, ROUNDING, UNBOUNDED, INVALID_START, INFEASIBLE = (
    np.int32(Status[name])
    for name in ("CONVERGED", "STALLED", "ROUNDING", "UNBOUNDED", "INVALID_START", "INFEASIBLE")
)

MESSAGES = {
    Status.CONVERGED: "Converged: the point passes the stopping test.",
    Status.ITERATION_LIMIT: (
        "Stopped at the iteration limit. Raise max_iterations, or pass this result as x0 to go on."
    ),
    Status.TIME_LIMIT: "Stopped at the time limit. Raise it, or pass this result as x0 to go on.",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INTERRUPTED: "Interrupted by Ctrl-C. Pass this result as x0 to go on.",
    Status.STALLED: (
        "Stalled: no step lowers f. The function may be nonsmooth or "
        "undefined nearby, or its changes lost in rounding."
    ),
    Status.ROUNDING: (
        "Rounding errors do not allow this tolerance. Leave out gtol or raise it. If none was "
        "given, the parameters are nearly dependent: centre the data, or fit fewer parameters."
    ),
    Status.UNBOUNDED: (
        "The objective is unbounded below, or keeps falling as x grows without limit. "
        "Check the signs, or add bounds."
    ),
    Status.INVALID_START: (
        "The value or the gradient is NaN or infinite at the start, or the bounds are empty."
    ),
    Status.INFEASIBLE: (
        "Infeasible: no nearby point violates the constraints less. They may contradict each "
        "other or the bounds. If they are not linear, another start may help."
    ),
}
