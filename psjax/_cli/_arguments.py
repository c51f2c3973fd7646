"""The flags. Nothing here loads JAX, so that help and mistakes are answered at once."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ._exit import Exit

# The size of the report's first table.
DEFAULT_SIZE = 100

# One method that crawls should not hold up a comparison for long.
_COMPARE_SECONDS = 60.0

_PROBLEM = (
    "a built-in problem's name or number, a Python file that defines `x0` and `problem` or `f`, "
    "or an AMPL .nl file or a folder of them"
)
_SIZE = f"number of variables, or the argument of a file's `build(n)` (default: {DEFAULT_SIZE})"
_EXAMPLES = """examples:
  psjax solve surface -n 4900 --solver multifrontal
  psjax compare surface -n 900
  psjax compare 55 57 model.py -n 1000 10000 --solver auto --peer l-bfgs-b --html
  psjax compare plant.nl --solver auto
  psjax plant -AMPL hessian=sr1     (as a solver for AMPL, Pyomo or JuMP: writes plant.sol)"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(Exit.MISTAKE, f"psjax: error: {message} (see {self.prog} --help)\n")


def parsed(argv: Sequence[str]) -> argparse.Namespace:
    """AMPL's way of calling a solver has no subcommand."""
    if "-AMPL" in argv[1:]:
        options = [word for word in argv[1:] if word != "-AMPL"]
        return argparse.Namespace(
            command="protocol", stub=argv[0], options=options, traceback=False
        )
    return parser().parse_args(argv)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="psjax",
        description="Minimize large partially separable functions under bounds and constraints.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("-v", "--version", action="version", version=f"psjax {__version__}")
    top.set_defaults(traceback=False)
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")

    _add_solve_flags(command("solve", "solve one problem"))
    _add_compare_flags(command("compare", "run several methods; save a table and plots"))
    command("problems", "list the built-in problems")
    return top


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags among these that have a value. The library has the defaults of the others."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _add_solve_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("problem", help=_PROBLEM)
    add("-n", type=_positive, help=_SIZE)
    add("--start", type=int, choices=(1, 2), default=1, help="which start of a built-in problem")
    add(
        "--hessian", metavar="MODEL", help="such as auto (the default), exact, gauss-newton or bfgs"
    )
    add("--solver", help="auto (the default), cg, pcg or multifrontal")
    add("--ftol", type=_not_negative, help="also stop when this share of f is left to gain")
    add("--save", type=Path, metavar="FILE.npy", help="save the last point in NumPy's format")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here; resume if it exists")
    add("--checkpoint-every", type=float, metavar="SECONDS", help="default: 30")
    _add_shared_flags(command, time_limit=None)


def _add_compare_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("problems", nargs="+", metavar="problem", help=_PROBLEM)
    add("-n", type=_positive, nargs="+", help=_SIZE)
    add("--start", type=int, choices=(1, 2), nargs="+", default=[1], help="default: 1")
    add("--hessian", dest="hessians", metavar="MODEL", nargs="+", help="default: exact bfgs sr1")
    add(
        "--solver", dest="solvers", metavar="SOLVER", nargs="+", help="default: cg pcg multifrontal"
    )
    add("--peer", choices=["l-bfgs-b"], type=str.lower, help="also run SciPy's L-BFGS-B")
    add("--repeats", type=_positive, default=1, metavar="K", help="keep the fastest of K solves")
    add("-o", "--output", type=Path, default="psjax-results", metavar="FOLDER",
        help="where to save (default: %(default)s)")  # fmt: skip
    add("--html", action="store_true", help="also save a self-contained report")
    add("--resume", action="store_true", help="keep the runs that the CSV file already holds")
    _add_shared_flags(command, time_limit=_COMPARE_SECONDS)


def _add_shared_flags(command: argparse.ArgumentParser, time_limit: float | None) -> None:
    add = command.add_argument
    add("--preset", help="sbmin for the algorithm of the 1988 report")
    add(
        "--gtol",
        type=_not_negative,
        help="on the projected gradient (default: a test without units)",
    )
    add("--max-iterations", type=_positive, metavar="K", help="for each run (default: 10000)")
    add("--time-limit", type=_not_negative, default=time_limit, metavar="SECONDS",
        help="for each run, without compilation (default: %(default)s)")  # fmt: skip
    add("--progress", action=argparse.BooleanOptionalAction, help="default: on a terminal only")
    add("--traceback", action="store_true", help="show where an error was raised")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _positive(text: str) -> int:
    """A whole number, which may be written as 1e5."""
    if not ((number := _number(text)) >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, one or more")
    return int(number)


def _not_negative(text: str) -> float:
    if not (number := _number(text)) >= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, zero or more")
    return number
