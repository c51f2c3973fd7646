"""How long does a warm solve of a small control problem take, beside Ipopt's?"""

import runpy
import time
from collections.abc import Callable
from statistics import mean
from typing import Any

import casadi
import jax
import numpy as np
from support.harness import DOCS, figure, machine, publish, table

import psjax

EXAMPLE = runpy.run_path(str(DOCS / "examples" / "predictive_control.py"))
STEPS, REPEATS = 130, 5
# Ipopt's options for a warm start, set so that it stays near the point that it is given.
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-8, "tol": 1e-8} | {
    f"warm_start_{name}": 1e-8 for name in ("bound_push", "mult_bound_push", "slack_bound_push")
}

# It solves the problem of one step, and gives the iterations and f.
Solve = Callable[[int], tuple[Any, Any]]


def by_psjax(starts: list[tuple], under_jit: bool) -> Solve:
    problem = EXAMPLE["planning"]()

    def solve(plan: Any, multipliers: Any) -> tuple[Any, Any]:
        result = psjax.minimize(problem, plan, multipliers=multipliers)
        return result.nit, result.fun

    chosen = jax.jit(solve) if under_jit else solve
    return lambda step: jax.block_until_ready(chosen(*starts[step]))


def by_ipopt(starts: list[tuple]) -> Solve:
    """On CasADi's own expressions. It also gets the shifted multipliers of the bounds."""
    n, h, most = (EXAMPLE[name] for name in ("HORIZON", "H", "MOST_TORQUE"))
    states, torques = casadi.SX.sym("state", 2, n + 1), casadi.SX.sym("torque", 1, n)

    def rates(state: Any) -> Any:
        return casadi.vertcat(state[1, :], casadi.sin(state[0, :]) + torques)

    before, after = states[:, :-1], states[:, 1:]
    model = {
        "x": casadi.vertcat(casadi.vec(states), torques.T),
        "f": h * (casadi.sumsqr(after) + 0.1 * casadi.sumsqr(torques)),
        "g": casadi.vec(after - before - h * rates(before + h / 2 * rates(before))),
    }
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **WARM}}
    solver, calls, on_torques = casadi.nlpsol("peer", "ipopt", model, options), [], np.zeros(n)
    for plan, (multipliers,) in starts:
        first, limits = plan["state"][0], np.r_[np.full(2 * n, np.inf), np.full(n, most)]
        call = {"x0": np.r_[plan["state"].ravel(), plan["torque"]], "lbg": 0, "ubg": 0}
        call |= {"lbx": np.r_[first, -limits], "ubx": np.r_[first, limits]}
        call |= {"lam_g0": multipliers.ravel(), "lam_x0": np.r_[np.zeros(2 * n + 2), on_torques]}
        calls.append({name: casadi.DM(value) for name, value in call.items()})
        on_torques = EXAMPLE["shifted"](solver(**calls[-1])["lam_x"].full().ravel()[-n:])

    def solve(step: int) -> tuple[Any, Any]:
        fun = solver(**calls[step])["f"]
        return solver.stats()["iter_count"], fun

    return solve


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    starts = [(plan, multipliers) for plan, multipliers, _ in EXAMPLE["control"](STEPS)][1:]
    solvers = {
        "Ipopt": by_ipopt(starts),
        "psjax": by_psjax(starts, under_jit=False),
        "psjax under `jit`": by_psjax(starts, under_jit=True),
    }
    seconds = {name: np.full(len(starts), np.inf) for name in solvers}
    found: dict[str, list] = {name: [None] * len(starts) for name in solvers}
    for _ in range(REPEATS):
        for name, solve in solvers.items():
            for step in range(len(starts)):
                started = time.perf_counter()
                found[name][step] = solve(step)
                seconds[name][step] = min(seconds[name][step], time.perf_counter() - started)
    for each in found.values():
        minima = [[float(fun) for _, fun in run] for run in (each, found["Ipopt"])]
        np.testing.assert_allclose(*minima, rtol=1e-5, atol=1e-8)
    rows = [
        [
            name,
            f"{mean(int(nit) for nit, _ in found[name]):.1f}",
            1000 * times.mean(),
            1000 * times.max(),
            figure(times.mean() / seconds["Ipopt"].mean()),
        ]
        for name, times in seconds.items()
    ]
    header = ["solver", "iterations", "mean, ms", "longest, ms", "mean over Ipopt's"]
    publish("control", table(header, rows), machine("casadi"))


if __name__ == "__main__":
    main()
