"""The header of an `.nl` file, and its records as text or in binary."""

import codecs
import functools
import io
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

# How many numbers each line of the header after the first must have, and how many it may have.
_HEADER_LINES = (3, 6), (2, 6), (2, 2), (2, 3), (2, 4), (2, 5), (2, 2), (2, 2), (5, 5)
# The value of the second option that says that a tolerance follows the options.
HAS_TOLERANCE = 3
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}
# What follows each letter in an expression: an int, a double, a short or a long.
_OPERANDS = {b"o": "i", b"v": "i", b"n": "d", b"s": "h", b"l": "l"}
_MOST_SHOWN = 40


class Header(NamedTuple):
    """What a file says of its model.

    Attributes:
        options, tolerance: For the `.sol` file to repeat.
        defined: The number of defined variables, which are named expressions that others read.
        integers: Where the integer variables are.
        entries: How many the linear parts of the rows have, and those of the objectives.
    """

    options: list[int]
    tolerance: float
    variables: int
    rows: int
    objectives: int
    logical_rows: int
    defined: int
    integers: list[range]
    entries: list[int]


class Text:
    """A record is a line: maybe a letter, then numbers, then maybe a comment."""

    def __init__(self, path: Path, data: bytes) -> None:
        self.path, self._size = path, len(data)
        self._file, self._number, self._rest = io.BytesIO(data), 0, b""

    @property
    def remaining(self) -> int:
        return self._size - self._file.tell()

    def fail(self, fault: str) -> NoReturn:
        raise ValueError(f"{self.path}, line {self._number}: {fault}")

    def letter(self) -> bytes:
        """Begin a record whose first byte says what it is. At the end of the file there is none."""
        line = b""
        while self.remaining and (line := self._next()).isspace():
            line = b""
        self._rest = line[1:]
        return line[:1]

    def fields(self, kinds: str, may_go_on: bool = False) -> list[Any]:
        """The rest of that record: an int for each "i", a float for "d" and a name for "s"."""
        text = self._rest.partition(b"#")[0]
        words = text.split()
        try:
            if len(words) > len(kinds) and not (may_go_on or kinds.endswith("s")):
                raise ValueError
            if kinds == "id" and b"_" not in text:  # Most records of a large file are these.
                return [int(words[0]), _real(words[1])]
            return [_READERS[kind](words[i]) for i, kind in enumerate(kinds)]
        except (ValueError, IndexError):
            self._unreadable(self._rest, f"{len(kinds)} number{'s' * (len(kinds) != 1)}")

    def record(self, kinds: str) -> list[Any]:
        """One without a letter."""
        self._rest = self._next()
        return self.fields(kinds)

    def node(self) -> tuple[bytes, Any]:
        """The next record of an expression."""
        line = self._next()
        try:
            return line[:1], _READERS[_OPERANDS[line[:1]]](line[1:].partition(b"#")[0])
        except (ValueError, KeyError):
            self._unreadable(line, "an operator, a variable or a number")

    def header_line(self, least: int, most: int) -> list[int]:
        self._rest = self._next()
        given = len(self._rest.partition(b"#")[0].split())
        numbers = self.fields("i" * max(least, min(given, most)), may_go_on=True)
        if min(numbers) < 0:
            self.fail("a count in the header is negative")
        return numbers + [0] * (most - len(numbers))

    def _next(self) -> bytes:
        line = self._file.readline()
        self._number += 1
        if line[-1:] != b"\n" and not line.isspace():
            self.fail("the file ends too early")
        return line

    def _unreadable(self, text: bytes, wanted: str) -> NoReturn:
        self.fail(f"expected {wanted}, but found {_name(text.strip()[:_MOST_SHOWN])!r}")


class Binary:
    """The same records, with the numbers as a machine stores them and with no ends of lines."""

    def __init__(self, path: Path, data: bytes, start: int, order: str) -> None:
        self.path, self._data, self._order = path, data, order
        self._start = self._end = start

    @property
    def remaining(self) -> int:
        return len(self._data) - self._end

    def fail(self, fault: str) -> NoReturn:
        raise ValueError(f"{self.path}, offset {self._start}: {fault}")

    def letter(self) -> bytes:
        self._start, self._end = self._end, min(self._end + 1, len(self._data))
        return self._data[self._start : self._end]

    def fields(self, kinds: str) -> list[Any]:
        """A name comes last, after its length."""
        layout = _layout(self._order + kinds.replace("s", "i"))
        values = list(layout.unpack(self._take(layout.size)))
        if any(value != value for value in values):
            self.fail("a number is NaN")
        return [*values[:-1], _name(self._take(values[-1]))] if kinds.endswith("s") else values

    def record(self, kinds: str) -> list[Any]:
        self._start = self._end
        return self.fields(kinds)

    def node(self) -> tuple[bytes, Any]:
        if (letter := self.letter()) and letter not in _OPERANDS:
            self.fail(f"expected an operator, a variable or a number, but found {_name(letter)!r}")
        return letter, self.fields(_OPERANDS.get(letter, "i"))[0]

    def _take(self, count: int) -> bytes:
        if not 0 <= count <= self.remaining:
            self.fail("the file ends too early")
        self._end += count
        return self._data[self._end - count : self._end]


Records = Text | Binary


def opened(path: Path) -> tuple[Header, Records]:
    """The header, and the records that follow it."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    text = Text(path, data)
    if (form := data[:1]) not in (b"g", b"b"):
        raise ValueError(f"{path}, line 1: this is no .nl file, which begins with g or b")
    text.letter()
    count = min(text.fields("i", True)[0], _MOST_SHOWN) if data[1:2].isdigit() else 0
    options = text.fields("i" * (count + 1), True)[1:] if count else []
    has_tolerance = options[1:2] == [HAS_TOLERANCE]
    tolerance = text.fields("i" * (count + 1) + "d", True)[-1] if has_tolerance else 0.0
    sizes, _, _, nonlinear, machine, discrete, entries, _, defined = (
        text.header_line(*each) for each in _HEADER_LINES
    )
    n, m, objectives, *_, logical = sizes
    # Each of these takes at least one byte. So no array is made larger than the file justifies.
    if (promised := n + m + objectives + sum(defined) + sum(entries)) > text.remaining:
        text.fail(
            f"the header promises {promised:,} variables, rows and entries, but only "
            f"{text.remaining:,} bytes follow it"
        )
    # Each kind of variable has its integers last: those that are nonlinear in both the rows and the
    # objectives, in the rows, in the objectives, and in neither.
    ends = nonlinear[2], nonlinear[0], nonlinear[1], n
    counts = *discrete[2:], discrete[0] + discrete[1]
    integers = [range(end - k, end) for end, k in zip(ends, counts, strict=True)]
    header = Header(options, tolerance, n, m, objectives, logical, sum(defined), integers, entries)
    if form == b"g":
        return header, text
    if machine[2] not in _BYTE_ORDERS:
        raise ValueError(f"{path}, line 6: the file's numbers are not in IEEE's format")
    return header, Binary(path, data, len(data) - text.remaining, _BYTE_ORDERS[machine[2]])


def names_beside(path: Path, suffix: str, least: int, most: int) -> list[str]:
    """The lines of the `.row` or `.col` file. One of another length is left from another model."""
    file = path.with_suffix(suffix)
    data = file.read_bytes() if file.is_file() else b""
    names = list(map(_name, data.removeprefix(codecs.BOM_UTF8).splitlines()))
    return [name if name.isprintable() else repr(name) for name in names] * (
        least <= len(names) <= most
    )


def _name(text: bytes) -> str:
    return text.decode("utf-8", "backslashreplace")


def _real(word: bytes) -> float:
    if (value := float(word)) != value or b"_" in word:
        raise ValueError
    return value


def _whole(word: bytes) -> int:
    if not -(2**63) <= (value := int(word)) < 2**63 or b"_" in word:
        raise ValueError
    return value


_READERS: dict[str, Callable[[bytes], Any]] = {
    "i": _whole,
    "d": _real,
    "h": _real,
    "l": _real,
    "s": _name,
}
_layout = functools.cache(struct.Struct)
