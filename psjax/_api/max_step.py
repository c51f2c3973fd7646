"""The user's `max_step`, as a function of flat vectors."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._kernels import flow, store
from .._kernels.pytrees import pack
from .._kernels.views import reading_views
from .functions import scalar
from .problem import Problem, tangents_of, variables_of
from .recording import ElementFunction


def limiter(
    max_step: Callable[[PyTree, PyTree], Any], problem: Problem, precision: np.dtype, sharded: bool
) -> Callable[[Array, list[Array]], Any]:
    """A direct run on a CPU calls it with NumPy arrays, so it may be any code. Others trace it."""
    variables, tangents = variables_of(problem), tangents_of(problem)

    def of_vectors(step: Any, position: Any) -> Any:
        return max_step(variables.unflat(position, constants=True), tangents.unflat(step))

    def on_host(step: np.ndarray, position: list[np.ndarray]) -> np.float64:
        with reading_views(max_step):
            share = np.asarray(of_vectors(np.array(step), np.array(*position)))
        if share.size != 1 or share.dtype.kind not in "iuf" or not share >= 0:
            raise ValueError(f"max_step must return one number, zero or more, not {share!r}")
        return np.float64(share.item())

    if flow.is_direct() and not store.keeps_to_devices(sharded):
        return jax.tree_util.Partial(on_host)

    def traced(step: Array, position: Array) -> Array:
        return scalar(of_vectors(step, position), "Return the least share, as with jnp.min.")

    row, shapes = np.zeros((1, variables.size)), (("", (tangents.size,)),)
    with flow.running(direct=False):
        function = ElementFunction(pack((traced, None)), "value").recorded(shapes, row, "max_step")
    return function.formula(row, "max_step", precision)  # pyright: ignore[reportReturnType]
