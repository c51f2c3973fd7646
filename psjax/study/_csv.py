"""The results file: a CSV with a row per run, which may have been through a spreadsheet."""

import codecs
import csv
import dataclasses
import io
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._system.files import replacing
from ._records import Run, Trace

# Every row holds it. It changes when a column changes meaning, not when one is added.
FORMAT = "psjax-study-1"

_TYPES = {field.name: field.type for field in dataclasses.fields(Run)}
_REQUIRED = ("problem", "n", "start", "method", "status")
_COLUMNS = (*dict.fromkeys([*_REQUIRED, *(c for c in _TYPES if c != "trace")]), "format", "trace")

# A spreadsheet takes text that begins so for a formula, unless an apostrophe goes before it.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NOT_UTF8 = re.compile(_STRAY := "[\udc80-\udcff]")
# Western text has no such crowds of those bytes, and never has the last five.
_OTHER_ALPHABET = re.compile(
    f"{_STRAY}[^\0-\x7f]{{2}}|{_STRAY}(.?{_STRAY}){{3}}|[\udc81\udc8d\udc8f\udc90\udc9d]"
)
_THOUSANDS = re.compile(r"\d+[.,]\d{3}")


def write(runs: Iterable[Run], path: Path) -> None:
    """Replace the file in one step, so that no interruption leaves half a row."""
    path.parent.mkdir(parents=True, exist_ok=True)
    text = io.StringIO(newline="")
    writer = csv.DictWriter(text, _COLUMNS)
    writer.writeheader()
    for run in runs:
        writer.writerow({"format": FORMAT} | {c: _cell(c, getattr(run, c)) for c in _TYPES})
    with replacing(path) as file:
        file.write(text.getvalue().encode("utf-8", errors="backslashreplace"))


def read(path: Path, *, to_rewrite: bool = False) -> list[Run]:
    """The runs in a file. Titles and columns that a user added are ignored, unless they would be
    lost."""
    delimiter, rows = _table(path)
    first = next(i for i, row in enumerate(rows) if _is_header(row))
    header = _names(rows[first])
    if missing := [name for name in (*_REQUIRED, "format") if name not in header]:
        raise ValueError(f"{path} is not a psjax results file: it has no column {missing[0]!r}")
    if twice := [name for name in _COLUMNS if header.count(name) > 1]:
        raise ValueError(f"{path} has two columns {twice[0]!r}; rename or remove one")
    if to_rewrite:
        _refuse_to_drop(path, rows[:first], header)
    runs = []
    for number, row in enumerate(rows[first + 1 :], start=first + 2):
        if any(cell.strip() for cell in row) and _names(row) != header:
            try:
                runs.append(_run(header, row, delimiter != ","))
            except ValueError as error:
                raise ValueError(f"{path}, row {number}: {error}") from None
    return runs


def _table(path: Path) -> tuple[str, list[list[str]]]:
    """The delimiter under which the file has a header, and its rows."""
    text = re.sub(r"\Asep=.[,;\t]*(\r\n?|\n)", "", _decoded(path))
    for delimiter in ",;\t|":
        header = re.compile(
            rf'\b(problem|method|status)"?{re.escape(delimiter)}( ?)', re.IGNORECASE
        )
        spaced = bool((found := header.search(text)) and found[2])
        lines = io.StringIO(text, newline="")
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced))
        except csv.Error as error:
            raise ValueError(f"{path} is not a CSV file: {error}") from None
        if any(map(_is_header, rows)):
            return delimiter, rows
    raise ValueError(
        f"{path} is not a psjax results file: no row names the columns {', '.join(_REQUIRED)}"
    )


def _names(row: list[str]) -> list[str]:
    return ["_".join(name.lstrip("\ufeff").lower().split()) for name in row]


def _is_header(row: list[str]) -> bool:
    return 2 * len(set(_REQUIRED) & set(_names(row))) > len(_REQUIRED)


def _refuse_to_drop(path: Path, titles: list[list[str]], header: list[str]) -> None:
    added = [f"row {i}" for i, row in enumerate(titles, 1) if "".join(row).strip()]
    added += [f"the column {name!r}" for name in header if name and name not in _COLUMNS]
    if added:
        raise ValueError(f"resuming would drop {added[0]} of {path}; remove it first")


def _cell(column: str, value: Any) -> str:
    if value is None:
        return ""
    if _TYPES[column] == Trace:
        return "|".join(f"{int(nit)} {seconds:.4g} {norm:.4g}" for nit, seconds, norm in value)
    text = str(value)
    is_number = not isinstance(value, str) and math.isfinite(value)
    return "'" + text if not is_number and _FORMULA.match(text) else text


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a spreadsheet's own format; save it as CSV")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        try:
            return data.decode("utf-16")
        except UnicodeDecodeError as error:
            raise ValueError(f"{path} is damaged: it is not UTF-16 at byte {error.start}") from None
    if b"\0" in data[:2]:  # UTF-16 without its mark
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    # Bytes that are not UTF-8 are read as a Western Windows writes them, be it one or every accent.
    text = data.decode("utf-8-sig", errors="surrogateescape")
    if found := _OTHER_ALPHABET.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise ValueError(
            f"{path}, line {line}: the text is in an encoding that psjax cannot tell. "
            'Save the file as "CSV UTF-8".'
        )
    return _NOT_UTF8.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252"), text)


def _run(header: list[str], row: list[str], decimal_comma: bool) -> Run:
    cells = dict(zip(header, row, strict=False))
    if not (found := cells.get("format", "").strip()).startswith("psjax-study-"):
        begins = next(cell for cell in row if cell.strip())[:40]
        raise ValueError(
            f"it begins with {begins!r} and is not a run, since its format is {found!r} and not "
            f"{FORMAT!r}. Remove any row of totals, units or notes."
        )
    if found != FORMAT:
        raise ValueError(f"the format is {found!r}, and this version of psjax reads {FORMAT!r}")
    if "".join(row[len(header) :]).strip():
        raise ValueError(f"it has {len(row)} cells, and the header has {len(header)}")
    if empty := [column for column in _REQUIRED if not cells.get(column)]:
        raise ValueError(f"{empty[0]} is empty")
    fields = {}
    for column, text in cells.items():
        if text and column in _TYPES:
            try:
                fields[column] = _value(_TYPES[column], text, decimal_comma)
            except ValueError:
                raise ValueError(
                    f"{column} is {text[:40]!r}, which cannot be read. "
                    "A spreadsheet may have reformatted it; give the column the General format."
                ) from None
    if fields["status"].strip().lower() == "converged":  # Retyped, it must still be a success.
        fields["status"] = "converged"
    return Run(**fields)


def _value(kind: Any, text: str, decimal_comma: bool) -> Any:
    if text.startswith("'") and _FORMULA.match(text):
        text = text[1:]
    if kind is str:
        return text
    if kind == Trace:
        points = (point.split() for point in text.split("|"))
        return tuple((int(nit), float(seconds), float(norm)) for nit, seconds, norm in points)
    number = float(text.replace(",", ".") if decimal_comma else text)
    if kind == float | None:
        return number
    if not number.is_integer() or _THOUSANDS.fullmatch(text.strip()):
        raise ValueError(text)
    return int(number)
