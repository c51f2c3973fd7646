"""The table of one case's runs: its columns, and its form on a terminal."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from ._records import ERROR, CaseKey, Run, printable


class Column(NamedTuple):
    """A field of `Run`, shown with a format. Without one it is text."""

    heading: str
    field: str
    format: str = ""

    def text(self, run: Run) -> str:
        value = getattr(run, self.field)
        return "-" if value is None else printable(format(value, self.format))


# A narrow terminal loses columns from the end.
_COLUMNS = (
    Column("method", "method"),
    Column("status", "status"),
    Column("iter", "nit", ","),
    Column("evals", "nfev", ","),
    Column("CG", "cg_iterations", ","),
    Column("factors", "factorizations", ","),
    Column("fill", "fill_ratio", ".2f"),
    Column("solve s", "seconds", ".3f"),
    Column("compile s", "compile_seconds", ".1f"),
    Column("f", "fun", ".9g"),
    Column("violation", "constraint_violation", ".1e"),
    Column("gradient", "projected_gradient", ".1e"),
)


def columns_for(runs: Sequence[Run]) -> list[Column]:
    """The violation is shown only for a problem with constraints."""
    has_constraints = any(run.constraint_violation is not None for run in runs)
    return [c for c in _COLUMNS if has_constraints or c.field != "constraint_violation"]


def notes(runs: Sequence[Run]) -> list[str]:
    """Why the runs that raised an exception did."""
    return [printable(f"{run.method}: {run.message}") for run in runs if run.status == ERROR]


def fastest(runs: Sequence[Run]) -> Run | None:
    timed = [run for run in runs if run.cost("seconds")]
    return min(timed, key=lambda run: run.seconds or 0, default=None)


def for_terminal(case: CaseKey, runs: Sequence[Run], console: Console) -> Iterator[RenderableType]:
    columns = _fitting(runs, console.width)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1), pad_edge=False)
    for column in columns:
        table.add_column(column.heading, justify="right" if column.format else "left")
    best = fastest(runs)
    for run in runs:
        style = "bold green" if run is best else None if run.success else "yellow"
        table.add_row(*(Text(column.text(run)) for column in columns), style=style)
    yield Text(str(case), style="bold")
    yield table
    yield from (Text(note, style="red") for note in notes(runs))


def _fitting(runs: Sequence[Run], width: int) -> list[Column]:
    """As many columns as fit, two spaces apart, and at least the method and its status."""
    columns, used = [], -2
    for column in columns_for(runs):
        used += 2 + max(len(column.heading), *(len(column.text(run)) for run in runs))
        if used <= width or not column.format:
            columns.append(column)
    return columns
