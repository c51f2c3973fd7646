"""Are detected elements as good as written ones, and how does detection scale?"""

import time
from typing import Any

from support.harness import (
    fastest,
    geometric_mean,
    in_new_process,
    machine,
    on_each_core,
    peak_gigabytes,
    publish,
    table,
)
from support.plain_functions import FUNCTIONS

import psjax

# The valleys take iterations in proportion to n, so they are solved at a smaller size.
SIZE, VALLEYS = 10_000, {"rosenbrock": 400, "cube": 400}


def detect(name: str, n: int) -> tuple[psjax.Problem, Any, float]:
    case = psjax.problems.load(name, n)
    bounds = (case.problem.lower, case.problem.upper) if case.problem._bounded else ()
    start = time.perf_counter()
    return (
        psjax.Problem.from_function(FUNCTIONS[name], case.x0, *bounds),
        case,
        time.perf_counter() - start,
    )


def compare(name: str) -> list[Any]:
    found, case, _ = detect(name, VALLEYS.get(name, SIZE))
    problems = found, case.problem
    results = [psjax.minimize(problem, case.x0) for problem in problems]
    assert all(result.success for result in results)
    times = [
        [fastest(lambda p=p: psjax.minimize(p, case.x0), 1) for p in problems] for _ in range(3)
    ]
    entries = [problem.hessian(case.x0).to_scipy().nnz for problem in problems]
    ours, theirs = map(min, zip(*times, strict=True))
    return [
        name,
        len(found.groups),
        entries[0] / entries[1],
        f"{results[0].nit} ({results[1].nit})",
        ours / theirs,
    ]


def cost(name: str, n: int) -> list[float]:
    return [detect(name, n)[2], peak_gigabytes()]


def main() -> None:
    rows = on_each_core(compare, [[name] for name in FUNCTIONS])
    ratios = [row[-1] for row in rows]
    summary = f"The time ratios have geometric mean {geometric_mean(ratios):.2f}."
    publish(
        "detected",
        table(["problem", "groups", "entries", "iterations (explicit)", "time"], rows),
        summary,
    )
    rows = [
        [name, n, *in_new_process(cost, name, n)]
        for name in ("nondquar", "surface", "bdqrtic")
        for n in (250_000, 10**6)
    ]
    publish("detection", table(["problem", "n", "seconds", "peak GB"], rows), machine())


if __name__ == "__main__":
    main()
