"""What a study solves: problems at given sizes, from given starts."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from .. import problems as built_in
from .._api.problem import Problem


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

    @classmethod
    def of(cls, name: str, problem: Problem, x0: Any) -> "Case":
        """A case for a problem that is already built."""
        return cls(name, problem.size, lambda: (problem, x0))


def cases(
    problems: int | str | Iterable[int | str] | Mapping[Any, Any],
    sizes: int | Iterable[int] | None = None,
    starts: int | Iterable[int] = 1,
) -> list[Case]:
    """Every combination of built-in problems, sizes and starts.

    Args:
        problems: Names or numbers; or a mapping from each to its own sizes, in place of `sizes`.
        starts: Start 2 is left out for problems without one, unless it is the only one asked for.
    """
    if isinstance(problems, Mapping) == (sizes is not None):
        raise TypeError("give either problems and sizes, or a mapping from problems to sizes")
    if not isinstance(problems, Mapping):
        problems = dict.fromkeys(listed(problems), listed(sizes))
    wanted, found = listed(starts), []
    for problem, its_sizes in problems.items():
        entry = built_in.find(problem)
        its_starts = [start for start in wanted if start != 2 or entry.starts > 1] or wanted
        for n in listed(its_sizes):
            for start in its_starts:
                entry.check(n, start)
                build = functools.partial(_load, entry.name, n, start)
                found.append(Case(entry.name, int(n), build, int(start), entry.minimum(n)))
    return found


def listed(one_or_many: Any) -> list[Any]:
    many = isinstance(one_or_many, Iterable) and not isinstance(one_or_many, str)
    return list(one_or_many) if many else [one_or_many]


def _load(name: str, n: int, start: int) -> tuple[Problem, Any]:
    instance = built_in.load(name, n, start)
    return instance.problem, instance.x0
