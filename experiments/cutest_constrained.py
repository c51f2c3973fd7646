"""Does psjax solve as many of sif2jax's problems with constraints as Ipopt does?"""

import argparse
import json
import warnings
from typing import Any

import numpy as np
from support.harness import RESULTS, machine, publish, table
from support.survey import Survey, run_all

FILE = RESULTS / "cutest_constrained.json"
SOLVE_SECONDS, OTHER_SECONDS = 5.0, 40.0
# The independent check: the largest violation, and the largest error in the other conditions
# relative to the gradient of f.
FEASIBLE, STATIONARY = 1e-6, 1e-5
SOLVERS = "psjax", "Ipopt", "Ipopt, adaptive"


def instances() -> dict[str, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    import sif2jax

    return {each.name: each for each in sif2jax.constrained_minimisation_problems}


def examine(instance: Any, tell: Any) -> None:
    import jax
    import jax.numpy as jnp
    import scipy.optimize
    from support.ipopt import Ipopt

    import psjax

    def f(x: Any) -> Any:
        return instance.objective(x, instance.args)

    def parts(x: Any) -> list[Any]:
        return [
            jnp.zeros(0) if each is None else jnp.ravel(each) for each in instance.constraint(x)
        ]

    def c(x: Any) -> Any:
        return jnp.concatenate(parts(x))

    x0 = np.asarray(instance.y0, float)
    lower, upper = map(np.asarray, instance.bounds or (-np.inf, np.inf))
    limits = np.repeat([0, np.inf], [each.size for each in jax.eval_shape(parts, x0)])
    tell({"n": x0.size, "rows": len(limits)})
    with warnings.catch_warnings(action="ignore"):
        rows = [scipy.optimize.NonlinearConstraint(c, 0, limits)] * bool(len(limits))
        problem = psjax.Problem.from_function(f, x0, lower, upper, constraints=rows)

    @jax.jit
    def conditions(x: Any, multipliers: Any) -> tuple[Any, Any]:
        (values, pull_back), slope = jax.vjp(c, x), jax.grad(f)(x)
        gradient, inside = slope + pull_back(multipliers)[0], jnp.clip(values, 0, limits)
        errors = (
            jnp.where(lower < upper, jnp.clip(-gradient, lower - x, upper - x), 0),
            jnp.clip(multipliers, -inside, limits - inside),
        )
        outside = jnp.concatenate([values - inside, x - jnp.clip(x, lower, upper)])
        size = jnp.nanmax(abs(jnp.where(lower < upper, slope, 0)), initial=1)
        return abs(outside).max(), abs(jnp.concatenate(errors)).max() / size

    def judged(answer: Any, claims: bool, seconds: float) -> dict[str, Any]:
        violation, error = conditions(answer.x, np.concatenate([np.zeros(0), *answer.multipliers]))
        return {
            "solved": violation <= FEASIBLE and error <= STATIONARY,
            "claims": claims,
            "status": str(answer.status),
            "fun": answer.fun,
            "nit": answer.nit,
            "seconds": seconds,
            "violation": violation,
            "error": error,
        }

    result = psjax.minimize(problem, x0, time_limit=SOLVE_SECONDS, max_iterations=10**9)
    tell({"psjax": judged(result, result.success, result.stats.seconds["solve"])})
    peer = Ipopt(problem, x0)
    for name, strategy in zip(SOLVERS[1:], ("monotone", "adaptive"), strict=True):
        answer = peer.solve(
            mu_strategy=strategy,
            max_wall_time=SOLVE_SECONDS,
            constr_viol_tol=FEASIBLE,
            compl_inf_tol=STATIONARY**2,
        )
        tell({name: judged(answer, answer.status == "Solve_Succeeded", answer.seconds)})


def report(runs: dict[str, Any]) -> None:
    posed = {name: run for name, run in runs.items() if run.keys() >= set(SOLVERS)}

    def having(solver: str, key: str) -> set[str]:
        return {name for name, run in posed.items() if run[solver][key]}

    solved = {solver: having(solver, "solved") for solver in SOLVERS}
    rows = [[s, len(solved[s]), len(having(s, "claims") - solved[s])] for s in SOLVERS]
    missed = sorted(set.union(*solved.values()) - solved["psjax"])
    summary = (
        f"There are {len(runs)} problems. {len(runs) - len(posed)} could not be built and "
        "compiled in time for all three solvers, and count as failures for all. "
        f"Ipopt solves these, and psjax does not: {', '.join(missed)}."
    )
    header = ["solver", "passes the check", "claims success, but fails it"]
    publish("cutest-constrained", table(header, rows), summary, machine("sif2jax", "casadi"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="run only these, and keep the others' results")
    parser.add_argument("--afresh", action="store_true", help="forget the saved results")
    arguments = parser.parse_args()
    runs = json.loads(FILE.read_text()) if FILE.exists() and not arguments.afresh else {}
    survey = Survey(instances, examine, len(SOLVERS) * SOLVE_SECONDS + OTHER_SECONDS, FILE)
    run_all(survey, runs, arguments.problems)
    report(runs)


if __name__ == "__main__":
    main()
