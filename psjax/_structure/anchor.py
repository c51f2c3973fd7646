"""Variables on manifolds: the point at which a run stands, and the tangent space there.

The solver's vector x has an entry for each tangent direction, which adds up the steps along it. So
a difference of two such vectors is a step, as it is without a manifold. The user's *coordinates*
are kept beside x, and a step moves them by the manifold's retraction.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._kernels import blocks
from .._kernels.blocks import Vector, Vectors
from .._kernels.pytrees import pytree, static
from .._kernels.store import frequent_kernel, kernel
from .._kernels.thresholds import shares
from .group import Formula, Functions

Coordinates = Float[Array, " N"]
# For each point a linear map, from a entries to d. The points may have several axes.
Frames = Float[Array, "d a *points"]


class Span(NamedTuple):
    """Consecutive points of one manifold. An ordinary variable is a point of size 1.

    Attributes:
        first_coordinate, first_variable: Where they start among the coordinates, and in x.
        size, dimension: How many entries each has there.
    """

    first_coordinate: int
    first_variable: int
    points: int
    size: int
    dimension: int

    def of_coordinates(self, vector: Array) -> Float[Array, "points size"]:
        return vector[self.first_coordinate :][: self.points * self.size].reshape(-1, self.size)

    def of_variables(self, vector: Array) -> Float[Array, "points dimension"]:
        own = vector[self.first_variable :][: self.points * self.dimension]
        return own.reshape(-1, self.dimension)


@pytree
class Anchor:
    """The point from which steps are retracted.

    Attributes:
        retractions: For each span, a function of a step and a point; None if it is ordinary.
        before: The previous anchor, if matrices are to be carried from its tangent space.
        is_here: Whether the elements will be evaluated only at the anchor itself, which is cheaper.
    """

    retractions: tuple[Formula | None, ...]
    coordinates: Coordinates
    x: Vector
    spans: tuple[Span, ...] = static()
    before: "Anchor | None" = None
    is_here: bool = static(default=False)

    def at(self, x: Vector, coordinates: Coordinates, is_here: bool = False) -> "Anchor":
        """Any padding of x is left out."""
        return Anchor(self.retractions, coordinates, x[: len(self.x)], self.spans, None, is_here)

    def reached(self, x: Vector) -> Coordinates:
        """By the step from here to x."""
        return _reached(self.at(self.x, self.coordinates), x[: len(self.x)])

    def retraction(self, span: int, rows: Int[Array, " m"] | slice = slice(None)) -> Functions:
        """As a group with an element for each of these points."""
        points = self.spans[span].of_coordinates(self.coordinates)[rows]
        return Functions(self.retractions[span], [points], None, False)

    def frames(self, span: int, steps: Vectors | None = None) -> tuple[Vectors, Frames]:
        """The points that these steps reach, or no steps; and the retraction's derivatives."""
        steps = self._no_steps(span) if steps is None else steps
        return self.retraction(span).outputs_and_jacobians(steps)

    def curvatures(self, span: int) -> Float[Array, "d d a points"]:
        """The retraction's second derivatives."""
        zero = self._no_steps(span)

        def along(unit: Float[Array, " d"]) -> Frames:
            return jax.jvp(lambda s: self.frames(span, s)[1], (zero,), (zero + unit[:, None],))[1]

        return jax.vmap(along)(jnp.eye(len(zero), dtype=zero.dtype))

    def transport(self, span: int) -> tuple[Frames, Frames]:
        """T, which takes a tangent vector from `before` to here, and T⁻ᵀ, which takes a gradient.

        T is the derivative of the retraction at the step that was taken, in the basis here.
        """
        assert self.before is not None
        own = self.spans[span].of_variables
        old = self.before.frames(span, (own(self.x) - own(self.before.x)).T)[1]
        old, new = (jnp.moveaxis(each, -1, 0) for each in (old, self.frames(span)[1]))
        maps = jnp.linalg.solve(new @ new.mT, new @ old.mT)
        return jnp.moveaxis(maps, 0, -1), jnp.linalg.inv(maps).T

    def numbered(self) -> Iterator[tuple[int, Span, bool]]:
        """Each span with its number, and whether it has a manifold."""
        for i, span in enumerate(self.spans):
            yield i, span, self.retractions[i] is not None

    def _no_steps(self, span: int) -> Vectors:
        return jnp.zeros((self.spans[span].dimension, self.spans[span].points), self.x.dtype)


def _unless(is_kept: Array, old: Array, new: Array) -> Array:
    """The old value where it is kept, bit for bit, but everywhere the derivative of the new."""
    return new + jax.lax.stop_gradient(jnp.where(is_kept, old - new, 0))


@frequent_kernel
def _reached(anchor: Anchor, x: Vector) -> Coordinates:
    def of_span(i: int, span: Span, is_curved: bool) -> Array:
        if not is_curved:
            return span.of_variables(x)
        steps = (span.of_variables(x) - span.of_variables(anchor.x)).T
        old, new = span.of_coordinates(anchor.coordinates), anchor.frames(i, steps)[0].T
        return _unless(~steps.any(axis=0)[:, None], old, new)

    return jnp.concatenate([of_span(*each).ravel() for each in anchor.numbered()])


@kernel
def settled(anchor: Anchor) -> Anchor:
    """With the coordinates put onto their manifolds, and with the x that a run starts from.

    The methods read the size of a variable, and so its rounding error, from x. So a tangent
    direction starts at the size of the coordinates that it changes, plus 1 as for an angle.
    """

    def of_span(i: int, span: Span, is_curved: bool) -> tuple[Array, Array]:
        given = span.of_coordinates(anchor.coordinates)
        if not is_curved:
            return given, given
        points, frames = anchor.frames(i)
        sizes = blocks.dot(abs(frames), abs(points), 1) / blocks.total((frames**2).swapaxes(0, 1))
        is_on = (abs(points.T - given) <= shares(given).rounding * abs(given)).all(1, keepdims=True)
        return _unless(is_on, given, points.T), jax.lax.stop_gradient(1 + sizes.T)

    parts = zip(*(of_span(*each) for each in anchor.numbered()), strict=True)
    coordinates, x = (jnp.concatenate([each.ravel() for each in side]) for side in parts)
    return dataclasses.replace(anchor, coordinates=coordinates, x=x)
