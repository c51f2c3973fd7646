"""The driver for calls inside `jit`, `vmap` and `grad`: one `lax.while_loop`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._iteration.status import CONVERGED, RUNNING, Status
from .._iteration.step import Algorithm, Setting, Start, State, is_at_limit
from .._iteration.strategy import Tolerances
from .._kernels.pytrees import Packed, pack
from .._kernels.tracing import holds_tracers, with_dtype
from .._solvers.direct import always_factors, require_factor_fits
from .._solvers.workspace import Remote, kept_for
from .._structure.objective import Objective
from .implicit import Solution, differentiable, following
from .sensitivity import with_derivatives
from .stepping import next_state

_LIMIT = Status.ITERATION_LIMIT.value


def solve_in_trace(
    objective: Objective,
    algorithm: Algorithm,
    tolerances: Tolerances,
    max_iterations: ArrayLike,
    start: Start,
    precision: np.dtype,
) -> State:
    """The last state. Its point, f, gradient, matrices and multipliers can be differentiated."""
    # Analyse now, while an error can still reach the user as itself.
    if always_factors(algorithm.solver):
        pattern = algorithm.method.pattern(objective)
        if not holds_tracers(pattern):
            require_factor_fits(kept_for(pattern))
    start = start._replace(x=jnp.asarray(start.x, precision))
    data = with_dtype((objective, pack(algorithm), tolerances, start), precision)
    return _solve(*data, jnp.asarray(max_iterations, jnp.int32))


@jax.jit
def _solve(
    objective: Objective,
    packed: Packed[Algorithm],
    tolerances: Tolerances,
    start: Start,
    max_iterations: Int[Array, ""],
) -> State:
    # No derivative passes through the iteration. They are attached to its result.
    frozen, packed, tolerances, start = jax.lax.stop_gradient(
        (objective, packed, tolerances, start)
    )
    algorithm = packed.unpack()
    method = algorithm.method
    setting = Setting(frozen, algorithm, tolerances, Remote(method.pattern(frozen)))

    def step(state: State) -> State:
        new = next_state(setting, state)
        stopped = state._replace(status=jnp.int32(_LIMIT))
        return jax.lax.cond(new.latest.nit > max_iterations, lambda: stopped, lambda: new)

    state = jax.lax.while_loop(
        lambda state: (state.status == RUNNING) & ~is_at_limit(setting, state, max_iterations),
        step,
        method.init(setting, start),
    )
    status = jnp.where(state.status == RUNNING, _LIMIT, state.status)
    state = state._replace(matrices=method.final_matrices(setting, state), status=status)
    if state.duals is not None:
        state = with_derivatives(objective, state, method.factors_lagrangian)
    else:
        solution, solver = Solution.of(state.point), pack(algorithm.solver)
        solution = differentiable(objective, solution, status == CONVERGED, solver, state.memory)
        state = state._replace(point=state.point._replace(**solution._asdict()))
    if not algorithm.models.are_differentiable:
        return state
    multipliers = None if state.duals is None else state.duals.multipliers
    models = algorithm.models if state.duals is None or method.factors_lagrangian else None
    at = objective, Solution.of(state.point), multipliers
    return state._replace(matrices=following(state.matrices, models, *at))
