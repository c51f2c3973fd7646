"""A function as a graph of scalars, stored an array at a time.

Every scalar has a number, its slot. The variables come first. Each later node owns a run of slots
and refers only to earlier ones, so an array of the function is just an array of slots, and moving
its entries about costs no node.
"""

import bisect
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Slots = Int[np.ndarray, "*shape"]

# Linear combinations are expanded to at most this many entries.
_MOST_ENTRIES = 40_000_000
# A pass over this many entries counts as one step of work.
_ENTRIES_PER_STEP = 10_000
# A sum of more terms than this is wide. One that more than this many terms read is shared.
WIDE, _SHARED = 12, 4


class Unsplittable(Exception):
    """Why some terms cannot become small elements: the operation to blame."""


class TooComplex(Unsplittable):
    """Their elements would have too many variables or operations."""


class NoGain(Unsplittable):
    """They are better left whole, and the user need not know."""


@dataclasses.dataclass
class Inputs:
    count: int


@dataclasses.dataclass
class Constants:
    values: Float[np.ndarray, " count"]


@dataclasses.dataclass
class Sums:
    """Slot i is Σ weights[j]·children[j] for j from pointers[i] to pointers[i + 1].

    If all sums have the same length, `pointers` is that length.

    Attributes:
        breadth: About how many entries a sum has when it is expanded through the sums below it.
        own_breadth: The same, if a wide sum below it counts as one entry.
        is_maximum: Whether it stands for the largest of the entries, and not for their sum.
    """

    children: Slots
    weights: Float[np.ndarray, " entries"]
    pointers: Int[np.ndarray, " count+1"] | int
    longest: int
    breadth: float
    own_breadth: float
    is_maximum: bool = False
    output: Any = None

    def lengths(self, rows: np.ndarray) -> np.ndarray | int:
        pointers = self.pointers
        return pointers if isinstance(pointers, int) else pointers[rows + 1] - pointers[rows]

    def entries(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return entries_of(self.pointers, rows)


def entries_of(pointers: np.ndarray | int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of these rows: which of them it belongs to, and its position."""
    if isinstance(pointers, int):
        positions = (rows[:, None] * pointers + np.arange(pointers)).ravel()
        return np.repeat(np.arange(len(rows), dtype=np.int32), pointers), positions
    starts = pointers[rows]
    lengths = pointers[rows + 1] - starts
    owners = np.repeat(np.arange(len(rows), dtype=np.int32), lengths)
    return owners, np.arange(len(owners)) + (starts - np.cumsum(lengths) + lengths)[owners]


@dataclasses.dataclass
class Applications:
    """Slot i is an elementwise operation on entry i of each operand."""

    operation: Any
    operands: list[Slots]
    output: Any


@dataclasses.dataclass
class Opaque:
    """The output of an operation that we cannot follow. Each slot may depend on every operand."""

    name: str
    operands: list[Slots]
    output: Any


Node = Inputs | Constants | Sums | Applications | Opaque


class Entries(NamedTuple):
    """Linear combinations of slots: row `rows[j]` has the term `weights[j]`·`slots[j]`."""

    rows: Int[np.ndarray, " entries"]
    slots: Slots
    weights: Float[np.ndarray, " entries"]

    def take(self, which: np.ndarray) -> "Entries":
        return Entries(*(column[which] for column in self))

    def merged(self) -> "Entries":
        """With each slot once in a row, where it first stood."""
        keys = self.rows.astype(np.int64) << 32 | self.slots
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        weights, order = np.bincount(numbers, self.weights), np.argsort(first)
        return self.take(first[order])._replace(weights=weights[order])


class Expression:
    """The graph, and how many steps of work may still be spent on reading it.

    If it `wants_elements`, a large element is better than a term that stays whole.
    """

    def __init__(self, size: int, budget: float, wants_elements: bool = False) -> None:
        self.size, self.budget, self.wants_elements = size, budget, wants_elements
        self.nodes: list[Any] = [Inputs(size)]
        self.starts = [0, size]
        self._starts = np.array(self.starts)

    def spend(self, entries: int) -> None:
        """Count one step on arrays of this length."""
        self.budget -= 1 + entries / _ENTRIES_PER_STEP
        if self.budget < 0:
            raise TooComplex("formulas that would take too long to read")

    def add(self, node: Node, shape: tuple[int, ...]) -> Slots:
        start = self.starts[-1]
        self.nodes.append(node)
        self.starts.append(start + int(np.prod(shape)))
        if self.starts[-1] >= 2**31:
            raise Unsplittable("more than 2³¹ intermediate values")
        return np.arange(start, self.starts[-1], dtype=np.int32).reshape(shape)

    def constant(self, array: Any) -> Slots:
        array = np.asarray(array, float)
        if array.size and (array == array.flat[0]).all():
            return np.broadcast_to(self.add(Constants(array.flat[:1]), ()), array.shape)
        return self.add(Constants(array.ravel()), array.shape)

    def sums(self, children: Slots, weights: Any, pointers: Any, shape: tuple[int, ...]) -> Slots:
        weights = np.asarray(weights, float)
        weights = (
            weights.ravel() if weights.size > 1 else np.broadcast_to(weights.ravel(), children.size)
        )
        children = children.ravel()
        longest = pointers if isinstance(pointers, int) else int(np.diff(pointers).max(initial=0))
        first = children[:longest][:64].tolist()
        below = [node for slot in first if isinstance(node := self.locate(slot)[0], Sums)]
        breadth = longest + sum(node.breadth - 1 for node in below)
        own = longest + sum(node.own_breadth - 1 for node in below if node.longest <= WIDE)
        return self.add(Sums(children, weights, pointers, longest, breadth, own), shape)

    def locate(self, slot: int) -> tuple[Any, int]:
        """A slot's node, and its row there."""
        number = bisect.bisect_right(self.starts, slot) - 1
        return self.nodes[number], slot - self.starts[number]

    def by_node(self, slots: Slots) -> Iterator[tuple[int, Any, np.ndarray]]:
        """Each node that owns some of the slots: its number, which slots, and their rows in it."""
        if not len(slots):
            return
        first, last = (
            bisect.bisect_right(self.starts, int(s)) - 1 for s in (slots.min(), slots.max())
        )
        if first == last:
            yield first, slice(None), slots - self.starts[first]
            return
        if last - first < len(slots) or len(self._starts) == len(self.starts):
            if len(self._starts) != len(self.starts):
                self._starts = np.array(self.starts)
            numbers = np.searchsorted(self._starts, slots, side="right") - 1
        else:
            numbers = np.array([bisect.bisect_right(self.starts, s) - 1 for s in slots.tolist()])
        order = np.argsort(numbers.astype(np.uint16) if last < 2**16 else numbers, kind="stable")
        for which in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            number = int(numbers[which[0]])
            yield number, which, slots[which] - self.starts[number]

    def is_nonlinear(self, slots: Slots) -> np.ndarray:
        """Whether each slot is the result of an operation other than a sum."""
        found = np.zeros(len(slots), bool)
        for number, which, _ in self.by_node(slots):
            found[which] = isinstance(self.nodes[number], Applications | Opaque)
        return found

    def expand(self, slots: Slots, long: float, shared_only: bool = False) -> Entries:
        """Each slot as a combination of slots that are not sums, or are long ones.

        A sum of more than `long` terms stays as it is if many read it. It also stays if it is not
        linear, unless `shared_only`. The entries of a row keep the order of the function's text, so
        that alike rows line up.
        """

        def stays(number: int, node: Sums, rows: np.ndarray) -> bool:
            if node.is_maximum or node.own_breadth <= long:
                return node.is_maximum
            is_shared = len(rows) > _SHARED * len(np.unique(rows))
            return is_shared or not (shared_only or self._is_linear(number))

        entries = Entries(np.arange(len(slots), dtype=np.int32), slots, np.ones(len(slots)))
        crowded = self.starts[-1] + len(slots)
        while True:
            if len(entries.slots) > 2 * crowded:  # Sums that share sums can double in every round.
                merged, crowded = entries.merged(), len(entries.slots)
                if 2 * len(merged.slots) < crowded:  # Otherwise alike rows are better left alike.
                    entries, crowded = merged, len(merged.slots)
            self.spend(len(entries.slots))
            lengths, parts = np.ones(len(entries.slots), np.int64), []
            for number, which, rows in self.by_node(entries.slots):
                if isinstance(node := self.nodes[number], Sums) and not stays(number, node, rows):
                    lengths[which] = node.lengths(rows)
                    parts.append((node, which, rows))
            if not parts:
                return entries
            if lengths.sum() > _MOST_ENTRIES:
                raise TooComplex("a very long sum")
            entries = Entries(*(np.repeat(column, lengths) for column in entries))
            offsets = np.cumsum(lengths) - lengths
            for node, which, rows in parts:
                owners, positions = node.entries(rows)
                own = lengths[which]
                places = np.arange(len(owners)) + (offsets[which] - np.cumsum(own) + own)[owners]
                entries.slots[places] = node.children[positions]
                entries.weights[places] *= node.weights[positions]

    def _is_linear(self, number: int) -> bool:
        """Whether only sums lie between a node and the variables."""
        pending, seen = [number], {number}
        while pending:
            node = self.nodes[pending.pop()]
            if isinstance(node, Applications | Opaque) or getattr(node, "is_maximum", False):
                return False
            if isinstance(node, Sums):
                below = {each for each, _, _ in self.by_node(node.children)} - seen
                pending += below
                seen |= below
        return True

    def variables_under(self, slots: Slots) -> Slots:
        """All variables on which any of the slots depends."""
        return self.rows_under(slots).get(0, np.zeros(1, np.int32))

    def rows_under(self, slots: Slots) -> dict[int, Slots]:
        """The same for every node that has such rows, by its number."""
        found: dict[int, Slots] = {}
        reached: dict[int, list[np.ndarray]] = {}

        def reach(slots: Slots) -> None:
            for number, _, rows in self.by_node(slots.ravel()):
                reached.setdefault(number, []).append(rows)

        reach(slots)
        for number in range(max(reached, default=-1), -1, -1):
            if number in reached:
                node = self.nodes[number]
                found[number] = rows = np.unique(np.concatenate(reached.pop(number)))
                if isinstance(node, Sums):
                    reach(node.children[node.entries(rows)[1]])
                for operand in getattr(node, "operands", ()):
                    reach(operand if isinstance(node, Opaque) else operand[rows])
        return found
