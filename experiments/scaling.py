"""How do the default method's iterations, time and memory grow with the size of a problem?"""

import argparse
import time
from typing import Any

import jax
from support.applications import rough
from support.harness import in_new_process, machine, peak_gigabytes, publish, table

import psjax

CASES = [
    *(("surface", side**2, "exact", "auto") for side in (70, 300, 1000)),
    ("surface", 70**2, "sr1", "multifrontal"),
    *(("bdqrtic", n, "exact", "auto") for n in (10**5, 10**6)),
    *(("arwhead", n, "exact", "multifrontal") for n in (10**5, 10**6)),
    *(("rough", side**3, "exact", "auto") for side in (46, 100)),
    *(("torsion", side**2, "exact", "auto") for side in (1000, 3162)),
]


def build(name: str, n: int) -> tuple[psjax.Problem, Any]:
    if name == "rough":
        return rough(round(n ** (1 / 3)))
    case = psjax.problems.load(name, n)
    return case.problem, case.x0


def solve(name: str, n: int, hessian: str, solver: str, device: str) -> list[Any]:
    jax.config.update("jax_default_device", jax.devices(device)[0])
    for limit in (3 if n <= 10**6 else 1, 10_000):  # The first call compiles.
        start = time.perf_counter()
        result = psjax.minimize(
            *build(name, n), hessian=hessian, solver=solver, max_iterations=limit
        )
    return [str(result.status), result.nit, time.perf_counter() - start, peak_gigabytes()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or gpu")
    device = parser.parse_args().device
    rows = [[*case, *in_new_process(solve, *case, device)] for case in CASES]
    publish(
        "scaling",
        table(
            ["problem", "n", "Hessian", "solver", "status", "iterations", "seconds", "peak GB"],
            rows,
        ),
        machine(),
    )


if __name__ == "__main__":
    main()
