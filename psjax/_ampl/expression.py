"""From a model's nodes to the graph that detection reads, a level of nodes at a time."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from .._detection.formula import LONG
from .._detection.graph import WIDE, Applications, Expression, Slots, entries_of
from .._structure.group import LARGEST_BLOCK
from .nodes import ONE
from .operators import DIVIDE, OPERATORS, POWER, SUM, TIMES, Operator
from .segments import Model

# A wide defined variable becomes a variable of its own if the rows would otherwise get this many
# entries from it. So do those that read others, if a chain of them is longer than this.
_MOST_ENTRIES, _LONGEST_CHAIN = 10_000, 50
# A whole exponent up to this size is part of a formula, so that squares are known to be squares.
_LARGEST_EXPONENT = 8
# Codes from this one on, less it, are such exponents.
_WHOLE_POWER = 1000

Numbers = Int[np.ndarray, " k"]


class Levels:
    """A model's nodes, in batches such that each reads only earlier ones.

    Here an operation has entries too, which are its operands.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._n, nodes = model, model.header.variables, model.nodes
        self._codes = codes = np.array(nodes.codes)
        owners, children, weights = map(np.asarray, (nodes.owners, nodes.children, nodes.weights))
        offsets = np.bincount(owners, np.where(children == ONE, weights, 0), len(codes))
        varies = (children != ONE) & (weights != 0)
        is_constant = np.bincount(owners[varies], minlength=len(codes)) == 0
        shifted = np.flatnonzero(offsets)
        parts = [(owners[varies], children[varies], weights[varies])]
        parts += [(shifted, np.full(len(shifted), ONE), offsets[shifted])]
        parts += self._operands(np.where(is_constant, offsets, np.nan))
        owners, children, weights = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(owners, kind="stable")
        self._children, self._weights = children[order].astype(np.int32), weights[order]
        self._starts = np.r_[0, np.bincount(owners, minlength=len(codes)).cumsum()]
        self._levels = self._from_the_top()[::-1]

    def lifted(self) -> Numbers:
        """The defined variables that are better made variables, each with a row that defines it."""
        model, count = self._model, len(self._codes)
        is_defined, is_lifted = np.zeros((2, count), bool)
        is_defined[model.defined.start : model.defined.stop] = True
        if not model.defined:
            return np.flatnonzero(is_lifted)
        uses = self._uses(np.asarray(model.rows, int))
        is_defined &= uses + self._uses(np.asarray(model.objectives[:1], int)) > 0
        widths, chains = np.r_[np.ones(count), 0], np.zeros(count + 1, int)  # `ONE` is last.
        for level in self._levels:
            owners, children, _ = self._entries(level)
            width = np.minimum(np.bincount(owners, widths[children], len(level)), self._n)
            is_large = (width > WIDE) & ((uses[level] - 1) * width > _MOST_ENTRIES)
            is_lifted[level] = is_defined[level] & is_large
            widths[level] = np.where(is_lifted[level], 1, width)
            np.maximum.at(chains, level[owners], chains[children])
            chains[level] += is_defined[level]
        in_chain = is_defined & (chains[:-1] > 1) & (chains.max() > _LONGEST_CHAIN)
        return np.flatnonzero(is_lifted | in_chain)

    def graph(self, lifted: Numbers) -> tuple[Expression, Slots]:
        """With each node's slot. What reads a `lifted` node reads a new variable in its place."""
        expression = Expression(self._n + len(lifted), np.inf, self._n > LARGEST_BLOCK)
        slots = np.arange(len(self._codes) + 1, dtype=np.int32)
        slots[ONE] = expression.constant(1.0)
        read, is_lifted = slots.copy(), np.isin(np.arange(len(slots)), lifted)
        read[lifted] = self._n + np.arange(len(lifted))
        for code, batch in self._batches():
            owners, children, weights = self._entries(batch)
            if code == SUM:
                starts = np.searchsorted(owners, np.arange(len(batch) + 1))
                slots[batch] = expression.sums(read[children], weights, starts, batch.shape)
            else:
                operator = OPERATORS.get(code) or Operator("pow", exponent=code - _WHOLE_POWER)
                operands = list(read[children].reshape(len(batch), -1).T)
                slots[batch] = expression.add(Applications(operator, operands, None), batch.shape)
            read[batch] = np.where(is_lifted[batch], read[batch], slots[batch])
        return expression, slots

    def _operands(self, constants: Float[np.ndarray, " nodes"]) -> list[tuple[np.ndarray, ...]]:
        """The entries of the operations. One with a constant may become a sum, or a whole power."""
        codes, parts = self._codes, []
        nodes = np.flatnonzero(np.isin(codes, (TIMES, DIVIDE, POWER)))
        code, first, second = codes[nodes], constants[nodes + 1], constants[nodes + 2]
        factors = np.select([code == TIMES, code == DIVIDE], [second, 1 / second], np.nan)
        is_second = (code == TIMES) & ~np.isfinite(factors)
        factors = np.where(is_second, first, factors)
        scales: Bool[np.ndarray, " k"] = np.isfinite(factors)
        codes[nodes[scales]] = SUM
        parts.append((nodes[scales], (nodes + 1 + is_second)[scales], factors[scales]))
        is_whole = (code == POWER) & (second == second.round()) & (abs(second) <= _LARGEST_EXPONENT)
        codes[nodes[is_whole]] = _WHOLE_POWER + second[is_whole]
        for code in np.unique(codes[codes != SUM]).tolist():
            nodes = np.flatnonzero(codes == code)
            for k in range(1, 1 + (OPERATORS[code].arity if code in OPERATORS else 1)):
                parts.append((nodes, nodes + k, np.ones(len(nodes))))
        return parts

    def _entries(self, nodes: Numbers) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each entry of these nodes: which of them has it, the node it reads, its weight."""
        owners, places = entries_of(self._starts, nodes)
        return owners, self._children[places], self._weights[places]

    def _from_the_top(self) -> list[Numbers]:
        """A node is in the level after that of the last node that reads it."""
        readers = np.bincount(self._children[self._children >= 0], minlength=len(self._codes))
        levels = [self._n + np.flatnonzero(readers[self._n :] == 0)]
        while len(levels[-1]):
            children = self._entries(levels[-1])[1]
            children, counts = np.unique(children[children >= self._n], return_counts=True)
            readers[children] -= counts
            levels.append(children[readers[children] == 0])
        return levels[:-1]

    def _uses(self, roots: Numbers) -> Float[np.ndarray, " nodes"]:
        """How often each node would stand in these, if they were written out."""
        uses = np.zeros(len(self._codes) + 1)
        uses[roots] = 1
        for level in self._levels[::-1]:
            owners, children, _ = self._entries(level)
            np.add.at(uses, children, uses[level][owners])
        return uses[:-1]

    def _batches(self) -> Iterator[tuple[int, Numbers]]:
        """Detection treats all sums of a batch as it does the longest, so long ones stand apart."""
        for level in self._levels:
            lengths = self._starts[level + 1] - self._starts[level]
            kinds = 3 * self._codes[level].astype(int) + (lengths > WIDE) + (lengths > LONG)
            for kind in np.unique(kinds).tolist():
                yield kind // 3, level[kinds == kind]
