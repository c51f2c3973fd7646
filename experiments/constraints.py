"""Is psjax faster than Ipopt on large problems with constraints?"""

import argparse
import json
import time
from typing import Any

import numpy as np
from support.harness import RESULTS, figure, geometric_mean, in_new_process, machine, publish, table

import psjax

FILE = RESULTS / "constraints.json"
LIMIT, GTOL = 20.0, 1e-6


def load(name: str) -> psjax.problems.Instance:
    return psjax.problems.load(name, psjax.problems.CONSTRAINED[name])


def violation(problem: psjax.Problem, x: np.ndarray) -> float:
    pairs = zip(problem.constraint_values(x), problem.constraints, strict=True)
    return max(abs(c - np.clip(c, each.lower, each.upper)).max() for c, each in pairs)


def by_psjax(name: str) -> dict[str, Any]:
    times = []
    for _ in range(3):
        start, case = time.perf_counter(), load(name)
        result = psjax.minimize(case.problem, case.x0, time_limit=LIMIT)
        times.append(time.perf_counter() - start)
    return {
        "n": case.problem.size,
        "rows": sum(each.size for each in result.multipliers),
        "success": result.success,
        "fun": result.fun,
        "violation": violation(case.problem, result.x),
        "nit": result.nit,
        "first": times[0],
        "seconds": min(times[1:]),
    }


def wait_without_constraints(name: str) -> float:
    """For the same elements, with those of the constraints added to f."""
    times = []
    for _ in range(2):
        start, case = time.perf_counter(), load(name)
        problem = case.problem
        groups = [
            psjax.ResidualGroup(
                c.fn, c.indices, params=c.params, args=c.args, transform=c.transform
            )
            for c in problem.constraints
        ]
        problem = psjax.Problem(
            [*problem.groups, *groups], problem.shape, problem.lower, problem.upper
        )
        psjax.minimize(problem, case.x0, hessian="exact", max_iterations=5)
        times.append(time.perf_counter() - start)
    return times[0] - times[1]


def by_ipopt(name: str, strategy: str, limit: float) -> dict[str, Any]:
    from support import ipopt

    case = load(name)
    statement, limits = (f(case.problem, case.x0) for f in (ipopt.of_problem, ipopt.limits_of))
    answer = ipopt.solve(
        statement,
        case.x0,
        limits,
        mu_strategy=strategy,
        max_wall_time=limit,
        constr_viol_tol=GTOL,
        dual_inf_tol=GTOL,
    )
    return {
        "success": answer.status == "Solve_Succeeded",
        "fun": answer.fun,
        "violation": violation(case.problem, answer.x),
        "nit": answer.nit,
        "seconds": answer.seconds,
    }


def fastest_ipopt(name: str) -> dict[str, Any]:
    """The better rule for μ with one BLAS thread, and then with all of them."""
    one, runs = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}, {}

    def cost(key: tuple[str, bool]) -> float:
        return runs[key]["seconds"] if runs[key]["success"] else LIMIT

    def run(strategy: str, is_threaded: bool) -> None:
        limit, threads = min(map(cost, runs), default=LIMIT), {} if is_threaded else one
        runs[strategy, is_threaded] = in_new_process(
            by_ipopt, name, strategy, limit, environment=threads
        )

    run("adaptive", False)
    run("monotone", False)
    if runs[best := min(runs, key=cost)]["success"]:
        run(best[0], True)
    return runs[min(runs, key=cost)]


def report(runs: dict[str, Any]) -> None:
    rows, leads = [], []
    for name, (ours, theirs, plain_wait) in runs.items():
        solved = theirs["success"]
        leads += [theirs["seconds"] / ours["seconds"]] * solved
        rows.append(
            [
                name,
                ours["n"],
                ours["rows"],
                f"{ours['fun']:.9g}" + " (failed)" * (not ours["success"]),
                f"{theirs['fun']:.9g}" if solved else None,
                f"{ours['violation']:.0e}",
                f"{ours['nit']} / {figure(ours['seconds'])}",
                f"{theirs['nit']} / {figure(theirs['seconds'])}" if solved else f"> {LIMIT:.0f} s",
                f"{leads[-1]:.1f}×" if solved else None,
                f"{figure(ours['first'] - ours['seconds'])} / {figure(plain_wait)}",
            ]
        )
    header = [
        "problem",
        "n",
        "rows",
        "f, psjax",
        "f, Ipopt",
        "violation",
        "psjax",
        "Ipopt",
        "lead",
        "wait",
    ]
    lead = geometric_mean(leads)
    summary = f"Over the {len(leads)} that Ipopt solves, the lead in geometric mean is {lead:.1f}×."
    publish("constraints", table(header, rows), summary, machine("casadi"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="run only these, and keep the others' results")
    names = parser.parse_args().problems
    runs = json.loads(FILE.read_text()) if names and FILE.exists() else {}
    for name, n in (("heating", 2 * 150**2), ("chain", 11)):  # Numba's kernels are then cached.
        case = psjax.problems.load(name, n)
        psjax.minimize(case.problem, case.x0, max_iterations=1)
    for name in names or psjax.problems.CONSTRAINED:
        ours, plain = in_new_process(by_psjax, name), in_new_process(wait_without_constraints, name)
        runs[name] = ours, fastest_ipopt(name), plain
        FILE.write_text(json.dumps(runs, indent=1) + "\n")
    report(runs)


if __name__ == "__main__":
    main()
