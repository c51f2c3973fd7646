"""The Hessian of an element that is too large to store, known by its products."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from . import _blocks
from ._blocks import Scalars, Vectors

if TYPE_CHECKING:
    from ._elements import ElementGroup

# Lanczos steps that estimate the extreme eigenvalues, and the margin on the lower one.
_STEPS, _MARGIN = 8, 1.5


class Products(eqx.Module):
    """Stands in for the matrices of a group of one element: its Hessian at `y`, plus `shift`·I."""

    group: "ElementGroup"
    y: Vectors
    shift: Scalars
    typical: Scalars  # an estimate of the mean of the diagonal
    lowest: Scalars  # and of the extreme eigenvalues
    highest: Scalars

    def __len__(self) -> int:
        return len(self.y)


def products_at(group: "ElementGroup", y: Vectors) -> Products:
    zero = jnp.zeros_like(y[0])
    bare = Products(group, y, zero, zero, zero, zero)

    def lanczos(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, tuple[Array, Array]]:
        previous, v, beta = carry
        w = _apply(bare, v) - beta * previous
        alpha = (v * w).sum()
        beta = jnp.linalg.norm(w - alpha * v)
        return (v, jnp.where(beta > 0, (w - alpha * v) / beta, 0), beta), (alpha, beta)

    start = jnp.sign(_blocks.scattered(y[:, 0]))[:, None] / len(y) ** 0.5
    _, (alphas, betas) = jax.lax.scan(lanczos, (0 * start, start, zero[0]), length=_STEPS)
    ritz = jnp.linalg.eigvalsh(jnp.diag(alphas) + jnp.diag(betas[:-1], -1), symmetrize_input=False)
    estimates = jax.lax.stop_gradient((abs(alphas[:1]), ritz[:1], ritz[-1:]))
    return Products(group, y, zero, *estimates)


@_blocks.apply.register(Products)
def _apply(products: Products, v: Vectors) -> Vectors:
    change = jax.jvp(lambda y: products.group._values_and_gradients(y)[1], (products.y,), (v,))[1]
    return change + products.shift * v


@_blocks.shifted.register(Products)
def _shifted(products: Products, shift: Scalars) -> Products:
    return dataclasses.replace(products, shift=products.shift + shift)


@_blocks.diagonal.register(Products)
def _diagonal(products: Products) -> Vectors:
    return jnp.broadcast_to(products.typical + products.shift, products.y.shape)


@_blocks.norm.register(Products)
def _norm(products: Products) -> Scalars:
    return jnp.maximum(products.highest, -products.lowest)


@_blocks.nonconvexity.register(Products)
def _nonconvexity(products: Products) -> Scalars:
    noise = jnp.finfo(products.y.dtype).eps ** 0.5 * _norm(products)
    return jnp.where(products.lowest < -noise, -_MARGIN * products.lowest, 0)
