"""How do `Problem.from_function` and the default method fare on the CUTEst problems of sif2jax?"""

import argparse
import warnings
from typing import Any

from support.harness import RESULTS, machine, publish, table
from support.public_sets import sif2jax_problems
from support.survey import Survey, Tell, run_all

FILE, TASK = RESULTS / "cutest.json", "detection"
GTOL, SOLVE_SECONDS = 1e-6, 5.0
# Detection, compilation and the checks get this long besides.
OTHER_SECONDS = 40.0
# An element is small up to this many variables; a Hessian is sparse up to this share of nonzeros
# in a typical row.
SMALL, SPARSE = 50, 0.1


def instances() -> dict[str, Any]:
    return {name: lambda each=each: each for name, each in sif2jax_problems(False).items()}


def examine(instance: Any, _: str, tell: Tell) -> None:
    """Each finding is sent as soon as it is made, in case the next one takes too long."""
    import jax
    import numpy as np

    import psjax
    from psjax import study
    from psjax._api.groups import table_rows

    x0, args = np.asarray(instance.y0, float), instance.args
    lower, upper = getattr(instance, "bounds", None) or (None, None)
    x0 = x0 if lower is None else np.clip(x0, lower, upper)
    tell({"n": x0.size})

    def f(x: Any) -> Any:
        return instance.objective(x, args)

    # The peer and the checks use f itself, as one element that is never differentiated twice.
    whole = psjax.Problem(
        [psjax.ElementGroup(lambda y: f(y.reshape(x0.shape)), [np.arange(x0.size)])],
        x0.size,
        *(b if b is None else np.ravel(b) for b in (lower, upper)),
    )
    outcome = study.LBFGSB().solve(whole, x0.ravel(), study.Limits(GTOL, 10**9, SOLVE_SECONDS))
    tell({"L-BFGS-B": {"status": outcome.status, "seconds": outcome.seconds, "fun": outcome.fun}})

    rng = np.random.default_rng(1)
    x = np.clip(
        x0 + 0.03 * (abs(x0) + abs(x0).mean() + 1e-3) * rng.normal(size=x0.shape),
        whole.lower.reshape(x0.shape),
        whole.upper.reshape(x0.shape),
    )
    units = [(np.arange(x.size) == j).reshape(x.shape) * 1.0 for j in rng.choice(x.size, 7)]
    derivatives = jax.jit(lambda x, v: jax.jvp(jax.grad(f), (x,), (v,)))
    tell(
        {
            "sparse": np.median([np.count_nonzero(derivatives(x, v)[1]) for v in units])
            <= SPARSE * x.size
        }
    )

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = psjax.Problem.from_function(f, x0, lower, upper)
    reasons = [str(each.message) for each in caught if each.category is psjax.StructureWarning]
    rows = [row for group in problem.groups for row in table_rows(group)]
    largest, stays = max(u.elemental for _, u in rows), any(name == "whole" for name, _ in rows)
    tell({"largest": largest, "whole": stays, "groups": len(rows), "warning": " ".join(reasons)})

    v = rng.normal(size=x.shape)
    pairs = zip(
        (problem.value_and_grad(x)[1], problem.hessian(x) @ v), derivatives(x, v), strict=True
    )
    tell(
        {
            "right": all(
                np.allclose(a, b, 1e-6, 1e-7 * np.nanmax(abs(b)), equal_nan=True) for a, b in pairs
            )
        }
    )

    result = psjax.minimize(problem, x0, gtol=GTOL, time_limit=SOLVE_SECONDS, max_iterations=10**9)
    norm = whole.projected_gradient(result.x.ravel())  # Both are judged by f's own gradient.
    status = "converged" if norm <= GTOL else "rounding" if result.success else str(result.status)
    tell(
        {
            "psjax": {
                "status": status,
                "seconds": result.stats.seconds["solve"],
                "fun": result.fun,
                "nit": result.nit,
                "norm": norm,
            }
        }
    )


def report(runs: dict[str, Any]) -> None:
    from psjax import study

    runs = dict(sorted(runs.items()))
    solvers = ("psjax", "L-BFGS-B")

    def status(run: dict[str, Any], solver: str) -> str:
        return run.get(solver, {}).get("status", "error")

    sparse = {name: run for name, run in runs.items() if run.get("sparse")}
    checks = [run["right"] for run in runs.values() if "right" in run]
    unsplit = [name for name, run in sparse.items() if run.get("largest", SMALL + 1) > SMALL]
    whole = [name for name, run in runs.items() if run.get("whole")]
    rows = [
        ["Problems", len(runs)],
        [
            "Derivatives checked, and wrong",
            f"{len(checks)}, {checks.count(False)}",
        ],
        ["With a part that stays whole", len(whole)],
        ["With a sparse Hessian", len(sparse)],
        [
            "Of those, split into small elements",
            f"{len(sparse) - len(unsplit)} ({1 - len(unsplit) / len(sparse):.0%})",
        ],
        *(
            [
                f"Solved by {solver}",
                sum(status(run, solver) == "converged" for run in runs.values()),
            ]
            for solver in solvers
        ),
    ]
    failures: dict[str, list[str]] = {
        "Partly whole": whole,
        "Sparse, but not split into small elements": unsplit,
    }
    for name, run in runs.items():
        if (ours := status(run, "psjax")) != "converged":
            mark = "†" if status(run, "L-BFGS-B") == "converged" else ""
            failures.setdefault(run.get("error", f"`{ours}`")[:60], []).append(name + mark)
    listed = [[kind, ", ".join(names)] for kind, names in failures.items() if names]
    publish(
        "cutest",
        table(["", "count"], rows),
        table(["what failed († where L-BFGS-B did not)", "problems"], listed),
        machine("sif2jax"),
    )
    records = [
        study.Run(
            problem=name,
            n=run.get("n", 0),
            start=1,
            method=solver,
            status=status(run, solver),
            seconds=run.get(solver, {}).get("seconds"),
        )
        for name, run in runs.items()
        for solver in solvers
    ]
    study.plot_profile(study.Results(records)).savefig(RESULTS / "cutest.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=f"{__doc__} An interrupted run resumes.")
    parser.add_argument("problems", nargs="*", help="run these again, and keep the others' results")
    parser.add_argument("--afresh", action="store_true", help="run all again")
    arguments = parser.parse_args()
    survey = Survey(instances, examine, {TASK: TASK}, 2 * SOLVE_SECONDS + OTHER_SECONDS, FILE)
    runs = run_all(
        survey, arguments.problems, [TASK] * bool(arguments.afresh or arguments.problems)
    )
    report({name: run[TASK] for name, run in runs.items()})


if __name__ == "__main__":
    main()
