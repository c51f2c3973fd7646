"""Comparing the elements that were found with the function itself."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._kernels import flow
from .._kernels.programs import program_of
from .._kernels.store import kernel
from .._kernels.tracing import DOUBLE, own_settings, with_dtype
from .._structure.group import Formula
from .._structure.objective import Objective
from .graph import Unsplittable

# The elements must match the function at the start and at points this far from it, relatively.
_DISTANCES = (0.0, 1e-2, 0.5)
# They may differ by rounding, relative to the sizes of their terms, since sums are reordered.
_TOLERANCE = 1e-8


def value_and_gradient(traced: ClosedJaxpr) -> Callable[[Any], tuple[Array, Array]]:
    program, constants = program_of(traced)

    def at(x: Any) -> tuple[Array, Array]:
        with own_settings(), flow.running(direct=True):
            return _value_and_gradient(Formula(constants, [], program), x)

    return at


@kernel
def _value_and_gradient(f: Formula, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(f)(x, [])


def check(objective: Objective, traced: ClosedJaxpr, start: np.ndarray) -> None:
    f, padded = value_and_gradient(traced), with_dtype(objective.padded(), DOUBLE)

    def compare(x: Any) -> tuple[Any, Any, np.ndarray]:
        (value, gradient), point = f(x), padded.as_written(padded.pad(x))
        found = point.gradient[: len(x)]
        terms = sum(abs(values).sum() for values in point.values) + np.nansum(abs(x * found))
        sizes = (
            np.abs(g).max(initial=0, where=np.isfinite(g)) for g in (gradient, *point.gradients)
        )
        known = np.isfinite(gradient) & np.isfinite(value)
        error = np.where(known, abs(found - gradient), 0).max()
        return (
            abs(point.fun - value) if np.isfinite(value) else 0,
            error,
            np.array([terms, max(sizes)]),
        )

    results = list(map(compare, _points(objective, start)))
    # At a minimizer both sides are pure rounding, so the next point's sizes set a floor.
    floor = _TOLERANCE**0.5 * np.nan_to_num(results[1][2], posinf=0)
    for value_error, gradient_error, sizes in results:
        allowed = _TOLERANCE * (np.nan_to_num(sizes, nan=0) + floor)
        for what, error, limit in zip(
            ("value", "gradient"), (value_error, gradient_error), allowed, strict=True
        ):
            if not error <= limit:
                raise Unsplittable(
                    f"a check in which the {what} of the elements differed from that of f by "
                    f"{error:.1e}, as it can with custom_jvp, custom_vjp or float32 operations"
                )


def _points(objective: Objective, start: np.ndarray) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    for distance in _DISTANCES:
        reach = distance * (abs(start) + (abs(start).mean() or 1))
        yield rng.uniform(
            np.maximum(start - reach, objective.lower), np.minimum(start + reach, objective.upper)
        )
