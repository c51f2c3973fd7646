"""`Problem.from_function`: detect the elements, and check them against the function."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .. import _inputs
from .._elements import ElementGroup, checked_trace
from .._problem import Problem
from .._tracing import is_transformed
from .flatten import flatten
from .formula import Unread, read_terms
from .graph import Unsplittable
from .groups import linear_group, make_groups
from .interpret import interpret
from .remainder import remainder_group, whole_group
from .terms import Terms, split_sum

# Each group adds to the compile time, so only this many, the largest, are kept apart.
_MOST_GROUPS = 40
# The elements must match the function at the start and at points this far from it, relatively.
_DISTANCES = (0.0, 1e-2, 0.5)
# They may differ by rounding, relative to the sizes of their terms, since sums are reordered.
_TOLERANCE = 1e-8


class StructureWarning(UserWarning):
    """Part of a function could not be split into small elements. The problem is still right."""


def detect(f: Callable[[Any], Any], x0: Any, lower: Any, upper: Any) -> Problem:
    if not callable(f):
        raise TypeError(f"f must be a function, not {f!r}")
    if is_transformed(x0, lower, upper):
        raise TypeError(_NOT_INSIDE)
    start = _inputs.real_array(x0, "x0")
    if not start.size or not np.isfinite(start).all():
        raise ValueError("x0 must have at least one entry, and no NaN or infinity")
    box = _inputs.checked_bounds(lower, upper, start.shape)

    def problem_of(groups: list[ElementGroup]) -> Problem:
        problem = Problem(_named_apart(groups), start.size)
        bounded = lower is not None or upper is not None
        return problem._with(shape=start.shape, lower=box[0], upper=box[1], _bounded=bounded)

    with jax.enable_x64(True):
        x = jax.ShapeDtypeStruct(start.shape, np.float64)
        traced = checked_trace(f, "f", "x", x)
        if is_transformed(traced.consts):
            raise TypeError(_NOT_INSIDE)
        try:
            groups, reasons = _find_groups(flatten(traced, x))
            problem = problem_of(groups)
            _check(problem, traced, start)
        except Unsplittable as reason:
            problem, reasons = problem_of([whole_group(f, x, np.arange(start.size))]), [str(reason)]
    if reasons:
        warnings.warn(_warning(problem.groups[-1], reasons), StructureWarning, stacklevel=3)
    return problem


_NOT_INSIDE = (
    "Problem.from_function needs the values of x0, of the bounds and of what f closes over, so it "
    "cannot run inside jit, vmap or grad. Call it outside, or write ElementGroups with params."
)


def _find_groups(flat: Any) -> tuple[list[ElementGroup], list[str]]:
    """The groups, with the remainder last if there is one, and the reasons for it."""
    graph, top = interpret(flat)
    terms, slopes, constant = split_sum(graph, top)
    formulas, unread = [], []
    for reading in read_terms(graph, terms):
        if isinstance(reading, Unread):
            unread.append(reading)
        else:
            formulas.append((reading.terms, list(make_groups(reading))))
    formulas.sort(key=lambda formula: -len(formula[0].slots))
    unread += [
        Unread(terms, f"more than {_MOST_GROUPS} different formulas")
        for terms, _ in formulas[_MOST_GROUPS:]
    ]
    as_written = sorted(formulas[:_MOST_GROUPS], key=lambda formula: formula[0].slots.min())
    groups = [group for _, groups in as_written for group in groups]
    if slopes.any() or constant or not (groups or unread):
        groups.append(linear_group(slopes, constant))
    if unread:
        left = Terms(*map(np.concatenate, zip(*(each.terms for each in unread), strict=True)))
        groups.append(remainder_group(flat, graph, left))
    return groups, list(dict.fromkeys(each.reason for each in unread))


def _named_apart(groups: list[ElementGroup]) -> list[ElementGroup]:
    seen: Counter[str] = Counter()
    named = []
    for group in groups:
        seen[group.name] += 1
        count = seen[group.name]
        named.append(group if count == 1 else group._with(name=f"{group.name} {count}"))
    return named


def _check(problem: Problem, traced: Any, start: np.ndarray) -> None:
    @jax.jit
    def compare(problem: Problem, constants: list[Any], x: Any) -> tuple[Any, Any, Any]:
        def f(x: Any) -> Any:
            return jnp.asarray(jax.core.eval_jaxpr(traced.jaxpr, constants, x)[0], float).reshape(
                ()
            )

        value, gradient = jax.value_and_grad(f)(x)
        point = problem._evaluate(x.ravel())
        terms = (
            sum(abs(values).sum() for values in point.values)
            + abs(x.ravel() * point.gradient).sum()
        )
        largest = jnp.array(
            [jnp.nanmax(abs(g), initial=0) for g in (gradient, *point.gradients)]
        ).max()
        known = jnp.isfinite(gradient.ravel()) & jnp.isfinite(value)
        error = jnp.where(known, abs(point.gradient - gradient.ravel()), 0).max()
        return (
            jnp.where(jnp.isfinite(value), abs(point.fun - value), 0),
            error,
            jnp.array([terms, largest]),
        )

    results = [jax.device_get(compare(problem, traced.consts, x)) for x in _points(problem, start)]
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


def _points(problem: Problem, start: np.ndarray) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    start = np.clip(start, problem.lower, problem.upper)
    for distance in _DISTANCES:
        reach = distance * (abs(start) + (abs(start).mean() or 1))
        yield rng.uniform(
            np.maximum(start - reach, problem.lower), np.minimum(start + reach, problem.upper)
        )


def _warning(group: ElementGroup, reasons: list[str]) -> str:
    size = group.indices.shape[1]
    kept = (
        "is handled by Hessian-vector products under CG"
        if group._products_only
        else "has a dense matrix"
    )
    causes = "; ".join(reasons[:3])
    return f"part of f stays whole because of {causes}. It reads {size:,} variables and {kept}."
