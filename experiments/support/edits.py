"""Turning a rule of the package off for a while, by editing one line of its source in memory."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import pkgutil
import sys
import types
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any


@dataclasses.dataclass(frozen=True)
class Edit:
    """`old` stands once in the module, within one line of a function or a method."""

    module: str
    old: str
    new: str

    @functools.cached_property
    def file(self) -> str:
        return str(importlib.import_module(f"psjax.{self.module}").__file__)

    @functools.cached_property
    def line(self) -> int:
        source = Path(self.file).read_text(encoding="utf-8")
        if (count := source.count(self.old)) != 1:
            raise ValueError(f"{self.module} has {self.old!r} {count} times, and not once")
        return source[: source.index(self.old)].count("\n") + 1

    @functools.cached_property
    def edited(self) -> tuple[Any, types.CodeType]:
        """The function that has the line, and its new code."""
        source = Path(self.file).read_text(encoding="utf-8").replace(self.old, self.new)
        for code in _functions(compile(source, self.file, "exec")):
            if code.co_firstlineno <= self.line <= _last_line(code):
                return pkgutil.resolve_name(f"psjax.{self.module}:{code.co_qualname}"), code
        raise ValueError(f"{self.old!r} is in no function of {self.module}")

    @contextlib.contextmanager
    def made(self) -> Iterator[None]:
        function, code = self.edited
        former, function.__code__ = function.__code__, code
        try:
            yield
        finally:
            function.__code__ = former


def _inner(code: types.CodeType) -> list[types.CodeType]:
    return [each for each in code.co_consts if isinstance(each, types.CodeType)]


def _functions(code: types.CodeType) -> Iterator[types.CodeType]:
    """Of a module or a class. Only the code of a function has its own local variables."""
    for each in _inner(code):
        yield from [each] if each.co_flags & inspect.CO_NEWLOCALS else _functions(each)


def _last_line(code: types.CodeType) -> int:
    return max([line or 0 for *_, line in code.co_lines()] + list(map(_last_line, _inner(code))))


@contextlib.contextmanager
def reached(edits: Iterable[Edit]) -> Iterator[set[tuple[str, int]]]:
    """The lines that run meanwhile in the files of these edits. No other edit changes that run."""
    files, lines = {edit.file for edit in edits}, set()

    def note(frame: types.FrameType, *_: object) -> Any:
        lines.add((frame.f_code.co_filename, frame.f_lineno))
        return note

    sys.settrace(lambda frame, *_: note if frame.f_code.co_filename in files else None)
    try:
        yield lines
    finally:
        sys.settrace(None)
