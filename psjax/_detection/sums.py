"""The long sums that terms read, as further variables with groups of their own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .formula import LONG, Form, Reading, Unread, read_terms
from .graph import Constants, Expression, Slots, TooComplex
from .groups import FoundGroup, linear_elements, make_groups
from .terms import Terms

# The term is of low rank if there are at most this many sums, or this many variables for each. Each
# sum adds two rows to a factorization, and a solve to its search for negative curvature.
_FEW_SUMS, _VARIABLES_PER_SUM, _MOST_SUMS = 64, 16, 4096


class FoundSums(NamedTuple):
    """Groups that read x and then the sums, in an order in which a sum precedes its readers.

    Attributes:
        constants: What each sum starts from.
        variables: The length of x.
        nodes: The entries of x that any of the groups reads.
    """

    groups: list[FoundGroup]
    constants: Float[np.ndarray, " p"]
    variables: int
    nodes: Int[np.ndarray, " K"]
    name: str = "sums"


def reads_sums(reading: Reading, graph: Expression) -> bool:
    return len(_sums_in(reading, graph.size)) > 0


def _sums_in(reading: Reading, size: int) -> Slots:
    slots = [form.indices[form.indices >= size] for form in reading.forms]
    return np.unique(np.concatenate([np.zeros(0, np.int32), *slots]))


def with_sums(graph: Expression, readers: list[Reading]) -> FoundSums:
    """The terms that read sums, and all that is added to those."""
    size, parts, constants = graph.size, list[Reading | Terms](readers), {}
    pending = np.unique(np.concatenate([_sums_in(each, size) for each in readers]))
    most = np.clip(size // _VARIABLES_PER_SUM, _FEW_SUMS, _MOST_SUMS)
    while len(pending):
        if (count := len(pending) + len(constants)) > most:
            raise TooComplex(f"nonlinear functions of {count:,} long sums")
        *_, (_, which, _) = graph.by_node(pending)  # No sum that is left can read the latest.
        slots = pending[which]
        terms, linear, offsets = _summands(graph, slots)
        constants |= dict(zip(slots.tolist(), offsets, strict=True))
        found = [linear.slots[linear.slots >= size], np.setdiff1d(pending, slots)]
        parts += [linear] if len(linear.slots) else []
        for reading in read_terms(graph, terms):
            if isinstance(reading, Unread):
                raise reading.reason
            parts.append(reading)
            found.append(_sums_in(reading, size))
        pending = np.unique(np.concatenate(found))
    sums = np.array(sorted(constants))
    groups = [group for part in parts[::-1] for group in _groups(graph, part, sums)]
    read = np.concatenate([group.indices.ravel() for group in groups])
    nodes = np.flatnonzero(np.bincount(read, minlength=size)[:size])
    return FoundSums(groups, np.array([constants[slot] for slot in sums]), size, nodes)


def _summands(graph: Expression, slots: Slots) -> tuple[Terms, Terms, np.ndarray]:
    """Of one node's sums: the nonlinear terms, the linear ones, and the constants."""
    node, first = graph.locate(int(slots[0]))
    owners, positions = node.entries(slots - slots[0] + first)
    terms = Terms(node.children[positions], node.weights[positions], slots[owners])
    if node.is_maximum:
        return terms, terms.take(np.zeros(0, int)), np.full(len(slots), -np.inf)
    nonlinear, linear, offsets = separated(graph, terms._replace(owners=owners), len(slots), LONG)
    return *(each._replace(owners=slots[each.owners]) for each in (nonlinear, linear)), offsets  # pyright: ignore[reportReturnType]


def separated(
    graph: Expression, terms: Terms, count: int, long: float
) -> tuple[Terms, Terms, np.ndarray]:
    """The nonlinear terms, the linear ones and the constants of `count` sums."""
    assert terms.owners is not None
    entries = graph.expand(terms.slots, long, shared_only=True)
    owners = terms.owners[entries.rows]
    terms = Terms(entries.slots, entries.weights * terms.weights[entries.rows], owners)
    values, is_constant = np.zeros(len(owners)), np.zeros(len(owners), bool)
    for number, which, rows in graph.by_node(terms.slots):
        if isinstance(constants := graph.nodes[number], Constants):
            values[which], is_constant[which] = constants.values[rows], True
    is_nonlinear, counts = graph.is_nonlinear(terms.slots), terms.weights != 0
    offsets = np.bincount(owners, terms.weights * values, count)
    linear = terms.take(~is_nonlinear & ~is_constant & counts)
    return terms.take(is_nonlinear & counts), linear, offsets


def _groups(graph: Expression, part: Reading | Terms, sums: Slots) -> list[FoundGroup]:
    def numbered(slots: Slots) -> Slots:
        return np.where(slots < graph.size, slots, graph.size + np.searchsorted(sums, slots))

    if isinstance(part, Terms):
        groups = [
            linear_elements(numbered(part.slots), part.weights, 0.0)._replace(targets=part.owners)
        ]
    else:
        forms = [Form(numbered(form.indices).astype(np.int32), form.weights) for form in part.forms]
        groups = list(make_groups(part._replace(forms=forms)))

    def finished(group: FoundGroup) -> FoundGroup:
        if (targets := group.targets) is None:
            return group
        targets = targets[:1] if (targets == targets[0]).all() else targets
        is_maximum = graph.locate(int(targets[0]))[0].is_maximum
        return group._replace(targets=numbered(targets).astype(np.int32), is_maximum=is_maximum)

    return list(map(finished, groups))
