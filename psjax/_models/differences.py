"""Element matrices from forward differences of the element gradients."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernels import blocks
from .._kernels.blocks import Matrices, Vector, Vectors
from .._kernels.flow import xp
from .._structure.group import Functions
from .._structure.incidence import Incidence
from .._structure.objective import Objective, Point

# Quantities that differ by this factor are taken to be in different units.
_OTHER_UNIT = 1e3


def difference_matrices(
    functions: Functions,
    gradients: Vectors,
    incidence: Incidence,
    x: Vector,
    lower: Vector,
    upper: Vector,
    sizes: Vector | float = 1.0,
) -> Matrices:
    """All elements move their j-th variable at once, towards the farther of its bounds."""
    reach = jnp.finfo(x.dtype).eps ** 0.5 * jnp.maximum(abs(x), sizes)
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


def secant_diagonals(objective: Objective, point: Point) -> tuple[Vectors, ...]:
    """Each element's curvature along a short feasible step, as a diagonal matrix.

    That is a multiple of the identity, unless the internal variables plainly differ in their units.
    """
    x, (down, up) = point.x, objective.step_bounds(point.x)
    typical = abs(x).sum() / objective.sizes.variables + ~x.any()
    size = xp.where(x == 0, typical, abs(x) + xp.minimum(typical, _OTHER_UNIT * abs(x)))
    wish = np.finfo(x.dtype).eps ** (1 / 3) * size * blocks.pseudo_random(x)
    step = xp.where((wish < down) | (wish > up), -wish, wish)
    nearby = objective.around(point).evaluate(objective.move(x, objective.movable * step))

    def of_group(s: Vectors, old: Vectors, new: Vectors) -> Vectors:
        y = new - old
        changes = abs(y).sum(axis=1, keepdims=True)
        shares = changes / changes.max()
        is_felt = changes > _OTHER_UNIT * np.finfo(x.dtype).eps * abs(old).sum(
            axis=1, keepdims=True
        )
        shares = xp.where(is_felt & (shares < 1 / _OTHER_UNIT), shares, 1)
        y, s = y / shares, s * shares
        return shares**2 * blocks.finite(xp.sqrt(blocks.dot(y, y) / blocks.dot(s, s)))

    return tuple(map(of_group, objective.restrict(nearby.x - x), point.gradients, nearby.gradients))
