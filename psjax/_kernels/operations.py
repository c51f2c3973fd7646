"""JAX's operations in NumPy, with the meaning that XLA gives them.

Each entry of `BROADCASTING` and `OTHERS` takes an equation, and gives a function of its operands.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherDimensionNumbers, GatherScatterMode, RoundingMethod

from . import jaxprs
from .jaxprs import shaped

Function = Callable[..., Any]

# Any other type, such as a complex number or a random key, is left to XLA.
TYPES = frozenset(map(np.dtype, "?bBhHiIqQfd"))


def _divide(equation: JaxprEqn) -> Function:
    """Integers are rounded towards zero, and a division by zero sets all bits."""
    if _type_of(equation).kind == "f":
        return np.divide
    return lambda a, b: np.where(b == 0, ~b, (a - np.fmod(a, b)) // b)


def _remainder(equation: JaxprEqn) -> Function:
    if _type_of(equation).kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _convert(equation: JaxprEqn) -> Function:
    """A real number that an integer cannot hold becomes the nearest that it can, and NaN is 0."""
    dtype = _type_of(equation)
    if dtype.kind not in "iu" or shaped(equation.invars[0]).dtype.kind != "f":
        return lambda a: a.astype(dtype, copy=False)
    least, most = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)
    return lambda a: np.select([a <= least, a >= most, a == a], [least, most, a.astype(dtype)], 0)


def _integer_power(equation: JaxprEqn) -> Function:
    """By squaring, which is many times faster than NumPy's power."""

    def power(a: np.ndarray, exponent: int) -> np.ndarray:
        if exponent < 2:
            return a if exponent else np.ones_like(a)
        square = np.square(power(a, exponent // 2))
        return square * a if exponent % 2 else square

    exponent = equation.params["y"]
    return lambda a: power(a, exponent) if exponent >= 0 else 1 / power(a, -exponent)


def _select(equation: JaxprEqn) -> Function | None:
    is_boolean = shaped(equation.invars[0]).dtype == bool and len(equation.invars) == 3
    return (lambda which, no, yes: np.where(which, yes, no)) if is_boolean else None


def _round(equation: JaxprEqn) -> Function | None:
    return np.rint if equation.params["rounding_method"] == RoundingMethod.TO_NEAREST_EVEN else None


def _of_one_type(function: Function) -> Callable[[JaxprEqn], Function | None]:
    def look_up(equation: JaxprEqn) -> Function | None:
        types = {shaped(atom).dtype for atom in equation.invars}
        return function if len(types) == 1 and _type_of(equation) in (*types, bool) else None

    return look_up


_SAME_NAME = """abs acos acosh add asin asinh atan atan2 atanh cbrt ceil cos cosh exp expm1 floor
    log log1p sign sin sinh sqrt square tan tanh""".split()  # noqa: SIM905
_FUNCTIONS: dict[str, Function] = {name: getattr(np, name) for name in _SAME_NAME} | {
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "pow": np.power,
    "exp2": np.exp2,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "clamp": lambda lower, a, upper: np.minimum(np.maximum(a, lower), upper),
}

# Their operands may be smaller than the result, if they broadcast to it.
BROADCASTING: dict[str, Callable[[JaxprEqn], Function | None]] = {
    name: _of_one_type(function) for name, function in _FUNCTIONS.items()
} | {
    "div": _divide,
    "rem": _remainder,
    "convert_element_type": _convert,
    "integer_pow": _integer_power,
    "select_n": _select,
    "round": _round,
}


def _reduction(function: np.ufunc) -> Callable[[JaxprEqn], Function | None]:
    def look_up(equation: JaxprEqn) -> Function | None:
        axes, dtype = tuple(equation.params["axes"]), _type_of(equation)
        is_empty = not shaped(equation.invars[0]).size
        return None if is_empty else lambda a: function.reduce(a, axes, dtype)

    return look_up


def _dot(equation: JaxprEqn) -> Function | None:
    dtype, numbers = _type_of(equation), equation.params["dimension_numbers"]

    def product(*operands: np.ndarray) -> np.ndarray:
        (a, b), shape = jaxprs.as_matrices([x.astype(dtype, copy=False) for x in operands], numbers)
        return (np.multiply if a.shape[2] == 1 else np.matmul)(a, b.swapaxes(1, 2)).reshape(shape)

    return product if dtype.kind == "f" else None


def _pad(equation: JaxprEqn) -> Function | None:
    padding, shape = equation.params["padding_config"], shaped(equation.outvars[0]).shape
    sides = zip(padding, shape, strict=True)
    inside = tuple(slice(before, n - after, gap + 1) for (before, after, gap), n in sides)

    def padded(a: np.ndarray, filler: np.ndarray) -> np.ndarray:
        result = np.full(shape, filler)
        result[inside] = a
        return result

    return padded if all(min(each) >= 0 for each in padding) else None


def _updated(a: np.ndarray, part: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(a)
    result[jaxprs.window(a, part.shape, starts)] = part
    return result


def _places(
    numbers: GatherDimensionNumbers, shape: Sequence[int], sizes: Sequence[int], indices: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """For each entry of a gather's result: where it is in the flat operand, if its window is moved
    until it fits; and whether the window fits as it is, or None if all do."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    batch = indices.shape[:-1]
    places, fits = np.zeros(batch, np.intp), np.ones(batch, bool)
    for k, axis in enumerate(numbers.start_index_map):
        start = indices[..., k].astype(np.intp)
        moved = np.clip(start, 0, shape[axis] - sizes[axis])
        places, fits = places + strides[axis] * moved, fits & (moved == start)
    counters = np.indices(batch, sparse=True)
    for axis, k in zip(*numbers[3:5], strict=True):
        places = places + strides[axis] * counters[k]
    places, fits = (np.expand_dims(each, numbers.offset_dims) for each in (places, fits))
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(len(shape)) if axis not in dropped]
    for axis, k in zip(kept, numbers.offset_dims, strict=True):
        places = places + strides[axis] * np.arange(sizes[axis]).reshape(
            -1, *[1] * (fits.ndim - k - 1)
        )
    return places, None if fits.all() else np.broadcast_to(fits, places.shape)


def _remembering(find: Function) -> Function:
    """The indices are mostly a constant, which is the same object in every call."""
    last: list[Any] = [None, None]

    def found(indices: np.ndarray) -> Any:
        known, places = last
        if known is not indices or indices.base is not None or indices.flags.writeable:
            last[:] = indices, (places := find(indices))
        return places

    return found


def _gather(equation: JaxprEqn) -> Function | None:
    params, operand = equation.params, shaped(equation.invars[0])
    numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
    find = _remembering(functools.partial(_places, numbers, operand.shape, sizes))
    fills = params["mode"] == GatherScatterMode.FILL_OR_DROP

    def gathered(a: np.ndarray, indices: np.ndarray) -> np.ndarray:
        places, fits = find(indices)
        if fits is None or not fills:
            return a.take(places)
        return np.where(fits, a.take(places), a.dtype.type(params["fill_value"]))

    return gathered if _has_plain_indices(equation) else None


def _scatter(equation: JaxprEqn) -> Function | None:
    """It writes where the gather with the same numbers reads."""
    (operand, _, updates), params = map(shaped, equation.invars), equation.params
    numbers = GatherDimensionNumbers(*params["dimension_numbers"])
    widths = (updates.shape[k] for k in numbers.offset_dims)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in dropped else next(widths) for axis in range(operand.ndim)]
    find = _remembering(functools.partial(_places, numbers, operand.shape, sizes))
    write: Function = np.add.at if equation.primitive.name == "scatter-add" else np.put
    clips = params["mode"] == GatherScatterMode.CLIP

    def scattered(a: np.ndarray, indices: np.ndarray, parts: np.ndarray) -> np.ndarray:
        (places, fits), result = find(indices), np.array(a, order="C")
        drops = fits is not None and not clips
        write(result.reshape(-1), *(x[fits] if drops else x.ravel() for x in (places, parts)))
        return result

    applies_function = write is np.put and params["update_jaxpr"] is not None
    return scattered if _has_plain_indices(equation) and not applies_function else None


def _has_plain_indices(equation: JaxprEqn) -> bool:
    operand, indices = map(shaped, equation.invars[:2])
    is_usual = equation.params["mode"] != GatherScatterMode.ONE_HOT
    return is_usual and operand.size > 0 and indices.dtype != np.uint64


def _cumulative_sum(equation: JaxprEqn) -> Function:
    axis, dtype = equation.params["axis"], _type_of(equation)
    axes = (axis,) * equation.params["reverse"]
    return lambda a: np.flip(np.flip(a, axes).cumsum(axis, dtype), axes)


def _place_of(function: Function) -> Callable[[JaxprEqn], Function]:
    return lambda e: lambda a: function(a, *e.params["axes"]).astype(_type_of(e))


def _iota(equation: JaxprEqn) -> Function:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    return lambda: np.broadcast_to(np.indices(shape, _type_of(equation), True)[axis], shape)


def _type_of(equation: JaxprEqn) -> np.dtype:
    return shaped(equation.outvars[0]).dtype


def _move(equation: JaxprEqn) -> Function:
    return functools.partial(jaxprs.NUMPY_MOVES[equation.primitive.name], **equation.params)


OTHERS: dict[str, Callable[[JaxprEqn], Function | None]] = {
    **dict.fromkeys(jaxprs.NUMPY_MOVES, _move),
    "stop_gradient": lambda _: lambda a: a,
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "argmax": _place_of(np.argmax),
    "argmin": _place_of(np.argmin),
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "iota": _iota,
    "pad": _pad,
    "dynamic_slice": lambda e: lambda a, *i: a[jaxprs.window(a, e.params["slice_sizes"], i)],
    "dynamic_update_slice": lambda _: _updated,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
