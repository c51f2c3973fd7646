"""`Manifold`, `Sphere` and `LieGroup`, and what a problem keeps of them."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._kernels import flow
from .._kernels.flow import xp
from .._kernels.pytrees import Module, Packed, pack
from .._kernels.tracing import holds_tracers, with_dtype
from .._structure.anchor import Anchor, Span, settled
from .._structure.atlas import Atlas
from .._structure.objective import Objective
from . import inputs
from .recording import ElementFunction
from .variables import Variables

# A start is put onto its manifold if that changes no coordinate by more than this share of its
# size. That allows for a text file with three decimals.
_NEAR = 0.01
# A sphere's basis comes from the other pole below this height, which no problem should favour.
_SOUTH = -0.8137
# Under this squared angle, three terms of their series give the sine and the cosine to rounding.
_SMALL_SQUARE = 1e-4


class Manifold(Module):
    """The set in which each row of a variable lies. Subclasses declare their fields.

    A subclass has a `dimension`, which is the length of a step. It is a number, or a method that
    takes the number of a point's coordinates.
    """

    @abc.abstractmethod
    def retract(self, point: Float[Array, " a"], step: Float[Array, " d"]) -> Float[Array, " a"]:
        """The point that a tangent step leads to. JAX differentiates it twice at a step of zero.

        If it also puts a nearby point onto the manifold, then rounding errors cannot add up, and
        psjax can check a start.
        """


class Sphere(Manifold):
    """Vectors of length 1, with two or more entries. A step is an angle along a great circle.

    At the north pole (0, …, 0, 1) its entries follow the other axes, and that basis is carried
    along the meridians. Near the south pole it is carried from there.
    """

    def dimension(self, size: int) -> int:
        return size - 1

    def retract(self, point: Float[Array, " a"], step: Float[Array, " d"]) -> Float[Array, " a"]:
        point = point / jnp.sqrt(point @ point)
        pole = jnp.where(point[-1] < _SOUTH, -1, 1).astype(point.dtype)
        tilt = point[:-1] @ step
        tangent = jnp.append(step - tilt / (1 + pole * point[-1]) * point[:-1], -pole * tilt)
        is_small = (square := step @ step) < _SMALL_SQUARE
        angle = jnp.sqrt(jnp.where(is_small, 1, square))
        cosine = jnp.where(is_small, 1 - square / 2 * (1 - square / 12), jnp.cos(angle))
        sinc = jnp.where(is_small, 1 - square / 6 * (1 - square / 20), jnp.sin(angle) / angle)
        return cosine * point + sinc * tangent


class LieGroup(Manifold):
    """A group such as jaxlie's `SE3`, whose points move from X to X·exp(δ).

    Args:
        cls: A class that is made from a row of coordinates. It has `tangent_dim`, `exp`, `@` and
            `parameters()`, and may have `normalize()`.
    """

    cls: Any = eqx.field(static=True)

    def __check_init__(self) -> None:
        needed = ("tangent_dim", "exp", "__matmul__", "parameters")
        lacking = [name for name in needed if not hasattr(self.cls, name)]
        if lacking or not isinstance(self.cls, type):
            fault = f"which has no {lacking[0]}" if lacking else "which is not a class"
            raise TypeError(f"LieGroup takes a class like jaxlie.SE3, not {self.cls!r}, {fault}")

    def dimension(self, size: int) -> int:
        if size != (needed := getattr(self.cls, "parameters_dim", size)):
            raise ValueError(f"a point of {self.cls.__name__} has {needed} coordinates, not {size}")
        return self.cls.tangent_dim

    def retract(self, point: Float[Array, " a"], step: Float[Array, " d"]) -> Float[Array, " a"]:
        moved = self.cls(point) @ self.cls.exp(step)
        return (moved.normalize() if hasattr(moved, "normalize") else moved).parameters()


def _retract(step: Array, point: Array, manifold: Manifold) -> Array:
    moved = jnp.asarray(manifold.retract(point, step))
    if moved.shape != point.shape:
        raise ValueError(f"it turns a point of shape {point.shape} into one of shape {moved.shape}")
    return moved


class Limits(NamedTuple):
    """The user's bounds and mask, as flat vectors."""

    lower: Any
    upper: Any
    fixed: Any

    @staticmethod
    def of(lower: Any, upper: Any, fixed: Any) -> "Limits":
        lower, upper = inputs.flat(lower), inputs.flat(upper)
        return Limits(
            lower, upper, np.zeros(len(lower), bool) if fixed is None else inputs.flat(fixed)
        )


class Manifolds(Module):
    """Those of a problem's variables.

    Attributes:
        names: Of the variable that each span begins with.
        tangents: The structure of a step.
        single: The numbers of the variables that are one point each.
    """

    by_leaf: Packed[list[Manifold | None]]
    retractions: tuple[ElementFunction | None, ...]
    atlas: Atlas
    spans: tuple[Span, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    tangents: Variables = eqx.field(static=True)
    single: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(given: Any, variables: Variables, plain: Callable[[], Objective]) -> "Manifolds | None":
        """`plain` gives the problem in its coordinates. None if no variable has a manifold."""
        manifolds, shapes = _by_leaf(given, variables), list(variables.shapes)
        spans, retractions, names, single, n = [], [], [], [], 0
        for i, name, shape in variables.unknowns:
            size, dimension, retraction = 1, 1, None
            if (manifold := manifolds[i]) is not None:
                size, dimension = shape[-1] if shape else 1, _dimension(manifold, name, shape)
                shapes[i], single = (*shape[:-1], dimension), single + [i] * (len(shape) == 1)
                retraction = ElementFunction(pack((_retract, manifold)), "rows").recorded(
                    (("", (dimension,)),), np.zeros((1, size)), _label(name)
                )
            span = Span(variables.starts[i], n, math.prod(shape) // size, size, dimension)
            n += span.points * dimension
            if retraction is None and spans and retractions[-1] is None:
                spans[-1] = spans[-1]._replace(points=spans[-1].points + span.points)
            else:
                spans.append(span)
                retractions.append(retraction)
                names.append(name)
        if not any(curved := [each is not None for each in retractions]):
            return None
        atlas = Atlas.of(plain(), spans, curved)
        tangents = dataclasses.replace(variables, shapes=tuple(shapes))
        layout = tuple(spans), tuple(names), tangents, tuple(single)
        return Manifolds(pack(manifolds), tuple(retractions), atlas, *layout)

    def is_forbidden(self, box: Limits, variables: Variables) -> Any:
        """Whether a point has a bound, or is fixed in part. Outside a trace, that is an error."""
        found = False
        for span, retraction in zip(self.spans, self.retractions, strict=True):
            if retraction is None:
                continue
            lower, upper, fixed = map(span.of_coordinates, box)
            faults = {
                _BOUNDED: ((lower > -np.inf) | (upper < np.inf)).any(axis=1),
                _IN_PART: fixed.any(axis=1) & ~fixed.all(axis=1),
            }
            for text, points in faults.items():
                if not holds_tracers(points) and points.any():
                    first = span.first_coordinate + span.size * int(points.argmax())
                    raise ValueError(text.format(_point_label(variables, first)))
                found |= points.any()
        return found

    def objective(
        self, plain: Objective, x: Any, box: Limits, variables: Variables, precision: np.dtype
    ) -> Objective:
        """Anchored at the user's point x. In a trace, what would be an error makes that NaN."""
        formulas = tuple(
            None
            if each is None
            else each.formula(np.zeros((1, span.size)), _label(name), precision)
            for each, span, name in zip(self.retractions, self.spans, self.names, strict=True)
        )
        given = with_dtype(Anchor(formulas, x, x, x, self.spans), precision)
        start = settled(given)
        # No coordinate counts as smaller than 1, or than the largest of its point if that is less.
        sizes = [abs(span.of_coordinates(start.coordinates)) for span in self.spans]
        sizes = [xp.maximum(a, xp.minimum(a.max(1, keepdims=True), 1)).ravel() for a in sizes]
        is_far = ~(abs(start.coordinates - given.coordinates) <= _NEAR * xp.concatenate(sizes))
        if not flow.is_direct():
            is_bad = is_far.any() | self.is_forbidden(box, variables)
            x, coordinates = (xp.where(is_bad, xp.nan, v) for v in (start.x, start.coordinates))
            start = start.at(x, coordinates)
        elif is_far.any():
            j = int(is_far.argmax())
            old, new = f"{variables.label(j)} would change from {x[j]:.6g}", start.coordinates[j]
            why = f"to put it there, {old} to {new:.6g}" if np.isfinite(new) else _NO_POINT
            raise ValueError(
                f"{_point_label(variables, j)} is not on its manifold: {why}. "
                "Check the order of its coordinates, or normalize it."
            )
        elif (is_flawed := ~np.isfinite(start.x)).any():
            raise ValueError(_FLAWED.format(_point_label(self.tangents, int(is_flawed.argmax()))))
        return self.atlas.objective(plain, start)


_NO_POINT = "a step of zero from it is not finite"
_FLAWED = (
    "at {}, a derivative of the retraction at a step of zero is not finite, or the first is zero. "
    "If it takes the norm of the step, use a series in step @ step for short steps."
)
_BOUNDED = "{} lies on a manifold, and so cannot have a bound. Write a constraint, or use fixed=."
_IN_PART = (
    "{} lies on a manifold, and so must be fixed whole or not at all, as by fixed=mask[:, None]."
)


def _by_leaf(given: Any, variables: Variables) -> list[Manifold | None]:
    if isinstance(given, Manifold) and len(variables.shapes) > 1:
        raise TypeError(f"manifold must be a dict by name, since the variables are {variables}")
    if isinstance(given, Mapping) and variables.is_array:
        raise TypeError(
            "manifold is a dict, but the variables are one array. Give it one Manifold."
        )
    names = variables.structure.unflatten(variables.shapes)
    if isinstance(given, Mapping) and isinstance(names, Mapping) and (odd := given.keys() - names):
        raise ValueError(f"manifold names {odd.pop()!r}, but the variables are {variables}")
    for node in jax.tree.leaves(given, lambda node: isinstance(node, Manifold)):
        if isinstance(node, type):
            fix = node.__name__ + "(...)"
            fix = fix if issubclass(node, Manifold) else f"psjax.LieGroup({node.__name__})"
            raise TypeError(f"manifold must be an object, not a class: write {fix}")
        if not isinstance(node, Manifold):
            raise TypeError(
                f"manifold must be psjax.Sphere(), psjax.LieGroup(cls) or another psjax.Manifold, "
                f"not {node!r}"
            )
    return variables.spread(given, "manifold", kind=Manifold)


def _dimension(manifold: Manifold, name: str, shape: tuple[int, ...]) -> int:
    size, found = shape[-1] if shape else 1, getattr(manifold, "dimension", None)
    try:
        found = found(size) if callable(found) else found
    except ValueError as error:
        raise ValueError(f"{name} has shape {shape}, but {error}") from None
    if not shape or not isinstance(found, numbers.Integral) or not 0 < int(found) <= size:
        raise ValueError(
            f"{name} has shape {shape}, whose last axis holds the coordinates of a point. The "
            f"dimension of its manifold must be a whole number from 1 to that many, not {found!r}."
        )
    return int(found)


def _label(name: str) -> str:
    return f"the retraction of {name}"


def _point_label(variables: Variables, coordinate: int) -> str:
    """Such as `pose[17]`: the label of one of its coordinates, without the last index."""
    before, comma, _ = (label := variables.label(coordinate)).rpartition(",")
    return before + "]" if comma else label.rpartition("[")[0]
