"""`psjax stub -AMPL`: the way in which AMPL, Pyomo and JuMP call a solver."""

import argparse
import os
import re
import shlex
import sys
from pathlib import Path
from typing import Any

from .. import __version__
from .._ampl import solution
from .._ampl.records import opened
from .._ampl.segments import Contradiction, Model
from ..problems._model_files import instance_of
from ._exit import Exit
from ._instances import answer_to

_VARIABLE = "psjax_options"
_TYPES: dict[str, Any] = dict.fromkeys(("hessian", "solver", "preset"), str)
_TYPES |= dict.fromkeys(("gtol", "ftol", "max_iterations", "time_limit", "progress"), float)
# Pyomo keeps the name "solver" for itself, and the other two are Ipopt's.
_SYNONYMS = {"subsolver": "solver", "max_iter": "max_iterations", "max_wall_time": "time_limit"}
_TRUTH = {"True": "1", "False": "0"}
# All of AMPL's solvers take it.
_IGNORED = "wantsol"
_CODES = {
    "converged": solution.SOLVED,
    "infeasible": solution.INFEASIBLE,
    "unbounded": solution.UNBOUNDED,
    "iteration_limit": solution.LIMIT,
    "time_limit": solution.LIMIT + 1,
    "interrupted": solution.LIMIT + 2,
    "stalled": solution.FAILED,
    "rounding": solution.FAILED + 1,
}


def run(arguments: argparse.Namespace) -> Exit:
    """The exit status says only whether there is a `.sol` file. That says how the run ended."""
    stub = arguments.stub.removesuffix(".nl")
    source, target = Path(f"{stub}.nl"), Path(f"{stub}.sol")
    target.unlink(missing_ok=True)  # An earlier answer must not pass for this one.
    header, records = opened(source)
    try:
        options = _options([*shlex.split(os.environ.get(_VARIABLE, "")), *arguments.options])
        message, code, point = _solve(Model(header, records), source, options)
    except (ValueError, TypeError, MemoryError, RuntimeError) as error:
        message, point = f"error: {error}", ()
        code = solution.INFEASIBLE if isinstance(error, Contradiction) else solution.REFUSED
    message = f"psjax {__version__}: {message}"
    solution.write(target, header, message, code, point)
    print(message, file=sys.stdout if point else sys.stderr)
    return Exit.SUCCESS


def _solve(model: Model, source: Path, options: dict[str, Any]) -> tuple[str, int, tuple]:
    result, x, objective, status, message = answer_to(instance_of(model, source), options)
    message += f" Objective {objective:.12g} after {result.nit:,} iterations."
    return message, _CODES[str(status)], (solution.duals(model, x, result.multipliers), x)


def _options(words: list[str]) -> dict[str, Any]:
    """From `key=value` or `key value`. A later one replaces an earlier one."""
    parts, options = re.split(r"[\s=]+", " ".join(words).strip()) if words else [], {}
    for key, value in zip(parts[::2], [*parts[1::2], None], strict=False):
        name = _SYNONYMS.get(key.lower(), key.lower())
        if name not in _TYPES and name != _IGNORED:
            raise ValueError(f"unknown option {key!r}; the options are {', '.join(_TYPES)}")
        if not value:
            raise ValueError(f"the option {key} needs a value, as in max_iterations=100")
        try:
            options[name] = _TYPES.get(name, str)(_TRUTH.get(value, value))
        except ValueError:
            raise ValueError(f"the option {key} must be a number, not {value!r}") from None
    options.pop(_IGNORED, None)
    return options | ({"progress": bool(options["progress"])} if "progress" in options else {})
