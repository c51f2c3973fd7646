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
    """The runs in a file. Columns that a user added are ignored, unless they would be lost."""
    text = re.sub(r"\Asep=.\r?\n", "", _decoded(path))
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    spaced = f"{delimiter} " in text.partition("\n")[0]
    lines = io.StringIO(text, newline="")
    try:
        header, *rows = [*csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced)] or [[]]
    except csv.Error as error:
        raise ValueError(f"{path} is not a CSV file: {error}") from None
    header = ["_".join(name.lower().split()) for name in header]
    if missing := [name for name in (*_REQUIRED, "format") if name not in header]:
        raise ValueError(f"{path} is not a psjax results file: it has no column {missing[0]!r}")
    if to_rewrite and (added := [name for name in header if name and name not in _COLUMNS]):
        raise ValueError(f"resuming would drop the column {added[0]!r} of {path}; remove it first")
    runs = []
    for number, row in enumerate(rows, start=2):
        if any(cell.strip() for cell in row):
            try:
                runs.append(_run(dict(zip(header, row, strict=False)), delimiter != ","))
            except ValueError as error:
                raise ValueError(f"{path}, row {number}: {error}") from None
    return runs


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
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _run(cells: dict[str, str], decimal_comma: bool) -> Run:
    if (found := cells.get("format", "")) != FORMAT:
        raise ValueError(f"the format is {found!r}, and this version of psjax reads {FORMAT!r}")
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
