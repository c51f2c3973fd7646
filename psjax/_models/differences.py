"""Element matrices from forward differences of the element gradients."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._kernels import blocks
from .._kernels.blocks import Matrices, Vector, Vectors
from .._structure.group import Functions
from .._structure.incidence import Incidence


def difference_matrices(
    functions: Functions,
    gradients: Vectors,
    incidence: Incidence,
    x: Vector,
    lower: Vector,
    upper: Vector,
) -> Matrices:
    """All elements move their j-th variable at once, towards the farther of its bounds."""
    reach = jnp.finfo(x.dtype).eps ** 0.5 * jnp.maximum(abs(x), 1)
    moved = jnp.clip(x + jnp.where(upper - x >= x - lower, reach, -reach), lower, upper)
    here, there = incidence.gather(x), incidence.gather(moved)

    def column(j: Array) -> Vectors:
        y = incidence.combine(jnp.where(jnp.arange(len(here))[:, None] == j, there, here))
        change, length = functions.values_and_gradients(y)[1] - gradients, there[j] - here[j]
        return jnp.where(length != 0, change / length, 0)

    columns = jax.vmap(column)(jnp.arange(len(here)))  # (HU)ᵀ, with zeros for fixed variables
    if incidence.transform is not None:
        ones = jnp.ones(incidence.count, x.dtype)
        moves = incidence.lift(blocks.identity(incidence.internal, ones)) * (there != here)[:, None]
        columns = jnp.einsum("mik,kjm->ijm", jnp.linalg.pinv(moves.transpose(2, 0, 1)), columns)
    return (columns + columns.swapaxes(0, 1)) / 2
