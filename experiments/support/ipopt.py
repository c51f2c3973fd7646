"""CasADi's Ipopt with MUMPS, on CasADi's own expressions or on functions of NumPy arrays."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

from psjax import Problem
from psjax._api.constraints import split_rows
from psjax._api.problem import objective_of
from psjax._api.scipy_constraints import from_matrix
from psjax._api.variables import joined
from psjax._kernels.pytrees import replaced
from psjax._kernels.tracing import DOUBLE, with_dtype
from psjax._solvers import kkt
from psjax._structure.objective import sum_elements


def wrapped(name: str, inputs: list[Any], outputs: list[Any], function: Callable[..., Any]) -> Any:
    """A function of NumPy arrays as one of CasADi, whose arguments have these sparsities."""
    import casadi

    class Wrapped(casadi.Callback):
        def __init__(
            self, name: str, inputs: list[Any], outputs: list[Any], function: Callable[..., Any]
        ) -> None:
            super().__init__()
            self.inputs, self.outputs, self.function = inputs, outputs, function
            self.construct(name, {})

        def get_n_in(self) -> int:
            return len(self.inputs)

        def get_n_out(self) -> int:
            return len(self.outputs)

        def get_sparsity_in(self, i: int) -> Any:
            return self.inputs[i]

        def get_sparsity_out(self, i: int) -> Any:
            return self.outputs[i]

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, inputs: Any, outputs: Any) -> int:
            results = self.function(*(np.frombuffer(a) if a else None for a in inputs))
            for output, result in zip(outputs, results, strict=True):
                if output:
                    np.frombuffer(output)[:] = result
            return 0

    return Wrapped(name, inputs, outputs, function)


class Limits(NamedTuple):
    """Of the variables, and of the rows."""

    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Statement(NamedTuple):
    """What CasADi's `nlpsol` takes, with any callbacks, which must outlive the solve."""

    expressions: dict[str, Any]
    derivatives: dict[str, Any]
    callbacks: tuple = ()


class Answer(NamedTuple):
    x: np.ndarray
    fun: float
    multipliers: np.ndarray
    status: str
    nit: int
    seconds: float


def by_callbacks(
    sizes: tuple[int, int], functions: tuple, jacobian: tuple, hessian: tuple
) -> Statement:
    """The `functions` give f; f with its gradient; and c.

    Each matrix is its rows, its columns and a function. The Jacobian's gives c and the entries.
    That of the Lagrangian's lower triangle takes x, the weight of f, and λ.
    """
    import casadi

    (n, m), (f, g, c), (*j_places, j), (*h_places, h) = sizes, functions, jacobian, hessian

    def assembled(i: Any, k: Any, height: int) -> Any:
        """A sparsity by columns, and what adds up the entries for it."""
        keys, places = np.unique(
            np.asarray(k, int) * height + np.asarray(i, int), return_inverse=True
        )
        rows, columns = (each.tolist() for each in np.divmod(keys, max(height, 1))[::-1])
        pattern = casadi.Sparsity.triplet(height, n, rows, columns)
        return pattern, lambda entries: np.bincount(places, entries, len(keys))

    def rows_and_jacobian(x: np.ndarray, _: Any) -> list[np.ndarray]:
        values, entries = j(x)
        return [values, add_j(entries)]

    def lagrangian(x: np.ndarray, _: Any, weight: np.ndarray, y: Any) -> list[np.ndarray]:
        return [add_h(h(x, weight, np.zeros(m) if y is None else y))]

    (j_pattern, add_j), (h_pattern, add_h) = assembled(*j_places, m), assembled(*h_places[::-1], n)
    one, x, y, none = (casadi.Sparsity.dense(size, 1) for size in (1, n, m, 0))
    values = wrapped("f", [x], [one], lambda x: [f(x)]), wrapped("c", [x], [y], lambda x: [c(x)])
    derivatives = {
        "grad_f": wrapped("g", [x, none], [one, x], lambda x, _: g(x)),
        "jac_g": wrapped("j", [x, none], [y, j_pattern], rows_and_jacobian),
        "hess_lag": wrapped("h", [x, none, one, y], [h_pattern], lagrangian),
    }
    symbol = casadi.MX.sym("x", n)
    return Statement(
        {"x": symbol, "f": values[0](symbol), "g": values[1](symbol)}, derivatives, values
    )


def _compiled(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    """It is compiled now, and gives NumPy arrays."""
    ready = jax.jit(function).lower(*example).compile()
    return lambda *arguments: jax.tree.map(np.asarray, ready(*arguments))


class NotSparse(ValueError):
    """psjax keeps the Hessian in a form that Ipopt does not take."""


def dense(f: Callable[[Any], Any], c: Callable[[Any], Any], x0: np.ndarray) -> Statement:
    """On JAX's compiled derivatives of the plain functions, as full matrices."""
    n, m = len(x0), jax.eval_shape(c, x0).size
    triangle = np.tril_indices(n)
    lagrangian = jax.hessian(lambda x, weight, y: weight[0] * f(x) + y @ c(x))
    hessian = _compiled(lagrangian, x0, np.ones(1), np.zeros(m))
    jacobian = _compiled(lambda x: (c(x), jax.jacrev(c)(x).ravel()), x0)
    return by_callbacks(
        (n, m),
        tuple(_compiled(each, x0) for each in (f, jax.value_and_grad(f), c)),
        (*np.divmod(np.arange(m * n), n), jacobian),
        (*triangle, lambda *arguments: hessian(*arguments)[triangle]),
    )


def limits_of(problem: Problem, x0: np.ndarray) -> Limits:
    objective = objective_of(problem, DOUBLE, problem.ravel(x0))
    low, high = zip(*((each.lower, each.upper) for each in problem.constraints), strict=True)
    return Limits(objective.lower, objective.upper, joined(low), joined(high))


def of_problem(problem: Problem, x0: np.ndarray) -> Statement:
    """On compiled JAX derivatives, with the sparsity that psjax itself uses."""
    jax.config.update("jax_enable_x64", True)
    x0, has_rows = problem.ravel(x0), bool(problem.constraints)
    if not has_rows:  # psjax's pattern needs a row, which Ipopt does not see.
        row = scipy.optimize.LinearConstraint(np.eye(1, len(x0)))
        problem = replaced(problem, constraints=(from_matrix(row, 0, len(x0)),))
    objective = objective_of(problem, DOUBLE, x0)
    n, m, data = len(x0), len(objective.constraints) * has_rows, with_dtype(objective, DOUBLE)
    sparsity = kkt.pattern_of(objective).sparsity
    if sparsity.sums:
        raise NotSparse("Ipopt needs a dense Hessian for a function of long sums")
    rows, columns = sparsity.coordinates()
    rows, columns = np.maximum(rows, columns).astype(int), np.minimum(rows, columns).astype(int)
    in_hessian, in_jacobian = rows < n, (rows >= n) & has_rows
    offsets = joined(split_rows(problem.constraints, np.zeros(len(objective.constraints)), True))

    def compiled(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
        return functools.partial(_compiled(function, data, *example), data)

    def values(p: Any, x: Any) -> Any:
        return (p.constraints.as_written(x).values + offsets)[:m]

    def hessian(p: Any, x: Any, weight: Any, multipliers: Any) -> Any:
        matrices = p.lagrangian(multipliers if has_rows else jax.numpy.zeros(1)).element_hessians(x)
        return kkt.entries_at(p, matrices, p.constraints.as_written(x), (weight, 1.0))[in_hessian]

    def jacobian(p: Any, x: Any) -> Any:
        matrices = p.lagrangian(jax.numpy.zeros(len(offsets))).element_hessians(x)
        return values(p, x), kkt.entries_at(p, matrices, p.constraints.as_written(x))[in_jacobian]

    f = compiled(lambda p, x: sum_elements(p.values(x)), x0)
    return by_callbacks(
        (n, m),
        (f, compiled(lambda p, x: p.as_written(x)[1:3], x0), compiled(values, x0)),
        (rows[in_jacobian] - n, columns[in_jacobian], compiled(jacobian, x0)),
        (rows[in_hessian], columns[in_hessian], compiled(hessian, x0, np.ones(1), np.zeros(m))),
    )


def solve(
    statement: Statement, x0: np.ndarray, limits: Limits, repeats: int = 1, **settings: Any
) -> Answer:
    """Only the call of the solver is timed, and the fastest of the repeats counts."""
    import casadi

    options = {
        **statement.derivatives,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 10**6, **settings},
    }
    solver = casadi.nlpsol("peer", "ipopt", statement.expressions, options)
    names = "x0", "lbx", "ubx", "lbg", "ubg"
    arguments = {k: casadi.DM(np.array(v)) for k, v in zip(names, (x0, *limits), strict=True)}
    found, seconds = {}, np.inf
    for _ in range(repeats):
        started = time.perf_counter()
        found = solver(**arguments)
        seconds = min(seconds, time.perf_counter() - started)
    stats = solver.stats()
    x, multipliers = (np.ravel(found[key].full()) for key in ("x", "lam_g"))
    status, nit = stats["return_status"], stats.get("iter_count", 0)
    return Answer(x, float(found["f"]), multipliers, status, nit, seconds)
