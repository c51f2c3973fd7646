"""Running every method on every case."""

import collections
import dataclasses
import datetime
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._api.problem import Problem, in_own_sense, variables_of, with_flat_variables
from .._kernels.accounts import compiling_at_once
from .._system.files import exclusively
from . import _csv, _machine, _settings
from ._cases import Case, listed
from ._contenders import Contender, Limits
from ._progress import progress_bar
from ._records import ERROR, CaseKey, Outcome, Run, Trace, printable
from ._results import Results

# Enough for a smooth curve, and well within a spreadsheet's 32,767 characters to a cell.
_TRACE_POINTS = 120


def run(
    cases: Case | Iterable[Case],
    methods: Contender | Iterable[Contender],
    limits: Limits | None = None,
    *,
    path: str | os.PathLike[str] | None = None,
    resume: bool = True,
    repeats: int = 1,
    progress: bool | None = None,
) -> Results:
    """Solve every case with every method.

    A run that raises is recorded with the status "error", and the rest go on. Ctrl-C raises
    KeyboardInterrupt, and the file then holds the runs that ended.

    Args:
        path: A CSV file, saved after each run.
        resume: Whether to keep what the file holds. A run in it is done again only if it was an
            error, or had other options, limits, repeats or another model file.
            False starts the file afresh.
        repeats: Solve this many times and keep the fastest, with the first's compile time.
        progress: Whether to report on stderr. By default it does so on a terminal.
    """
    cases, methods, limits = listed(cases), listed(methods), limits or Limits()
    _check(cases, methods, limits, repeats)
    record = _Record(None if path is None else Path(path), resume)
    pending = [
        (case, method)
        for case in cases
        for method in methods
        if not record.has(case, method, _settings.spelled(case, method, limits, repeats))
    ]
    built = None
    with progress_bar(len(pending), progress) as show:
        for done, (case, method) in enumerate(pending):
            show(done, f"{_key(case)}: {printable(method.label)}")
            if built is None or built.case is not case:
                built = _Built(case)
            outcome = _attempt(built, method, limits, repeats)
            record.add(
                _run_of(outcome, built, method, _settings.spelled(case, method, limits, repeats))
            )
    return Results(record.runs[_key(case), method.label] for case in cases for method in methods)


class _Record:
    """The runs so far by case and label, mirrored in a file that other studies may write too."""

    def __init__(self, path: Path | None, resume: bool) -> None:
        self._path = path
        self._own: dict[tuple[CaseKey, str], Run] = {}
        self.runs: dict[tuple[CaseKey, str], Run] = {}
        self._save(resume)  # A file that cannot be written should show before any time is spent.

    def has(self, case: Case, method: Contender, settings: str) -> bool:
        run = self.runs.get((_key(case), method.label))
        return run is not None and run.status != ERROR and _settings.serves(run.settings, settings)

    def add(self, run: Run) -> None:
        self._own[run.case, run.method] = self.runs[run.case, run.method] = run
        self._save(keeps_saved=True)

    def _save(self, keeps_saved: bool) -> None:
        if (path := self._path) is None:
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        with exclusively(path):
            saved = _csv.read(path, to_rewrite=True) if keeps_saved and path.exists() else []
            self.runs |= {(run.case, run.method): run for run in saved} | self._own
            _csv.write(self.runs.values(), path)


class _Built:
    """A case whose problem is built on first use, within the run that a failure is charged to."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.seconds: float | None = None
        self._pair: tuple[Problem, np.ndarray] | None = None

    def problem_and_start(self) -> tuple[Problem, np.ndarray]:
        if self._pair is None:
            started = time.perf_counter()
            problem, x0 = self.case.build()
            self.seconds = time.perf_counter() - started
            x0, problem = variables_of(problem).flat(x0, "x0"), with_flat_variables(problem)
            x0 = x0.reshape(problem.shape)
            self._pair = problem, np.clip(x0.astype(float), problem.lower, problem.upper)
        return self._pair[0], self._pair[1].copy()


def _check(cases: list[Any], methods: list[Any], limits: Any, repeats: Any) -> None:
    for what, values, kind in (
        ("cases", cases, Case),
        ("methods", methods, Contender),
        ("limits", [limits], Limits),
    ):
        if wrong := [value for value in values if not isinstance(value, kind)]:
            raise TypeError(f"{what}: {wrong[0]!r} is not a psjax.study.{kind.__name__}")
    for what, keys in (("case", map(_key, cases)), ("label", (m.label for m in methods))):
        if twice := [key for key, count in collections.Counter(keys).items() if count > 1]:
            raise ValueError(f"the {what} {str(twice[0])!r} is in the study twice")
    if not isinstance(repeats, int) or repeats < 1:
        raise ValueError(f"repeats must be an integer, one or more, not {repeats!r}")


def _key(case: Case) -> CaseKey:
    return CaseKey(str(case.name), case.n, case.start)


@compiling_at_once()
def _attempt(built: _Built, method: Contender, limits: Limits, repeats: int) -> Outcome:
    try:
        first = method.solve(*built.problem_and_start(), limits)
        if not first.success:
            return first
        others = [method.solve(*built.problem_and_start(), limits) for _ in range(repeats - 1)]
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        return Outcome(status=ERROR, message=f"{type(error).__name__}: {reason}")
    best = min([first, *others], key=lambda each: (not each.success, each.seconds or 0))
    return dataclasses.replace(best, compile_seconds=first.compile_seconds)


def _run_of(outcome: Outcome, built: _Built, method: Contender, settings: str) -> Run:
    fields: dict[str, Any] = vars(outcome) | _key(built.case)._asdict()
    fields["trace"] = _thinned(outcome.trace)
    if outcome.fun is not None:
        fields["fun"] = in_own_sense(built.problem_and_start()[0], outcome.fun)
    return Run(
        **fields,
        method=method.label,
        minimum=built.case.minimum,
        build_seconds=built.seconds,
        settings=settings,
        date=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        versions=_machine.versions(),
        hardware=_machine.hardware(),
    )


def _thinned(trace: Trace) -> Trace:
    """Points spread evenly on a logarithmic axis and on a linear one, with both ends."""
    if len(trace) <= _TRACE_POINTS:
        return tuple(trace)
    spreads = [space(1, len(trace), _TRACE_POINTS // 2) for space in (np.geomspace, np.linspace)]
    return tuple(trace[place - 1] for place in np.unique(np.round(spreads).astype(int)))
