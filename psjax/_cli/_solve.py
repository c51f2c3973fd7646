"""`psjax solve`."""

import argparse
import zipfile
from typing import IO

import jax
import numpy as np
from rich.table import Table
from rich.text import Text

from .._api.problem import variables_of
from .._api.variables import Variables
from ..problems._catalogue import Instance
from ..problems._model_files import model_files, read_nl
from ._arguments import given
from ._exit import Exit
from ._instances import Answer, answer_to
from ._output import show
from ._sources import cases_of

_OPTIONS = "hessian", "solver", "preset", "gtol", "ftol", "max_iterations", "time_limit", "progress"


def run(arguments: argparse.Namespace) -> Exit:
    if arguments.save and (arguments.save.is_dir() or not arguments.save.parent.is_dir()):
        raise ValueError(f"--save needs a file in a folder that exists, not {arguments.save}")
    if not (files := model_files(arguments.problem)):
        (case,) = cases_of(arguments.problem, arguments.n and [arguments.n], [arguments.start])
        return _solve(arguments, Instance(*case.build(), case.minimum, case.name, None, "given"))
    if arguments.n or arguments.start != 1:
        raise ValueError("a model file has its own size and start, so it takes no -n or --start")
    if len(files) == 1:
        return _solve(arguments, read_nl(files[0]))
    if arguments.save or arguments.checkpoint:
        raise ValueError("--save and --checkpoint take one model, and not a folder of them")
    worst = Exit.SUCCESS
    for file in files:
        show(Text(f"{file}", style="bold"))
        try:
            worst = max(worst, _solve(arguments, read_nl(file)))
        except (ValueError, OSError, MemoryError) as error:
            show(Text(f"error: {error}", style="bold red"))
            worst = max(worst, Exit.MISTAKE)
        if worst == Exit.INTERRUPTED:
            break
        print()
    return worst


def _solve(arguments: argparse.Namespace, case: Instance) -> Exit:
    problem, options = case.problem, given(arguments, *_OPTIONS, "checkpoint", "checkpoint_every")
    answer = answer_to(case, options)
    if arguments.save:
        with arguments.save.open("wb") as file:
            _save(file, variables_of(problem), answer.x)
    is_solved = answer.status == "converged"
    show(f"{problem}\n")
    show(Text(answer.message, style="bold green" if is_solved else "bold yellow"))
    show(_summary(answer, case))
    if answer.status == "interrupted":
        return Exit.INTERRUPTED
    return Exit.SUCCESS if is_solved else Exit.FAILED


def _save(file: IO[bytes], variables: Variables, x: np.ndarray) -> None:
    """One array, or an archive with an array for each name. A model's x may be shorter."""
    arrays = jax.tree.leaves(variables.unflat(x)) if len(x) == variables.size else [x]
    if variables.is_array:
        np.save(file, arrays[0])
    else:
        with zipfile.ZipFile(file, "w") as archive:  # np.savez keeps some names for itself.
            for (_, name, _), array in zip(variables.unknowns, arrays, strict=True):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array)


def _summary(answer: Answer, case: Instance) -> Table:
    result = answer.result
    stats, seconds = result.stats, result.stats.seconds
    assert seconds is not None
    known = "" if case.minimum is None else f" (least known: {case.minimum:.12g})"
    rows = {
        "status": str(answer.status),
        "f": f"{answer.objective:.12g}{known}{' (maximized)' * case.maximizes}",
        "projected gradient": f"{result.projected_gradient:.2e}",
        **({"violation": f"{result.constraint_violation:.2e}"} if result.multipliers else {}),
        "iterations": f"{result.nit:,}",
        "evaluations": f"{result.nfev:,} of f, {result.njev:,} of the gradient",
        "solver": stats.solver,
    }
    if stats.cg_iterations:
        rows["CG steps"] = f"{stats.cg_iterations:,}"
    if stats.factorizations:
        rows["factorizations"] = f"{stats.factorizations:,}, fill ratio {stats.fill_ratio:.2f}"
    rows["time"] = f"{seconds['solve']:.3f} s, and {seconds['compile']:.1f} s to compile"
    table = Table.grid(padding=(0, 2))
    for name, value in rows.items():
        table.add_row(Text(f"  {name}", style="dim"), Text(value))
    return table
