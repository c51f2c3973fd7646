"""What a study solves: problems at given sizes, from given starts."""

import collections
import dataclasses
import functools
import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from .. import problems as built_in
from .._ampl.records import opened
from .._api.problem import Problem
from ..problems._model_files import model_files


@dataclasses.dataclass(frozen=True)
class Case:
    """One problem at one size from one start. `name`, `n` and `start` identify it in results.

    Attributes:
        build: Returns the problem and x0. It is called when the case's turn comes, so that a
            study holds one problem in memory at a time.
        minimum: The least value known, if any. It is copied into the results.
    """

    name: str
    n: int
    build: Callable[[], tuple[Problem, Any]]
    start: int = 1
    minimum: float | None = None
    _digest: str = dataclasses.field(default="", repr=False)

    @classmethod
    def of(cls, name: str, problem: Problem, x0: Any) -> "Case":
        """A case for a problem that is already built."""
        return cls(name, problem.size, lambda: (problem, x0))


def cases(
    problems: int | str | os.PathLike[str] | Iterable[Any] | Mapping[Any, Any],
    sizes: int | Iterable[int] | None = None,
    starts: int | Iterable[int] = 1,
) -> list[Case]:
    """Every combination of built-in problems, sizes and starts; or the models of `.nl` files.

    Args:
        problems: Names or numbers; or a mapping from each to its own sizes, in place of `sizes`.
            An `.nl` file, or a folder of them, has its own size and start.
        starts: Start 2 is left out for problems without one, unless it is the only one asked for.
    """
    found = []
    if not isinstance(problems, Mapping):
        sources = [(each, model_files(each)) for each in listed(problems)]
        paths = [file for _, files in sources for file in files]
        stems = collections.Counter(each.stem for each in paths)
        found = [_of_file(each, with_folder=stems[each.stem] > 1) for each in paths]
        problems = [each for each, files in sources if not files]
        if found and not problems:
            return found
    if isinstance(problems, Mapping) == (sizes is not None):
        raise TypeError("give either problems and sizes, or a mapping from problems to sizes")
    if not isinstance(problems, Mapping):
        problems = dict.fromkeys(problems, listed(sizes))
    wanted = listed(starts)
    for problem, its_sizes in problems.items():
        entry = built_in.find(problem)
        its_starts = [start for start in wanted if start != 2 or entry.starts > 1] or wanted
        for n in listed(its_sizes):
            for start in its_starts:
                entry.check(n, start)
                build = functools.partial(_pair, built_in.load, entry.name, n, start)
                found.append(Case(entry.name, int(n), build, int(start), entry.minimum(n)))
    return found


def digest_of(case: Case) -> str:
    """Of its model file, if it has one."""
    return case._digest


def listed(one_or_many: Any) -> list[Any]:
    many = isinstance(one_or_many, Iterable) and not isinstance(one_or_many, str)
    return list(one_or_many) if many else [one_or_many]


def _of_file(path: Path, with_folder: bool) -> Case:
    """A file that is damaged fails in its turn, so that the others of a folder still run."""
    try:
        n = opened(path)[0].variables
    except ValueError:
        n = 0
    name = f"{path.resolve().parent.name}/" * with_folder + path.stem
    build = functools.partial(_pair, built_in.read_nl, path)
    return Case(name, n, build, _digest=hashlib.sha256(path.read_bytes()).hexdigest()[:12])


def _pair(load: Callable[..., built_in.Instance], *arguments: Any) -> tuple[Problem, Any]:
    instance = load(*arguments)
    return instance.problem, instance.x0
