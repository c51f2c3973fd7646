"""Element Hessians that are known by their products, since their matrices are too large."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._kernels import blocks
from .._kernels.blocks import Matrices, Scalars, Vectors
from .._kernels.flow import xp
from .._kernels.pytrees import pytree
from .._kernels.store import frequent_kernel, kernel
from .._system.memory import require_memory
from .group import Functions, Map

# Lanczos steps that estimate the lowest eigenvalue, and the margin on it.
_STEPS, _MARGIN = 12, 1.5
# A matrix is formed from its products in batches of this many columns.
_COLUMNS = 128


@dataclasses.dataclass(frozen=True, eq=False)
class Operator(abc.ABC):
    """Stands in for the matrices of a group, in the functions of `blocks` that dispatch.

    Attributes:
        estimate: Of the diagonals, without the shift.
        shift: What has been added to the diagonals.
    """

    estimate: Vectors
    shift: Vectors

    has_diagonal: ClassVar[bool] = False  # whether the estimate is exact

    @abc.abstractmethod
    def times(self, v: Vectors) -> Vectors:
        """Without the shift. It is traced."""

    def cropped(self, count: int) -> Self:
        """For the first elements alone."""
        return self

    def carried(self, steps: Map, gradients: Map) -> Self:
        """With what it remembers of steps and of gradients taken to another tangent space."""
        return self

    @property
    def dtype(self) -> np.dtype:
        return self.shift.dtype

    def __len__(self) -> int:
        return len(self.shift)


@pytree
class Products(Operator):
    """The exact Hessians at `y`, by automatic differentiation."""

    functions: Functions
    y: Vectors

    @staticmethod
    def at(functions: Functions, y: Vectors) -> "Products":
        """The curvature along a random direction estimates the mean of the diagonal."""
        bare, signs = Products(0 * y, jnp.zeros_like(y), functions, y), blocks.random_signs(y)
        mean = abs(blocks.dot(signs, bare.times(signs))) / len(y)
        return dataclasses.replace(bare, estimate=jax.lax.stop_gradient(mean + bare.shift))

    def times(self, v: Vectors) -> Vectors:
        def gradients(y: Vectors) -> Vectors:
            return self.functions.values_and_gradients(y)[1]

        return blocks.finite(jax.jvp(gradients, (self.y,), (v,))[1])


def cropped(matrices: Any, count: int) -> Any:
    """Without the elements that only pad the group."""
    return matrices.cropped(count) if isinstance(matrices, Operator) else matrices[..., :count]


def dense(matrices: Any) -> Matrices:
    """The matrices themselves, if there is room for them."""
    if not isinstance(matrices, Operator):
        return matrices
    require_memory(
        2 * 8 * len(matrices) * matrices.shift.size,
        "the dense matrix of a term that reads many variables",
        "Use products with the Hessian instead, as CG solvers and the operator @ do.",
    )
    return _dense(matrices)


@kernel
def _dense(operator: Operator) -> Matrices:
    def column(j: Array) -> Vectors:
        unit = jnp.zeros_like(operator.shift).at[j].set(1)
        return _apply(operator, unit)

    return jax.lax.map(column, jnp.arange(len(operator)), batch_size=_COLUMNS)


@blocks.apply.register(Operator)
@frequent_kernel
def _apply(operator: Operator, v: Vectors) -> Vectors:
    return operator.times(v) + operator.shift * v


@blocks.shifted.register(Operator)  # pyright: ignore[reportArgumentType]
def _shifted(operator: Operator, shift: Vectors) -> Operator:
    return dataclasses.replace(operator, shift=operator.shift + shift)


@blocks.finite.register(Operator)  # pyright: ignore[reportArgumentType]
def _finite(operator: Operator) -> Operator:
    return operator  # Each kind sees to that itself.


@blocks.diagonal.register(Operator)
def _diagonal(operator: Operator) -> Vectors:
    return operator.estimate + operator.shift


@blocks.norm.register(Operator)
def _norm(operator: Operator) -> Scalars:
    return abs(operator.estimate).max(axis=0)


@blocks.is_nonconvex.register(Operator)
def _is_nonconvex(operator: Operator) -> Bool[Array, " m"]:
    """Only a solve can rule it out."""
    return xp.ones(operator.shift.shape[1:], bool)


@blocks.nonconvexity.register(Operator)
@kernel
def _nonconvexity(operator: Operator, weights: Vectors) -> Scalars:
    """An estimate, from the small matrices that a few steps of Lanczos's method leave."""
    roots = blocks.finite(1 / jnp.sqrt(weights))

    def lanczos(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple[Array, Array]]:
        previous, v, beta = carry
        w = roots * _apply(operator, roots * v) - beta * previous
        alpha = blocks.dot(v, w)
        w -= alpha * v
        beta = jnp.sqrt(blocks.dot(w, w))
        return (v, blocks.finite(w / beta), beta), (alpha, beta)

    start = blocks.random_signs(roots) / len(roots) ** 0.5
    first, steps = (0 * start, start, 0 * start[0]), min(_STEPS, len(roots))
    alphas, betas = jax.lax.scan(lanczos, first, length=steps)[1]
    below = jnp.eye(steps, k=-1, dtype=betas.dtype)[..., None] * betas
    tridiagonal = blocks.finite(blocks.identity(steps, alphas) + below + below.swapaxes(0, 1))
    lowest = jnp.linalg.eigvalsh(tridiagonal.T, symmetrize_input=False)[:, 0]
    negligible = jnp.finfo(lowest.dtype).eps ** 0.75 * abs(alphas).max(axis=0)
    return jnp.where(lowest < -negligible, -_MARGIN * lowest, 0)
