"""Taking the sum at the top of a function apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .graph import Applications, Constants, Expression, Opaque, Slots, Sums

# A sum of at most this many entries, scalars and variables may be kept as one term.
_SHORT_SUM, _SMALL_TERM, _FEW_VARIABLES = 64, 500, 12


class Terms(NamedTuple):
    """Σ weights[i]·slots[i], which is part of the value unless each term has a sum as its owner."""

    slots: Slots
    weights: Float[np.ndarray, " m"]
    owners: Slots | None = None

    def take(self, which: np.ndarray) -> "Terms":
        owners = None if self.owners is None else self.owners[which]
        return Terms(self.slots[which], self.weights[which], owners)

    @staticmethod
    def joined(parts: Sequence["Terms"]) -> "Terms":
        columns = zip(*parts, strict=True)
        return Terms(*(None if each[0] is None else np.concatenate(each) for each in columns))  # pyright: ignore[reportArgumentType]


def split_sum(
    graph: Expression, top: int, wholly: bool = False
) -> tuple[Terms, Float[np.ndarray, " n"], float]:
    """The function as nonlinear terms, plus a linear function, plus a constant.

    Terms that belong together stay one term, unless it is to be split `wholly`.
    """
    weights = {0: np.zeros(graph.size)}

    def hand_down(slots: Slots, shares: np.ndarray) -> None:
        for number, which, rows in graph.by_node(slots):
            if number not in weights:
                weights[number] = np.zeros(graph.starts[number + 1] - graph.starts[number])
            np.add.at(weights[number], rows, shares[which])

    hand_down(np.array([top]), np.ones(1))
    found, constant = [Terms(np.zeros(0, np.int32), np.zeros(0))], 0.0
    for number in range(len(graph.nodes) - 1, 0, -1):
        own = weights.pop(number, None)
        if own is None or not len(rows := np.flatnonzero(own)):
            continue
        node, slots = graph.nodes[number], (rows + graph.starts[number]).astype(np.int32)
        if isinstance(node, Constants):
            constant += float(own[rows] @ node.values[rows])
        elif (
            isinstance(node, Sums)
            and not node.is_maximum
            and (wholly or not _belong_together(graph, node, slots))
        ):
            owners, positions = node.entries(rows)
            hand_down(node.children[positions], own[rows][owners] * node.weights[positions])
        else:
            found.append(Terms(slots, own[rows]))
    return Terms.joined(found[::-1]), weights[0], constant


def _belong_together(graph: Expression, node: Sums, slots: Slots) -> bool:
    """Whether one of a sum's terms reads all of its variables, so that splitting gains nothing.

    Whole, the terms share their work, and their sum is more often convex than each of them. A few
    of the sums speak for all, since either answer gives the same function.
    """
    if node.breadth > _SHORT_SUM or (isinstance(node.pointers, int) and node.pointers < 2):
        return False
    for slot in {int(slots[i * (len(slots) - 1) // 4]) for i in range(5)}:
        budget = [_SMALL_TERM]
        read, widest = _reads(graph, slot, {}, budget)
        if budget[0] < 0 or not 0 < len(read) == widest <= _FEW_VARIABLES:
            return False
    return True


def _reads(
    graph: Expression, slot: int, known: dict, budget: list[int]
) -> tuple[frozenset[int], int]:
    """The variables under a slot, and the most that one of its nonlinear terms reads."""
    if slot in known:
        return known[slot]
    node, row = graph.locate(slot)
    budget[0] -= (
        _SMALL_TERM + 1
        if isinstance(node, Opaque) or getattr(node, "breadth", 0) > _SHORT_SUM
        else 1
    )
    if budget[0] < 0 or not isinstance(node, Sums | Applications):
        return frozenset([slot] if slot < graph.size else []), 0
    if isinstance(node, Sums):
        below = node.children[node.entries(np.array([row]))[1]].tolist()
    else:
        below = [int(operand[row]) for operand in node.operands]
    parts = [_reads(graph, child, known, budget) for child in below]
    read = frozenset().union(*(variables for variables, _ in parts))
    widest = max((w for _, w in parts), default=0) if isinstance(node, Sums) else len(read)
    known[slot] = read, widest
    return known[slot]
