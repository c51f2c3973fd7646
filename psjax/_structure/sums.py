"""Functions of long sums, g(Σ fᵢ), as one element whose Hessian is sparse plus a term of low rank.

The p sums s are further variables, which follow x in the vector z = (x, s). Groups of ordinary
elements read z, and each element is added either to one of the sums or to the value. Let wᵢ be the
derivative of the value with respect to element i, and T = dz/dx. Then the Hessian is

    Tᵀ (Σ wᵢ UᵢᵀHᵢUᵢ) T.

A product with T passes through the groups once, and one with Tᵀ passes through them backwards.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._kernels import blocks
from .._kernels.blocks import Matrices, Scalar, Scalars, Vector, Vectors
from .._kernels.pytrees import pytree, static
from .group import Functions, Group
from .incidence import Incidence
from .operators import Operator

# The diagonal has the share of each sum exactly if there are at most this many, or if the sums have
# no variables in common. It leaves out the cross terms between them.
_SWEEPS = 4


@pytree
class Link:
    """Which entries of z the elements of a group read, and to which they are added.

    Attributes:
        targets: One place in z for all elements, or one for each. None stands for the value.
        is_maximum: Whether a target is the largest of its elements, and not their sum.
    """

    incidence: Incidence
    targets: Int[Array, " #m"] | None
    is_maximum: bool = static(default=False)

    def add_to(self, z: Vector, terms: Scalars, maximum: bool = False) -> Vector:
        if self.targets is None:
            return z
        if len(self.targets) == 1:  # This is faster, and rounds less.
            terms = (jnp.max if maximum else jnp.sum)(terms, keepdims=True)
        return z.at[self.targets].max(terms) if maximum else z.at[self.targets].add(terms)


@pytree
class Chain:
    """Links in an order in which a sum is complete before it is read.

    Attributes:
        nodes: All the variables that they read.
        size: The length of x.
    """

    links: tuple[Link, ...]
    nodes: Int[Array, " K"]
    size: int = static()
    sums: int = static()

    def embed(self, y: Float[Array, "K 1"], sums: Array | None = None) -> Vector:
        """The vector z, from the variables of the one element."""
        x = y[:, 0]
        if len(x) < self.size:
            x = jnp.zeros(self.size, x.dtype).at[self.nodes].set(x, unique_indices=True)
        return jnp.concatenate([x, jnp.zeros(self.sums, x.dtype) if sums is None else sums])

    def extract(self, z: Vector) -> Float[Array, "K 1"]:
        return (z[self.nodes] if len(self.nodes) < self.size else z[: self.size])[:, None]

    def pull_back(
        self, z: Vector, slopes: Sequence[Vectors], sources: Sequence[Vectors | None]
    ) -> Vector:
        """Tᵀ(z + Σ Uᵢᵀ sourceᵢ), with the derivatives with respect to the sums at its end."""
        for link, slope, source in reversed(list(zip(self.links, slopes, sources, strict=True))):
            parts = [] if source is None else [source]
            parts += [] if link.targets is None else [z[link.targets] * slope]
            if parts:
                z = link.incidence.add_lifted(z, blocks.add_up(parts))
        return z


class Inner(NamedTuple):
    """The elements of a link at a point."""

    variables: Vectors
    gradients: Vectors
    shares: Scalars  # of each element in its target: 1, or under a maximum mostly 0
    weights: Scalars  # wᵢ
    matrices: Any = None  # Hᵢ, once they are known

    @property
    def slopes(self) -> Vectors:
        return self.shares * self.gradients


@pytree
class Composed(Operator):
    """The Hessian of a `Composition`."""

    chain: Chain
    inner: tuple[Inner, ...]

    @staticmethod
    def of(chain: Chain, inner: Sequence[Inner], matrices: Sequence[Matrices]) -> "Composed":
        pairs = zip(inner, map(blocks.finite, matrices), strict=True)
        inner = tuple(jax.tree.map(blocks.finite, each)._replace(matrices=h) for each, h in pairs)
        diagonal = jax.lax.stop_gradient(_diagonal(chain, inner))
        return Composed(diagonal, jnp.zeros_like(diagonal), chain, inner)

    def times(self, v: Vectors) -> Vectors:
        z, forces = self.chain.embed(v), []
        for link, each in zip(self.chain.links, self.inner, strict=True):
            step = link.incidence.restrict(z)
            z = link.add_to(z, blocks.dot(each.slopes, step))
            forces.append(each.weights * blocks.apply(each.matrices, step))
        slopes = [each.slopes for each in self.inner]
        return self.chain.extract(self.chain.pull_back(jnp.zeros_like(z), slopes, forces))


@pytree
class Composition:
    """Stands in for the `Functions` of a group whose one element is a function of sums."""

    chain: Chain
    members: tuple[Functions, ...]  # one for each link
    constants: Float[Array, " p"]  # what each sum starts from
    products_only: bool = static(default=False)

    live: ClassVar[None] = None
    residuals: ClassVar[None] = None
    is_load: ClassVar[bool] = False

    @property
    def group(self) -> Group:
        return Group(Incidence(self.chain.nodes[:, None], None), cast(Functions, self))

    def values(self, y: Vectors) -> Scalars:
        return self.values_and_gradients(y)[0]

    def values_and_gradients(self, y: Vectors) -> tuple[Scalars, Vectors]:
        value, gradient, _, _ = self.linearized(y)
        return value[None], gradient

    def second_derivatives(self, y: Vectors) -> Composed:
        inner = self.linearized(y)[3]
        pairs = zip(self.members, inner, strict=True)
        return Composed.of(self.chain, inner, [f.hessians(each.variables) for f, each in pairs])

    def linearized(self, y: Vectors) -> tuple[Scalar, Vectors, Vector, list[Inner]]:
        """The value, the gradient, z, and the elements of each link."""
        links, z = self.chain.links, self.chain.embed(y, self.constants)
        variables, values, gradients = [], [], []
        for link, functions in zip(links, self.members, strict=True):
            variables.append(link.incidence.restrict(z))
            value, gradient = functions.values_and_gradients(variables[-1])
            if link.is_maximum and functions.live is not None:
                value = jnp.where(functions.live, value, -jnp.inf)
            z = link.add_to(z, value, link.is_maximum)
            values.append(value)
            gradients.append(gradient)
        shares = _shares(links, values, z)
        slopes = [share * gradient for share, gradient in zip(shares, gradients, strict=True)]
        direct = [
            g if link.targets is None else None for link, g in zip(links, slopes, strict=True)
        ]
        adjoint = self.chain.pull_back(jnp.zeros_like(z), slopes, direct)
        weights = [
            share if link.targets is None else share * adjoint[link.targets]
            for link, share in zip(links, shares, strict=True)
        ]
        top = (v.sum() for link, v in zip(links, values, strict=True) if link.targets is None)
        inner = list(map(Inner, variables, gradients, shares, weights))
        return blocks.add_up(top), self.chain.extract(adjoint), z, inner

    def padded(self, count: int, live: Array) -> "Composition":
        return self


def _shares(links: Sequence[Link], values: Sequence[Scalars], z: Vector) -> list[Scalars]:
    """Elements that tie for a maximum share its derivative equally, as they do in JAX."""
    shares, ties = [jnp.ones(1, z.dtype)] * len(links), jnp.zeros_like(z)
    maxima = [(i, link) for i, link in enumerate(links) if link.is_maximum]
    for i, link in maxima:
        shares[i] = (values[i] == z[link.targets]).astype(z.dtype)
        ties = link.add_to(ties, shares[i])
    for i, link in maxima:
        shares[i] /= jnp.maximum(ties[link.targets], 1)
    return shares


def _diagonal(chain: Chain, inner: Sequence[Inner]) -> Float[Array, "K 1"]:
    """That of the sparse part, plus Σₖ cₖ(∇sₖ)², where cₖ is the curvature in sum k."""
    slopes = [each.slopes for each in inner]
    diagonal = jnp.zeros(chain.size + chain.sums, slopes[0].dtype)
    for link, each in zip(chain.links, inner, strict=True):
        diagonal = link.incidence.add_diagonal(diagonal, each.weights * each.matrices)
    curvatures, sweeps = diagonal[chain.size :], min(chain.sums, _SWEEPS)
    roots = jnp.sqrt(abs(curvatures)) * blocks.random_signs(curvatures)
    roots *= np.arange(chain.sums) % sweeps == np.arange(sweeps)[:, None]

    def pulled_back(seed: Array) -> Vector:
        return chain.pull_back(jnp.pad(seed, (chain.size, 0)), slopes, [None] * len(slopes))

    def add_sweep(diagonal: Vector, seed: Array) -> tuple[Vector, None]:
        if chain.sums == sweeps:
            return diagonal + jnp.sign(abs(seed) @ curvatures) * pulled_back(seed) ** 2, None
        return diagonal + pulled_back(seed) * pulled_back(seed * jnp.sign(curvatures)), None

    return blocks.finite(chain.extract(jax.lax.scan(add_sweep, diagonal, roots)[0]))
