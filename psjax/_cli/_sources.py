"""From what a user typed to cases: a built-in problem, a Python file or model files."""

import contextlib
import runpy
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from .. import problems, study
from .._api.problem import Problem, variables_of
from ..problems._model_files import model_files
from ._arguments import DEFAULT_SIZE


def cases_of(source: str, sizes: Sequence[int] | None, starts: Sequence[int]) -> list[study.Case]:
    path = Path(source)
    if files := model_files(source):
        if 1 not in starts:
            raise ValueError(f"{path} has one start; --start 2 is for built-in problems")
        return study.cases(files)
    if path.suffix != ".py" and path.name == source:
        return study.cases(
            source, sizes or problems.find(source).sizes.around(DEFAULT_SIZE)[0], starts
        )
    if not path.is_file():
        raise ValueError(f"there is no file or folder {source}")
    if 1 not in starts:
        raise ValueError(f"{path} has one start, x0; --start 2 is for built-in problems")
    with _running(path):
        names = runpy.run_path(str(path), run_name="psjax_problem_file")
    return [_checked_case(path, pair) for pair in _pairs(path, names, sizes)]


def _pairs(path: Path, names: dict[str, Any], sizes: Sequence[int] | None) -> list[Any]:
    """The file's problem and start; or what it builds, if sizes are given or that is all it has."""
    if "problem" not in names and "x0" in names and callable(names.get("f")) and not sizes:
        return [(names["f"], names["x0"], *map(names.get, ("lower", "upper", "constraints")))]
    missing = [name for name in ("problem", "x0") if name not in names]
    if not sizes and not missing:
        return [(names["problem"], names["x0"])]
    if callable(build := names.get("build")):
        with _running(path):
            return [build(n) for n in sizes or [DEFAULT_SIZE]]
    if missing:
        raise ValueError(
            f"{path} does not define `{missing[0]}`. It needs `problem` and `x0`, a plain "
            "function `f` and `x0`, or a function `build(n)` that returns either pair."
        )
    raise ValueError(f"-n needs a function `build(n)` in {path} that returns `problem` and `x0`")


def _checked_case(path: Path, pair: Any) -> study.Case:
    if isinstance(pair, tuple | list) and 2 <= len(pair) <= 5 and callable(pair[0]):
        with _running(path):
            constraints = pair[4] if len(pair) == 5 else ()
            pair = Problem.from_function(*pair[:4], constraints=constraints), pair[1]
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{path}: `build` must return `problem, x0`, not a {type(pair).__name__}")
    problem, x0 = pair
    if not isinstance(problem, Problem):
        raise TypeError(f"{path}: `problem` must be a psjax.Problem, not {type(problem).__name__}")
    variables_of(problem).flat(x0, f"{path}: x0")
    return study.Case.of(path.stem, problem, x0)


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    """Run a user's code in float64, with its folder importable. An error names its line."""
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        with jax.enable_x64(True):
            yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
