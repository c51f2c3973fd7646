"""Are detected elements as good as written ones, and how does detection scale?"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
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

# The two valleys take iterations in proportion to n, and the third is too ill-conditioned there.
SIZE, SMALLER = 10_000, {"rosenbrock": 400, "cube": 400, "boundary_value": 1000}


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
    found, case, _ = detect(name, SMALLER.get(name, SIZE))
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


TIMES = np.linspace(0, 5, 60)
DECAY = 3 * np.exp(-0.8 * TIMES) + 0.5 + np.sin(40 * TIMES) / 100
RETURNS = np.random.default_rng(0).normal(size=1000) * (1 + 2 * np.sin(np.arange(1000) / 30) ** 2)


def decay(p: jax.Array) -> jax.Array:
    return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) + p[2] - DECAY) ** 2)


def volatility(p: jax.Array) -> jax.Array:
    def turn(v: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return p[0] + p[1] * y**2 + p[2] * v, jnp.log(v) + y**2 / v

    return jax.lax.scan(turn, 1.0, RETURNS)[1].sum()


def small_fit(name: str, way: str) -> list[float | None]:
    """The first solve in a process, and one hop of `basinhopping` after it."""
    jax.config.update("jax_enable_x64", True)
    f, x0 = {"decay": (decay, [1, 2, 0.1]), "volatility": (volatility, [0.1, 0.1, 0.7])}[name]
    options: dict[str, Any] = {"bounds": [(1e-6, None)] * 3, "method": psjax.scipy_method}
    if way == "element":
        group = psjax.ElementGroup(f, [[0, 1, 2]])
        return [fastest(lambda: psjax.minimize(psjax.Problem([group], 3, 1e-6), x0), 1), None]
    if way == "L-BFGS-B":
        f, options = jax.jit(jax.value_and_grad(f)), options | {"method": way, "jac": True}
    first = fastest(lambda: scipy.optimize.minimize(f, x0, **options), 1)
    hops = {"niter": 9, "stepsize": 0.05, "minimizer_kwargs": options, "rng": 0}
    return [first, fastest(lambda: scipy.optimize.basinhopping(f, x0, **hops), 1) / 10]


LONG_SUMS = {
    "(mean(x²) − 1)²": lambda x: (jnp.mean(x**2) - 1) ** 2,
    "logsumexp(x)": jax.nn.logsumexp,
    "‖x‖ / √n": lambda x: jnp.linalg.norm(x) / len(x) ** 0.5,
}


def long_sum(name: str, solver: str) -> list[float]:
    times = []
    for n in (10**4, 10**5):
        data = np.random.default_rng(0).normal(size=n)
        problem = psjax.Problem.from_function(
            lambda x, data: (
                jnp.sum((x - data) ** 2) + jnp.sum(jnp.diff(x) ** 4) + len(x) * LONG_SUMS[name](x)
            ),
            data,
            args=(data,),
        )
        results = [psjax.minimize(problem, data, solver=solver) for _ in range(2)]
        assert results[1].success
        times.append(results[1].stats.seconds["solve"])
    return times


def as_written() -> None:
    rows = []
    for name in ("decay", "volatility"):
        (ours, hop), (element, _), (theirs, their_hop) = (
            in_new_process(small_fit, name, way) for way in ("psjax", "element", "L-BFGS-B")
        )
        rows.append([name, ours, element, theirs, ours / theirs, hop, their_hop])
    header = ["fit", "`scipy_method`", "one written element", "L-BFGS-B", "ratio to L-BFGS-B"]
    publish("small-fits", table([*header, "a hop", "a hop of L-BFGS-B"], rows))
    solvers = "pcg", "multifrontal"
    rows = [[name, s, *in_new_process(long_sum, name, s)] for name in LONG_SUMS for s in solvers]
    publish("long-sums", table(["term", "solver", "n = 10,000", "n = 100,000"], rows))


def main() -> None:
    as_written()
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
