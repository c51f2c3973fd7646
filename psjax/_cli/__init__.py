"""The `psjax` command. Each subcommand is a module with a `run`, imported once it is chosen."""

import importlib
import os
import sys
from collections.abc import Sequence

from ._arguments import parsed
from ._exit import Exit


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = parsed(sys.argv[1:] if argv is None else argv)
    try:
        status = importlib.import_module(f"._{arguments.command}", __name__).run(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("psjax: interrupted", file=sys.stderr)
        return Exit.INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again on flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.FAILED
    except (ValueError, TypeError, OSError, MemoryError) as error:
        if arguments.traceback:
            raise
        print(f"psjax: error: {' '.join(str(error).split()) or repr(error)}", file=sys.stderr)
        return Exit.MISTAKE
