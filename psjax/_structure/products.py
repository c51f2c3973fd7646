"""The Hessian of an element that is too large to store, known by its products."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._kernels import blocks
from .._kernels.blocks import Matrices, Scalars, Vectors
from .._kernels.flow import xp
from .._kernels.pytrees import pytree
from .._kernels.store import kernel
from .group import Functions

# Lanczos steps that estimate the extreme eigenvalues, and the margin on the lower one.
_STEPS, _MARGIN = 8, 1.5


@pytree
class Products:
    """Stands in for the matrices of a group of one element: its Hessian at `y`, plus `shift`·I."""

    functions: Functions
    y: Vectors
    shift: Scalars
    typical: Scalars  # an estimate of the mean of the diagonal
    lowest: Scalars  # and of the extreme eigenvalues
    highest: Scalars

    def __len__(self) -> int:
        return len(self.y)


@kernel
def second_derivatives(functions: Functions, y: Vectors) -> Matrices:
    """The group's matrices, or what stands in for them."""
    if functions.products_only:
        return cast(Matrices, _products_at(functions, y))
    return functions.hessians(y)


def _products_at(functions: Functions, y: Vectors) -> Products:
    zero = jnp.zeros_like(y[0])
    bare = Products(functions, y, zero, zero, zero, zero)

    def lanczos(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple[Array, Array]]:
        previous, v, beta = carry
        w = _apply(bare, v) - beta * previous
        alpha = (v * w).sum()
        beta = jnp.linalg.norm(w - alpha * v)
        return (v, jnp.where(beta > 0, (w - alpha * v) / beta, 0), beta), (alpha, beta)

    start = jnp.sign(blocks.pseudo_random(y[:, 0]))[:, None] / len(y) ** 0.5
    _, (alphas, betas) = jax.lax.scan(lanczos, (0 * start, start, zero[0]), length=_STEPS)
    ritz = jnp.linalg.eigvalsh(jnp.diag(alphas) + jnp.diag(betas[:-1], -1), symmetrize_input=False)
    estimates = jax.lax.stop_gradient((abs(alphas[:1]), ritz[:1], ritz[-1:]))
    return Products(functions, y, zero, *estimates)


@blocks.apply.register(Products)
@kernel
def _apply(products: Products, v: Vectors) -> Vectors:
    change = jax.jvp(lambda y: products.functions.values_and_gradients(y)[1], (products.y,), (v,))[
        1
    ]
    return change + products.shift * v


@blocks.shifted.register(Products)  # pyright: ignore[reportArgumentType]
def _shifted(products: Products, shift: Vectors) -> Products:
    return dataclasses.replace(products, shift=products.shift + shift.mean(axis=0))


@blocks.finite.register(Products)  # pyright: ignore[reportArgumentType]
def _finite(products: Products) -> Products:
    estimates = products.typical, products.lowest, products.highest
    return Products(products.functions, products.y, products.shift, *map(blocks.finite, estimates))


@blocks.diagonal.register(Products)
def _diagonal(products: Products) -> Vectors:
    return xp.broadcast_to(products.typical + products.shift, products.y.shape)


@blocks.norm.register(Products)
def _norm(products: Products) -> Scalars:
    return xp.maximum(products.highest, -products.lowest)


@blocks.nonconvexity.register(Products)
def _nonconvexity(products: Products, weights: Vectors) -> Scalars:
    return xp.where(_is_nonconvex(products), -_MARGIN * products.lowest / weights.mean(axis=0), 0)


@blocks.is_nonconvex.register(Products)
def _is_nonconvex(products: Products) -> Array:
    return products.lowest < -(np.finfo(products.y.dtype).eps ** 0.5) * _norm(products)
