"""The public sets of problems. Each is stated twice: for psjax, and by code that is not psjax's."""

import csv
import dataclasses
import functools
import hashlib
import re
import sys
import types
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse

import psjax

from . import asl, grids, ipopt

# The check of an answer: the largest violation, and the largest error in the other conditions of
# optimality, relative to the gradient of f.
FEASIBLE, STATIONARY = 1e-6, 1e-5
# CUTEst's problems without constraints are taken from this size on.
LEAST_SIZE = 100
_INFINITE_IN_QPS = 1e20

Makers = dict[str, Callable[[], "Instance"]]


class Reference(NamedTuple):
    """A problem apart from psjax.

    Attributes:
        evaluate: For x and λ it gives f, ∇f, c and Jᵀλ.
        for_ipopt: The problem as CasADi takes it.
    """

    x0: np.ndarray
    limits: ipopt.Limits
    evaluate: Callable[[np.ndarray, np.ndarray], tuple[Any, ...]]
    for_ipopt: Callable[[], ipopt.Statement]

    def judged(self, x: np.ndarray, multipliers: np.ndarray) -> dict[str, Any]:
        lower, upper, low, high = self.limits
        fun, slope, values, pull = map(np.asarray, self.evaluate(x, multipliers))
        inside, moves = np.clip(values, low, high), lower < upper
        errors = np.r_[
            np.where(moves, np.clip(-slope - pull, lower - x, upper - x), 0),
            np.clip(multipliers, low - inside, high - inside),
        ]
        violation = abs(np.r_[values - inside, x - np.clip(x, lower, upper)]).max()
        error = abs(errors).max() / np.nanmax(abs(slope[moves]), initial=1)
        solved = np.isfinite(fun) and violation <= FEASIBLE and error <= STATIONARY
        return {"solved": solved, "fun": fun, "violation": violation, "residual": error}


@dataclasses.dataclass
class Instance:
    """Each statement is made when it is first needed, so that one may fail without the other."""

    pose: Callable[[], tuple[psjax.Problem, Any, dict[str, Any]]]  # with x0 and options
    refer: Callable[[], Reference]
    published: float | None = None

    def __post_init__(self) -> None:
        self.pose, self.refer = functools.cache(self.pose), functools.cache(self.refer)


def family(name: str) -> str:
    """Such as `hs`, `palme`, `ex8` or `case118`."""
    found = re.match(r"case\d+|ex\d+|[a-z]{1,5}", name.lower().removeprefix("pglib_opf_"))
    return found[0] if found else name


def half(name: str) -> str:
    return "test" if hashlib.sha256(family(name).encode()).digest()[0] % 2 else "tuning"


def models(folder: Path) -> Makers:
    def instance(file: Path) -> Instance:
        def pose() -> tuple:
            case = psjax.problems.read_nl(file)
            return case.problem, case.x0, {"multipliers": case.multipliers}

        return Instance(pose, lambda: Reference(*asl.read(file)))

    files = sorted((folder / "models").glob("*.nl"))
    return {file.stem: functools.partial(instance, file) for file in files}


def _by_casadi(x: Any, f: Any, c: Any, x0: np.ndarray, limits: ipopt.Limits) -> Reference:
    import casadi

    y, c = type(x).sym("y", c.numel()), casadi.densify(c)  # A row may have no terms.
    outputs = [f, casadi.gradient(f, x), c, casadi.gradient(casadi.dot(y, c), x)]
    function = casadi.Function("evaluate", [x, y], outputs)

    def evaluate(x: np.ndarray, y: np.ndarray) -> tuple:
        fun, *vectors = (each.full().ravel() for each in function(x, y))
        return fun[0], *vectors

    return Reference(x0, limits, evaluate, lambda: ipopt.Statement({"x": x, "f": f, "g": c}, {}))


def _published(file: Path) -> dict[str, float]:
    _, *rows = csv.reader(file.read_text().splitlines())
    return {name: float(value) for name, value in rows}


def power_grids(folder: Path) -> Makers:
    def instance(name: str, cost: float) -> Instance:
        grid = grids.Grid.read(folder / "power-grids" / f"{name}.m")
        return Instance(lambda: (*grid.problem(), {}), lambda: _by_casadi(*grid.in_casadi()), cost)

    costs = _published(folder / "power-grids" / "costs.csv")
    return {name: functools.partial(instance, name, cost) for name, cost in costs.items()}


def quadratic(folder: Path) -> Makers:
    minima = _published(folder / "quadratic" / "minima.csv")
    return {
        name: functools.partial(_quadratic, folder / "quadratic" / f"{name}.mat", minimum)
        for name, minimum in minima.items()
    }


def _quadratic(file: Path, minimum: float) -> Instance:
    """½xᵀPx + qᵀx + r with l ≤ Ax ≤ u. The last n rows of A are the bounds."""
    data = scipy.io.loadmat(file)
    q, r, *sides = (np.ravel(data[key]).astype(float) for key in "qrlu")
    n, p = len(q), scipy.sparse.csc_matrix(data["P"], dtype=float)
    a = scipy.sparse.csc_matrix(data["A"], dtype=float)[:-n]
    for matrix in (p, a):  # CasADi needs sorted indices.
        matrix.sum_duplicates()
    low, high = (np.where(abs(s) < _INFINITE_IN_QPS, s, np.copysign(np.inf, s)) for s in sides)
    limits = ipopt.Limits(low[-n:], high[-n:], low[:-n], high[:-n])

    def pose() -> tuple:
        def own(y: Any, numbers: Any, constant: Any) -> Any:
            return numbers[0] * y[0] ** 2 / 2 + numbers[1] * y[0] + constant

        pairs, each = scipy.sparse.triu(p, 1, "coo"), np.arange(n)[:, None]
        groups = [
            psjax.ElementGroup(own, each, params=(p.diagonal(), q), args=r[0] / n),
            psjax.ElementGroup(
                lambda y, w: w * y[0] * y[1], np.c_[pairs.row, pairs.col], params=pairs.data
            ),
        ]
        rows = scipy.optimize.LinearConstraint(a, *limits[2:])
        problem = psjax.Problem(filter(len, groups), n, *limits[:2], constraints=rows)
        return problem, np.zeros(n), {}

    def refer() -> Reference:
        import casadi

        x = casadi.MX.sym("x", n)
        f = casadi.bilin(casadi.DM(p), x, x) / 2 + casadi.dot(casadi.DM(q), x) + r[0]
        return _by_casadi(x, f, casadi.mtimes(casadi.DM(a), x), np.zeros(n), limits)

    return Instance(pose, refer, minimum)


def sif2jax_problems(constrained: bool) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    # Building those that are of no use here would take minutes.
    for unused in ["_nonlinear_equations"] + ["_constrained_minimisation"] * (not constrained):
        stand_in = sys.modules[f"sif2jax.cutest.{unused}"] = types.ModuleType(unused)
        stand_in.__getattr__ = lambda name: () if name.endswith("problems") else object
        stand_in.__file__ = __file__
    import sif2jax

    if constrained:
        return {each.name: each for each in sif2jax.constrained_minimisation_problems}
    found = (*sif2jax.unconstrained_minimisation_problems, *sif2jax.bounded_minimisation_problems)
    return {p.name: p for p in found if jax.eval_shape(lambda p=p: p.y0).size >= LEAST_SIZE}


def cutest(constrained: bool, _: Path) -> Makers:
    problems = sif2jax_problems(constrained)
    return {name: functools.partial(_from_sif2jax, each) for name, each in problems.items()}


def _from_sif2jax(given: Any) -> Instance:
    """psjax gets the plain functions. Ipopt needs the sparsity that it finds in them."""
    shape, x0 = given.y0.shape, np.ravel(given.y0).astype(float)

    def f(x: Any) -> Any:
        return given.objective(x.reshape(shape), given.args)

    def parts(x: Any) -> list[Any]:
        found = given.constraint(x.reshape(shape)) if hasattr(given, "constraint") else (None, None)
        return [jnp.zeros(0) if each is None else jnp.ravel(each) for each in found]

    def c(x: Any) -> Any:
        return jnp.concatenate(parts(x))

    bounds = getattr(given, "bounds", None) or (-np.inf, np.inf)
    lower, upper = (np.broadcast_to(np.ravel(each), x0.shape).astype(float) for each in bounds)
    high = np.repeat([0, np.inf], [each.size for each in jax.eval_shape(parts, x0)])

    def pose() -> tuple:
        rows = [scipy.optimize.NonlinearConstraint(c, 0, high)] * bool(len(high))
        box = (lower, upper) if getattr(given, "bounds", None) else ()
        with warnings.catch_warnings(action="ignore"):
            return psjax.Problem.from_function(f, x0, *box, constraints=rows), x0, {}

    @jax.jit
    def evaluate(x: Any, y: Any) -> tuple:
        values, pull_back = jax.vjp(c, x)
        return *jax.value_and_grad(f)(x), values, *pull_back(y)

    limits = ipopt.Limits(lower, upper, np.zeros(len(high)), high)

    @functools.cache
    def for_ipopt() -> ipopt.Statement:
        try:
            return ipopt.of_problem(*instance.pose()[:2])
        except ipopt.NotSparse:
            return ipopt.dense(f, c, x0)

    instance = Instance(pose, lambda: Reference(x0, limits, evaluate, for_ipopt))
    return instance


# With the seconds that each solver gets, without compilation.
SETS: dict[str, tuple[Callable[[Path], Makers], float]] = {
    "models": (models, 10.0),
    "grids": (power_grids, 60.0),
    "qps": (quadratic, 20.0),
    "cutest-constrained": (functools.partial(cutest, True), 5.0),
    "cutest": (functools.partial(cutest, False), 5.0),
}
