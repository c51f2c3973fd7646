"""`psjax problems`."""

import argparse

from rich import box
from rich.table import Table

from .. import problems
from ._exit import Exit
from ._output import show

_LEGEND = """
given: from a published statement.  inferred: chaining or start chosen to fit
the report's counts.  stand-in: the report's own problem is unknown."""


def run(arguments: argparse.Namespace) -> Exit:
    headings = "no.", "name", "source", "n", "starts", "what it is"
    table = Table(*headings, box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 0, 0, 1))
    for entry in (*problems.catalogue(), *problems.catalogue(constrained=True)):
        cells = entry.number or "", entry.name, entry.source, entry.sizes, entry.starts
        table.add_row(*map(str, cells), entry.summary)
    show(table)
    show(_LEGEND)
    return Exit.SUCCESS
