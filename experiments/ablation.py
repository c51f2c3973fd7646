"""What does each rule of the methods buy?"""

import argparse
import contextlib
import functools
import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytest
from support import applications, datasets, public_sets, rules
from support.edits import reached
from support.harness import EXPERIMENTS, RESULTS, geometric_mean, in_new_process, publish, table
from support.public_sets import half
from support.rules import Rule
from support.survey import Runs, Survey, Tell, run_all

import psjax
from psjax._kernels.accounts import compiling_at_once

# A run gets this many iterations. A problem gets this many seconds for all the rules of a method.
MOST_ITERATIONS, SECONDS = 300, 900.0
# A public problem is taken if it has at most this many variables and rows, and if an iteration
# takes at most this many seconds.
SMALL, QUICK = 3000, 0.02
# Some rules matter only on large problems, so these two of the tuning half are taken too.
LARGE_GRIDS = "pglib_opf_case2869_pegase__api", "pglib_opf_case2742_goc"
# A problem is named if a rule saves this factor on it, and at least this many iterations.
NOTABLE, NOTABLE_ITERATIONS = 1.5, 4


class Case(NamedTuple):
    problem: psjax.Problem
    x0: Any
    options: dict[str, Any]
    is_solved: Callable[[psjax.Result], bool] = lambda result: result.success
    is_large: bool = False
    is_chosen: bool = False  # however slow it is

    @property
    def rows(self) -> int:
        return sum(np.size(group.lower) for group in self.problem.constraints)


class Method(NamedTuple):
    rules: list[Rule]
    serves: Callable[[Case], bool]
    options: dict[str, Any] = {}
    is_timed: bool = False  # or else its cost is counted in iterations


def _is_tiny(case: Case) -> bool:
    return case.rows > 0 and np.size(case.x0) + case.rows <= 30


METHODS = {
    "default": Method(rules.DEFAULT, lambda case: not case.rows),
    "fits": Method(rules.FITS, lambda case: not case.rows),
    "interior": Method(rules.INTERIOR, lambda case: case.rows > 0),
    "updates": Method(rules.UPDATES, _is_tiny, {"hessian": "bfgs"}),
    "augmented": Method(rules.AUGMENTED, _is_tiny, {"solver": "pcg"}),
    "auto": Method(rules.AUTO, lambda case: case.is_large, is_timed=True),
}


def public(make: Callable[[], public_sets.Instance], is_chosen: bool) -> Case | None:
    """The survey's check says whether it is solved."""
    instance = make()
    reference = instance.refer()
    n, m = len(reference.x0), len(reference.limits.low)

    def is_solved(result: psjax.Result) -> bool:
        multipliers = np.concatenate([np.zeros(0), *map(np.ravel, result.multipliers)])
        return result.success and reference.judged(result.x[:n], multipliers[:m])["solved"]

    is_taken = is_chosen or n + m <= SMALL
    return Case(*instance.pose(), is_solved, is_chosen=is_chosen) if is_taken else None


def regression(file: Path, start: int) -> Case:
    fit = datasets.Regression.read(file)

    def is_certified(result: psjax.Result) -> bool:
        return result.success and np.allclose(result.x, fit.certified, rtol=1e-4, atol=0)

    return Case(fit.build(), fit.starts[start], {}, is_certified)


def large(source: str | Path) -> Case:
    if isinstance(source, str):
        return Case(*applications.build(source)[:2], {}, is_large=True)
    if source.parent.name == "meshes":
        mesh = datasets.Mesh.read(source)
        return Case(mesh.build(), mesh.tutte(), {}, is_large=True)
    return Case(*datasets.PoseGraph.read(source).build(), {}, is_large=True)


def cases(folder: Path) -> dict[str, Callable[[], Case | None]]:
    """The names of those that have no test half start with a word and a space."""
    found = {}
    for name in [*psjax.problems.LARGE, *applications.APPLICATIONS]:
        found[f"race {name}"] = functools.partial(large, name)
    planar = [folder / "pose-graphs" / f"{n}.g2o" for n in ("MIT", "CSAIL", "intel", "manhattan")]
    for file in [*sorted(folder.glob("meshes/*")), *planar]:
        found[f"data {file.stem}"] = functools.partial(large, file)
    for file in sorted(folder.glob("nist/*.dat")):
        found |= {
            f"NIST {file.stem}/{i + 1}": functools.partial(regression, file, i) for i in (0, 1)
        }
    for name in ("grids", "qps", "models"):
        makers = public_sets.SETS[name][0](folder).items()
        found |= {key: functools.partial(public, make, key in LARGE_GRIDS) for key, make in makers}
    return found


@compiling_at_once()
def examine(case: Case | None, task: str, tell: Tell) -> None:
    """It tells the cost, or None for a failure, with all rules and without each that changes it."""
    method = METHODS[task.split()[0]]
    if case is None or not method.serves(case):
        return
    options = case.options | method.options | {"max_iterations": MOST_ITERATIONS}

    def cost() -> float | None:
        started = time.perf_counter()
        result = psjax.minimize(case.problem, case.x0, **options)
        seconds = round(time.perf_counter() - started, 3)
        return (seconds if method.is_timed else result.nit) if case.is_solved(result) else None

    first = psjax.minimize(case.problem, case.x0, **options | {"max_iterations": 5})
    is_slow = first.stats.seconds["solve"] > QUICK * (first.nit + 5)
    if is_slow and not (case.is_large or case.is_chosen):
        return
    with reached(rule.edit for rule in method.rules) as lines:
        usual = cost()
    tell({"all": (usual := cost() if method.is_timed else usual)})
    for name, edit in method.rules:
        if (edit.file, edit.line) in lines:
            with edit.made():
                if (found := cost()) != usual:
                    tell({name: found})


def passes_without(method: str, name: str) -> bool:
    rule = next(rule for rule in METHODS[method].rules if rule.name == name)
    test, files = rules.HARD_CASES[name], EXPERIMENTS.parent.glob("tests/**/*.py")
    file = next(file for file in files if f"def {test}(" in file.read_text(encoding="utf-8"))
    with rule.edit.made(), contextlib.chdir(EXPERIMENTS.parent):
        outcome = pytest.main(["-xq", f"{file}::{test}"])
    assert outcome in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED)
    return outcome == pytest.ExitCode.OK


def task_of(key: str) -> str:
    """Another list of rules makes another task."""
    edits = [(rule.name, rule.edit) for rule in METHODS[key].rules]
    return f"{key} {hashlib.sha256(repr(edits).encode()).hexdigest()[:6]}"


def report(key: str, runs: Runs) -> None:
    method = METHODS[key]
    own = {name: run[key] for name, run in runs.items() if "all" in run.get(key, {})}
    own = {name: run for name, run in own.items() if run["task"] == task_of(key)}
    hidden = {name for name in own if " " not in name and half(name) == "test"}
    for name, run in own.items():
        assert "error" not in run, f"{name}: {run['error']}"

    def row(rule: Rule) -> list[Any]:
        pairs = {name: (run["all"], run.get(rule.name, run["all"])) for name, run in own.items()}
        gains = {name: (a is not None) - (b is not None) for name, (a, b) in pairs.items()}
        both = {name: pair for name, pair in pairs.items() if all(pair)}
        saved = {name: b / a for name, (a, b) in both.items() if name not in hidden}
        if not method.is_timed:
            saved = {n: s for n, s in saved.items() if np.ptp(both[n]) >= NOTABLE_ITERATIONS}
        notes = []
        if saved and saved[best := max(saved, key=saved.__getitem__)] >= NOTABLE:
            notes.append("`{}` {} → {}".format(best.split()[-1], *both[best]))
        if rule.name in rules.HARD_CASES and not in_new_process(
            passes_without, key, rule.name, may_fail=False
        ):
            notes.append("a hard case fails")
        of_test = sum(gains[name] for name in hidden)
        counts = [f"{of_test - sum(gains.values()):+d}", f"{-of_test:+d}"] * (not method.is_timed)
        ratio = geometric_mean(b / a for a, b in both.values())
        return [
            rule.name,
            *(c.replace("+0", "0") for c in counts),
            f"{ratio:.2f}",
            "; ".join(notes),
        ]

    solved = sum(run["all"] is not None for run in own.values())
    header = ["time"] if method.is_timed else ["tuning", "test", "iterations"]
    publish(
        f"ablation-{key}",
        f"With all rules, {solved} of these {len(own)} problems are solved.",
        table(["without the rule", *header, "most of all"], map(row, method.rules)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=f"{__doc__} An interrupted run resumes.")
    add = parser.add_argument
    add("data", type=Path, help="the folder with the data that README.md here lists")
    add("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    add("--problems", nargs="+", default=[], help="only these")
    add("--again", action="store_true", help="forget the saved runs of these methods")
    add("--results", type=Path, default=RESULTS, help="where the runs are saved")
    arguments = parser.parse_args()

    tasks = {key: task_of(key) for key in arguments.methods}
    file = arguments.results / "ablation.json"
    survey = Survey(
        functools.partial(cases, arguments.data.resolve()), examine, tasks, SECONDS, file
    )
    runs = run_all(survey, arguments.problems, list(tasks) * arguments.again)
    for key in tasks:
        report(key, runs)


if __name__ == "__main__":
    main()
