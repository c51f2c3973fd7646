"""`ElementGroup` and `ResidualGroup`, and what the solver is given of them."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._detection import FoundGroup, FoundSums
from .._drivers.sharding import shard_elements
from .._kernels.pytrees import pack, replaced
from .._kernels.tracing import holds_tracers, to_host
from .._structure.group import Functions, Group
from .._structure.incidence import Incidence
from .._structure.sums import Chain, Composition, Link
from . import inputs, named
from .losses import checked_loss
from .recording import ElementFunction
from .variables import Variables

G = TypeVar("G", bound="ElementGroup")


class ElementGroup(eqx.Module):
    """A group of m elements that share one function. Element i is fn(U x[indices[i]]).

    Args:
        fn: A JAX function that returns a scalar. It receives the element's variables y, and
            then its row of `params` and the `args`, each only if it was given.
        indices: (m, k), the variables of each element, from 0. For variables of shape (N, d) they
            pick rows, and `y` has shape (k, d). For named variables `indices` and `y` are dicts.
            Under a name, the shape (m,) gives each element one row, (m, k) gives it k rows, and a
            single number gives all elements the same row.
        params: A pytree with one row per element.
        args: A pytree that all elements share.
        transform: The matrix U, (r, k) for the whole group or (m, r, k). `y` then holds the r
            internal variables, in which derivatives and updates are stored. For named variables it
            is a dict of such matrices.
        outer: A JAX function g. The group then adds g(Σ fᵢ) to the objective, in place of Σ fᵢ.
            `fn` may return a short array, and g then gets the array of sums.
        name: What messages and tables call the group; by default the function's name.
    """

    params: PyTree
    name: str = eqx.field(static=True)
    _function: ElementFunction
    _incidence: Incidence  # in the flat vector, once the group is in a problem
    _rows: named.Rows | None
    _live: Bool[Array, " m"] | None  # on several devices, false for the elements that only pad
    _products_only: bool = eqx.field(static=True)  # too large for a matrix
    _outer: ElementFunction | None
    _nodes: Int[Array, " K"] | None  # all variables under the outer function
    _size: int = eqx.field(static=True)  # of x, if the group has sums, which are numbered from it

    def __init__(
        self,
        fn: Callable[..., Any],
        indices: Any,
        *,
        params: PyTree = None,
        args: PyTree = None,
        transform: Any = None,
        outer: Callable[[Array], Array] | None = None,
        name: str | None = None,
    ) -> None:
        self.name = str(getattr(fn, "__name__", type(fn).__name__) if name is None else name)
        label = f"group {self.name!r}"
        if not callable(fn):
            raise TypeError(
                f"the first argument of {type(self).__name__} must be a function, not {fn!r}"
            )
        if outer is not None and not callable(outer):
            raise TypeError(f"{label}: outer must be a function of the sum, not {outer!r}")
        if isinstance(indices, Mapping):
            self._rows = named.checked_rows(indices, transform, label)
            self._incidence = next(iter(self._rows.incidences.values()))
        else:
            indices = inputs.checked_indices(indices, label)
            transform = inputs.checked_transform(transform, len(indices), indices.shape[1], label)
            self._rows, self._incidence = None, Incidence.build(indices, transform)
        if outer is not None and not self._incidence.count:
            raise ValueError(f"{label}: a group with an outer function needs at least one element")
        self.params = inputs.checked_params(params, self._incidence.nodes.shape[::-1], label)
        self._function = ElementFunction(
            pack((fn, inputs.numbers_as_arrays(args, label))),
            "value" if outer is None else "terms",
            is_named=self._rows is not None,
        )
        self._outer = None if outer is None else ElementFunction(pack((outer, None)), "value")
        self._products_only, self._live, self._nodes, self._size = False, None, None, 0

    @property
    def fn(self) -> Callable[..., Any]:
        return self._function.shared.unpack()[0]

    @property
    def args(self) -> PyTree:
        return self._function.shared.unpack()[1]

    @property
    def outer(self) -> Callable[[Array], Array] | None:
        return None if self._outer is None else self._outer.shared.unpack()[0]

    @property
    def indices(self) -> Any:
        if self._rows is None:
            return self._incidence.nodes.T
        incidences, lone = self._rows
        return {
            name: u.nodes[0] if lone[name] == () else u.nodes.T for name, u in incidences.items()
        }

    @property
    def transform(self) -> Any:
        if self._rows is None:
            return _transform_of(self._incidence)
        found = {name: _transform_of(u) for name, u in self._rows.incidences.items()}
        return {name: matrix for name, matrix in found.items() if matrix is not None} or None

    def __len__(self) -> int:
        return self._incidence.count

    def __repr__(self) -> str:
        u, rows = self._incidence, self._rows
        reads = f"{u.elemental} variables, {u.internal} internal"
        reads = reads if rows is None else ", ".join(rows.incidences)
        return f"{type(self).__name__}({self.name!r}: {len(self):,} elements of {reads})"


class ResidualGroup(ElementGroup):
    """A group of least-squares elements ½ρ(‖r‖²). `fn` gives the residual r, and ρ is the loss.

    Args:
        fn: A JAX function that returns a scalar or an array. It is called as in an `ElementGroup`.
        loss: `Huber(scale)`, `SoftL1(scale)`, `Cauchy(scale)`, or any JAX function ρ of the squared
            norm. The default is ρ(z) = z, which is plain least squares.

    The other arguments are those of an `ElementGroup`.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        indices: Any,
        *,
        loss: Callable[[Array], Array] | None = None,
        params: PyTree = None,
        args: PyTree = None,
        transform: Any = None,
        name: str | None = None,
    ) -> None:
        super().__init__(fn, indices, params=params, args=args, transform=transform, name=name)
        shared = pack((fn, self.args, checked_loss(loss, f"group {self.name!r}")))
        self._function = replaced(self._function, shared=shared, returns="residual")

    @property
    def loss(self) -> Callable[[Array], Array] | None:
        return self._function.shared.unpack()[2]


class _DetectedSums(ElementGroup):
    """The terms of a plain function that read long sums. Seen from outside they are one element."""

    members: tuple[ElementGroup, ...]  # They read the variables, and then the sums.
    targets: tuple[Any, ...]  # for each member, as in a `Link`
    constants: Any  # what each sum starts from
    maxima: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, found: FoundSums) -> None:
        super().__init__(abs, found.nodes[None], name=found.name)
        extended = Variables.declared(found.variables + len(found.constants))
        self.members = tuple(
            bound_to(found_group(each), extended, f"group {each.name!r}") for each in found.groups
        )
        self.targets = tuple(each.targets for each in found.groups)
        self.maxima = tuple(each.is_maximum for each in found.groups)
        self.constants, self._size = found.constants, found.variables

    @property
    def fn(self) -> Callable[..., Any]:
        return lambda y: solver_group(self, self.name, y.dtype).functions.values(y[:, None])[0]


def found_group(found: FoundGroup | FoundSums) -> ElementGroup:
    if isinstance(found, FoundSums):
        return _DetectedSums(found)
    fn, indices, params, args, transform, name, products_only, *_ = found
    group = ElementGroup(fn, indices, params=params, args=args, transform=transform, name=name)
    return replaced(group, _products_only=products_only)


def bound_to(group: G, variables: Variables, label: str) -> G:
    """The group for these variables, with a recording of what its function computes now."""
    if group._rows is not None:
        incidence, shapes = named.flat_incidence(group._rows, variables, label)
        incidence = incidence if group._live is None else group._incidence
    elif variables.is_array:
        length, *row = variables.unknowns[0][2]
        inputs.check_range(group.indices, length, label)
        incidence = dataclasses.replace(group._incidence, width=math.prod(row))
        shapes = (("", (incidence.internal // incidence.width, *row)),)
    else:
        raise TypeError(
            f"{label}: indices must be a dict by name, since the variables are {variables}"
        )
    group = replaced(group, _incidence=incidence)
    if not len(group) or isinstance(group, _DetectedSums):
        return group
    group = replaced(group, _function=group._function.recorded(shapes, group.params, label))
    return group if group._outer is None else _with_outer(group, group._outer, variables, label)


def _with_outer(group: G, outer: ElementFunction, variables: Variables, label: str) -> G:
    assert group._function.recording is not None
    shape, n = group._function.recording.output_shape, variables.size
    outer = outer.recorded((("", shape),), None, f"{label}, outer")
    read, nodes = group._incidence.variables, np.arange(n, dtype=np.int32)
    if not holds_tracers(read):
        nodes = nodes[np.bincount(np.asarray(read).ravel(), minlength=n) > 0]
    return replaced(group, _outer=outer, _nodes=nodes, _size=n)


def solver_group(group: ElementGroup, label: str, precision: np.dtype) -> Group:
    """The group as the solver sees it. One with sums is a single element."""
    if isinstance(group, _DetectedSums):
        members = [solver_group(each, label, precision) for each in group.members]
        links = map(Link, (u for u, _ in members), group.targets, group.maxima)
        chain = Chain(tuple(links), group._incidence.nodes[:, 0], group._size, len(group.constants))
        return Composition(
            chain, tuple(functions for _, functions in members), group.constants
        ).group
    formula = group._function.formula(group.params, label, precision) if len(group) else None
    functions = Functions(formula, jax.tree.leaves(group.params), group._live, group._products_only)
    if group._outer is None:
        return Group(group._incidence, functions)
    assert formula is not None and group._nodes is not None
    outer = Functions(group._outer.formula(None, f"{label}, outer", precision), [], None, False)
    count = math.prod(group._outer.inputs[0][1])
    sums: Any = group._size + np.arange(count, dtype=np.int32)[:, None]
    links = [Link(group._incidence, each) for each in sums] + [Link(Incidence(sums, None), None)]
    chain = Chain(tuple(links), group._nodes, group._size, count)
    terms = [dataclasses.replace(formula, entry=k) for k in range(count)]
    members = [dataclasses.replace(functions, formula=each) for each in terms] + [outer]
    return Composition(chain, tuple(members), cast(Array, np.zeros(count))).group


def giving_rows(group: G) -> G:
    """With a function that may return any array."""
    return replaced(group, _function=replaced(group._function, returns="rows"))


def output_shape(group: ElementGroup) -> tuple[int, ...]:
    """Of its function, once the group is in a problem."""
    return () if (recording := group._function.recording) is None else recording.output_shape


def incidence_of(group: ElementGroup) -> Incidence:
    """That of the group's elements as the solver sees them."""
    return group._incidence if group._nodes is None else Incidence(group._nodes[:, None], None)


def table_rows(group: ElementGroup) -> list[tuple[str, Incidence]]:
    """What the table of a problem shows for a group."""
    if isinstance(group, _DetectedSums):
        return [(f"{group.name}: {each.name}", each._incidence) for each in group.members]
    return [(group.name, group._incidence)]


def data_of(group: ElementGroup) -> list[np.ndarray]:
    """The arrays by which a checkpoint knows the group."""
    if isinstance(group, _DetectedSums):
        return [array for each in group.members for array in data_of(each)]
    if group._live is not None:
        u = group._incidence
        nodes, params = unsharded(group, u.nodes, -1), unsharded(group, group.params)
        transform = unsharded(group, u.transform, -1) if u.has_own_transforms else u.transform
        group = replaced(group, _incidence=Incidence(nodes, transform, u.width), params=params)
    leaves = jax.tree.leaves((group.indices, group.transform, group.params, group.args))
    return [leaf for leaf in leaves if isinstance(leaf, np.ndarray)]


def unsharded(group: ElementGroup, arrays: PyTree, axis: int = 0) -> PyTree:
    """Arrays with an axis for the group's elements, as they were before any sharding."""
    if group._live is None:
        return arrays
    live = np.flatnonzero(to_host(group._live))
    return jax.tree.map(lambda array: to_host(array).take(live, axis), arrays)


def sharded_group(group: ElementGroup, mesh: Mesh) -> ElementGroup:
    return sharded_with(group, None, mesh)[0]


def sharded_with(group: ElementGroup, targets: Any, mesh: Mesh) -> tuple[ElementGroup, Any]:
    """With the sums to which the elements are added, if those differ between them."""
    if isinstance(group, _DetectedSums):
        pairs = [
            sharded_with(*each, mesh) for each in zip(group.members, group.targets, strict=True)
        ]
        members, targets = zip(*pairs, strict=True)
        return replaced(group, members=members, targets=targets), None
    if group._products_only:
        raise ValueError("a problem with a term that could not be split cannot be sharded")
    if group._incidence.mesh is not None:
        raise ValueError("the problem is sharded already; shard the original one")
    if not len(group):
        return group, targets
    own = targets if np.size(targets) > 1 or np.ndim(targets) > 1 else None
    incidence, (params, own), live = shard_elements(group._incidence, (group.params, own), mesh)
    group = replaced(group, _incidence=incidence, params=params, _live=live)
    return group, targets if own is None else own


def _transform_of(incidence: Incidence) -> Float[Array, "*m r k"] | None:
    matrix = incidence.transform
    if matrix is None:
        return None
    return matrix[..., 0] if matrix.shape[2] == 1 else matrix.transpose(2, 0, 1)
