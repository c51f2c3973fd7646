"""A study's progress on stderr."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
)


@contextlib.contextmanager
def progress_bar(total: int, wanted: bool | None) -> Iterator[Callable[[int, str], None]]:
    """A function that is told how many runs are done and which is next.

    It draws a bar on a terminal. In a pipe it prints plain lines, and only if asked to.
    """
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if wanted and not terminal:
        yield lambda done, text: print(f"{done + 1}/{total} {text}", file=sys.stderr, flush=True)
    elif wanted is False or not terminal:
        yield lambda done, text: None
    else:
        counts = SpinnerColumn(), BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn()
        name = TextColumn("{task.description}", markup=False)
        console = Console(stderr=True)
        with Progress(*counts, name, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=total)
            yield lambda done, text: bar.update(task, completed=done, description=text)
