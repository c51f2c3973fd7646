"""Finding the terms that share a formula.

A batch of terms is read from the top down, all at once. Where its terms differ in shape, the batch
is divided, and each part is read again.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._kernels.programs import fingerprint
from .._structure.group import LARGEST_BLOCK
from .graph import (
    WIDE,
    Applications,
    Constants,
    Entries,
    Expression,
    NoGain,
    Opaque,
    Slots,
    TooComplex,
    Unsplittable,
)
from .terms import Terms

# Beyond these, compiling an element entry by entry would take too long.
_MOST_STEPS, _MOST_FORMS, _MOST_DEPTH = 1500, 48, 150
# A sum of more terms than this may become a variable of its own. If the elements are still too
# large, so may any wide sum.
LONG = _MOST_FORMS
# An element of at most this many variables is small, whatever the number of all variables.
FEW = 8
# So many terms are looked at to tell whether they are dense. That matters from so many terms on.
_SAMPLES, _TERMS_PER_VARIABLE = 3, 4
# Two operands are not equal by chance if they are so in this share of the terms.
_SHARING, _MOST_COMPARED = 0.1, 64


class Form(NamedTuple):
    """A linear function of the variables for each term. The index −1 is padding.

    An index beyond the variables is the slot of a long sum.
    """

    indices: Int[np.ndarray, "m w"]
    weights: Float[np.ndarray, "m w"]


class Combine(NamedTuple):
    """A step: an offset, plus a linear form if there is one, plus multiples of earlier steps."""

    offset: Float[np.ndarray, " m"]
    form: int | None
    parts: list[tuple[Float[np.ndarray, " m"], int]]


class Apply(NamedTuple):
    """A step: an elementwise operation on earlier steps."""

    operation: Any
    operands: tuple[int, ...]


class Reading(NamedTuple):
    """Terms with one formula, whose last step is the term before its weight."""

    terms: Terms
    steps: list[Combine | Apply]
    forms: list[Form]


class Unread(NamedTuple):
    terms: Terms
    reason: Unsplittable


def read_and_unread(found: list[Reading | Unread]) -> tuple[list[Reading], list[Unread]]:
    readings = [each for each in found if isinstance(each, Reading)]
    return readings, [each for each in found if isinstance(each, Unread)]


class _Unlike(Exception):
    def __init__(self, classes: np.ndarray) -> None:
        self.classes = classes


def read_terms(graph: Expression, terms: Terms, long: float = LONG) -> Iterator[Reading | Unread]:
    pending = [(terms, long)] if len(terms.slots) else []
    while pending:
        batch, long = pending.pop()
        reader = _Reader(graph, long)
        try:
            _require_sparse(graph, batch.slots)
            reader.combination(batch.slots, 0)
            variable = np.zeros(len(batch.slots), bool)
            for form in reader.forms:
                variable |= (form.indices >= 0).any(axis=1)
            _require_alike(variable)
        except _Unlike as unlike:
            classes = np.unique(unlike.classes)[::-1]
            pending += [(batch.take(unlike.classes == c), long) for c in classes]
        except Unsplittable as reason:
            if isinstance(reason, TooComplex) and long == LONG:
                pending.append((batch, WIDE))
            else:
                yield Unread(batch, reason)
        else:
            yield Reading(batch, reader.steps, reader.forms)


def _require_sparse(graph: Expression, slots: Slots) -> None:
    """Many terms that each read most of a few variables are better served by one dense matrix."""
    if graph.size > LARGEST_BLOCK or len(slots) < 2:
        return
    graph.spend(0)
    samples = slots[np.linspace(0, len(slots) - 1, _SAMPLES).astype(int)]
    read = [graph.variables_under(samples[i : i + 1]) for i in range(_SAMPLES)]
    each, together = min(map(len, read)), len(np.unique(np.concatenate(read)))
    is_many = len(slots) > _TERMS_PER_VARIABLE * together or together <= _MOST_FORMS
    if each > FEW and 2 * each >= graph.size and is_many:
        raise NoGain("terms that each read most of the variables")


def _require_alike(classes: np.ndarray) -> None:
    if (classes != classes[0]).any():
        raise _Unlike(classes)


class _Reader:
    def __init__(self, graph: Expression, long: float) -> None:
        self.graph, self._long = graph, long
        self.steps: list[Combine | Apply] = []
        self.forms: list[Form] = []
        self._applied: list[Slots] = []
        self._seen: dict[tuple[str, bytes], int] = {}

    def combination(self, slots: Slots, depth: int) -> int:
        """The step that computes any slots."""
        if (key := ("combination", fingerprint(slots))) in self._seen:
            return self._seen[key]
        m, entries = len(slots), self.graph.expand(slots, self._long)
        values, nonlinear = np.zeros(len(entries.slots)), np.zeros(len(entries.slots), bool)
        constant = np.zeros_like(nonlinear)
        for number, which, rows in self.graph.by_node(entries.slots):
            if isinstance(node := self.graph.nodes[number], Constants):
                values[which], constant[which] = node.values[rows], True
            nonlinear[which] = isinstance(node, Applications | Opaque)
        counts = np.bincount(entries.rows[nonlinear], minlength=m)
        _require_alike(np.minimum(counts, _MOST_STEPS))
        if counts[0] >= _MOST_STEPS:
            raise TooComplex(f"a nonlinear function of a sum (reduce_sum) of {counts[0]:,} terms")
        offset = np.bincount(entries.rows, entries.weights * values, m)
        entries = entries._replace(slots=np.where(constant, -1, entries.slots))
        form = self._form(entries.take(~nonlinear) if counts[0] else entries, m)
        _, children, weights = (column.reshape(m, -1).T for column in entries.take(nonlinear))
        parts = [
            (w, self._application(c, depth + 1)) for w, c in zip(weights, children, strict=True)
        ]
        return self._record(key, Combine(offset, form, parts))

    def _application(self, slots: Slots, depth: int) -> int:
        if (key := ("application", fingerprint(slots))) in self._seen:
            return self._seen[key]
        # Terms that use a value twice, as rᵀWr does, get a formula that shows it.
        for earlier in self._applied[-_MOST_COMPARED:]:
            if (same := slots == earlier).mean() >= _SHARING:
                raise _Unlike(same)
        owners = [
            (self.graph.nodes[number], which, rows)
            for number, which, rows in self.graph.by_node(slots)
        ]
        kinds, classes = {}, np.zeros(len(slots), int)
        for node, which, _ in owners:
            kind = node.name if isinstance(node, Opaque) else node.operation
            classes[which] = kinds.setdefault(kind, len(kinds))
        _require_alike(classes)
        first = owners[0][0]
        if isinstance(first, Opaque):
            raise (NoGain if first.name == "scan" else Unsplittable)(f"the operation {first.name}")
        if depth > _MOST_DEPTH:
            raise TooComplex(f"a long chain of operations such as {first.operation.name}")
        operands = np.zeros((len(first.operands), len(slots)), np.int32)
        for node, which, rows in owners:
            operands[:, which] = [operand[rows] for operand in node.operands]
        steps = tuple(self.combination(operand, depth) for operand in operands)
        self._applied.append(slots)
        return self._record(key, Apply(first.operation, steps))

    def _form(self, entries: Entries, m: int) -> int | None:
        """Constants keep their columns as padding, so that boundary terms line up with the rest."""
        variable = (entries.slots >= 0) & (entries.weights != 0)
        if not variable.any():
            return None
        lengths = np.bincount(entries.rows, minlength=m)
        width = int(lengths.max())
        if width * m > 2 * len(entries.rows) + 4096:  # Padding would waste too much.
            raise _Unlike(lengths > width // 2)
        most = LARGEST_BLOCK if self.graph.wants_elements and m > FEW else _MOST_FORMS
        if len(self.forms) >= most:
            raise TooComplex(f"a nonlinear function (of a sum) of more than {most} variables")
        indices, weights = np.full((m, width), -1, np.int32), np.zeros((m, width))
        filled = np.arange(width) < lengths[:, None]
        indices[filled], weights[filled] = (
            np.where(variable, entries.slots, -1),
            entries.weights * variable,
        )
        used = (indices >= 0).any(axis=0)
        self.forms.append(Form(indices[:, used], weights[:, used]))
        return len(self.forms) - 1

    def _record(self, key: tuple[str, bytes], step: Combine | Apply) -> int:
        if len(self.steps) >= _MOST_STEPS:
            raise TooComplex(f"a term of more than {_MOST_STEPS:,} operations")
        self._seen[key] = len(self.steps)
        self.steps.append(step)
        return self._seen[key]
