"""Does the default method ever need many more iterations than a textbook Newton method?"""

import jax
import numpy as np
from support.applications import APPLICATIONS, build
from support.harness import geometric_mean, on_each_core, publish, table

import psjax

GTOL, MOST_ITERATIONS, ARMIJO = 1e-6, 300, 1e-4


def by_textbook(problem: psjax.Problem, x0: np.ndarray) -> tuple[int, float]:
    """Its iterations and its f. It adds δI until the free part of the Hessian is definite."""
    lower, upper = (np.broadcast_to(b, x0.shape).ravel() for b in (problem.lower, problem.upper))
    if problem.fixed is not None:
        fixed = np.broadcast_to(problem.fixed, x0.shape).ravel()
        lower, upper = (np.where(fixed, x0.ravel(), b) for b in (lower, upper))

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        x = np.clip(x, lower, upper)
        f, g = problem.value_and_grad(x.reshape(x0.shape))
        return x, float(f) if np.isfinite(g).all() else np.nan, np.ravel(g)

    (x, f, g), delta = evaluate(x0.ravel()), 0.0
    for nit in range(MOST_ITERATIONS):
        if np.linalg.norm(np.clip(x - g, lower, upper) - x) <= GTOL:
            return nit, f
        free = np.where(g > 0, x > lower, x < upper) & (lower < upper)
        hessian = problem.hessian(x.reshape(x0.shape))
        last, delta = delta, 0.0
        while any((factor := psjax.ldl(hessian, shift=delta, free=free)).inertia[1:]):
            delta = 10 * delta or last / 3 or 1e-8 * abs(hessian.diagonal()).max() or 1e-8
        step, length = -np.ravel(factor.solve(g * free)), 1.0
        # Near the solution the fall of f is lost in its rounding.
        noise = 16 * np.finfo(float).eps * abs(f)
        while not (new := evaluate(x + length * step))[1] <= f + ARMIJO * g @ (new[0] - x) + noise:
            length /= 2
        while length >= 1 and (further := evaluate(x + 2 * length * step))[1] < new[1] - noise:
            new, length = further, 2 * length
        x, f, g = new
    return MOST_ITERATIONS, f


def compared(name: str) -> list[float]:
    jax.config.update("jax_enable_x64", True)
    problem, x0, _ = build(name)
    result = psjax.minimize(problem, x0)
    assert result.success
    to_gtol = min([*result.history.nit[result.history.projected_gradient <= GTOL], result.nit])
    return [result.nit, to_gtol, result.fun, *by_textbook(problem, np.asarray(x0))]


def main() -> None:
    names = [*psjax.problems.LARGE, *APPLICATIONS]
    runs = dict(zip(names, on_each_core(compared, [[name] for name in names]), strict=True))
    rows = [
        [f"`{name}`", ours, early, f"{theirs}{'+' * (theirs == MOST_ITERATIONS)}", ours / theirs]
        for name, (ours, early, _, theirs, _) in runs.items()
    ]
    rows.append(["geometric mean", "", "", "", geometric_mean(row[-1] for row in rows)])
    for name, (*_, ours, _, theirs) in runs.items():
        if abs(ours - theirs) > 1e-6 * max(1, abs(ours)):
            print(f"{name}: the default ends at f = {ours:.9g}, and the textbook at {theirs:.9g}")
    header = ["problem", "default", "of those, to 10⁻⁶", "textbook", "default over textbook"]
    publish("textbook", table(header, rows))


if __name__ == "__main__":
    main()
