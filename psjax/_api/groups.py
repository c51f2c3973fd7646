"""`ElementGroup` and `ResidualGroup`, and the tracing of their functions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._detection import FoundGroup
from .._drivers.sharding import shard_elements
from .._kernels.programs import Program, fingerprint, program_of
from .._kernels.pytrees import Packed, pack, replaced
from .._kernels.tracing import DOUBLE, config, dtype_in, holds_tracers
from .._structure.group import Formula, Functions, Group
from .._structure.incidence import Incidence
from . import inputs
from .functions import checked_trace, least_squares, refuse_reads_past_the_end, scalar
from .losses import checked_loss


@dataclasses.dataclass(frozen=True)
class _Recording:
    """What an element function computed when it was traced. A traced constant is None here.

    It is compared by value, so that a caller's `jit` tells two problems apart by it.
    """

    program: Program
    fingerprints: tuple[bytes | None, ...]
    constants: list[Array | None] = dataclasses.field(compare=False)

    def __reduce__(self) -> tuple:
        return type(None), ()  # A jaxpr cannot be pickled, so the copy is traced when it is used.

    def __deepcopy__(self, _: dict) -> "_Recording":
        return self


class ElementGroup(eqx.Module):
    """m elements that share one function: the terms fn(U x[indices[i]]) of the objective.

    Args:
        fn: A JAX function that returns a scalar. It is called as `fn(y)`, `fn(y, params)`,
            `fn(y, args)` or `fn(y, params, args)`, after what is given.
        indices: (m, k), the variables of each element, from 0. For variables of shape (N, d) they
            pick rows, and `y` has shape (k, d).
        params: A pytree with one row per element.
        args: A pytree that all elements share.
        transform: The matrix U, (r, k) for the whole group or (m, r, k). `y` then holds the r
            internal variables, in which derivatives and updates are stored.
        name: What messages and tables call the group; by default the function's name.
    """

    params: PyTree
    name: str = eqx.field(static=True)
    _shared: Packed[tuple]  # the function, `args`, and any loss
    _incidence: Incidence
    _input_shape: tuple[int, ...] = eqx.field(static=True)
    _products_only: bool = eqx.field(static=True)  # too large for a matrix
    _live: Bool[Array, " m"] | None  # on several devices, false for the elements that only pad
    _recording: _Recording | None = eqx.field(static=True)
    _closed_over: list[Array]  # traced values, as leaves so that derivatives reach them

    def __init__(
        self,
        fn: Callable[..., Any],
        indices: Any,
        *,
        params: PyTree = None,
        args: PyTree = None,
        transform: Any = None,
        name: str | None = None,
    ) -> None:
        self.name = str(getattr(fn, "__name__", type(fn).__name__) if name is None else name)
        label = f"group {self.name!r}"
        if not callable(fn):
            raise TypeError(
                f"the first argument of {type(self).__name__} must be a function, not {fn!r}"
            )
        indices = inputs.checked_indices(indices, label)
        transform = inputs.checked_transform(transform, len(indices), indices.shape[1], label)
        self.params = inputs.checked_params(params, indices, label)
        self._shared = pack((fn, inputs.numbers_as_arrays(args)))
        self._incidence = Incidence.build(indices, transform)
        self._input_shape = (self._incidence.internal,)
        self._products_only, self._live = False, None
        self._recording, self._closed_over = None, []

    @property
    def fn(self) -> Callable[..., Any]:
        return self._shared.unpack()[0]

    @property
    def args(self) -> PyTree:
        return self._shared.unpack()[1]

    @property
    def indices(self) -> Int[Array, "m k"]:
        return self._incidence.nodes.T

    @property
    def transform(self) -> Float[Array, "*m r k"] | None:
        matrix = self._incidence.transform
        if matrix is None:
            return None
        return matrix[..., 0] if matrix.shape[2] == 1 else matrix.transpose(2, 0, 1)

    def __len__(self) -> int:
        return self._incidence.count

    def __repr__(self) -> str:
        incidence = self._incidence
        return (
            f"{type(self).__name__}({self.name!r}: {len(self):,} elements of {incidence.elemental} "
            f"variables, {incidence.internal} internal)"
        )


class ResidualGroup(ElementGroup):
    """m elements ½ρ(‖r‖²), where the function gives the residual r and ρ is the loss.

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
        self._shared = pack((fn, self.args, checked_loss(loss, f"group {self.name!r}")))

    @property
    def loss(self) -> Callable[[Array], Array] | None:
        return self._shared.unpack()[2]


def bound_to(group: ElementGroup, shape: tuple[int, ...], label: str) -> ElementGroup:
    """The group for variables of this shape, with a recording of what its function computes now."""
    _check_range(group, shape[0], label)
    incidence = dataclasses.replace(group._incidence, width=int(np.prod(shape[1:])))
    input_shape = (incidence.internal // incidence.width, *shape[1:])
    group = replaced(group, _incidence=incidence, _input_shape=input_shape)
    if not len(group):
        return group
    recording, closed_over = _trace(group, label, None)
    if closed_over:  # These values have the caller's precision.
        recording, closed_over = _trace(group, label, jnp.result_type(float))
    return replaced(group, _recording=recording, _closed_over=closed_over)


def solver_group(group: ElementGroup, label: str, precision: np.dtype) -> Group:
    """The group as the solver sees it."""
    formula = None
    if len(group):
        recording, closed_over = group._recording, group._closed_over
        if recording is None or not (closed_over or _fits(recording, group, precision)):
            _require_unchanged(group, label)
            recording, closed_over = _trace(group, label, precision)
        traced = iter(closed_over)
        constants = [next(traced) if value is None else value for value in recording.constants]
        formula = Formula(constants, jax.tree.leaves(group._shared), recording.program)
    params = jax.tree.leaves(group.params)
    return Group(group._incidence, Functions(formula, params, group._live, group._products_only))


def incidence_of(group: ElementGroup) -> Incidence:
    return group._incidence


def found_group(found: FoundGroup) -> ElementGroup:
    fn, indices, params, args, transform, name, products_only = found
    group = ElementGroup(fn, indices, params=params, args=args, transform=transform, name=name)
    return replaced(group, _products_only=products_only)


def sharded_group(group: ElementGroup, mesh: Mesh) -> ElementGroup:
    if group._products_only:
        raise ValueError("a problem with a term that could not be split cannot be sharded")
    if group._incidence.mesh is not None:
        raise ValueError("the problem is sharded already; shard the original one")
    if not len(group):
        return group
    incidence, params, live = shard_elements(group._incidence, group.params, mesh)
    return replaced(group, _incidence=incidence, params=params, _live=live)


def _check_range(group: ElementGroup, size: int, label: str) -> None:
    indices = group.indices
    if not len(group) or not isinstance(indices, np.ndarray) or indices.max() < size:
        return
    fault = f"is out of range: the indices run from 0 to {size - 1}"
    if indices.max() == size and indices.min() > 0:
        fault += ". Yours seem to start at 1; subtract 1"
    inputs.refuse_rows(np.asarray(indices >= size), np.asarray(indices), label, fault)


def _arguments(group: ElementGroup, precision: np.dtype) -> PyTree:
    """The shapes and types of y, of one row of `params`, and of the shared arrays."""

    def kind(leaf: Array, first_axis: int = 0) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[first_axis:], dtype_in(precision, leaf))

    row = jax.tree.map(lambda leaf: kind(leaf, 1), group.params)
    return (
        jax.ShapeDtypeStruct(group._input_shape, precision),
        row,
        jax.tree.map(kind, group._shared),
    )


def _trace(
    group: ElementGroup, label: str, precision: np.dtype | None
) -> tuple[_Recording, list[Array]]:
    """A recording, and the traced values that the function closes over. None is a direct call's."""

    def call(y: Array, params: PyTree, shared: Packed) -> Any:
        fn, args, *loss = shared.unpack()
        output = fn(y, *(extra for extra in (params, args) if extra is not None))
        return least_squares(output, *loss) if loss else scalar(output)

    with jax.enable_x64(precision is None or config.jax_enable_x64):
        traced = checked_trace(
            call, label, "y", *_arguments(group, DOUBLE if precision is None else precision)
        )
        refuse_reads_past_the_end(traced.jaxpr, label)
        program, constants = program_of(traced)
    known = [None if holds_tracers(value) else value for value in constants]
    prints = tuple(None if value is None else fingerprint(value) for value in known)
    return _Recording(program, prints, known), list(filter(holds_tracers, constants))


def _fits(recording: _Recording, group: ElementGroup, precision: np.dtype) -> bool:
    wanted = jax.tree.leaves(_arguments(group, precision))
    return recording.program.inputs == tuple((each.shape, each.dtype) for each in wanted)


def _require_unchanged(group: ElementGroup, label: str) -> None:
    """Another precision needs another trace, which must be of the same function."""
    with jax.enable_x64(True):
        if group._recording is None or not _fits(group._recording, group, DOUBLE):
            return
    now = _trace(group, label, None)[0]
    if now != group._recording and now == _trace(group, label, None)[0]:
        raise ValueError(
            f"{label}: a value that the function reads has changed since the Problem was built, "
            "and a solve in single precision must trace it again. Build the Problem again, or "
            "pass the value as args."
        )
