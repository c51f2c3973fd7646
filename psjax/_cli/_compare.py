"""`psjax compare`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from .. import study
from ..problems._model_files import model_files
from ..study._plots import summaries
from ..study._records import ERROR
from ._arguments import given
from ._exit import Exit
from ._output import show
from ._sources import cases_of

# Files are named after the problems, up to this many.
_MOST_NAMES = 3


def run(arguments: argparse.Namespace) -> Exit:
    methods: list[study.Contender] = [
        *study.methods(**given(arguments, "hessians", "solvers", "preset")),
        *([study.LBFGSB()] if arguments.peer else []),
    ]
    if arguments.n and all(map(model_files, arguments.problems)):
        raise ValueError("a model file has its own size, so it takes no -n")
    limits = study.Limits(**given(arguments, "gtol", "max_iterations", "time_limit"))
    cases = [c for name in arguments.problems for c in cases_of(name, arguments.n, arguments.start)]
    if arguments.output.exists() and not arguments.output.is_dir():
        raise ValueError(f"--output needs a folder, and {arguments.output} is a file")
    path = arguments.output / f"{_stem(cases)}.csv"
    options = given(arguments, "resume", "repeats", "progress")
    try:
        results = study.run(cases, methods, limits, path=path, **options)
    except KeyboardInterrupt:
        show(study.Results.read(path))
        show(f"\nInterrupted. The finished runs are in {path}; add --resume to go on.")
        return Exit.INTERRUPTED
    show(results)
    saved = [path, *_save_plots(results, path)]
    if arguments.html:
        saved.append(path.with_suffix(".html"))
        study.write_html(results, saved[-1], title=f"psjax compare: {path.stem}")
    show("\n" + "\n".join(f"Saved {each}" for each in saved))
    return Exit.FAILED if len(results.where(status=ERROR)) else Exit.SUCCESS


def _stem(cases: Sequence[study.Case]) -> str:
    names = list(dict.fromkeys(case.name for case in cases))
    return "-".join(names) if len(names) <= _MOST_NAMES else f"{names[0]}-and-{len(names) - 1}-more"


def _save_plots(results: study.Results, table: Path) -> list[Path]:
    figures = {"convergence": study.plot_convergence(results)} | summaries(results)
    paths = [table.with_name(f"{table.stem}-{name}.png") for name in figures]
    for figure, path in zip(figures.values(), paths, strict=True):
        figure.savefig(path)
    return paths
