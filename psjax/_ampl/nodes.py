"""Reading expressions into arrays, without recursion.

A node is a variable, a sum or an operation. A sum has *entries*, each a weight times another node.
It takes in all the additions and constant factors below it. An operation's operands are the sums
whose numbers follow its own.
"""

from array import array
from collections.abc import Callable

from .operators import (
    AND,
    EXCESS,
    IF,
    MAXIMUM,
    MINUS,
    NEGATIVE,
    NOT,
    OF_LISTS,
    OPERATORS,
    PLUS,
    REFUSED,
    SUM,
    SYNONYMS,
    TIMES,
)
from .records import Records

# In an entry, this stands for the constant 1.
ONE = -1
# Operations may be nested this deep. Additions and constant factors do not count.
DEEPEST = 1000

# Where the next expression goes: a sum, its weight there, its depth, and the node that says whether
# its branch of an `if` is taken.
_Hole = tuple[int, float, int, int]


class Nodes:
    """The first `count` nodes are the variables and the sums that a file's segments fill."""

    def __init__(self, count: int) -> None:
        self.codes = array("h", [SUM]) * count
        self.owners, self.children, self.weights = array("i"), array("i"), array("d")

    def add(self, owner: int, child: int, weight: float) -> None:
        self.owners.append(owner)
        self.children.append(child)
        self.weights.append(weight)

    def new_sum(self) -> int:
        self.codes.append(SUM)
        return len(self.codes) - 1

    def new_operation(self, code: int, *operands: int) -> int:
        """With these nodes as its first operands. The others are still zero."""
        node = len(self.codes)
        self.codes.extend([code] + [SUM] * OPERATORS[code].arity)
        for k, operand in enumerate(operands, 1):
            self.add(node + k, operand, 1.0)
        return node

    def read(self, records: Records, root: int, is_known: Callable[[int], bool]) -> None:
        """Add an expression, which is in prefix order, to a sum."""
        holes: list[_Hole] = [(root, 1.0, 0, ONE)]
        ahead = None
        while holes:
            owner, weight, depth, taken = hole = holes.pop()
            (letter, value), ahead = ahead or records.node(), None
            if letter == b"v":
                if not is_known(value):
                    records.fail(f"there is no variable {value}, or it is not yet defined")
                # A branch that is not taken may be NaN, which must not reach the derivatives.
                read = value if taken == ONE else self.new_operation(IF, taken, value)
                self.add(owner, read, weight)
            elif letter != b"o":
                self.add(owner, ONE, weight * value)
            elif value == TIMES and (ahead := records.node())[0] == b"n":
                holes.append((owner, weight * ahead[1], depth, taken))
                ahead = None
            elif value == PLUS:
                holes += hole, hole
            elif value in (MINUS, NEGATIVE):
                holes += [(owner, -weight, depth, taken)] + [hole] * (value == MINUS)
            elif value == SUM or value in OF_LISTS:
                (count,) = records.record("i")
                if not (value != SUM) <= count <= records.remaining - len(holes):
                    records.fail(f"a list cannot have {count:,} members here")
                holes += [hole] * count if value == SUM else self._in_pairs(value, count, hole)
            elif depth >= DEEPEST:
                records.fail(f"operations are nested more than {DEEPEST:,} deep")
            else:
                holes += self._operands(records, SYNONYMS.get(value, value), hole)

    def _operands(self, records: Records, code: int, hole: _Hole) -> list[_Hole]:
        """Fill a hole with an operation, and give the holes of its operands, the last one first."""
        owner, weight, depth, taken = hole
        if code in REFUSED:
            records.fail(f"the operator {REFUSED[code]} is not smooth, and psjax does not take it")
        if code not in OPERATORS and code != EXCESS:
            records.fail(f"there is no operator {code}")
        node, depth = self.new_operation(MAXIMUM if code == EXCESS else code), depth + 1
        self.add(owner, node, weight)
        if code == EXCESS:  # max(a − b, 0)
            return [(node + 1, -1.0, depth, taken), (node + 1, 1.0, depth, taken)]
        conditions = [taken] * OPERATORS[code].arity
        if code == IF:
            branches = node + 1, self.new_operation(NOT, node + 1)
            conditions[1:] = (
                each if taken == ONE else self.new_operation(AND, taken, each) for each in branches
            )
        return [(node + k, 1.0, depth, each) for k, each in enumerate(conditions, 1)][::-1]

    def _in_pairs(self, code: int, count: int, hole: _Hole) -> list[_Hole]:
        if count == 1:
            return [hole]
        (owner, weight, depth, taken), node = hole, self.new_operation(code)
        self.add(owner, node, weight)
        second = self._in_pairs(code, count // 2, (node + 2, 1.0, depth + 1, taken))
        return second + self._in_pairs(code, count - count // 2, (node + 1, 1.0, depth + 1, taken))
