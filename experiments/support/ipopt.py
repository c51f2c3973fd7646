"""CasADi's Ipopt with MUMPS, on compiled JAX derivatives of a problem with constraints."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from psjax import Problem
from psjax._api.constraints import split_rows
from psjax._api.problem import objective_of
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


class Answer(NamedTuple):
    x: np.ndarray
    fun: float
    multipliers: tuple[np.ndarray, ...]
    status: str
    nit: int
    seconds: float


class Ipopt:
    """It gets the sparsity that psjax itself uses, without the zeros inside the elements."""

    def __init__(self, problem: Problem, x0: np.ndarray) -> None:
        import casadi

        jax.config.update("jax_enable_x64", True)
        self._problem, self._x0 = problem, problem.ravel(x0)
        self._objective = objective = objective_of(problem, DOUBLE, self._x0)
        n, m, data = len(self._x0), len(objective.constraints), with_dtype(objective, DOUBLE)
        sparsity = kkt.pattern_of(objective).sparsity
        if sparsity.sums:
            raise ValueError("Ipopt would need a dense Hessian for a function of long sums")
        rows, columns = sparsity.coordinates()
        rows, columns = np.maximum(rows, columns).astype(int), np.minimum(rows, columns).astype(int)

        def compiled(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
            ready = jax.jit(function).lower(data, *example).compile()
            return lambda *arguments: jax.tree.map(np.asarray, ready(data, *arguments))

        def assembled(which: np.ndarray, i: np.ndarray, j: np.ndarray, height: int) -> Any:
            """A sparsity by columns, and what adds up the entries for it."""
            keys, places = np.unique(j[which] * height + i[which], return_inverse=True)
            pattern = casadi.Sparsity.triplet(
                height, n, (keys % height).tolist(), (keys // height).tolist()
            )
            return pattern, lambda entries: np.bincount(places, entries, len(keys))

        def hessian(p: Any, x: Any, weight: Any, multipliers: Any) -> Any:
            matrices = p.lagrangian(multipliers).element_hessians(x)
            return kkt.entries_at(p, matrices, p.constraints.as_written(x), (weight, 1.0))[rows < n]

        def jacobian(p: Any, x: Any) -> Any:
            at, matrices = (
                p.constraints.as_written(x),
                p.lagrangian(jax.numpy.zeros(m)).element_hessians(x),
            )
            return at.values, kkt.entries_at(p, matrices, at)[rows >= n]

        x0 = self._x0
        f = compiled(lambda p, x: sum_elements(p.values(x)), x0)
        c = compiled(lambda p, x: p.constraints.as_written(x).values, x0)
        g, j = compiled(lambda p, x: p.as_written(x)[1:3], x0), compiled(jacobian, x0)
        h = compiled(hessian, x0, np.ones(1), np.zeros(m))
        h_pattern, add_h = assembled(rows < n, columns, rows, n)
        j_pattern, add_j = assembled(rows >= n, rows - n, columns, m)
        one, x, y = (casadi.Sparsity.dense(size, 1) for size in (1, n, m))
        none = casadi.Sparsity(0, 1)

        def rows_and_jacobian(x: np.ndarray, _: Any) -> list[np.ndarray]:
            values, entries = j(x)
            return [values, add_j(entries)]

        self._f = wrapped("f", [x], [one], lambda x: [f(x)])
        self._c = wrapped("c", [x], [y], lambda x: [c(x)])
        self._derivatives = {
            "grad_f": wrapped("g", [x, none], [one, x], lambda x, _: g(x)),
            "jac_g": wrapped("j", [x, none], [y, j_pattern], rows_and_jacobian),
            "hess_lag": wrapped(
                "h", [x, none, one, y], [h_pattern], lambda x, _, w, y: [add_h(h(x, w, y))]
            ),
        }

    def solve(self, **settings: Any) -> Answer:
        """Only the call of the solver is timed."""
        import casadi

        x, objective = casadi.MX.sym("x", len(self._x0)), self._objective
        options = {
            **self._derivatives,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "show_eval_warnings": False,
            "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 10**6, **settings},
        }
        solver = casadi.nlpsol("peer", "ipopt", {"x": x, "f": self._f(x), "g": self._c(x)}, options)
        limits = (
            objective.lower,
            objective.upper,
            objective.constraints.lower,
            objective.constraints.upper,
        )
        names = "x0", "lbx", "ubx", "lbg", "ubg"
        arguments = {
            k: casadi.DM(np.array(v)) for k, v in zip(names, (self._x0, *limits), strict=True)
        }
        started = time.perf_counter()
        found = solver(**arguments)
        seconds, stats = time.perf_counter() - started, solver.stats()
        x, multipliers = (np.ravel(found[key].full()) for key in ("x", "lam_g"))
        return Answer(
            x,
            float(found["f"]),
            split_rows(self._problem.constraints, multipliers),
            stats["return_status"],
            stats["iter_count"],
            seconds,
        )
