"""Why a run ended."""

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

    __ne__ = object.__ne__  # which inverts `__eq__`
    __hash__ = int.__hash__


# As the iteration holds them. A run that has not ended is `RUNNING`, and no result is.
RUNNING = np.int32(-1)
CONVERGED, STALLED, ROUNDING, UNBOUNDED, INVALID_START, INFEASIBLE = (
    np.int32(Status[name])
    for name in ("CONVERGED", "STALLED", "ROUNDING", "UNBOUNDED", "INVALID_START", "INFEASIBLE")
)
