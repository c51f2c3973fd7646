"""The driver for calls inside `jit`, `vmap` and `grad`: one `lax.while_loop`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._iteration import step as iteration
from .._iteration.status import CONVERGED, RUNNING, Status
from .._iteration.step import Algorithm, Setting, State
from .._iteration.strategy import Tolerances
from .._kernels.blocks import Matrices, Vector
from .._kernels.pytrees import Packed, pack
from .._kernels.tracing import holds_tracers, with_dtype
from .._solvers.direct import always_factors, require_factor_fits
from .._solvers.workspace import Pattern, Remote, kept_for
from .._structure.objective import Objective
from .implicit import Solution, differentiable


def solve_in_trace(
    objective: Objective,
    algorithm: Algorithm,
    tolerances: Tolerances,
    max_iterations: ArrayLike,
    x0: ArrayLike,
    warm: Sequence[Matrices | None],
    precision: np.dtype,
) -> State:
    """The last state. Its point, f and gradient can be differentiated."""
    # Analyse now, while an error can still reach the user as itself.
    if always_factors(algorithm.solver) and not holds_tracers(pattern := Pattern.of(objective)):
        require_factor_fits(kept_for(pattern))
    data = with_dtype((objective, pack(algorithm), warm, tolerances), precision)
    return _solve(*data, jnp.asarray(x0, precision), jnp.asarray(max_iterations, jnp.int32))


@jax.jit
def _solve(
    objective: Objective,
    packed: Packed[Algorithm],
    warm: Sequence[Matrices | None],
    tolerances: Tolerances,
    x0: Vector,
    max_iterations: Int[Array, ""],
) -> State:
    # No derivative passes through the iteration. They are attached to its result.
    inputs = objective, packed, warm, tolerances, x0
    frozen, packed, warm, tolerances, x0 = jax.lax.stop_gradient(inputs)
    setting = Setting(frozen, packed.unpack(), tolerances, Remote(Pattern.of(frozen)))
    state = jax.lax.while_loop(
        lambda state: (state.status == RUNNING) & (state.latest.nit < max_iterations),
        lambda state: iteration.step(setting, state),
        iteration.init(setting, x0, warm),
    )
    status = jnp.where(state.status == RUNNING, Status.ITERATION_LIMIT.value, state.status)
    solution, solver = Solution(*state.point[:2], state.point.jac), pack(setting.algorithm.solver)
    solution = differentiable(objective, solution, status == CONVERGED, solver, state.memory)
    point, matrices = (
        state.point._replace(**solution._asdict()),
        iteration.final_matrices(setting, state),
    )
    return state._replace(point=point, matrices=matrices, status=status)
