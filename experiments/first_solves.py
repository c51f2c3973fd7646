"""How long does a user wait for a first answer, and what does an iteration cost after that?"""

import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from support.applications import build
from support.harness import (
    fastest,
    geometric_mean,
    in_new_process,
    machine,
    publish,
    table,
)

import psjax

LARGE_ELEMENTS = ["block", "cameras"]
# Each figure is the median of this many processes. No kernel is first needed after this iteration.
REPEATS, ITERATIONS = 3, 30


def first_minus_second(action: Callable[[], Any]) -> float:
    return fastest(action, 1) - fastest(action, 1)


def wait_for_psjax(name: str) -> float:
    def solve() -> None:
        psjax.minimize(*build(name)[:2], max_iterations=ITERATIONS)

    return first_minus_second(solve)


def wait_for_gradient(name: str) -> float:
    """For the sum as a user of L-BFGS-B would write it, with its data as arguments."""
    problem, x0, _ = build(name)
    jax.config.update("jax_enable_x64", True)

    def total(x: jax.Array, data: list[Any]) -> jax.Array:
        value = 0
        for group, (indices, transform, params) in zip(problem.groups, data, strict=True):
            y, shared = x[indices], [group.args] * (group.args is not None)
            if transform is not None:
                y = jnp.einsum(
                    "rk,mk...->mr..." if transform.ndim == 2 else "mrk,mk...->mr...", transform, y
                )
            rows = [y, params] if params is not None else [y]
            value += jax.vmap(lambda *row, fn=group.fn, shared=shared: fn(*row, *shared))(
                *rows
            ).sum()
        return value

    data = [(group.indices, group.transform, group.params) for group in problem.groups]
    compiled = jax.jit(jax.value_and_grad(total))
    return first_minus_second(lambda: jax.block_until_ready(compiled(x0, data)))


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
    in_new_process(wait_for_psjax, "obstacle")  # The factorization's kernels are then cached.
    rows = []
    for name in [*psjax.problems.LARGE, *LARGE_ELEMENTS]:
        pairs = [
            [in_new_process(wait, name) for wait in (wait_for_psjax, wait_for_gradient)]
            for _ in range(REPEATS)
        ]
        ours, theirs = map(median, zip(*pairs, strict=True))
        rows.append([name, ours, theirs, ours / theirs])
    ratio = geometric_mean(row[-1] for row in rows if row[0] in psjax.problems.LARGE)
    with tempfile.TemporaryDirectory() as empty:
        definite, pivoting = in_new_process(
            first_factorization, environment={"NUMBA_CACHE_DIR": empty}
        )
    summary = (
        f"Over the nine race problems the ratio is {ratio:.1f} in geometric mean. The whole of "
        f"`psjax compare surface -n 900`, with its nine methods and its plots, takes "
        f"{comparison():.1f} s. After installing, the first factorization takes {definite:.0f} s, "
        f"and the first one that needs pivoting {pivoting:.0f} s."
    )
    header = ["problem", "psjax, s", "`jit(value_and_grad)`, s", "ratio"]
    publish("first-solves", table(header, rows), summary)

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
