"""How many public problems do psjax and Ipopt solve, by a check that neither of them makes?"""

import argparse
import ast
import contextlib
import functools
from pathlib import Path
from statistics import median
from typing import Any

import jax
import numpy as np
import scipy.sparse
from support import ipopt
from support.harness import RESULTS, machine, publish, table
from support.public_sets import FEASIBLE, SETS, STATIONARY, Instance, half
from support.survey import Runs, Survey, Tell, run_all

import psjax

# A task is a solver with its settings.
USUAL = {"psjax": "psjax", "Ipopt": "ipopt", "Ipopt, adaptive": "ipopt mu_strategy=adaptive"}
# The models are also solved without second derivatives.
UPDATES = {
    "psjax, bfgs": "psjax hessian=bfgs",
    "psjax, sr1": "psjax hessian=sr1",
    "Ipopt, limited memory": "ipopt hessian_approximation=limited-memory",
}
AGREEMENT = "agreement"
# Reading, building, compiling and checking get this many seconds besides a solver's own.
OTHER_SECONDS = 90.0
# An answer is at a published value within this share of it. Two readers agree within the other.
PUBLISHED, AGREED = 1e-4, 1e-10


def settings_of(words: list[str]) -> dict[str, Any]:
    def value(text: str) -> Any:
        with contextlib.suppress(ValueError, SyntaxError):
            return float(text) if text == "inf" else ast.literal_eval(text)
        return text

    return {key: value(text) for key, text in (word.split("=", 1) for word in words)}


def examine(seconds: float, instance: Instance, task: str, tell: Tell) -> None:
    kind, *words = task.split()
    if kind == AGREEMENT:
        return tell({"difference": difference(instance)})
    solve = by_psjax if kind == "psjax" else by_ipopt
    x, multipliers, found = solve(instance, seconds, settings_of(words))
    tell(found)
    reference = instance.refer()
    n, m = len(reference.x0), len(reference.limits.low)
    tell(judged := reference.judged(x[:n], multipliers[:m]) | {"n": n, "rows": m})
    if (published := instance.published) is not None:
        is_near = judged["fun"] <= published + PUBLISHED * max(abs(published), 1)
        tell({"published": is_near and judged["violation"] <= FEASIBLE})


def by_psjax(instance: Instance, seconds: float, settings: dict[str, Any]) -> tuple:
    # With Numba loaded, no run depends on whether an earlier one loaded it.
    psjax.ldl(scipy.sparse.eye_array(1))
    problem, x0, options = instance.pose()
    options = options | {"time_limit": seconds, "max_iterations": 10**9} | settings
    result = psjax.minimize(problem, x0, **options)
    found = {"claims": result.success, "status": str(result.status), "nit": result.nit}
    found |= {name: round(result.stats.seconds[key], 4) for name, key in _TIMES.items()}
    return result.x, np.concatenate([np.zeros(0), *map(np.ravel, result.multipliers)]), found


_TIMES = {"seconds": "solve", "compile": "compile"}


def by_ipopt(instance: Instance, seconds: float, settings: dict[str, Any]) -> tuple:
    """Its tolerances are those that the check needs."""
    reference = instance.refer()
    usual = {"constr_viol_tol": FEASIBLE / 2, "compl_inf_tol": STATIONARY**2}
    settings = usual | {"dual_inf_tol": STATIONARY, "max_wall_time": seconds} | settings
    answer = ipopt.solve(reference.for_ipopt(), reference.x0, reference.limits, **settings)
    found = {"claims": answer.status == "Solve_Succeeded", "status": answer.status}
    return (
        answer.x,
        answer.multipliers,
        found | {"nit": answer.nit, "seconds": round(answer.seconds, 4)},
    )


def difference(instance: Instance) -> float:
    """The largest between the two statements' f, ∇f, c and Jᵀλ, at the start and at a random point.

    Each is relative to the array's largest entry, or to 1. λ is random.
    """
    (problem, x0, _), reference, rng = instance.pose(), instance.refer(), np.random.default_rng(0)
    y, (lower, upper, *_) = rng.normal(size=len(reference.limits.low)), reference.limits
    assert np.array_equal(np.clip(x0, lower, upper), np.clip(reference.x0, lower, upper))
    rows = [np.ravel(getattr(c, side)) for side in ("lower", "upper") for c in problem.constraints]
    ours = np.concatenate([problem.lower, problem.upper, *rows])
    assert np.array_equal(ours, np.concatenate(reference.limits))

    def c(x: Any) -> Any:
        return jax.numpy.concatenate([x[:0], *map(jax.numpy.ravel, problem.constraint_values(x))])

    shaken, worst = x0 + 0.1 * (1 + abs(x0)) * rng.uniform(-1, 1, len(x0)), 0.0
    with jax.enable_x64(True):
        pull = jax.jit(jax.grad(lambda x: y @ c(x))) if len(y) else np.zeros_like
        for x in (x0, (x0 + np.clip(shaken, lower, upper)) / 2):  # A bound may be a singularity.
            found = *problem.value_and_grad(x), c(x), pull(x)
            for a, b in zip(found, map(np.asarray, reference.evaluate(x, y)), strict=True):
                gaps = np.nan_to_num(abs(a - b)[np.isfinite(b)], nan=np.inf)
                worst = max(worst, gaps.max(initial=0) / abs(b[np.isfinite(b)]).max(initial=1))
    return worst


def survey_of(name: str, folder: Path, tasks: dict[str, str], results: Path) -> Survey:
    makers, seconds = SETS[name]
    tasks = tasks | ({} if name.startswith("cutest") else {AGREEMENT: AGREEMENT})
    tasks |= UPDATES if name == "models" else {}
    instances, file = functools.partial(makers, folder), results / f"survey-{name}.json"
    return Survey(
        instances, functools.partial(examine, seconds), tasks, seconds + OTHER_SECONDS, file
    )


def rows_of(name: str, runs: Runs, solvers: list[str]) -> list[list[Any]]:
    def counts(part: list[dict[str, Any]], solver: str) -> str:
        own = [run.get(solver, {}) for run in part]
        solved, published = (
            sum(run.get(key, False) for run in own) for key in ("solved", "published")
        )
        false = sum(run.get("claims", False) and not run.get("solved", False) for run in own)
        has_values = any("published" in run for run in own)
        return f"{solved}{f' / {published}' * has_values}{f' ({false} false)' * bool(false)}"

    parts = {h: [run for key, run in runs.items() if half(key) == h] for h in ("tuning", "test")}
    return [[name, h, len(part), *(counts(part, s) for s in solvers)] for h, part in parts.items()]


def notes_on(name: str, runs: Runs) -> str:
    """Only the tuning half's failures are named, so that nobody studies those of the other."""
    peers, solved = list(USUAL)[1:], lambda run, solver: run.get(solver, {}).get("solved", False)
    tuning = {key: run for key, run in runs.items() if half(key) == "tuning"}
    missed = [
        k for k, run in tuning.items() if any(solved(run, p) for p in peers) > solved(run, "psjax")
    ]
    both = [run for run in runs.values() if solved(run, "psjax") and solved(run, "Ipopt")]
    text = f"{name}: in the tuning half Ipopt alone solves {', '.join(missed) or 'none'}."
    if both:
        ratio = median(run["psjax"]["seconds"] / max(run["Ipopt"]["seconds"], 1e-4) for run in both)
        text += f" Where both succeed, psjax takes {ratio:.1f} times Ipopt's time in the median."
    found = {key: run[AGREEMENT].get("difference") for key, run in runs.items() if AGREEMENT in run}
    if found:
        others = [key for key, value in found.items() if value is None or value > AGREED]
        text += f" The two statements agree on {len(found) - len(others)} of {len(found)}"
        text += f", and not on {', '.join(others)}." if others else "."
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=f"{__doc__} An interrupted run resumes.")
    add = parser.add_argument
    add("data", type=Path, help="the folder that holds models/, power-grids/ and quadratic/")
    add("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    add("--problems", nargs="+", default=[], help="only these")
    add("--again", nargs="+", default=[], metavar="SOLVER", help="forget these saved runs")
    add("--variant", nargs="+", action="append", default=[], metavar="WORD",
        help="a name, psjax or ipopt, and settings; as in: sr1 psjax hessian=sr1")  # fmt: skip
    add("--results", type=Path, default=RESULTS, help="where the runs are saved")
    arguments = parser.parse_args()
    tasks = USUAL | {name: " ".join(words) for name, *words in arguments.variant}
    surveys = {n: survey_of(n, arguments.data.resolve(), tasks, arguments.results) for n in SETS}
    for name in arguments.sets:
        run_all(surveys[name], arguments.problems, arguments.again)
    saved = {name: runs for name, survey in surveys.items() if (runs := survey.saved())}
    rows = [row for name, runs in saved.items() for row in rows_of(name, runs, list(tasks))]
    text = table(["set", "half", "problems", *tasks], rows)
    if arguments.variant or arguments.results != RESULTS:
        print(text)
    else:
        publish("survey", text, machine("casadi", "sif2jax"))
        rows = rows_of("models", saved.get("models", {}), list(UPDATES))
        publish("survey-updates", table(["set", "half", "problems", *UPDATES], rows))
    print("\n".join(notes_on(name, runs) for name, runs in saved.items()))


if __name__ == "__main__":
    main()
