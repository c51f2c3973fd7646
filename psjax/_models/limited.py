"""Partitioned limited-memory updates: each element remembers its own last few steps.

An element's matrix is a diagonal plus the corrections of those steps, and is never formed.
"""

import abc
import dataclasses
import operator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._kernels import blocks
from .._kernels.blocks import Scalars, Vectors
from .._kernels.pytrees import pytree
from .._structure.group import Map
from .._structure.operators import Operator
from .models import Elements, HessianModel

# A correction is skipped if the cosine of the angle in its denominator is below this.
_LEAST_COSINE = 1e-8


@pytree
class Corrected(Operator):
    """diag(base) + Σⱼ signsⱼ·vectorsⱼ vectorsⱼᵀ, with the steps that it was made from."""

    base: Vectors
    steps: Float[Array, "memory r m"]  # The latest is last, and zeros stand for none.
    changes: Float[Array, "memory r m"]
    vectors: Float[Array, "m q r"]  # as batched matrix products want them
    signs: Float[Array, "q m"]

    has_diagonal: ClassVar[bool] = True

    def times(self, v: Vectors) -> Vectors:
        weights = self.signs.T * jnp.einsum("mqr,mr->mq", self.vectors, v.T)
        return self.base * v + jnp.einsum("mq,mqr->mr", weights, self.vectors).T

    def carried(self, steps: Map, gradients: Map) -> Self:
        """The diagonal stays as it is."""
        return dataclasses.replace(
            self,
            steps=jax.vmap(steps)(self.steps),
            changes=jax.vmap(gradients)(self.changes),
            vectors=gradients(self.vectors.T).T,
        )

    def cropped(self, count: int) -> Self:
        cropped = jax.tree.map(lambda array: array[..., :count], self)
        return dataclasses.replace(cropped, vectors=self.vectors[:count])


class _LimitedMemory(HessianModel):
    memory: int = eqx.field(static=True, default=8, converter=operator.index)

    is_limited: ClassVar[bool] = True
    rank: ClassVar[int]  # of one correction
    share: ClassVar[float]  # of the curvature along the latest step, which the diagonal is given

    def __check_init__(self) -> None:
        if self.memory < 1:
            raise ValueError(f"memory must be 1 or more, not {self.memory}")

    @abc.abstractmethod
    def is_usable(self, old: Corrected, s: Vectors, y: Vectors) -> Bool[Array, " m"]:
        """Whether each element is to remember a step."""

    @abc.abstractmethod
    def correction(self, base: Vectors, s: Vectors, y: Vectors, bs: Vectors) -> tuple[Array, Array]:
        """Vectors v and numbers d: the matrix B, with Bs = `bs`, gains Σ vvᵀ/d."""

    def init(self, elements: Elements, scale: Scalars) -> Any:
        base = blocks.finite(scale + jnp.zeros_like(elements.gradients))
        none = jnp.zeros((self.memory, *base.shape), base.dtype)
        return self._uncorrected(base, none, none)

    def update(self, matrices: Any, elements: Elements, s: Vectors, y: Vectors) -> Any:
        usable = self.is_usable(matrices, s, y)
        steps, changes = (
            jnp.where(usable, jnp.concatenate([old[1:], new[None]]), old)
            for old, new in ((matrices.steps, s), (matrices.changes, y))
        )
        metric = _metric(matrices.base)
        base = self.share * metric * blocks.dot(y, s) / blocks.dot(s, metric * s)
        base = jnp.where(usable & jnp.isfinite(base) & (base > 0), base, matrices.base)

        def correct(j: Array, b: Corrected) -> Corrected:
            vectors, divisors = self.correction(base, steps[j], changes[j], b.times(steps[j]))
            vectors = blocks.finite(vectors / jnp.sqrt(abs(divisors))[:, None]).transpose(2, 0, 1)
            return dataclasses.replace(
                b,
                vectors=jax.lax.dynamic_update_slice_in_dim(b.vectors, vectors, self.rank * j, 1),
                signs=jax.lax.dynamic_update_slice_in_dim(
                    b.signs, blocks.finite(jnp.sign(divisors)), self.rank * j, 0
                ),
            )

        new = jax.lax.fori_loop(0, self.memory, correct, self._uncorrected(base, steps, changes))
        diagonal = base + jnp.einsum("mq,mqr->mr", new.signs.T, new.vectors**2).T
        return dataclasses.replace(new, estimate=diagonal)

    def _uncorrected(self, base: Vectors, steps: Array, changes: Array) -> Corrected:
        (r, m), q = base.shape, self.rank * self.memory
        vectors, signs = jnp.zeros((m, q, r), base.dtype), jnp.zeros((q, m), base.dtype)
        return Corrected(base, jnp.zeros_like(base), base, steps, changes, vectors, signs)


class LBFGS(_LimitedMemory):
    """BFGS from each element's last `memory` steps, starting from a rescaled diagonal."""

    rank: ClassVar[int] = 2
    share: ClassVar[float] = 1.0

    def is_usable(self, old: Corrected, s: Vectors, y: Vectors) -> Bool[Array, " m"]:
        return _cosine(old.base, s, y) > _LEAST_COSINE

    def correction(self, base: Vectors, s: Vectors, y: Vectors, bs: Vectors) -> tuple[Array, Array]:
        return jnp.stack([y, bs]), jnp.stack([blocks.dot(y, s), -blocks.dot(bs, s)])


class LSR1(_LimitedMemory):
    """SR1 from each element's last `memory` steps. Its matrices may be indefinite."""

    rank: ClassVar[int] = 1
    share: ClassVar[float] = 0.5  # With all of it, the first correction would divide by zero.

    def is_usable(self, old: Corrected, s: Vectors, y: Vectors) -> Bool[Array, " m"]:
        return abs(_cosine(old.base, s, y - old.times(s))) > _LEAST_COSINE

    def correction(self, base: Vectors, s: Vectors, y: Vectors, bs: Vectors) -> tuple[Array, Array]:
        r = y - bs
        return r[None], jnp.where(abs(_cosine(base, s, r)) > _LEAST_COSINE, blocks.dot(r, s), 0)[
            None
        ]


def _metric(base: Vectors) -> Vectors:
    """An element that has seemed linear has no diagonal yet."""
    return jnp.where(base > 0, base, 1)


def _cosine(base: Vectors, s: Vectors, y: Vectors) -> Scalars:
    metric = _metric(base)
    return (
        blocks.dot(y, s) / jnp.sqrt(blocks.dot(s, metric * s)) / jnp.sqrt(blocks.dot(y, y / metric))
    )
