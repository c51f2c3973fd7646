"""A program that was written against a release keeps working."""

import abc
import argparse
import dataclasses
import enum
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import pytest
from public_surface import breaks, describe, describe_command, surface

import psjax

RECORDS = Path(__file__).parent / "releases"
RELEASES = sorted({"f45420a", "e959bf9", *(file.stem for file in RECORDS.glob("*.txt"))})

DIFFERENCES = {
    "f45420a": [
        # No program can notice these. Only `ldl` could make a Factor, since no public name or
        # member gave the `numbers` and the `storage` that its constructor required.
        *(f"psjax.Factor: {name} is gone" for name in ("numbers", "storage", "room")),
        *(
            f"psjax.Factor: {name} is new and required"
            for name in ("reader", "values", "shift", "free")
        ),
        # A program can notice these two, but e959bf9 was released with the new defaults, so going
        # back would break that release instead. The old values can still be passed.
        "psjax.minimize: gtol had the default 1e-06 and has None",
        "psjax.minimize: hessian had the default 'exact' and has 'auto'",
    ]
}


def record(release):
    return (RECORDS / f"{release}.txt").read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("release", RELEASES)
def test_all_that_a_release_offered_is_still_offered(release):
    assert len(record(release)) > 400
    assert breaks(record(release), surface()) == sorted(DIFFERENCES.get(release, []))


def test_harm_to_psjax_itself_is_noticed(monkeypatch):
    before = surface()
    monkeypatch.delattr(psjax.TrustRegion, "check")
    monkeypatch.setattr(psjax.Factor, "solve", lambda self, rhs, *, refine=True: None)
    monkeypatch.setattr(psjax.study, "plot_fill", lambda matrix, axes: None)
    after = surface()
    assert breaks(before, after) == [
        "psjax.Factor.solve: b is gone",
        "psjax.Factor.solve: rhs is new and required",
        "psjax.TrustRegion.check: gone",
        "psjax.study.plot_fill: axes is new and required",
    ]
    assert set(breaks(before, after)) <= set(breaks(record("f45420a"), after))


def compare(old, new):
    return breaks(describe({"f": old}, {}), describe({"f": new}, {}))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (lambda a: 0, lambda a, b=1, *c, d=2, **e: 0, []),
        (lambda a, *, b: 0, lambda a=1, b=2: 0, []),
        (lambda a, /, *b, **c: 0, lambda x, *y, **z: 0, []),
        (lambda *, a, b: 0, lambda *, b, a: 0, []),
        (lambda a, _b: 0, lambda _c: 0, []),
        (lambda a, _b=1: 0, lambda _b=1: 0, ["_b is no longer argument 2", "a is gone"]),
        (lambda a=1: 0, lambda b=1: 0, ["a is gone"]),
        (lambda a=1: 0, lambda **options: 0, ["a is gone"]),
        (lambda **options: 0, lambda: 0, ["options is gone"]),
        (lambda a: 0, lambda a, *, b: 0, ["b is new and required"]),
        (lambda a: 0, lambda b=1, a=1: 0, ["a is no longer argument 1"]),
        (lambda *a: 0, lambda b=1, *a: 0, ["*a no longer starts at argument 1"]),
        (lambda a: 0, lambda a, /: 0, ["a is now positional-only"]),
        (lambda a: 0, lambda *, a: 0, ["a is no longer argument 1", "a is now keyword-only"]),
        (lambda a=None: 0, lambda a: 0, ["a had the default None and has none"]),
        (lambda a=min: 0, lambda a=max: 0, ["a had the default min and has max"]),
    ],
)
def test_signatures(old, new, expected):
    assert compare(old, new) == [f"f: {change}" for change in expected]


def test_fields_properties_and_inherited_members():
    class Base(eqx.Module):
        def __len__(self): ...
        def inherited(self): ...

    class Old(Base):
        width: int = 5

        @property
        def size(self): ...
        @staticmethod
        def of(x): ...
        def _private(self): ...

    class New(eqx.Module):
        def size(self): ...
        def of(self, x): ...

    gone = ["f.__len__", "f.inherited", "f.of needs no instance", "f.size", "f.width"]
    assert compare(Old, New) == [*(f"{name}: gone" for name in gone), "f: width is gone"]


def test_attributes_pytrees_tuples_and_enumerations():
    class Labelled:
        def __init__(self):
            self.label, self._hidden = "", 0

    class Module(eqx.Module): ...

    @dataclasses.dataclass
    class Plain: ...

    class Pair(NamedTuple):
        a: int
        b: int

    class Triple(NamedTuple):
        a: int
        b: int
        c: int = 0

    assert compare(Labelled, Plain) == ["f.label: gone"]
    assert compare(Module, Plain) == ["f is a pytree: gone"]
    assert compare(Pair, Triple) == ["f unpacks to a, b: gone"]
    assert compare(enum.IntEnum("E", "A B"), enum.IntEnum("E", "A C B")) == ["f.B = 2: gone"]


def test_a_method_that_subclasses_must_newly_define():
    class Lenient(abc.ABC):  # noqa: B024
        def solve(self): ...  # noqa: B027

    class Strict(abc.ABC):
        @abc.abstractmethod
        def solve(self): ...

    assert compare(Lenient, Strict) == ["f requires solve: new"]
    assert compare(Strict, Lenient) == []


def command(name="solve", flag="--start", **options):
    def build():
        parser = argparse.ArgumentParser(prog="p")
        parser.add_subparsers().add_parser(name).add_argument(flag, **options)
        return parser

    return list(describe_command(build))


def test_subcommands_and_flags():
    assert breaks(command(choices=[1]), command(choices=[1, 2])) == []
    assert "p solve --help takes 0: gone" in breaks(command(), command(name="run"))
    assert "p solve --start takes 1: gone" in breaks(command(), command(flag="--first"))
    assert "p solve requires --start: new" in breaks(command(), command(required=True))
    assert breaks(command(), command(nargs=2)) == ["p solve --start takes 1: gone"]
    assert breaks(command(default=1), command(default=2)) == ["p solve --start defaults to 1: gone"]
    assert breaks(command(choices=[1, 2]), command(choices=[1])) == [
        "p solve --start accepts 2: gone"
    ]
