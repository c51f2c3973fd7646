"""A partially separable function with its bounds."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import _blocks, _inputs
from ._blocks import Matrices, Scalars, Vectors
from ._elements import ElementGroup
from ._hessian import PartitionedHessian
from ._incidence import Incidence, assemble
from ._memory import require_memory
from ._tracing import Editable, holds_tracers, run_in_precision, to_host

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]


class Point(NamedTuple):
    """A point with the value and gradient of f, and of each element in internal variables."""

    x: Vector
    fun: Scalar
    gradient: Vector
    values: tuple[Scalars, ...]
    gradients: tuple[Vectors, ...]

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.fun) & jnp.isfinite(self.gradient).all()


class Problem(Editable):
    """Minimize f(x) = Σ fᵢ(Uᵢx) subject to lower ≤ x ≤ upper.

    Args:
        groups: The `ElementGroup`s whose elements add up to f.
        shape: n, or (N, d) for N nodes of d variables each.
        lower, upper: Anything that broadcasts to `shape`. `None`, also as an entry of a list, is
            no bound. Equal bounds fix a variable.
    """

    groups: tuple[ElementGroup, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    _bounded: bool = eqx.field(static=True)

    def __init__(
        self, groups: Iterable[ElementGroup], shape: Any, lower: Any = None, upper: Any = None
    ) -> None:
        groups = (groups,) if isinstance(groups, ElementGroup) else groups
        groups = tuple(groups) if isinstance(groups, Iterable) else ()
        if not groups or not all(isinstance(group, ElementGroup) for group in groups):
            raise TypeError(
                "groups must be a list of one or more ElementGroup objects. "
                "For a plain function, use Problem.from_function(f, x0)."
            )
        self.shape = _inputs.checked_shape(shape)
        require_memory(2 * 8 * math.prod(self.shape), "the bounds", "Use fewer variables.")
        self.lower, self.upper = _inputs.checked_bounds(lower, upper, self.shape)
        self._bounded = lower is not None or upper is not None
        with jax.enable_x64(True):
            self.groups = _bound(groups, self.shape)
        if holds_tracers(
            self.groups
        ):  # They may have closed over values of the caller's precision.
            self.groups = _bound(groups, self.shape)

    @staticmethod
    def from_function(
        f: Callable[[Any], Any], x0: Any, lower: Any = None, upper: Any = None
    ) -> "Problem":
        """Find the elements of a plain JAX function of one array, which has the shape of `x0`.

        The elements are checked against `f` at a few points of the box. Terms that cannot be split
        stay whole, with a `StructureWarning`. The groups index `x.ravel()`.
        """
        from ._detection import detect

        return detect(f, x0, lower, upper)

    def shard(self, mesh: "jax.sharding.Mesh") -> "Problem":
        """This problem with its elements divided among the devices of a mesh, for CG solvers."""
        from ._sharding import shard

        return shard(self, mesh)

    @property
    def size(self) -> int:
        """The number of variables."""
        return math.prod(self.shape)

    def value(self, x: Any) -> Any:
        """f(x)."""
        return self._run(_value, x)

    def value_and_grad(self, x: Any) -> tuple[Any, Any]:
        """f(x) and its gradient, in the shape of the variables."""
        return self._run(_value_and_grad, x)

    def hessian(self, x: Any) -> PartitionedHessian:
        """The exact Hessian at x."""
        self._require_room_for_matrices(copies=1)
        return self._partitioned(self._run(_element_hessians, x))

    def projected_gradient(self, x: Any) -> Any:
        """‖P[x − ∇f(x)] − x‖₂, which is zero at a solution."""
        return self._run(_projected_gradient, x)

    def __repr__(self) -> str:
        count = sum(map(len, self.groups))
        lines = [f"Problem: {self.size:,} variables, {count:,} elements"]
        if isinstance(self.lower, np.ndarray) and isinstance(self.upper, np.ndarray):
            fixed = self.lower == self.upper
            bounded = (np.isfinite(self.lower) | np.isfinite(self.upper)) & ~fixed
            lines[0] += f", {bounded.sum():,} bounded, {fixed.sum():,} fixed"
        names = [g.name if g.name.isprintable() else repr(g.name) for g in self.groups]
        width = max(len("group"), *map(len, names))
        lines.append(f"  {'group':<{width}}   elements  variables  internal")
        for name, u in zip(names, self._incidences, strict=True):
            lines.append(f"  {name:<{width}} {u.count:>10,} {u.elemental:>10,} {u.internal:>9,}")
        return "\n".join(lines)

    def _run(self, function: Callable[["Problem", Vector], Any], x: Any) -> Any:
        return run_in_precision(function, self, _inputs.checked_point(x, self.shape, "x"))

    def _require_room_for_matrices(self, copies: int) -> None:
        entries = sum(
            len(g) * g._incidence.internal**2 for g in self.groups if not g._products_only
        )
        entries //= jax.process_count() if self._sharded else 1
        require_memory(
            8 * copies * entries,
            "the element Hessians",
            "Split the large elements, or give them a transform to fewer internal variables.",
        )

    @property
    def _sharded(self) -> bool:
        return any(incidence.sharded for incidence in self._incidences)

    @property
    def _why_no_entries(self) -> str | None:
        """What keeps a solver from reading the Hessian's entries, if anything does."""
        if any(group._products_only for group in self.groups):
            return "a term that could not be split is too large for a matrix"
        return "the elements are spread over several devices" if self._sharded else None

    def _require_entries(self, reader: str) -> None:
        if reason := self._why_no_entries:
            raise ValueError(
                f'{reader} needs the Hessian\'s entries, but {reason}. Use solver="pcg" or "auto".'
            )

    # What follows works on flat JAX arrays, inside compiled code.

    @property
    def _incidences(self) -> tuple[Incidence, ...]:
        return tuple(group._incidence for group in self.groups)

    @property
    def _box(self) -> tuple[Vector, Vector]:
        return self.lower.ravel(), self.upper.ravel()

    def _project(self, x: Vector) -> Vector:
        return jnp.clip(x, *self._box) if self._bounded else x

    def _room(self, x: Vector) -> tuple[Vector, Vector]:
        """The bounds on a step from x."""
        lower, upper = self._box
        return lower - x, upper - x

    def _move(self, x: Vector, step: Vector) -> Vector:
        """x + step, in the box, and exactly on each bound that the step was meant to reach."""
        if not self._bounded:
            return x + step
        (lower, upper), (down, up) = self._box, self._room(x)
        inside = self._project(x + step)
        return jnp.where(step <= down, lower, jnp.where(step >= up, upper, inside))

    def _projected_gradient(self, point: Point) -> Scalar:
        return jnp.linalg.norm(jnp.clip(-point.gradient, *self._room(point.x)))

    def _restrict(self, x: Vector) -> tuple[Vectors, ...]:
        return tuple(incidence.restrict(x) for incidence in self._incidences)

    def _values(self, x: Vector) -> tuple[Scalars, ...]:
        return tuple(g._values(y) for g, y in zip(self.groups, self._restrict(x), strict=True))

    def _evaluate(self, x: Vector) -> Point:
        pairs = zip(self.groups, self._restrict(x), strict=True)
        values, gradients = zip(*(g._values_and_gradients(y) for g, y in pairs), strict=True)
        parts = [u.lift(g) for u, g in zip(self._incidences, gradients, strict=True)]
        gradient = assemble(self._incidences, parts, self.size)
        return Point(x, sum_elements(values), gradient, values, gradients)

    def _element_hessians(self, x: Vector) -> tuple[Matrices, ...]:
        return tuple(g._hessians(y) for g, y in zip(self.groups, self._restrict(x), strict=True))

    def _partitioned(self, matrices: Sequence[Matrices]) -> PartitionedHessian:
        return PartitionedHessian(tuple(matrices), self._incidences, self.size)


def _bound(groups: Sequence[ElementGroup], shape: tuple[int, ...]) -> tuple[ElementGroup, ...]:
    dtype = jnp.result_type(float)
    return tuple(g._bound_to(shape, group_label(groups, i), dtype) for i, g in enumerate(groups))


def sum_elements(values: Iterable[Scalars]) -> Scalar:
    return _blocks.add_up(each.sum() for each in values)


def group_label(groups: Sequence[ElementGroup], number: int) -> str:
    """A group's name for a message, with its position if the name alone is ambiguous."""
    name = groups[number].name
    shared = sum(group.name == name for group in groups) > 1
    return f"group {number} ({name!r})" if shared else f"group {name!r}"


def element_label(problem: Problem, group: int, element: int, x: np.ndarray) -> str:
    """An element for a message, with its variables and their values."""
    incidence = problem.groups[group]._incidence
    nodes, x = to_host(incidence.nodes)[:, element], x.reshape(-1, incidence.width)
    show = {"threshold": 12, "separator": ", ", "max_line_width": 10**6, "precision": 6}
    values = np.array2string(x[nodes] if incidence.width > 1 else x[nodes, 0], **show).replace(
        "\n", ""
    )
    where = f"x[{np.array2string(nodes, **show)}] = {values}"
    return f"{group_label(problem.groups, group)}, element {element}, where {where}"


@jax.jit
def _value_and_grad(problem: Problem, x: Vector) -> tuple[Scalar, Array]:
    point = problem._evaluate(x)
    return point.fun, point.gradient.reshape(problem.shape)


_value = jax.jit(lambda problem, x: sum_elements(problem._values(x)))
_element_hessians = jax.jit(Problem._element_hessians)
_projected_gradient = jax.jit(lambda problem, x: problem._projected_gradient(problem._evaluate(x)))
