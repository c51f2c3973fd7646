"""Groups of elements that share one function, and their derivatives."""

from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from . import _inputs
from ._blocks import UNROLL, Matrices, Scalars, Vectors
from ._incidence import Incidence
from ._products import products_at
from ._scalarize import scalarized
from ._tracing import Editable, Packed, holds_tracers


class ElementGroup(Editable):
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
    _shared: Packed[tuple[Callable[..., Any], PyTree]]
    _incidence: Incidence
    _input_shape: tuple[int, ...] = eqx.field(static=True)
    _products_only: bool = eqx.field(static=True)  # too large for a matrix
    _live: Bool[Array, " m"] | None  # on several devices, false for the elements that only pad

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
            raise TypeError(f"the first argument of ElementGroup must be a function, not {fn!r}")
        indices = _inputs.checked_indices(indices, label)
        transform = _inputs.checked_transform(transform, len(indices), indices.shape[1], label)
        self.params = _inputs.checked_params(params, indices, label)
        self._shared = Packed((fn, _inputs.numbers_as_arrays(args)))
        self._incidence = Incidence.build(indices, transform)
        self._input_shape = (self._incidence.internal,)
        self._products_only, self._live = False, None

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
            f"ElementGroup({self.name!r}: {len(self):,} elements of {incidence.elemental} "
            f"variables, {incidence.internal} internal)"
        )

    def _values(self, y: Vectors) -> Scalars:
        return self._only_live(jax.vmap(self._of_rows, (-1, 0))(_rows(y), self.params))

    def _values_and_gradients(self, y: Vectors) -> tuple[Scalars, Vectors]:
        values, gradients = self._differentiated(_rows(y))
        return self._only_live(values), self._only_live(_stacked(gradients))

    def _hessians(self, y: Vectors) -> Matrices:
        """Forward over reverse mode, which also works through a `custom_vjp`."""
        if self._products_only:
            return cast(Matrices, products_at(self, y))

        def column(unit: Float[Array, " r"]) -> Any:
            direction = _rows(jnp.broadcast_to(unit[:, None], y.shape))
            return jax.jvp(lambda rows: self._differentiated(rows)[1], (_rows(y),), (direction,))[1]

        return self._only_live(_stacked(jax.vmap(column)(jnp.eye(len(y), dtype=y.dtype))))

    def _only_live(self, array: Array) -> Array:
        return array if self._live is None else jnp.where(self._live, array, 0)

    def _differentiated(self, rows: Any) -> tuple[Scalars, Any]:
        return jax.vmap(jax.value_and_grad(self._of_rows), (-1, 0), -1)(rows, self.params)

    def _of_rows(self, y: Any, params: PyTree) -> Float[Array, ""]:
        if isinstance(y, list):
            return scalarized(lambda y: self._element(y, params), y)
        return self._element(y, params)

    def _element(self, y: Float[Array, " r"], params: PyTree) -> Float[Array, ""]:
        if len(self) == 0:
            return jnp.zeros((), y.dtype)
        return jnp.asarray(self._call(y.reshape(self._input_shape), params), y.dtype).reshape(())

    def _call(self, y: Array, params: PyTree) -> Any:
        fn, args = self._shared.unpack()
        return fn(y, *(extra for extra in (params, args) if extra is not None))

    def _bound_to(self, shape: tuple[int, ...], label: str, dtype: np.dtype) -> "ElementGroup":
        """This group for variables of a given shape, once it has been seen to work on them."""
        self._check_range(shape[0], label)
        incidence = self._incidence.widened(int(np.prod(shape[1:])))
        input_shape = (incidence.internal // incidence.width, *shape[1:])
        group = self._with(_incidence=incidence, _input_shape=input_shape)
        return group._traced_once(label, dtype) if len(self) else group

    def _check_range(self, size: int, label: str) -> None:
        indices = self.indices
        if not len(self) or not isinstance(indices, np.ndarray) or indices.max() < size:
            return
        fault = f"is out of range: the indices run from 0 to {size - 1}"
        if indices.max() == size and indices.min() > 0:
            fault += ". Yours seem to start at 1; subtract 1"
        _inputs.refuse_rows(np.asarray(indices >= size), np.asarray(indices), label, fault)

    def _traced_once(self, label: str, dtype: np.dtype) -> "ElementGroup":
        """Trace the function, to explain mistakes and to find traced values that it closes over."""
        y = jax.ShapeDtypeStruct(self._input_shape, dtype)
        row = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], _traced_dtype(leaf, dtype)),
            self.params,
        )
        traced = checked_trace(self._call, label, "y", y, row)
        _refuse_reads_past_the_end(traced.jaxpr, label)
        if not holds_tracers(traced.consts):
            return self
        return self._with(_shared=Packed((_Closure(traced.jaxpr, list(traced.consts)), None)))


class _Closure(eqx.Module):
    """A function with the values that it closed over as leaves, for derivatives to reach them."""

    jaxpr: Any = eqx.field(static=True)
    constants: list[Any]

    def __call__(self, *arguments: Any) -> Array:
        def as_traced(values: list[Any], variables: list[Any]) -> list[Array]:
            return [jnp.asarray(x, v.aval.dtype) for x, v in zip(values, variables, strict=True)]

        inputs = jax.tree.leaves(arguments)
        variables = [*self.jaxpr.constvars, *self.jaxpr.invars]
        values = as_traced(self.constants + inputs, variables)
        count = len(self.constants)
        return jax.core.eval_jaxpr(self.jaxpr, values[:count], *values[count:])[0]


def _rows(y: Vectors) -> Any:
    """Small elements are differentiated with respect to separate scalars."""
    return [y[i] for i in range(len(y))] if len(y) <= UNROLL else y


def _stacked(rows: Any) -> Array:
    return jnp.stack(rows) if isinstance(rows, list) else rows


def _traced_dtype(leaf: Any, real: np.dtype) -> Any:
    return real if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.result_type(leaf)


def checked_trace(function: Callable[..., Any], label: str, name: str, *arguments: Any) -> Any:
    """The jaxpr of a user's function, or an error that says what to write."""
    argument = f"{name} of shape {arguments[0].shape}"
    try:  # A new lambda keeps JAX from answering with an earlier trace.
        traced, output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    except Exception as error:
        raise TypeError(f"{label}: {_tracing_advice(error, argument)}") from error
    if not isinstance(output, jax.ShapeDtypeStruct) or output.size != 1:
        found = jax.tree.map(lambda leaf: leaf.shape, output)
        raise ValueError(
            f"{label}: the function must return a scalar, of shape (), but for {argument} it "
            f"returns shape {found}. Sum the terms."
        )
    if jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise TypeError(f"{label}: the function returns a complex number; it must be real")
    return traced


def _tracing_advice(error: Exception, argument: str) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "the function branches on a value with Python's if, while, min or max, which JAX "
            "cannot trace. Write jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
        )
    conversions = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
    if isinstance(error, conversions):
        return (
            "the function passes a traced value to NumPy, math or float(). Write it with "
            "jax.numpy: jnp.sin for np.sin, and jnp.asarray(table)[i] for table[i]."
        )
    reason = str(error).strip().partition("\n")[0]
    return f"the function fails on {argument}: {type(error).__name__}: {reason}"


def _refuse_reads_past_the_end(jaxpr: Any, label: str) -> None:
    """JAX reads y[k] as y[k − 1] in silence. It shows as a slice from a constant, late start."""
    y, constants = jaxpr.invars[0], {}
    for equation in jaxpr.eqns:
        if equation.primitive.name == "select_n":  # the choice between i and i + k
            constants[id(equation.outvars[0])] = getattr(equation.invars[1], "val", 0)
        elif equation.primitive.name == "dynamic_slice" and equation.invars[0] is y:
            for start, length in zip(equation.invars[1:], y.aval.shape, strict=True):
                if (index := constants.get(id(start), getattr(start, "val", 0))) >= length:
                    raise ValueError(
                        f"{label}: the function reads index {int(index)} of y, "
                        f"which has shape {y.aval.shape}"
                    )
