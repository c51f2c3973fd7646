"""`Problem.from_function`: split a function where that pays, and keep the rest of it whole."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend.core import ClosedJaxpr

from .._kernels import flow, jaxprs
from .._kernels.programs import program_of
from .._structure.group import LARGEST_BLOCK
from .._structure.objective import Objective
from .check import check
from .flatten import flatten
from .formula import FEW, Reading, Unread, read_and_unread, read_terms
from .graph import Expression, NoGain, Slots, TooComplex, Unsplittable
from .groups import FoundGroup, linear_elements, make_groups
from .interpret import interpret
from .remainder import Function, remainder_group, whole_group
from .sums import FoundSums, reads_sums, with_sums
from .terms import Terms, split_sum

T = TypeVar("T")
Found = FoundGroup | FoundSums

# A function of this many variables stays whole if it has far more data than a Hessian's entries.
_FEW_IF_MUCH_DATA = 32
# Nobody need be told that a function of this many variables stays whole, or that a part of this
# many is too large for small elements.
QUIET, _QUIET_IF_TOO_LARGE = 20, 50
# The steps of work that reading may take: at least, for each operation, and for each value.
_LEAST_STEPS, _STEPS_PER_OPERATION, _STEPS_PER_VALUE = 5000, 20, 1e-2
# Each group adds to the compile time, so only this many, the largest, are kept apart.
_MOST_GROUPS = 40
# So does each step of a formula, which pays if many terms share it. A formula costs its steps
# divided by its terms, up to this many. The formulas may cost a fixed sum, and more for each term.
_ENOUGH_TERMS, _LEAST_COST, _COST_PER_TERM = 8, 300, 0.1


class StructureWarning(UserWarning):
    """Part of a function could not be split into small elements, so solving it may be slow."""


@flow.usual_jax()
def detect(
    function: Function,
    start: np.ndarray,
    problem_of: Callable[[Sequence[Found]], T],
    objective_of: Callable[[T], Objective],
) -> T:
    """The problem of the function's elements if they agree with it, or else of one element."""
    n, work = len(start), jaxprs.work_in(function.traced)
    whole = [whole_group(function, n)]
    is_small = n <= FEW or (n <= _FEW_IF_MUCH_DATA and work.largest > 2 * n**2)
    if is_small and not _has_kinks(function.traced):
        return problem_of(whole)
    try:
        groups, reasons = _find_groups(function)
        problem = problem_of(named_apart(groups or whole))
        if groups:
            with flow.running(direct=True):
                check(objective_of(problem), function.traced, start)
    except Unsplittable as reason:
        groups, reasons, problem = [], [reason], problem_of(whole)
    if reasons and n > QUIET and (text := _warning((groups or whole)[-1], reasons)):
        warnings.warn(text, StructureWarning, stacklevel=5)
    return problem


def _has_kinks(traced: ClosedJaxpr) -> bool:
    """An element at a kink is damped alone, which lets the others converge. So splitting pays."""
    names = {step.name for step in program_of(traced)[0].steps}
    return not names.isdisjoint(("abs", "max", "min")) and "scan" not in names


def graph_of(traced: ClosedJaxpr) -> tuple[ClosedJaxpr, Expression, Slots]:
    """The flat function, its graph, and the slots of its values."""
    flat, operations = flatten(traced), jaxprs.work_in(traced).operations
    values = jaxprs.work_in(flat).entries + sum(map(np.size, flat.consts))
    budget = _LEAST_STEPS + _STEPS_PER_OPERATION * operations + _STEPS_PER_VALUE * values
    return flat, *interpret(flat, budget)


def _find_groups(function: Function) -> tuple[list[Found], list[Unsplittable]]:
    """The groups, with the remainder last if there is one, and the reasons for it.

    There are none if the remainder would be about as large as the function.
    """
    flat, graph, top = graph_of(function.traced)
    groups, unread = objective_groups(graph, *split_sum(graph, int(top.item())), worthwhile)
    if unread:
        left = Terms.joined([each.terms for each in unread])
        variables = graph.variables_under(left.slots)
        if len(variables) == graph.size and (graph.size <= LARGEST_BLOCK or not groups):
            groups = []
        else:
            groups.append(remainder_group(function, flat, graph, left, variables))
    return groups, [each.reason for each in unread]


def objective_groups(
    graph: Expression,
    terms: Terms,
    slopes: np.ndarray,
    constant: float,
    choose: Callable[[list[Reading | Unread]], tuple[list[Reading], list[Unread]]],
) -> tuple[list[Found], list[Unread]]:
    """Those of the formulas that it may `choose` to keep, and the terms that are left."""
    readings, unread = choose(list(read_terms(graph, terms)))
    readers = [each for each in readings if reads_sums(each, graph)]
    readings = [each for each in readings if not reads_sums(each, graph)]
    sums: list[Found] = []
    try:
        sums += [_few_groups(with_sums(graph, readers))] if readers else []
    except Unsplittable as reason:  # With their sums written out, the terms may still be elements.
        found: list[Reading | Unread] = [*readings, *unread]
        for each in read_terms(graph, Terms.joined([each.terms for each in readers]), np.inf):
            is_element = isinstance(each, Reading) and not reads_sums(each, graph)
            found.append(each if is_element else Unread(each.terms, reason))
        readings, unread = choose(found)
    groups: list[Found] = [group for reading in readings for group in make_groups(reading)]
    if slopes.any() or constant or not (groups or sums or unread):
        indices = np.flatnonzero(slopes) if slopes.any() else np.zeros(1, int)
        groups.append(linear_elements(indices, slopes[indices], constant))
    return groups + sums, unread


def worthwhile(found: list[Reading | Unread]) -> tuple[list[Reading], list[Unread]]:
    """The formulas that repay their compilation, in the order of the function's text."""
    (readings, unread), kept = read_and_unread(found), []
    allowed = _LEAST_COST + _COST_PER_TERM * sum(len(each.terms.slots) for each in readings)
    for each in sorted(readings, key=lambda each: -len(each.terms.slots)):
        allowed -= len(each.steps) / min(len(each.terms.slots), _ENOUGH_TERMS)
        if len(kept) < _MOST_GROUPS and allowed >= 0:
            kept.append(each)
        else:
            unread.append(Unread(each.terms, TooComplex("too many different formulas")))
    return sorted(kept, key=lambda each: each.terms.slots.min()), unread


def _few_groups(sums: FoundSums) -> FoundSums:
    if len(sums.groups) > _MOST_GROUPS:
        raise TooComplex("too many different formulas")
    return sums._replace(groups=named_apart(sums.groups))


def named_apart(groups: Sequence[Any]) -> list[Any]:
    seen: Counter[str] = Counter()
    named = []
    for group in groups:
        seen[group.name] += 1
        count = seen[group.name]
        named.append(group if count == 1 else group._replace(name=f"{group.name} {count}"))
    return named


def _warning(group: Found, reasons: list[Unsplittable]) -> str | None:
    assert isinstance(group, FoundGroup)
    size = group.indices.shape[1]
    harmless = (NoGain, TooComplex) if size <= _QUIET_IF_TOO_LARGE else NoGain
    causes = list(dict.fromkeys(str(each) for each in reasons if not isinstance(each, harmless)))
    if not causes:
        return None
    kept = "is handled by Hessian-vector products" if group.products_only else "has a dense matrix"
    because = "; ".join(causes[:3])
    return f"part of f stays whole because of {because}. It reads {size:,} variables and {kept}."
