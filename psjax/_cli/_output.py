"""Printing to stdout."""

import sys

from rich.console import Console, RenderableType


def show(renderable: RenderableType) -> None:
    """In colour and fitted to a terminal; plain and never wrapped in a pipe."""
    width = None if sys.stdout.isatty() else sys.maxsize
    console = Console(width=width, markup=False, emoji=False, highlight=False)
    with console.capture() as captured:
        console.print(renderable)
    encoding = console.encoding
    for line in captured.get().splitlines():
        print(line.rstrip().encode(encoding, "replace").decode(encoding))
