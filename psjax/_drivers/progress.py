"""A live line on a terminal, for runs that take a while."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

# A run that ends sooner than this shows nothing.
_QUIET_SECONDS = 1.0


@contextlib.contextmanager
def progress_line(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """A function that shows its text. In a pipe it prints plain lines, and only if asked to."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if wanted and not terminal:
        yield lambda text: print(text, file=sys.stderr, flush=True)
    elif wanted is False or not terminal:
        yield lambda _: None
    else:
        from rich.console import Console
        from rich.live import Live
        from rich.spinner import Spinner
        from rich.text import Text

        spinner = Spinner("dots")
        live = Live(spinner, console=Console(stderr=True), transient=True, redirect_stdout=False)
        timer = threading.Timer(0 if wanted else _QUIET_SECONDS, live.start)
        timer.start()
        try:
            yield lambda text: spinner.update(text=Text(text))
        finally:
            timer.cancel()
            timer.join()
            live.stop()
