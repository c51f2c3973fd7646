"""Variables on manifolds: the point at which a run stands, and the tangent space there.

The solver's vector x has an entry for each tangent direction, which adds up the steps along it. So
a difference of two such vectors is a step, as it is without a manifold. The user's *coordinates*
are kept beside x, and a step moves them by the manifold's retraction.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._kernels.blocks import Vector, Vectors
from .._kernels.pytrees import pytree, static
from .._kernels.store import frequent_kernel, kernel
from .._kernels.thresholds import shares
from .group import Formula, rows_of, stacked

Coordinates = Float[Array, " N"]
# For each point a linear map, from a entries to d. The points may have several axes.
Frames = Float[Array, "d a *points"]

# A step turns by at most this angle in each direction. A longer one says little about where it
# lands: it may go round a sphere, or to where the retraction is so flat that f seems stationary.
_QUARTER_TURN = math.pi / 2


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
        reach: The longest step in each direction, from how the retraction bends at the start.
        before: The previous anchor, if matrices are to be carried from its tangent space.
        is_here: Whether the elements will be evaluated only at the anchor itself, which is cheaper.
    """

    retractions: tuple[Formula | None, ...]
    coordinates: Coordinates
    x: Vector
    reach: Vector
    spans: tuple[Span, ...] = static()
    before: "Anchor | None" = None
    is_here: bool = static(default=False)

    def at(self, x: Vector, coordinates: Coordinates, is_here: bool = False) -> "Anchor":
        """Any padding of x is left out."""
        x = x[: len(self.x)]
        return dataclasses.replace(self, coordinates=coordinates, x=x, before=None, is_here=is_here)

    def reached(self, x: Vector) -> Coordinates:
        """By the step from here to x."""
        return _reached(self.at(self.x, self.coordinates), x[: len(self.x)])

    def retracted(
        self,
        span: int,
        order: int = 0,
        steps: Vectors | None = None,
        rows: Int[Array, " m"] | slice = slice(None),
    ) -> Float[Array, "*d a points"]:
        """The points that these steps reach, or a derivative of that with respect to the steps.

        Without steps, all points share one that is zero. What depends on it alone, such as the
        exponential of a Lie group, is then differentiated only once.
        """
        own, function = self.spans[span], functools.partial(self._retract, span)
        for _ in range(order):
            function = functools.partial(_derivative, function)
        step = jnp.zeros(own.dimension, self.x.dtype) if steps is None else steps
        mapped = jax.vmap(function, (None if steps is None else -1, 0), -1)
        return mapped(step, own.of_coordinates(self.coordinates)[rows])

    def along_axes(self, span: int) -> tuple[Vectors, Frames, Frames]:
        """The retraction at a step of zero, with its first two derivatives along each axis."""
        own = self.spans[span]

        def along(unit: Array, point: Array) -> tuple[Array, Array, Array]:
            def moving(step: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda step: self._retract(span, step, point), (step,), (unit,))

            first, second = jax.jvp(moving, (jnp.zeros_like(unit),), (unit,))
            return *first, second[1]

        units, points = jnp.eye(own.dimension, dtype=self.x.dtype), self.coordinates
        at_point = jax.vmap(along, (0, None), (None, 0, 0))
        return jax.vmap(at_point, (None, 0), -1)(units, own.of_coordinates(points))

    def transport(self, span: int) -> tuple[Frames, Frames]:
        """T, which takes a tangent vector from `before` to here, and T⁻ᵀ, which takes a gradient.

        T is the derivative of the retraction at the step that was taken, in the basis here.
        """
        assert self.before is not None
        own = self.spans[span].of_variables
        old = self.before.retracted(span, 1, (own(self.x) - own(self.before.x)).T)
        old, new = (jnp.moveaxis(each, -1, 0) for each in (old, self.retracted(span, 1)))
        maps = jnp.linalg.solve(new @ new.mT, new @ old.mT)
        return jnp.moveaxis(maps, 0, -1), jnp.linalg.inv(maps).T

    def numbered(self) -> Iterator[tuple[int, Span, bool]]:
        """Each span with its number, and whether it has a manifold."""
        for i, span in enumerate(self.spans):
            yield i, span, self.retractions[i] is not None

    def _retract(self, span: int, step: Array, point: Array) -> Array:
        return stacked(cast(Formula, self.retractions[span]).outputs(rows_of(step), [point]))


def _derivative(function: Callable[[Array, Array], Array], step: Array, point: Array) -> Array:
    return jnp.moveaxis(jax.jacfwd(function)(step, point), -1, 0)


def _unless(is_kept: Array, old: Array, new: Array) -> Array:
    """The old value where it is kept, bit for bit, but everywhere the derivative of the new."""
    return new + jax.lax.stop_gradient(jnp.where(is_kept, old - new, 0))


@frequent_kernel
def _reached(anchor: Anchor, x: Vector) -> Coordinates:
    def of_span(i: int, span: Span, is_curved: bool) -> Array:
        if not is_curved:
            return span.of_variables(x)
        steps = (span.of_variables(x) - span.of_variables(anchor.x)).T
        old, new = span.of_coordinates(anchor.coordinates), anchor.retracted(i, 0, steps).T
        return _unless(~steps.any(axis=0)[:, None], old, new)

    return jnp.concatenate([of_span(*each).ravel() for each in anchor.numbered()])


@kernel
def settled(anchor: Anchor) -> Anchor:
    """With the coordinates put onto their manifolds, and with the x that a run starts from.

    The methods read the size of a variable, and so its rounding error, from x. So a tangent
    direction starts at the step that would change its coordinates by their own size, or at the one
    over which the retraction bends, if that is shorter. It is not finite if it has no derivative.
    """

    def of_span(i: int, span: Span, is_curved: bool) -> tuple[Array, Array, Array]:
        given = span.of_coordinates(anchor.coordinates)
        if not is_curved:
            return given, given, jnp.full_like(given, jnp.inf)
        points, slopes, bends = anchor.along_axes(i)
        changed = jnp.where((slopes != 0) | (bends != 0), points, 0)
        size, slope, bend = (jnp.linalg.norm(each, axis=1) for each in (changed, slopes, bends))
        radius = slope / bend
        has_slope = (slope > 0) & jnp.isfinite(slope)
        sizes = jnp.where(has_slope, jnp.minimum(size / slope, radius), jnp.nan)
        is_on = (abs(points.T - given) <= shares(given).rounding * abs(given)).all(1, keepdims=True)
        lengths = jax.lax.stop_gradient((sizes.T, _QUARTER_TURN * radius.T))
        return _unless(is_on, given, points.T), *lengths

    parts = zip(*(of_span(*each) for each in anchor.numbered()), strict=True)
    coordinates, x, reach = (jnp.concatenate([each.ravel() for each in side]) for side in parts)
    return dataclasses.replace(anchor, coordinates=coordinates, x=x, reach=reach)
