"""`ConstraintGroup`, and what the solver is given of the constraints."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree

from .._detection import FoundRows
from .._kernels.pytrees import replaced
from .._kernels.tracing import holds_tracers
from .._structure.constraints import Constraints, RowGroup
from .._structure.dependence import nonzeros_of
from .._structure.incidence import Incidence
from .._system.memory import require_memory
from . import inputs
from .groups import (
    ElementGroup,
    bound_to,
    data_of,
    found_group,
    giving_rows,
    incidence_of,
    output_shape,
    sharded_with,
    solver_group,
    unsharded,
)
from .variables import MAX_VARIABLES, NO_NAMES, Names, Shape, Variables, joined

# A message names this many rows, if their violation is this share of the largest.
_MOST_SHOWN, _NOTABLE = 3, 1e-3
# The solver keeps some tens of numbers for each row.
_BYTES_PER_ROW = 400


class ConstraintGroup(eqx.Module):
    """Constraints lower ≤ c(x) ≤ upper, made of m elements that share one function.

    Each element gives one row of c, or several if `fn` returns an array.

    Args:
        fn: A JAX function that returns a scalar or an array. It is called as in an `ElementGroup`.
        lower, upper: The limits, which broadcast to the shape of c. `None` is no limit. By default
            both are 0, which asks for c = 0.
        rows: (m,). The elements that share a number are summed into that row. c then has as many
            rows as the largest number, plus one.

    The other arguments are those of an `ElementGroup`.
    """

    lower: Any
    upper: Any
    name: str = eqx.field(static=True)
    _groups: tuple[ElementGroup, ...]  # one, unless they were detected or summed
    _rows: tuple[Int[Array, " m"] | None, ...]  # as the user gave them for each group
    _places: tuple[Int[Array, "m p"], ...]  # in c, of each group's entries, once in a problem
    _is_summed: tuple[bool, ...] = eqx.field(static=True)
    _detected_for: int | None = eqx.field(static=True)  # this many variables
    _offsets: Any  # the constant part of c, if the groups lack it
    _names: Names = eqx.field(static=True)  # of the rows

    def __init__(
        self,
        fn: Callable[..., Any],
        indices: Any,
        *,
        lower: Any = 0,
        upper: Any = 0,
        rows: Any = None,
        params: PyTree = None,
        args: PyTree = None,
        transform: Any = None,
        name: str | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"the first argument of ConstraintGroup must be a function, not {fn!r}")
        group = ElementGroup(fn, indices, params=params, args=args, transform=transform, name=name)
        self.name, self._groups, label = (
            group.name,
            (giving_rows(group),),
            f"constraint {group.name!r}",
        )
        self._rows = (None if rows is None else _checked_rows(rows, len(group), label),)
        self._names = NO_NAMES
        self.lower, self.upper = checked_limits(lower, upper, None, label)
        self._places, self._is_summed, self._detected_for, self._offsets = (), (), None, None

    @staticmethod
    def sum(
        groups: Iterable["ConstraintGroup"],
        *,
        lower: Any = 0,
        upper: Any = 0,
        name: str | None = None,
    ) -> "ConstraintGroup":
        """The constraints lower ≤ c₁(x) + c₂(x) + … ≤ upper, for groups with different functions.

        Row j is the sum of the groups' rows j, as a balance at a node is. A group may lack the last
        rows, if it numbers its own with `rows`. The groups give no limits of their own.
        """
        members = as_tuple(groups)
        if not members or not all(isinstance(g, ConstraintGroup) and g._rows for g in members):
            raise TypeError(
                "ConstraintGroup.sum takes a list of one or more ConstraintGroup objects"
            )
        name = " + ".join(each.name for each in members) if name is None else str(name)
        for each in members:
            if holds_tracers(limits := (each.lower, each.upper)) or np.any(limits):
                raise ValueError(
                    f"constraint {name!r}: its part {each.name!r} has limits of its own. Give "
                    "lower and upper to ConstraintGroup.sum, which applies them to the total."
                )
        lower, upper = checked_limits(lower, upper, None, f"constraint {name!r}")
        parts = tuple(group for each in members for group in each._groups)
        rows = tuple(numbers for each in members for numbers in each._rows)
        return replaced(members[0], lower=lower, upper=upper, name=name, _groups=parts, _rows=rows)

    @property
    def rows(self) -> Any:
        return self._rows[0] if len(self._rows) == 1 else None

    @property
    def shape(self) -> Shape:
        """That of c, of its limits and of its multipliers, once the group is in a problem."""
        return np.shape(self.lower)

    def __getattr__(self, name: str) -> Any:
        if name in ("fn", "indices", "params", "args", "transform") and len(self._rows) == 1:
            return getattr(self._groups[0], name)
        raise AttributeError(f"this ConstraintGroup has no attribute {name!r}")

    def __len__(self) -> int:
        """The number of elements."""
        return sum(map(len, self._groups))

    def __repr__(self) -> str:
        return f"ConstraintGroup({self.name!r}: {len(self):,} elements)"


def _checked_rows(rows: Any, count: int, label: str) -> Any:
    array = inputs.index_array(rows, label)
    if array.shape != (count,):
        raise ValueError(
            f"{label}: rows must have shape ({count},), one for each element, not {array.shape}"
        )
    if array.size and array.dtype.kind not in "iuf":
        raise TypeError(f"{label}: rows must be integers, not {array.dtype.name}")
    if (bad := ~((array >= 0) & (array < MAX_VARIABLES) & (array == np.floor(array)))).any():
        element = int(bad.argmax())
        raise ValueError(
            f"{label}: rows[{element}] is {array[element]}, but must be a whole number from 0"
        )
    return array.astype(np.int32)


def checked_limits(lower: Any, upper: Any, shape: Shape | None, label: str) -> tuple[Any, Any]:
    """Both in the shape of c, or if that is not yet known in their common one."""
    limits = (
        inputs.limit(lower, -np.inf, f"{label}: lower"),
        inputs.limit(upper, np.inf, f"{label}: upper"),
    )
    library: Any = jax.numpy if holds_tracers(limits) else np
    try:
        common = np.broadcast_shapes(*map(np.shape, limits)) if shape is None else shape
        lower, upper = (library.broadcast_to(each, common) for each in limits)
    except ValueError:
        target = "each other" if shape is None else f"the shape of the rows, {shape}"
        raise ValueError(
            f"{label}: lower and upper have shapes {limits[0].shape} and {limits[1].shape}, which "
            f"do not broadcast to {target}"
        ) from None
    if library is np and (empty := inputs.leave_no_value(lower, upper)).any():
        place = tuple(np.argwhere(empty)[0].tolist())
        hint = " Both are 0 by default; None is no limit." * (0 in (lower[place], upper[place]))
        raise ValueError(
            f"{label}: the limits leave no value{_row_label(place, ' for ')}: lower is "
            f"{lower[place]} and upper is {upper[place]}.{hint}"
        )
    return lower, upper


def _row_label(place: Sequence[int], before: str) -> str:
    return f"{before}row {place[0] if len(place) == 1 else list(place)}" if place else ""


def as_tuple(constraints: Any) -> tuple[Any, ...]:
    """One constraint stands for a list of it."""
    is_many = isinstance(constraints, Iterable) and not isinstance(constraints, Mapping)
    return () if constraints is None else tuple(constraints) if is_many else (constraints,)


def bound_constraint(
    constraint: ConstraintGroup, variables: Variables, label: str
) -> ConstraintGroup:
    """The group for these variables, with its limits in the shape of c."""
    if (size := constraint._detected_for) is not None:
        if size != variables.size:
            raise ValueError(f"{label} was made for {size:,} variables, not {variables.size:,}")
        return constraint
    is_sum = len(constraint._groups) > 1
    groups = [
        bound_to(each, variables, label + f", part {each.name!r}" * is_sum)
        for each in constraint._groups
    ]
    pairs = zip(groups, constraint._rows, strict=True)
    numbers = [np.arange(len(each)) if rows is None else np.asarray(rows) for each, rows in pairs]
    shape = _common_shape(groups, constraint._rows, label)
    if shape == (0,) and (given := np.shape(constraint.lower)) not in ((), (0,), (1,)):
        shape = (0, *given[given[0] == 0 :])  # Without elements, only the limits tell the shape.
    p = math.prod(shape[1:])
    if math.prod(shape) + variables.size > MAX_VARIABLES:
        raise ValueError(f"{label} has {math.prod(shape):,} rows, too many for 32-bit indices")
    require_memory(
        _BYTES_PER_ROW * math.prod(shape),
        f"{label}, with its {shape[0]:,} rows,",
        "Number the rows from 0, without gaps.",
    )
    lower, upper = checked_limits(constraint.lower, constraint.upper, shape, label)
    places = tuple((each[:, None] * p + np.arange(p)).astype(np.int32) for each in numbers)
    uses = np.bincount(np.concatenate(numbers))
    is_summed = tuple(bool(uses[each].max() > 1) for each in numbers if len(each))
    return replaced(
        constraint,
        lower=lower,
        upper=upper,
        _groups=tuple(groups),
        _places=places,
        _is_summed=is_summed,
    )


def _common_shape(groups: Sequence[ElementGroup], rows: Sequence[Any], label: str) -> Shape:
    """That of c. A group without `rows` has an element for each row, unless it has none."""
    shapes = [
        (len(group) if numbers is None else int(np.max(numbers)) + 1, *output_shape(group))
        if len(group)
        else (0,)
        for group, numbers in zip(groups, rows, strict=True)
    ]
    common = max(shapes)
    for k, (group, numbers, shape) in enumerate(zip(groups, rows, shapes, strict=True)):
        if len(group) and (shape[1:] != common[1:] or (numbers is None and shape != common)):
            raise ValueError(
                f"{label}: its part {k}, {group.name!r}, gives rows of shape {shape}, and another "
                f"part {common}. Their functions must return the same shape, and a part that is "
                "added to only some rows must say to which, with rows=."
            )
    return common


def found_constraint(
    found: FoundRows, limits: tuple[Any, Any], size: int, name: str, names: Names = NO_NAMES
) -> ConstraintGroup:
    """One that was detected in a plain function, or comes from a matrix."""
    label, flat = f"constraint {name!r}", Variables.declared(size)
    lower, upper = checked_limits(*limits, found.offsets.shape, label)
    groups = [bound_to(giving_rows(found_group(each)), flat, label) for each in found.groups]
    rows: Any = [
        np.asarray(g.targets).reshape((len(g.indices), -1)).astype(np.int32) for g in found.groups
    ]
    uses = np.bincount(np.concatenate([each.ravel() for each in rows]))
    return replaced(
        ConstraintGroup(abs, [[0]], name=name),
        lower=lower,
        upper=upper,
        _groups=tuple(groups),
        _places=tuple(rows),
        _detected_for=size,
        _is_summed=tuple(bool(uses[each].max() > 1) for each in rows),
        _offsets=found.offsets,
        _rows=(),
        _names=names,
    )


def members_of(constraint: ConstraintGroup) -> list[ElementGroup]:
    """Its groups of elements, unless there are no elements."""
    return list(filter(len, constraint._groups))


def element_name(constraint: ConstraintGroup, member: int, element: int) -> str:
    """For a message. The user knows an element that was found by its row, if it has one row."""
    group, places = _with_places(constraint)[member]
    if not constraint._rows and element < len(places) and places.shape[1] == 1:
        return constraint._names.get(row := int(places[element, 0])) or f"row {row}"
    return f"element {element}" + f" of {group.name!r}" * (len(constraint._rows) > 1)


def _with_places(constraint: ConstraintGroup) -> list[tuple[ElementGroup, Any]]:
    pairs = zip(constraint._groups, constraint._places, strict=True)
    return [(group, places) for group, places in pairs if len(group)]


def solver_constraints(
    constraints: Sequence[ConstraintGroup], labels: Sequence[str], precision: np.dtype
) -> Constraints | None:
    """None if they have no rows."""
    groups, first, counts = [], 0, tuple(math.prod(each.shape) for each in constraints)
    for each, label, count in zip(constraints, labels, counts, strict=True):
        for (member, rows), is_summed in zip(_with_places(each), each._is_summed, strict=True):
            u, functions = solver_group(member, label, precision)
            places = Incidence((rows + first).T.copy(), None, mesh=u.mesh)
            groups.append(RowGroup(u, functions, places, nonzeros_of(u, functions), is_summed))
        first += count
    if not groups:
        return None
    offsets = [0.0 if each._offsets is None else each._offsets for each in constraints]
    lower = joined([each.lower - offset for each, offset in zip(constraints, offsets, strict=True)])
    upper = joined([each.upper - offset for each, offset in zip(constraints, offsets, strict=True)])
    return Constraints(tuple(groups), lower, upper, counts)


def split_rows(
    constraints: Sequence[ConstraintGroup], rows: Any, are_values: bool = False
) -> tuple[Any, ...]:
    """An array for each constraint. Values get back any constant that the solver does not see."""
    arrays, first = [], 0
    for each in constraints:
        array = rows[first : (first := first + math.prod(each.shape))].reshape(each.shape)
        arrays.append(array + each._offsets if are_values and each._offsets is not None else array)
    return tuple(arrays)


def sharded_constraint(constraint: ConstraintGroup, mesh: Mesh) -> ConstraintGroup:
    pairs = zip(constraint._groups, constraint._places, strict=True)
    groups, places = zip(*(sharded_with(*each, mesh) for each in pairs), strict=True)
    return replaced(constraint, _groups=groups, _places=places)


def data_of_constraint(constraint: ConstraintGroup) -> list[Any]:
    """The arrays by which a checkpoint knows it."""
    places = map(unsharded, constraint._groups, constraint._places)
    data = [*places, *(a for group in constraint._groups for a in data_of(group))]
    return [*jax.tree.leaves((constraint.lower, constraint.upper, constraint._offsets)), *data]


def summary_of(constraint: ConstraintGroup) -> str:
    """A line for the table of a problem."""
    count, lower, upper = math.prod(constraint.shape), constraint.lower, constraint.upper
    kinds = (
        "" if holds_tracers((lower, upper)) else f", {np.sum(lower == upper):,} of them equalities"
    )
    widest = max((incidence_of(group).elemental for group in members_of(constraint)), default=0)
    elements = f"{len(constraint):,} elements of up to {widest:,} variables"
    return f"{constraint.name}: {count:,} rows{kinds}, from {elements}"


def worst_rows(
    constraints: Sequence[ConstraintGroup], violations: Any, labels: Sequence[str]
) -> str:
    """A sentence that names them, or nothing if no row is violated."""

    def row_label(constraint: ConstraintGroup, j: int) -> str:
        place = list(map(int, np.unravel_index(j, constraint.shape)))
        return f", {name}" if (name := constraint._names.get(j)) else _row_label(place, ", ")

    found = [
        (abs(excess := array.flat[j]), label + row_label(each, j), excess)
        for each, array, label in zip(
            constraints, split_rows(constraints, violations), labels, strict=True
        )
        for j in np.argsort(-abs(array), axis=None, kind="stable")[:_MOST_SHOWN]
    ]
    found = sorted(found, key=lambda each: -each[0])[:_MOST_SHOWN]
    parts = [
        f"{label}, is {size:.3g} "
        + ("above its upper limit" if excess > 0 else "below its lower limit")
        for size, label, excess in found
        if size > _NOTABLE * found[0][0]
    ]
    return f" The worst rows: {'; '.join(parts)}." if parts else ""
