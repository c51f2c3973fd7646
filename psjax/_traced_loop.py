"""The driver for calls inside `jit`, `vmap` and `grad`: one `lax.while_loop`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from . import _iteration
from ._implicit import Solution, differentiable
from ._method import Method
from ._problem import Problem, Scalar, Vector
from ._result import Result, result_of
from ._status import RUNNING, Status
from ._tracing import Packed, with_dtype, working_dtype


def solve_in_trace(
    problem: Problem,
    method: Method,
    gtol: Any,
    max_iterations: Any,
    x0: Any,
    matrices: Sequence[Any],
) -> Result:
    dtype = working_dtype(x0)
    data = with_dtype((problem, Packed(method), matrices), dtype)
    reals = jnp.asarray(gtol, dtype), jnp.asarray(x0, dtype)
    return _solve(*data, *reals, jnp.asarray(max_iterations, jnp.int32))


@jax.jit
def _solve(
    problem: Problem,
    packed: Packed[Method],
    matrices: Sequence[Any],
    gtol: Scalar,
    x0: Vector,
    max_iterations: Int[Array, ""],
) -> Result:
    # No derivative passes through the iteration. They are attached to its result.
    frozen, packed, matrices, gtol, x0 = jax.lax.stop_gradient(
        (problem, packed, matrices, gtol, x0)
    )
    method = packed.unpack()
    state = jax.lax.while_loop(
        lambda state: _iteration.is_running(state, max_iterations),
        lambda state: _iteration.step(frozen, method, gtol, state),
        _iteration.init(frozen, method, gtol, x0, matrices),
    )
    status = jnp.where(state.status == RUNNING, Status.ITERATION_LIMIT.value, state.status)
    result, point = result_of(frozen, state, status), state.point
    solution = Solution(point.x, point.fun, point.gradient)
    x, fun, gradient = differentiable(
        problem, solution, result.success, Packed(method.solver), state.memory
    )
    return dataclasses.replace(
        result,
        x=x.reshape(problem.shape),
        fun=fun,
        jac=gradient.reshape(problem.shape),
        hessian=None if method.exact else frozen._partitioned(state.matrices),
    )
