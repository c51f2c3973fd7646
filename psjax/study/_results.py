"""The runs of a study."""

import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from rich.console import Console, ConsoleOptions, RenderResult

from . import _csv, _table
from ._records import CaseKey, Run

# Plain text has no terminal to fit, so nothing in it need wrap.
_UNLIMITED_WIDTH = 10_000


class Results:
    """A sequence of `Run`s. It prints as a table for each case, in colour with `rich.print`."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self._runs = tuple(runs)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Results":
        """Open a results file. A ValueError says which row and column cannot be read."""
        return cls(_csv.read(Path(path)))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Save as a results file."""
        _csv.write(self, Path(path))

    def __iter__(self) -> Iterator[Run]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, index: int) -> Run:
        return self._runs[index]

    @property
    def methods(self) -> list[str]:
        """The labels, in order of appearance."""
        return list(dict.fromkeys(run.method for run in self))

    def where(self, **fields: Any) -> "Results":
        """The runs with these values, as in `where(problem="surface", success=True)`."""
        return Results(r for r in self if all(getattr(r, k) == v for k, v in fields.items()))

    def by_case(self) -> dict[CaseKey, "Results"]:
        """The runs of each (problem, n, start)."""
        groups: dict[CaseKey, list[Run]] = {}
        for run in self:
            groups.setdefault(run.case, []).append(run)
        return {case: Results(runs) for case, runs in groups.items()}

    def ratios(self, cost: str = "seconds") -> dict[str, Float[np.ndarray, " cases"]]:
        """For each method, its cost on each case over the least of any method on that case.

        These are Dolan and Moré's performance ratios. One is infinite where the run is missing or
        did not converge. A count of zero is taken as one.
        """
        rows = {case: row for row, case in enumerate(self.by_case())}
        costs = {method: np.full(len(rows), np.inf) for method in self.methods}
        for run in self:
            if (value := run.cost(cost)) is not None:
                costs[run.method][rows[run.case]] = value
        least = np.min([*costs.values()], axis=0, initial=np.finfo(float).max)
        return {method: each / least for method, each in costs.items()}

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        for number, (case, runs) in enumerate(self.by_case().items()):
            yield from [""] * (number > 0)
            yield from _table.for_terminal(case, list(runs), console)

    def __str__(self) -> str:
        text = io.StringIO()
        Console(file=text, width=_UNLIMITED_WIDTH, color_system=None, force_jupyter=False).print(
            self
        )
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def __repr__(self) -> str:
        return f"<Results: {len(self)} runs, {len(self.where(success=True))} converged>"
