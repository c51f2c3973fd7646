"""The groups of a model's objective and of its rows."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._detection import FoundGroup, FoundRows, FoundSums, linear_rows
from .._detection.detect import named_apart, objective_groups
from .._detection.formula import read_and_unread, read_terms
from .._detection.graph import Constants, Expression, Slots, Sums
from .._detection.groups import make_groups
from .._detection.sums import separated
from .._detection.terms import Terms, split_sum
from .._structure.group import LARGEST_BLOCK


def of_objective(graph: Expression, top: int) -> list[FoundGroup | FoundSums]:
    groups, unread = objective_groups(graph, *split_sum(graph, top, wholly=True), read_and_unread)
    if unread:
        left = Terms.joined([each.terms for each in unread])
        groups.append(_whole(graph, left._replace(owners=np.zeros(len(left.slots), int))))
    return named_apart(groups)


def of_rows(graph: Expression, tops: Slots) -> FoundRows:
    terms = Terms(tops, np.ones(len(tops)), np.arange(len(tops)))
    nonlinear, linear, offsets = separated(graph, terms, len(tops), np.inf)
    readings, unread = read_and_unread(list(read_terms(graph, nonlinear, np.inf)))
    groups = [group for reading in readings for group in make_groups(reading)]
    groups += [_whole(graph, each.terms) for each in unread]
    if len(linear.slots) or not groups:
        assert linear.owners is not None
        groups += linear_rows(linear.owners, linear.slots, linear.weights, offsets).groups
    return FoundRows(named_apart(groups), offsets)


def _whole(graph: Expression, terms: Terms) -> FoundGroup:
    """One element for terms whose formulas are too long to be written out scalar by scalar."""
    assert terms.owners is not None
    targets, owners = np.unique(terms.owners, return_inverse=True)
    variables = graph.variables_under(terms.slots)
    function = _Whole(graph, terms._replace(owners=owners), variables)
    is_large = len(variables) > LARGEST_BLOCK
    return FoundGroup(function, variables[None], products_only=is_large, targets=targets)


@dataclasses.dataclass(eq=False)
class _Whole:
    graph: Expression
    terms: Terms
    variables: Slots

    def __call__(self, y: Float[Array, " k"]) -> Array:
        slots, weights, owners = self.terms
        assert owners is not None
        values = weights * evaluate(self.graph, slots, self.variables, y)
        return _summed(values, owners, int(owners.max()) + 1).squeeze()


def evaluate(graph: Expression, slots: Slots, variables: Slots, y: Any) -> Any:
    """The slots' values, in NumPy or in JAX, where these variables have the values y."""
    library, needed = y.__array_namespace__(), graph.rows_under(slots) | {0: variables}
    values: dict[int, Any] = {0: y}

    def read(slots: Slots) -> Any:
        places, parts, first = np.empty(len(slots), np.int32), [], 0
        for number, which, rows in graph.by_node(slots):
            places[which] = first + np.searchsorted(needed[number], rows)
            parts.append(values[number])
            first += len(needed[number])
        joined = parts[0] if len(parts) == 1 else library.concat([y[:0], *parts])
        return joined if np.array_equal(places, np.arange(first)) else joined[places]

    for number in sorted(needed.keys() - {0}):
        node, rows = graph.nodes[number], needed[number]
        if isinstance(node, Constants):
            values[number] = library.asarray(node.values[rows], y.dtype)
        elif isinstance(node, Sums):
            owners, places = node.entries(rows)
            terms, weights = read(node.children[places]), node.weights[places]
            values[number] = _summed(
                terms if (weights == 1).all() else weights * terms, owners, len(rows)
            )
        else:
            operands = (read(operand[rows]) for operand in node.operands)
            values[number] = node.operation.apply(*operands).astype(y.dtype)
    return read(slots)


def _summed(terms: Any, owners: Slots, count: int) -> Any:
    if np.array_equal(owners, np.arange(count)):
        return terms
    if isinstance(terms, np.ndarray):
        return np.bincount(owners, terms, count)
    return jax.ops.segment_sum(terms, owners, count)
