"""A band preconditioner, factored on the device."""

import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._kernels.blocks import Vector
from .._structure.objective import Objective
from .interface import Subproblem
from .preconditioners import Preconditioner, positive_diagonal


class Band(Preconditioner):
    """The entries within `width` of the diagonal, by a modified Cholesky factorization.

    It suits chains, whose variables are numbered along them. The default width is LANCELOT's.
    """

    width: int = eqx.field(static=True, default=5, converter=operator.index)

    def __check_init__(self) -> None:
        if self.width < 1:
            raise ValueError(f"width must be 1 or more, not {self.width}; for 0 use Diagonal()")

    def prepare(self, subproblem: Subproblem) -> Callable[[Vector], Vector]:
        scale = jax.lax.rsqrt(positive_diagonal(subproblem))
        pivots, columns = _factor(_scaled_band(subproblem, scale, self.width))
        nothing = jnp.zeros_like(columns[0])

        def forward(owed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            y = row[0] - owed[0]
            return jnp.append(owed[1:], 0) + y * row[1], y

        def backward(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x = row[0] - (row[1] * later).sum()
            return jnp.append(x, later[:-1]), x

        def solve(r: Vector) -> Vector:
            _, y = jax.lax.scan(forward, nothing, (scale * r, columns))
            return scale * jax.lax.scan(backward, nothing, (y / pivots, columns), reverse=True)[1]

        return solve

    def check_suited_to(self, objective: Objective) -> None:
        objective.require_entries("the band preconditioner")


def _scaled_band(subproblem: Subproblem, scale: Vector, width: int) -> Float[Array, "n w+1"]:
    """Row i holds the entries (i, i − w) to (i, i), scaled to a diagonal of size 1."""
    hessian, weights = subproblem.elements, scale * subproblem.free
    i, j = hessian.sparsity().coordinates()
    inside = (i != j) & (abs(i - j) <= width) & (jnp.maximum(i, j) < len(scale))
    entries = jnp.where(inside, hessian.entries() * weights[i] * weights[j], 0)
    band = jnp.zeros((len(scale), width + 1), scale.dtype).at[:, width].set(1)
    return band.at[jnp.maximum(i, j), jnp.maximum(width - abs(i - j), 0)].add(entries)


def _factor(band: Float[Array, "n w+1"]) -> tuple[Vector, Float[Array, "n w"]]:
    """D and the columns of L under their diagonal, by sliding a dense window down the band.

    Each pivot is raised as far as keeps L√D within 1 (Gill and Murray, 1974), which changes
    nothing if the band is safely positive definite.
    """
    n, width = len(band), band.shape[1] - 1
    least = jnp.finfo(band.dtype).eps ** (2 / 3)

    def eliminate(window: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        window = jnp.pad(window, (0, 1)).at[width].set(row)
        column = window[1:, 0]
        pivot = jnp.maximum(jnp.maximum(abs(window[0, 0]), least), (column**2).max())
        return window[1:, 1:] - jnp.outer(column, column / pivot), (pivot, column / pivot)

    rows = jnp.pad(band, ((0, width), (0, 0)))
    _, (pivots, columns) = jax.lax.scan(eliminate, jnp.eye(width, dtype=band.dtype), rows)
    return pivots[-n:], columns[-n:]
