"""From terms with one formula to element groups."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._kernels.blocks import add_up
from .formula import Apply, Form, Reading

# Terms with the same coefficients get a group of their own, and a shared transform, if they are at
# least this many and this share of their formula's terms.
_MANY, _SHARE = 2000, 0.1
_ROUNDING = 1e-12


class FoundGroup(NamedTuple):
    """The arguments of an `ElementGroup`, and whether its element is too large for a matrix.

    If its elements are terms of sums, it has the `targets` and `is_maximum` of a `Link`.
    """

    fn: Callable[..., Array]
    indices: Int[np.ndarray, "m k"]
    params: PyTree = None
    args: PyTree = None
    transform: Float[np.ndarray, "*m r k"] | None = None
    name: str = "whole"
    products_only: bool = False
    targets: Int[np.ndarray, " #m"] | None = None
    is_maximum: bool = False


@dataclasses.dataclass(frozen=True)
class _Parameter:
    """A number that differs from element to element: a place in `params`."""

    place: int


Number = float | _Parameter


class _Sum(NamedTuple):
    """offset + Σ factor·value. The values are the internal variables, and then the steps."""

    offset: Number
    parts: tuple[tuple[Number, int], ...]


@dataclasses.dataclass(frozen=True)
class _ElementFunction:
    """Its operations do not depend on the values of its numbers, so new ones compile nothing."""

    steps: tuple[_Sum | Apply, ...]

    def __call__(self, y: Float[Array, " r"], params: tuple[Array, ...] = ()) -> Array:
        def number(n: Number) -> Any:
            return params[n.place] if isinstance(n, _Parameter) else n

        def typed(value: Any, dtype: np.dtype) -> Array:
            return jnp.asarray(value, y.dtype if dtype.kind == "f" else dtype)

        values: list[Any] = [y[i] for i in range(len(y))]
        for step in self.steps:
            if isinstance(step, Apply):
                operands = zip(step.operands, step.operation.dtypes, strict=True)
                value = step.operation.apply(*(typed(values[i], dtype) for i, dtype in operands))
                values.append(typed(value, value.dtype))
            else:
                parts = [number(n) * values[i] for n, i in step.parts]
                is_pure = step.offset == 0 and all(i >= len(y) for _, i in step.parts) and parts
                values.append(add_up(parts if is_pure else [*parts, number(step.offset)]))
        return values[-1]


class _Basis(NamedTuple):
    """An element's variables, and each form as (coefficient, internal variable) pairs."""

    indices: Int[np.ndarray, "m k"]
    transform: Any
    coordinates: list[list[tuple[Any, int]]]


def make_groups(reading: Reading) -> Iterator[FoundGroup]:
    """Each form is divided by its first coefficient, which often leaves the same one everywhere."""
    m = len(reading.terms.slots)
    scales = [_first_nonzero(form.weights) for form in reading.forms]
    forms = [
        Form(form.indices, form.weights / scale[:, None])
        for form, scale in zip(reading.forms, scales, strict=True)
    ]
    for rows in _alike_rows(forms, m):
        part = [Form(form.indices[rows], form.weights[rows]) for form in forms]
        basis = _internal_variables(part, len(reading.terms.slots[rows]))
        yield _group(reading, rows, basis, scales)


def _group(reading: Reading, rows: Any, basis: _Basis, scales: list[np.ndarray]) -> FoundGroup:
    indices, transform, coordinates = basis
    inputs = indices.shape[1] if transform is None else transform.shape[-2]
    params: list[np.ndarray] = []

    def number(values: np.ndarray) -> Number:
        if (values == values[0]).all():
            return float(values[0])
        params.append(values)
        return _Parameter(len(params) - 1)

    steps: list[_Sum | Apply] = []
    for step in reading.steps:
        if isinstance(step, Apply):
            steps.append(Apply(step.operation, tuple(inputs + i for i in step.operands)))
        else:
            parts = [(w[rows], inputs + i) for w, i in step.parts]
            if step.form is not None:
                parts += [(c * scales[step.form][rows], j) for c, j in coordinates[step.form]]
            steps.append(_Sum(number(step.offset[rows]), tuple((number(w), i) for w, i in parts)))
    steps.append(_Sum(0.0, ((number(reading.terms.weights[rows]), inputs + len(steps) - 1),)))
    return FoundGroup(
        _ElementFunction(tuple(steps)),
        indices,
        params=tuple(params) or None,
        transform=transform,
        name=_name(reading),
        targets=reading.terms.take(rows).owners,
    )


def _name(reading: Reading) -> str:
    """The outermost few operations."""
    names = [step.operation.name for step in reading.steps[::-1] if isinstance(step, Apply)]
    plain = [name.removeprefix("integer_") for name in names if name[0] != "_"]
    return " ".join(list(dict.fromkeys(plain))[:3]) or "terms"


def _first_nonzero(weights: Float[np.ndarray, "m w"]) -> Float[np.ndarray, " m"]:
    first = weights[np.arange(len(weights)), (weights != 0).argmax(axis=1)]
    return np.where(first != 0, first, 1)


def _alike_rows(forms: list[Form], m: int) -> list[Any]:
    """Large sets of terms with the same coefficients, such as a grid's interior, and the rest."""
    rng = np.random.default_rng(0)
    keys = sum(
        ((form.weights * rng.random(form.weights.shape[1])).sum(axis=1) for form in forms),
        np.zeros(m),
    )
    if m < _MANY or (keys == keys[0]).all():
        return [slice(None)]
    distinct, counts = np.unique(keys, return_counts=True)
    common = distinct[counts >= max(_MANY, _SHARE * m)]
    sets = [keys == key for key in common] + [~np.isin(keys, common)]
    return [rows for rows in sets if rows.any()]


def _internal_variables(forms: list[Form], m: int) -> _Basis:
    """A basis of the forms if that is smaller than their variables, or else those variables."""
    if not any((form.indices >= 0).any() for form in forms):
        return _Basis(np.zeros((m, 1), int), None, [[] for _ in forms])
    indices = np.concatenate([form.indices for form in forms], axis=1)
    # Equal columns are found by a hash with random multipliers, modulo 2⁶⁴.
    keys = np.random.default_rng(0).integers(2**63, size=m) @ (indices + 1)
    _, first, column = np.unique(keys, return_index=True, return_inverse=True)
    kept = np.sort(first[keys[first] != 0])
    column = np.searchsorted(kept, first[column]).clip(max=len(kept) - 1)
    indices = indices[:, kept]
    # Padding reads a variable that the element has anyway, with the coefficient zero.
    indices = np.where(indices < 0, indices.max(axis=1, keepdims=True), indices)

    shared = all((form.weights == form.weights[0]).all() for form in forms)
    matrix = np.zeros((len(forms), len(kept), 1 if shared else m))
    ends = np.cumsum([form.weights.shape[1] for form in forms])
    for row, form, columns in zip(matrix, forms, np.split(column, ends[:-1]), strict=True):
        np.add.at(row, columns, form.weights[: matrix.shape[2]].T)

    basis, coordinates = _row_basis(matrix)
    if len(basis) >= len(kept) or not basis:
        return _Basis(indices, None, _nonzeros(matrix))
    transform = matrix[basis, :, 0] if shared else matrix[basis].transpose(2, 0, 1)
    return _Basis(indices, transform, _nonzeros(coordinates))


def _nonzeros(rows: np.ndarray) -> list[list[tuple[Any, int]]]:
    return [[(c, j) for j, c in enumerate(row) if c.any()] for row in rows]


def _row_basis(matrix: Float[np.ndarray, "forms k m"]) -> tuple[list[int], np.ndarray]:
    """The first forms that span the others in every element, and the coordinates of all in them."""
    flat = matrix.reshape(len(matrix), -1)
    # A sample of the columns proposes a combination, and all of them must bear it out.
    sample = flat[:, :: max(flat.shape[1] // 4099, 1)]
    basis, coordinates = [], np.zeros((len(flat), len(flat)))
    for i, row in enumerate(flat):
        weights = np.linalg.lstsq(sample[basis].T, sample[i])[0] if basis else np.zeros(0)
        weights = np.where(abs(weights - weights.round(6)) < _ROUNDING, weights.round(6), weights)
        if (
            abs(row - sum(w * flat[j] for w, j in zip(weights, basis, strict=True) if w))
            <= _ROUNDING * abs(row)
        ).all():
            coordinates[i, : len(basis)] = weights
        else:
            coordinates[i, len(basis)] = 1
            basis.append(i)
    return basis, coordinates


def _linear(y: Float[Array, " 1"], slope: Array, constant: Array) -> Array:
    return slope * y[0] + constant


def linear_elements(
    indices: Int[np.ndarray, " m"], slopes: Float[np.ndarray, " m"], constant: float
) -> FoundGroup:
    """They share the constant."""
    share = constant / len(indices)
    return FoundGroup(_linear, indices[:, None], params=slopes, args=share, name="linear")
