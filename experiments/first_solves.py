"""How long does a user wait for a first answer, and what does an iteration cost after that?"""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from support import applications, datasets, small
from support.harness import (
    fastest,
    geometric_mean,
    in_new_process,
    machine,
    publish,
    table,
)

import psjax
from psjax import minimize

LARGE_ELEMENTS = ["block", "cameras"]
# Each figure is the median of this many processes. No kernel is first needed after this iteration.
REPEATS, ITERATIONS = 3, 30


def builder(name: str) -> Callable[[], Any]:
    """Of a small problem, one with so many formulas, a pose graph's file or a large problem."""
    if name in small.PROBLEMS:
        return small.PROBLEMS[name]
    if name.isdigit():
        return functools.partial(small.many_formulas, int(name))
    if name.endswith(".g2o"):
        graph, x0 = datasets.PoseGraph.read(Path(name)).build()
        parts = {"fixed": graph.fixed, "manifold": graph.manifold}
        return lambda: (psjax.Problem(graph.groups, graph.shape, **parts), x0)
    return lambda: applications.build(name)[:2]


def solves(name: str, count: int) -> list[list[float]]:
    """The seconds of each, with the building of the problem, and how many of them it compiled."""
    build, times = builder(name), []
    for _ in range(count):
        start = time.perf_counter()
        result = minimize(*build(), max_iterations=ITERATIONS)
        times.append([time.perf_counter() - start, result.stats.seconds["compile"]])
    return times


def wait_for_psjax(name: str) -> list[float]:
    """With the first solve. What the second compiles is not taken off the wait."""
    (first, _), (second, compiling) = solves(name, 2)
    return [first - (second - compiling), first]


def wait_for_gradient(name: str) -> float:
    """For the sum as a user of L-BFGS-B would write it, with its data as arguments."""
    problem, x0 = builder(name)()
    jax.config.update("jax_enable_x64", True)

    def total(x: Any, data: list[Any]) -> jax.Array:
        value = 0
        for group, (indices, transform, params) in zip(problem.groups, data, strict=True):
            shared = [group.args] * (group.args is not None)
            y = {k: x[k][indices[k]] for k in indices} if isinstance(indices, dict) else x[indices]
            if transform is not None:
                y = jnp.einsum(
                    "rk,mk...->mr..." if transform.ndim == 2 else "mrk,mk...->mr...", transform, y
                )
            rows = [y, params] if params is not None else [y]
            terms = jax.vmap(lambda *row, fn=group.fn, shared=shared: fn(*row, *shared))(*rows)
            value += (terms**2 / 2 if isinstance(group, psjax.ResidualGroup) else terms).sum()
        return value

    data = [(group.indices, group.transform, group.params) for group in problem.groups]
    compiled = jax.jit(jax.value_and_grad(total))

    def evaluate() -> None:
        jax.block_until_ready(compiled(x0, data))

    return fastest(evaluate, 1) - fastest(evaluate, 1)


def waits(name: str, label: str | None = None) -> list[Any]:
    """A row of the table."""
    runs = [
        [*in_new_process(wait_for_psjax, name), in_new_process(wait_for_gradient, name)]
        for _ in range(REPEATS)
    ]
    ours, first, theirs = map(median, zip(*runs, strict=True))
    return [label or name, first, ours, theirs, ours / theirs]


def changing_sizes() -> list[float]:
    """The seconds of 200 solves with 100 to 2,000 contacts, and those spent on compiling."""
    counts = np.rint(1050 + 950 * np.sin(np.random.default_rng(0).normal(0, 0.25, 200).cumsum()))
    start = time.perf_counter()
    results = [minimize(*small.contacts(int(count))) for count in counts]
    assert all(each.success for each in results)
    return [time.perf_counter() - start, sum(each.stats.seconds["compile"] for each in results)]


def after_installing(name: str) -> float:
    """The first solve, with nothing in Numba's cache."""
    with tempfile.TemporaryDirectory() as empty:
        return in_new_process(solves, name, 1, environment={"NUMBA_CACHE_DIR": empty})[0][0]


def iteration_costs(n: int, preset: str | None) -> list[Any]:
    """Of a direct call and of one under `jit`: the first solve, and an iteration of a later one."""
    case, row = psjax.problems.load("rosenbrock", n), []
    jax.config.update("jax_enable_x64", True)
    direct = functools.partial(psjax.minimize, solver="pcg", preset=preset)
    for solve in (direct, jax.jit(direct)):
        start = time.perf_counter()
        nit = int(solve(case.problem, case.x0).nit)
        first = time.perf_counter() - start
        again = fastest(lambda solve=solve: int(solve(case.problem, case.x0).nit), 5)
        row += [first, 1e3 * again / nit]
    return [nit, *row]


def first_factorization() -> list[float]:
    """With an empty cache: a definite matrix, and then one that needs pivoting."""
    hessian = psjax.problems.load("surface", 900).problem.hessian(np.zeros(900))
    return [
        fastest(lambda s=s: psjax.ldl(hessian, shift=s).solve(np.ones(900)), 1) for s in (1, -1)
    ]


def comparison() -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "psjax",
            "compare",
            "surface",
            "-n",
            "900",
            "--output",
            folder,
        ]
        return fastest(lambda: subprocess.run(command, check=True, capture_output=True), 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds pose-graphs/")
    folder = parser.parse_args().data.resolve() / "pose-graphs"
    in_new_process(solves, "obstacle", 1)  # Numba's kernels are then cached.
    kinds = {
        "small": [waits(name) for name in small.PROBLEMS],
        "formulas": [waits(str(count), f"{count} formulas") for count in (50, 100, 200)],
        "race": [waits(name) for name in psjax.problems.LARGE],
        "costly": list(map(waits, LARGE_ELEMENTS)),
        "poses": [waits(str(folder / f"{name}.g2o"), name) for name in datasets.SPATIAL_GRAPHS],
    }
    ratios = {kind: geometric_mean(row[-1] for row in rows) for kind, rows in kinds.items()}
    whole, compiling = in_new_process(changing_sizes)
    summary = (
        f"In geometric mean the wait is {ratios['small']:.1f} units on the small problems, and "
        f"{ratios['race']:.1f} on the nine of the race. A loop of 200 solves, with a number of "
        f"contacts that wanders between 100 and 2,000, takes {whole:.1f} s, and "
        f"{compiling / whole:.0%} of that is tracing and compiling. The whole of "
        f"`psjax compare surface -n 900`, with its nine methods and its plots, takes "
        f"{comparison():.1f} s."
    )
    header = ["problem", "first solve, s", "wait, s", "unit, s", "wait in units"]
    publish("first-solves", table(header, sum(kinds.values(), [])))
    publish("waits", summary)

    firsts = {row[0]: row[1] for rows in kinds.values() for row in rows}
    names = "three variables", "rocket, 201", "torsion", "surface"
    rows = [[name, after_installing(name), firsts[name]] for name in names]
    with tempfile.TemporaryDirectory() as empty:
        definite, pivoting = in_new_process(
            first_factorization, environment={"NUMBA_CACHE_DIR": empty}
        )
    summary = (
        f"After installing, the first call of `psjax.ldl` takes {definite:.0f} s, and the first "
        f"one that needs pivoting {pivoting:.0f} s."
    )
    header = ["problem", "after installing, s", "any other first solve, s"]
    publish("after-installing", table(header, rows), summary)

    rows = [
        [n, preset or "default", *in_new_process(iteration_costs, n, preset)]
        for n in (100, 1000)
        for preset in (None, "sbmin")
    ]
    header = ["n", "method", "iterations", "direct: first solve, s", "an iteration, ms"]
    header += ["under `jit`: first solve, s", "an iteration, ms"]
    publish("small-iterations", table(header, rows), machine())


if __name__ == "__main__":
    main()
