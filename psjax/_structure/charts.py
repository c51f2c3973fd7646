"""Elements that read points of manifolds, as functions of the steps from an anchor.

An element's variables are then all the tangent directions of the points that it reads. Its formula
and its transform stay in the user's coordinates, and the chain rule is applied around them.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._kernels import blocks
from .._kernels.blocks import Matrices, Scalars, Vectors
from .._kernels.pytrees import pytree, static
from .._system.memory import require_memory
from .anchor import Anchor, Frames, Span
from .group import Functions, Map
from .incidence import Incidence, repeat_last

# The number of a span, the points in it that a group reads, and the span unless it is ordinary.
_Part = tuple[int, Int[Array, "k m"], Span | None]
_Length = Literal["size", "dimension"]

# An entry of a retraction's second derivative takes this many bytes, with XLA's copies of it.
_BYTES = 24
_TOO_LARGE = "Its points have too many coordinates. Write a constraint in its place."


@pytree
class Chart:
    """Which whole points the elements of a group read.

    Attributes:
        rows: For each of the `spans` that they read, the numbers of their points in it.
        picks: Where each elemental variable is among those points' coordinates, unless it is all of
            them in order.
        original: The group's incidence in the coordinates, for its transform.
    """

    rows: tuple[Int[Array, "k m"], ...]
    picks: Int[Array, "K m"] | None
    original: Incidence
    spans: tuple[int, ...] = static()

    def padded(self, count: int) -> "Chart":
        rows, picks = jax.tree.map(lambda a: repeat_last(a, count, -1), (self.rows, self.picks))
        return Chart(rows, picks, self.original.padded(count), self.spans)

    def picked(self, points: Vectors) -> Vectors:
        return points if self.picks is None else jnp.take_along_axis(points, self.picks, 0)


def in_tangents(
    u: Incidence, spans: Sequence[Span], curved: Sequence[bool]
) -> tuple[Incidence, Chart | None]:
    """The incidence in x of one in the coordinates, and its chart if it reads any manifold."""
    read, rows, variables, before = np.asarray(u.variables), {}, [], 0
    picks, shifted = np.zeros_like(read), np.zeros_like(read)
    for i, (first, first_variable, points, size, dimension) in enumerate(spans):
        if not (inside := (read >= first) & (read < first + points * size)).any():
            continue
        # A column may reach into the span for only some elements. The others read a point in vain.
        numbers, entries = np.divmod(np.where(inside, read, read[inside][0]) - first, size)
        slots: dict[bytes, tuple[int, np.ndarray]] = {}
        for j in np.flatnonzero(inside.any(axis=1)):
            slot = slots.setdefault(numbers[j].tobytes(), (len(slots), numbers[j]))[0]
            picks[j] += inside[j] * (before + slot * size + entries[j])
        rows[i], before = np.array([row for _, row in slots.values()]), before + len(slots) * size
        variables.append(first_variable + Incidence(rows[i], None, dimension).variables)  # pyright: ignore
        shifted += inside * (first_variable + numbers)
    if not any(curved[i] for i in rows):
        nodes, width = _in_runs(shifted, u.width)
        spread = np.eye(u.width // width)[..., None]
        library: Any = np if isinstance(u.transform, np.ndarray) else jnp
        transform = None if u.transform is None else library.kron(u.transform, spread)
        return Incidence(nodes, transform, width), None
    is_whole = before == len(picks) and (picks == np.arange(before)[:, None]).all()
    chart: Any = tuple(rows.values()), None if is_whole else picks, u, tuple(rows)
    nodes, width = _in_runs(whole := np.concatenate(variables), len(whole))
    return dataclasses.replace(Incidence.build(nodes.T, None), width=width), Chart(*chart)


def _in_runs(variables: Int[np.ndarray, "K m"], most: int) -> tuple[Any, int]:
    """As nodes of the largest width that divides `most`."""

    def fits(width: int) -> bool:
        nodes: Any = variables[::width] // width
        return np.array_equal(Incidence(nodes, None, width).variables, variables)

    width = next(w for w in range(most, 0, -1) if most % w == 0 and fits(w))
    return np.ascontiguousarray(variables[::width] // width), width


def _of_rows(array: Float[Array, "*entries points"], rows: Int[Array, "k m"]) -> Array:
    """For each element's points. A single point, which may be large, is not copied."""
    return array[..., None] if array.shape[-1] == 1 else array[..., rows]


@pytree
class Retracted(Functions):
    """Element functions that are composed with the retractions."""

    chart: Chart = dataclasses.field(kw_only=True)
    anchor: Anchor = dataclasses.field(kw_only=True)

    def in_coordinates(self, y: Vectors, is_here: bool = False) -> tuple[Functions, Vectors, Map]:
        plain = Functions(self.formula, self.params, self.live, self.products_only, self.block)
        retracted = functools.partial(self._retracted, y, is_here or self.anchor.is_here)
        parts = [cast(Array, each).swapaxes(0, 1).reshape(-1, y.shape[-1]) for each in retracted(0)]
        z = self.chart.original.combine(self.chart.picked(jnp.concatenate(parts)))
        frames = functools.cache(lambda: list(retracted(1)))
        return plain, z, lambda internal: self._mapped(frames(), self._by_points(internal), "size")

    def values(self, y: Vectors) -> Scalars:
        plain, z, _ = self.in_coordinates(y)
        return plain.values(z)

    def values_and_gradients(self, y: Vectors) -> tuple[Scalars, Vectors]:
        plain, z, pull_back = self.in_coordinates(y)
        values, gradients = plain.values_and_gradients(z)
        return values, pull_back(gradients)

    def outputs_and_jacobians(self, y: Vectors) -> tuple[Vectors, Float[Array, "r p m"]]:
        plain, z, pull_back = self.in_coordinates(y)
        outputs, jacobians = plain.outputs_and_jacobians(z)
        return outputs, pull_back(jacobians)

    def hessians(self, y: Vectors) -> Matrices:
        """At the anchor: AᵀHA + Σⱼ gⱼ∇²Rⱼ, for the retraction R and its derivative A."""
        plain, z, pull_back = self.in_coordinates(y, is_here=True)
        gradients, matrices = plain.gradients_and_hessians(z)
        matrices, first = pull_back(pull_back(matrices).swapaxes(0, 1)), 0
        for (i, rows, span), g in self._split(self._by_points(gradients), "size"):
            k, d = len(rows), span.dimension if span else 1
            if span:
                entries = d**2 * span.size * (rows.size if span.points > 1 else 1)
                require_memory(_BYTES * entries, "the curvature of a manifold", _TOO_LARGE)
                second = _of_rows(jnp.moveaxis(self.anchor.retracted(i, 2), 2, 0), rows)
                own = jnp.moveaxis(blocks.dot(second, g.swapaxes(0, 1)), 2, 0)  # (k, d, d, m)
                own = own[:, :, None] * np.eye(k, dtype=bool)[:, None, :, None, None]
                margins = [(first, len(y) - first - k * d)] * 2 + [(0, 0)]
                matrices += jnp.pad(own.reshape(k * d, k * d, -1), margins)
            first += k * d
        return matrices

    def transport(self) -> tuple[Map, Map]:
        pairs = [
            [_of_rows(each, rows) for each in self.anchor.transport(i)] if span else [None, None]
            for i, rows, span in self._parts()
        ]
        steps, gradients = (
            functools.partial(self._mapped, frames, length="dimension")
            for frames in zip(*pairs, strict=True)
        )
        return steps, gradients

    def padded(self, count: int, live: Bool[Array, " m"]) -> "Functions":
        return dataclasses.replace(
            Functions.padded(self, count, live), chart=self.chart.padded(count)
        )

    def _retracted(self, y: Vectors, is_here: bool, order: int) -> Iterator[Array | None]:
        """For each part, the coordinates (a, k, m) of its points or their derivatives."""
        anchor = self.anchor
        for (i, rows, span), own in self._split(y, "dimension"):
            if not span:
                yield None if order else own.swapaxes(0, 1)
            elif not is_here:
                steps = own.swapaxes(0, 1) - span.of_variables(anchor.x).T[:, rows]
                found = anchor.retracted(i, order, steps.reshape(len(steps), -1), rows.ravel())
                yield found.reshape(*found.shape[:-1], *rows.shape)
            elif order:
                yield _of_rows(anchor.retracted(i, order), rows)
            else:
                yield span.of_coordinates(anchor.coordinates).T[:, rows]

    def _by_points(self, internal: Array) -> Array:
        """The transpose of what makes the internal variables of the points' coordinates."""
        size = sum(len(rows) * self.anchor.spans[i].size for i, rows, _ in self._parts())
        points = jax.ShapeDtypeStruct((size, internal.shape[-1]), internal.dtype)
        transposed = jax.linear_transpose(self.chart.picked, points)
        elemental = self.chart.original.lift(internal)
        return (transposed if internal.ndim == 2 else jax.vmap(transposed, 1, 1))(elemental)[0]

    def _mapped(self, frames: Sequence[Frames | None], array: Array, length: _Length) -> Array:
        """With each point's map applied to its own entries of the leading axis."""

        def of_part(maps: Frames | None, own: Array) -> Array:
            if maps is not None:
                maps = jnp.expand_dims(jnp.moveaxis(maps, 0, 2), range(3, own.ndim))  # a, k, d
                own = blocks.dot(maps, own.swapaxes(0, 1)[:, :, None])
            return own.reshape(-1, *array.shape[1:])

        parts = (own for _, own in self._split(array, length))
        return jnp.concatenate(list(map(of_part, frames, parts)))

    def _parts(self) -> Iterator[_Part]:
        curved = {i: span for i, span, is_curved in self.anchor.numbered() if is_curved}
        for i, rows in zip(self.chart.spans, self.chart.rows, strict=True):
            yield i, rows, curved.get(i)

    def _split(self, array: Array, length: _Length) -> Iterator[tuple[_Part, Array]]:
        """Each of the parts, with its entries of the leading axis in the shape (k, length)."""
        last = 0
        for i, rows, span in self._parts():
            first, last = last, last + len(rows) * (getattr(span, length) if span else 1)
            yield (i, rows, span), array[first:last].reshape(len(rows), -1, *array.shape[1:])
