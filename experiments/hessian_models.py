"""Exact or quasi-Newton Hessians: on the report's problems, and as elements grow or get costly?"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure
from support.harness import (
    RESULTS,
    figure,
    geometric_mean,
    machine,
    merged,
    on_each_core,
    part_file,
    publish,
    table,
)

import psjax
from psjax import study

MODELS = ["exact", "finite-difference", "bfgs", "damped-bfgs", "dfp", "hybrid", "sr1", "psb"]
GROWING = ["exact", "bfgs", "sr1", "lbfgs", "lsr1"]
# The variables of an element and the layers in it: first growing in size, then in cost.
SIZES, COSTS = [(4, 1), (12, 1), (32, 1), (64, 1), (256, 1)], [(12, 1), (12, 10), (12, 100)]
N, LIMITS = 2048, study.Limits(time_limit=10)


def layered(y: Array, weights: Array) -> Array:
    """A chain of smooth layers, each of which costs one product with a dense matrix."""
    z, _ = jax.lax.scan(lambda z, w: (z + jnp.tanh(w @ z) / len(weights), None), y, weights)
    return jnp.sum(jnp.logaddexp(z, -z)) + jnp.sum(jnp.diff(y) ** 2) + jnp.sum((y - 1) ** 2) / 10


def build(size: int, layers: int) -> tuple[psjax.Problem, np.ndarray]:
    rng = np.random.default_rng(0)
    windows = np.arange(0, N - size + 1, size // 2)[:, None] + np.arange(size)
    weights = rng.normal(size=(layers, size, size)) / size**0.5
    return psjax.Problem([psjax.ElementGroup(layered, windows, args=weights)], N), rng.normal(
        size=N
    )


def methods(models: list[str]) -> list[Any]:
    return [*(study.Method(model, hessian=model, solver="pcg") for model in models), study.LBFGSB()]


def solve(name: str, size: int = 0, layers: int = 0) -> str:
    path = part_file("models", name)
    cases = (
        study.Case(name, N, functools.partial(build, size, layers))
        if size
        else study.cases(name, 100)
    )
    study.run(cases, methods(GROWING if size else MODELS), LIMITS, path=path, repeats=3)
    return path


def label(size: int, layers: int) -> str:
    return f"{size} variables, {layers} layer{'s' * (layers > 1)}"


def report_whole_set(results: study.Results) -> None:
    exact, rows = {run.problem: run for run in results.where(method="exact")}, []
    for method in methods(MODELS):
        solved = results.where(method=method.label, success=True)
        ratios = [
            geometric_mean(run.cost(cost) / exact[run.problem].cost(cost) for run in solved)
            for cost in ("nit", "njev", "seconds")
        ]
        rows.append([method.label, f"{len(solved)} of {len(exact)}", *ratios])
    publish("models", table(["model", "solves", "iterations", "gradients", "time"], rows))
    for cost in ("nit", "seconds"):
        study.plot_profile(results, cost).savefig(RESULTS / f"models_{cost}.png", dpi=100)


def report_growth(results: study.Results) -> None:
    labels = [method.label for method in methods(GROWING)]
    rows = [
        [case.problem, *(f"{figure(run.cost('seconds'))} ({run.nit:,})" for run in runs)]
        for case, runs in results.by_case().items()
    ]
    publish("growth", table(["seconds (iterations)", *labels], rows), machine())
    picture = Figure(figsize=(8, 3.2), layout="constrained")
    titles = "variables in an element", "layers in an element of 12 variables"
    for side, (axes, series) in enumerate(zip(picture.subplots(1, 2), (SIZES, COSTS), strict=True)):
        places = [each[side] for each in series]
        for name in labels:
            times = [
                results.where(problem=label(*each), method=name)[0].cost("seconds")
                for each in series
            ]
            axes.loglog(places, times, "o-", label=name)
        axes.set(xlabel=titles[side], ylabel="seconds")
        axes.set_xticks(places, map(str, places))
        axes.set_xticks([], minor=True)
    picture.legend(*picture.axes[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    picture.savefig(RESULTS / "models_growth.png", dpi=100)


def main() -> None:
    growing = [[label(*each), *each] for each in dict.fromkeys(SIZES + COSTS)]
    names = [[entry.name] for entry in psjax.problems.catalogue() if entry.number]
    parts = on_each_core(solve, growing + names)
    report_growth(merged(parts[: len(growing)], "growth_runs.csv"))
    report_whole_set(merged(parts[len(growing) :], "models_runs.csv"))


if __name__ == "__main__":
    main()
