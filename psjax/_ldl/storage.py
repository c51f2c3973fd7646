"""Where a factor and the work on it are kept."""

from typing import NamedTuple

import numpy as np

from .._system.compilation import Records
from . import blas
from .schedule import Schedule, Task

_RECORD = np.dtype(
    [(name, np.int64) for name in ("height", "pivots", "delayed", "panel", "rows", "stack")]
)


class Storage(NamedTuple):
    """L and D. Variables are called by their place in the analysis's order.

    Front f has `records[f].height` rows, in `rows` from `.rows` on, pivots first. Its columns
    of L are a column-major panel in `panels` from `.panel` on; above the diagonal it is undefined.
    Without pivoting L is the Cholesky factor and D = I. With it L has a unit diagonal, and the
    last three arrays are the `Blocks` of D.
    """

    records: Records
    panels: np.ndarray
    rows: np.ndarray
    diagonal: np.ndarray
    coupling: np.ndarray
    partner: np.ndarray


class Buffers(NamedTuple):
    """What one task works in. All share the stack of contributions, each a packed lower triangle.

    `limits` is where the task's own part of the panels, the rows and the stack starts and ends.
    """

    stack: np.ndarray
    front: np.ndarray
    scaled: np.ndarray  # L·D, for the columns of the front eliminated so far
    places: np.ndarray
    weights: np.ndarray
    scalars: np.ndarray
    limits: np.ndarray


def _needs(task: Task, slack: float) -> tuple[int, int, int, int]:
    """Entries, rows, stack and front size, with `slack` times the predicted space.

    Pages that delayed pivots do not reach cost nothing.
    """
    spare = 0 if slack == 1 else int(16 * slack)
    entries, stack = (int(slack * count) + spare**2 for count in (task.entries, task.stack))
    return entries, int(slack * task.rows) + spare, stack, int(slack**0.5 * task.largest) + spare


def bytes_needed(schedule: Schedule, slack: float = 1) -> int:
    needs = [_needs(task, slack) for task in schedule.tasks]
    fronts = sum(len(task.fronts) for task in schedule.tasks)
    return _RECORD.itemsize * fronts + sum(
        8 * (entries + stack + (1 + (slack > 1)) * size**2) + 4 * rows
        for entries, rows, stack, size in needs
    )


def new_storage(schedule: Schedule, n: int, slack: float) -> Storage:
    entries, rows, _, _ = np.sum([_needs(task, slack) for task in schedule.tasks], axis=0)
    records = np.empty(sum(len(task.fronts) for task in schedule.tasks), _RECORD).view(np.recarray)
    return Storage(
        records, np.empty(entries), np.empty(rows, np.int32), np.ones(n), np.zeros(n), np.arange(n)
    )


def new_buffers(schedule: Schedule, slack: float) -> list[Buffers]:
    needs = [_needs(task, slack) for task in schedule.tasks]
    stack, starts, buffers = np.empty(sum(need[2] for need in needs)), np.zeros(3, np.int64), []
    for *counts, size in needs:
        front, scaled = np.empty(size**2), np.empty(size**2 if slack > 1 else 0)
        places, limits = np.empty(2 * size, np.int64), np.array([starts, starts + counts])
        buffers.append(
            Buffers(stack, front, scaled, places, np.empty(size), blas.new_scalars(), limits)
        )
        starts = limits[1]
    return buffers
