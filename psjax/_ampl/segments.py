"""The segments of an `.nl` file, and the model that they make."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from .nodes import ONE, Nodes
from .operators import TIMES
from .records import Header, Records, names_beside

# A message names this many variables or rows.
_MOST_SHOWN = 5
# The numbers that follow each kind of limit: both, upper, lower, none, equal.
_LIMITS = {b"0": "dd", b"1": "d", b"2": "d", b"3": "", b"4": "d"}
_COMPLEMENTS = b"5"
_REAL_SUFFIX = 4


class Contradiction(ValueError):
    """The limits of a variable or of a row leave it no value."""


class Model:
    """Its nodes are the variables, the defined variables, the rows and the objectives, in turn.

    Attributes:
        bounds, limits: The lower and the upper ones, of the variables and of the rows.
        duals: The rows' starting multipliers in AMPL's sign, if the file has any.
        partners: For each row of a complementarity condition, its variable.
        products: The rows that those conditions add, each at most 0: for each the row c, the
            variable x and its bound b, and the node of c·(x − b).
    """

    def __init__(self, header: Header, records: Records) -> None:
        n, m, self.header, self._records = header.variables, header.rows, header, records
        others = header.logical_rows + header.objectives
        self.column_names = names_beside(records.path, ".col", n, n + header.defined)
        self.row_names = names_beside(records.path, ".row", m, m + others)
        self._refuse_what_is_discrete()
        ends = list(itertools.accumulate([n, header.defined, m, header.objectives]))
        self.defined, self.rows, self.objectives = map(range, ends, ends[1:])
        self.nodes, self.start = Nodes(ends[-1]), np.zeros(n)
        self.bounds, self.limits = np.empty((2, n)), np.empty((2, m))
        self.duals: np.ndarray | None = None
        self.maximizes = False
        self.partners: dict[int, int] = {}
        self.products: list[tuple[int, int, float, int]] = []
        self._is_read = bytearray([True]) * n + bytearray(ends[-1] - n)
        self._seen: set[tuple[bytes, int]] = set()
        self._entries = {b"J": 0, b"G": 0}
        functions: list[str] = []
        while (letter := records.letter()) == b"F":
            functions.append(records.fields("iiis")[-1])
        if functions:
            self._refuse("imported functions", functions, len(functions))
        while letter:
            self._read_segment(letter)
            letter = records.letter()
        self._require_whole()
        self._add_products()

    def column_name(self, j: int) -> str:
        return self.column_names[j] if 0 <= j < len(self.column_names) else f"x[{j}]"

    def row_name(self, i: int) -> str:
        return self.row_names[i] if i < len(self.row_names) else f"row {i}"

    def _read_segment(self, letter: bytes) -> None:
        records, n, m = self._records, self.header.variables, self.header.rows
        if letter == b"C":
            self._read_expression(self._member(self.rows, *records.fields("i")))
        elif letter == b"O":
            number, sense = records.fields("ii")
            if sense not in (0, 1):
                records.fail(f"the sense of an objective must be 0 or 1, and not {sense}")
            self.maximizes |= number == 0 and sense == 1
            self._read_expression(self._member(self.objectives, number))
        elif letter == b"V":
            number, count, _ = records.fields("iii")
            node = self._member(self.defined, number - n)
            self._read_linear(node, count)
            self._read_expression(node)
        elif letter in self._entries:
            number, count = records.fields("ii")
            node = self._member(self.rows if letter == b"J" else self.objectives, number)
            self._once(letter, node)
            self._entries[letter] += count
            self._read_linear(node, count)
        elif letter == b"x":
            for j, value in self._pairs(records.fields("i")[0], n):
                self.start[j] = value
        elif letter == b"d":
            self.duals = np.zeros(m) if self.duals is None else self.duals
            for i, value in self._pairs(records.fields("i")[0], m):
                self.duals[i] = value
        elif letter in (b"b", b"r"):
            self._once(letter)
            self._read_limits(self.bounds if letter == b"b" else self.limits)
        elif letter == b"k":  # The lengths of the Jacobian's columns follow from its rows.
            for _ in range(records.fields("i")[0]):
                records.record("i")
        elif letter == b"S":
            self._skip_suffix(*records.fields("iis"))
        else:
            records.fail(f"no segment begins with {letter.decode('latin-1')!r} here")

    def _member(self, nodes: range, number: int) -> int:
        if not 0 <= number < len(nodes):
            self._records.fail("the segment's number is beyond what the header promises")
        return nodes[number]

    def _once(self, letter: bytes, node: int = 0) -> None:
        if (letter, node) in self._seen:
            self._records.fail("this segment has been given before")
        self._seen.add((letter, node))

    def _read_expression(self, node: int) -> None:
        if self._is_read[node]:
            self._records.fail("this segment has been given before")
        self.nodes.read(self._records, node, self._is_known)
        self._is_read[node] = True

    def _is_known(self, variable: int) -> bool:
        return 0 <= variable < self.defined.stop and bool(self._is_read[variable])

    def _read_linear(self, node: int, count: int) -> None:
        most = self.defined.stop if node in self.defined else self.header.variables
        for j, weight in self._pairs(count, most):
            if not self._is_read[j]:
                self._records.fail(f"variable {j} is not yet defined")
            if weight:
                self.nodes.add(node, j, weight)

    def _pairs(self, count: int, size: int) -> Iterator[list]:
        if count < 0:
            self._records.fail("the segment's length is negative")
        for _ in range(count):
            if not 0 <= (pair := self._records.record("id"))[0] < size:
                self._records.fail(f"the index {pair[0]} is not between 0 and {size - 1}")
            if math.isinf(pair[1]):
                self._records.fail("a coefficient or a starting value is infinite")
            yield pair

    def _read_limits(self, limits: np.ndarray) -> None:
        records, (lower, upper) = self._records, limits
        lower[:], upper[:] = -np.inf, np.inf
        for i in range(len(lower)):
            if (kind := records.letter()) == _COMPLEMENTS and limits is self.limits:
                self.partners[i] = records.fields("ii")[1] - 1
                self._member(range(self.header.variables), self.partners[i])
                continue
            if kind not in _LIMITS:
                records.fail("expected a kind of limit" if kind else "the file ends too early")
            values = records.fields(_LIMITS[kind])
            if kind in b"024":
                lower[i] = values[0]
            if kind in b"014":
                upper[i] = values[-1]

    def _skip_suffix(self, kind: int, count: int, name: str) -> None:
        """Suffixes are hints, except for those that make special ordered sets."""
        members = [
            self._records.record("id" if kind & _REAL_SUFFIX else "ii") for _ in range(count)
        ]
        in_sets = [j for j, value in members if value]
        if name in ("sosno", "sos") and in_sets:
            self._refuse("special ordered sets", map(self.column_name, in_sets), len(in_sets))

    def _require_whole(self) -> None:
        header, missing = self.header, self._is_read.find(False)
        parts = {
            "an expression": missing < 0,
            "the bounds": (b"b", 0) in self._seen or not header.variables,
            "the limits of the rows": (b"r", 0) in self._seen or not header.rows,
            "the linear part of a row": self._entries[b"J"] >= header.entries[0],
            "the linear part of an objective": self._entries[b"G"] >= header.entries[1],
        }
        for part, is_there in parts.items():
            if not is_there:
                self._records.fail(f"the file ends without {part}, which its header promises")
        for (lower, upper), name in (self.bounds, self.column_name), (self.limits, self.row_name):
            for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
                raise Contradiction(
                    f"{self._records.path}: {name(i)} must be at least {lower[i]} and at most "
                    f"{upper[i]}, which leaves it no value"
                )

    def _add_products(self) -> None:
        """A row may be positive only at its variable's lower bound, and negative at the upper."""
        for i, j in self.partners.items():
            lower, upper = self.bounds[:, j]
            self.limits[:, i] = -np.inf if upper < np.inf else 0, np.inf if lower > -np.inf else 0
            for bound in filter(np.isfinite, (lower, upper)):
                product = self.nodes.new_operation(TIMES, self.rows[i], j)
                self.nodes.add(product + 2, ONE, -bound)
                self.products.append((i, j, bound, product))

    def _refuse_what_is_discrete(self) -> None:
        header = self.header
        if count := sum(each.stop - each.start for each in header.integers):
            names = map(self.column_name, itertools.chain(*header.integers))
            self._refuse("integer variables", names, count)
        if count := header.logical_rows:
            names = map(self.row_name, range(header.rows, header.rows + count))
            self._refuse("logical constraints", names, count)

    def _refuse(self, what: str, names: Iterable[str], count: int) -> None:
        more = f" and {count - _MOST_SHOWN:,} more" * (count > _MOST_SHOWN)
        raise ValueError(
            f"{self._records.path}: psjax solves smooth problems, and this model has {what}: "
            f"{', '.join(itertools.islice(names, _MOST_SHOWN))}{more}"
        )
