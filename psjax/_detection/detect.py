"""`Problem.from_function`: detect the elements, and check them against the function."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._kernels import flow
from .._kernels.programs import program_of
from .._kernels.store import kernel
from .._kernels.tracing import DOUBLE, with_dtype
from .._structure.group import Formula
from .._structure.objective import Objective
from .flatten import flatten
from .formula import Unread, read_terms
from .graph import Unsplittable
from .groups import FoundGroup, linear_group, make_groups
from .interpret import interpret
from .remainder import remainder_group, whole_group
from .terms import Terms, split_sum

T = TypeVar("T")

# Each group adds to the compile time, so only this many, the largest, are kept apart.
_MOST_GROUPS = 40
# The elements must match the function at the start and at points this far from it, relatively.
_DISTANCES = (0.0, 1e-2, 0.5)
# They may differ by rounding, relative to the sizes of their terms, since sums are reordered.
_TOLERANCE = 1e-8


class StructureWarning(UserWarning):
    """Part of a function could not be split into small elements. The problem is still right."""


def detect(
    f: Callable[[Array], Array],
    traced: ClosedJaxpr,
    start: np.ndarray,
    problem_of: Callable[[list[FoundGroup]], T],
    objective_of: Callable[[T], Objective],
) -> T:
    """The problem of f's elements if they agree with f, and otherwise of f as one element."""
    x = traced.in_avals[0]
    try:
        groups, reasons = _find_groups(flatten(traced, x))
        problem = problem_of(_named_apart(groups))
        with flow.running(direct=True):
            _check(objective_of(problem), traced, start)
    except Unsplittable as reason:
        groups, reasons = [whole_group(f, x, np.arange(start.size))], [str(reason)]
        problem = problem_of(groups)
    if reasons:
        warnings.warn(_warning(groups[-1], reasons), StructureWarning, stacklevel=4)
    return problem


def _find_groups(flat: ClosedJaxpr) -> tuple[list[FoundGroup], list[str]]:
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


def _named_apart(groups: list[FoundGroup]) -> list[FoundGroup]:
    seen: Counter[str] = Counter()
    named = []
    for group in groups:
        seen[group.name] += 1
        count = seen[group.name]
        named.append(group if count == 1 else group._replace(name=f"{group.name} {count}"))
    return named


@kernel
def _value_and_gradient(f: Formula, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(f)(x, [])


def _check(objective: Objective, traced: ClosedJaxpr, start: np.ndarray) -> None:
    program, constants = program_of(traced)
    f, padded = Formula(constants, [], program), with_dtype(objective.padded(), DOUBLE)

    def compare(x: Any) -> tuple[Any, Any, np.ndarray]:
        (value, gradient), point = _value_and_gradient(f, x), padded.evaluate(padded.pad(x))
        found = point.gradient[: len(x)]
        terms = sum(abs(values).sum() for values in point.values) + abs(x * found).sum()
        sizes = (
            np.fmax.reduce(np.abs(np.asarray(g)), None, initial=0)
            for g in (gradient, *point.gradients)
        )
        known = np.isfinite(gradient) & np.isfinite(value)
        error = np.where(known, abs(found - gradient), 0).max()
        return (
            abs(point.fun - value) if np.isfinite(value) else 0,
            error,
            np.array([terms, max(sizes)]),
        )

    results = list(map(compare, _points(objective, start.ravel())))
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
    start = np.clip(start, objective.lower, objective.upper)
    for distance in _DISTANCES:
        reach = distance * (abs(start) + (abs(start).mean() or 1))
        yield rng.uniform(
            np.maximum(start - reach, objective.lower), np.minimum(start + reach, objective.upper)
        )


def _warning(group: FoundGroup, reasons: list[str]) -> str:
    size = group.indices.shape[1]
    kept = (
        "is handled by Hessian-vector products under CG"
        if group.products_only
        else "has a dense matrix"
    )
    causes = "; ".join(reasons[:3])
    return f"part of f stays whole because of {causes}. It reads {size:,} variables and {kept}."
