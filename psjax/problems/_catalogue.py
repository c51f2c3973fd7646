"""The list of problems, and loading one at a given size."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Literal

import numpy as np
from jaxtyping import Float

from .._api.problem import Problem, in_own_sense
from .._api.variables import Variables
from .._system.memory import require_memory
from . import _chains, _constrained, _grids, _scattered
from ._definition import Definition
from ._sizes import Sizes

Source = Literal["given", "inferred", "stand-in"]

# Building a problem takes about this much at its peak: indices, bounds, starts and their copies.
_BYTES_PER_VARIABLE = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """A test problem at one size, with one start.

    Attributes:
        x0: The start, inside the bounds.
        minimum: The least value known, or None if none is on record at this size.
        name, number, source: As in its `Entry`. A model file gives its own name.
        multipliers: Those from which a model file asks to start, for `minimize`.
    """

    problem: Problem
    x0: Float[np.ndarray, " n"]
    minimum: float | None
    name: str
    number: int | None
    source: Source
    multipliers: tuple[np.ndarray, ...] | None = None
    # From the file's variables, the values of those that the problem has besides.
    _defined_at: Callable[[np.ndarray], np.ndarray] | None = dataclasses.field(
        default=None, repr=False
    )

    @property
    def maximizes(self) -> bool:
        """Whether the model asks for the maximum of −f."""
        return in_own_sense(self.problem, 1.0) < 0


def definitions_of(case: Instance) -> Callable[[np.ndarray], np.ndarray] | None:
    """What gives the defined variables that have become variables, if there are any."""
    return case._defined_at


@dataclasses.dataclass(frozen=True)
class Entry:
    """A test problem in the catalogue.

    Attributes:
        number: Its number in the report, or None if it is not from there.
        source: "given" if a published statement confirms it; "inferred" if its chaining or start
            was chosen to fit the report's counts; "stand-in" if the original is unknown.
        sizes: Its valid n. `str` gives the rule, and `.around(n)` the valid sizes next to n.
        minimum: A function from n to the least value known, or to None.
        starts: How many starts it has.
    """

    number: int | None
    source: Source
    summary: str
    sizes: Sizes
    _define: Callable[[int], Definition] = dataclasses.field(repr=False)
    minimum: Callable[[int], float | None] = dataclasses.field(repr=False, default=lambda n: 0.0)
    starts: int = 1

    @property
    def name(self) -> str:
        return self._define.__name__

    def check(self, n: int, start: int = 1) -> None:
        """Raise what `load` would for an unsuitable size or start, without building anything."""
        if not isinstance(n, numbers.Integral):
            raise TypeError(f"n must be an integer, not {n!r}")
        if (valid := self.sizes.around(int(n))) != [n]:
            nearest = " or ".join(map(str, sorted(valid)))
            raise ValueError(
                f"{self.name} cannot have n = {n} (sizes: {self.sizes}); try {nearest}"
            )
        Variables.declared(n)
        if not isinstance(start, numbers.Integral) or not 1 <= start <= self.starts:
            starts = "only start 1" if self.starts == 1 else "starts 1 and 2"
            raise ValueError(f"{self.name} has {starts}, not {start!r}")


_SQUARE, _TWO_FIELDS = Sizes(3, dimensions=2), Sizes(3, dimensions=2, fields=2)

# fmt: off
_ENTRIES = (
    Entry(8, "given", "tridiagonal quadratic", Sizes(2), _chains.tridiagonal),
    Entry(10, "inferred", "chained Rosenbrock", Sizes(2), _chains.rosenbrock),
    Entry(11, "given", "minimal surface", _SQUARE, _grids.surface, lambda n: 9.0, starts=2),
    Entry(16, "given", "boundary value problem", Sizes(3), _chains.boundary_value, starts=2),
    Entry(17, "given", "Broyden tridiagonal", Sizes(3), _chains.broyden),
    Entry(19, "inferred", "chained Powell singular", Sizes(4, step=2), _chains.powell),
    Entry(20, "stand-in", "extended Wood", Sizes(4, step=4), _chains.wood),
    Entry(22, "given", "diagonal quadratic", Sizes(3), _chains.diagonal),
    Entry(27, "stand-in", "chained Wood, bounded", Sizes(4, step=2), _chains.wood_bounded,
          lambda n: None),
    Entry(29, "given", "McCormick, bounded", Sizes(2), _chains.mccormick,
          {100: -91.78807339, 10**5: -91322.7612760}.get),
    Entry(31, "given", "chained Engvall", Sizes(2), _chains.engvall, {100: 109.0881361}.get),
    Entry(33, "inferred", "Freudenstein and Roth", Sizes(2), _chains.freudenstein,
          {100: 11964.57735}.get),
    Entry(36, "inferred", "chained cube", Sizes(2), _chains.cube),
    Entry(47, "given", "square roots, one bound", Sizes(3), _chains.pspdoc,
          lambda n: n - 3 + math.sqrt(2)),
    Entry(55, "given", "arrowhead quartic", Sizes(2), _chains.arwhead),
    Entry(56, "given", "banded exponential", Sizes(3), _chains.bdexp, starts=2),
    Entry(57, "given", "singular quartic", Sizes(3), _chains.nondquar, starts=2),
    Entry(59, "inferred", "random sparsity", Sizes(2), _scattered.scattered, starts=2),
    Entry(61, "given", "banded arrow quartic", Sizes(5), _chains.bdqrtic,
          {100: 223.70264, 500: 1165.1705, 10**5: 235355.2949771}.get, starts=2),
    Entry(None, "given", "elastic-plastic torsion", _SQUARE, _grids.torsion,
          {300**2: -0.4184830390}.get),
    Entry(None, "given", "journal bearing", _SQUARE, _grids.bearing, {300**2: -0.1806018322}.get),
    Entry(None, "given", "surface over an obstacle", _SQUARE, _grids.obstacle,
          {200**2: 2.4808511326}.get),
    Entry(None, "given", "phase field in a cube", Sizes(3, dimensions=3), _grids.phase3d,
          {40**3: 19.7470473281}.get),
)
_WITH_CONSTRAINTS = (
    Entry(None, "given", "Goddard's rocket", Sizes(41, step=4), _constrained.rocket,
          {4 * 6401 + 1: -1.0128369}.get),
    Entry(None, "given", "steering in least time", Sizes(51, step=5), _constrained.steering,
          {5 * 6401 + 1: 0.554570884}.get),
    Entry(None, "given", "control of a heat equation", _TWO_FIELDS, _constrained.heating,
          {2 * 201**2: 0.0644259}.get),
    Entry(None, "given", "hanging chain", Sizes(5), _constrained.chain,
          {20_001: 5.0684801}.get),
    Entry(None, "given", "torsion, limited in each cell", _SQUARE, _constrained.plastic,
          {150**2: -0.4184472}.get),
    Entry(None, "given", "charges on a sphere", Sizes(6, step=3), _constrained.electrons,
          {3 * 200: 18438.8427175}.get),
    Entry(None, "given", "flow in a network", _TWO_FIELDS, _constrained.network,
          {2 * 200**2: 3960.60174}.get),
)
# fmt: on

# The benchmark set: the size of each of its problems, at which the minimum is on record.
LARGE: Mapping[str, int] = MappingProxyType(
    {
        "surface": 300**2,
        "nondquar": 10**5,
        "bdqrtic": 10**5,
        "mccormick": 10**5,
        "scattered": 2 * 10**4,
        "torsion": 300**2,
        "bearing": 300**2,
        "obstacle": 200**2,
        "phase3d": 40**3,
    }
)
# The same for the problems with constraints.
CONSTRAINED: Mapping[str, int] = MappingProxyType(
    {
        "rocket": 4 * 6401 + 1,
        "steering": 5 * 6401 + 1,
        "heating": 2 * 201**2,
        "chain": 20_001,
        "plastic": 150**2,
        "electrons": 3 * 200,
        "network": 2 * 200**2,
    }
)


BUILT_IN = {
    str(key): each
    for each in _ENTRIES + _WITH_CONSTRAINTS
    for key in (each.name, each.number)
    if key
}


def catalogue(constrained: bool = False) -> tuple[Entry, ...]:
    """The test problems without constraints, or else those with them."""
    return _WITH_CONSTRAINTS if constrained else _ENTRIES


def find(number_or_name: int | str) -> Entry:
    """The entry with this name, or this number in the report."""
    key, entries = str(number_or_name).lower(), _ENTRIES + _WITH_CONSTRAINTS
    if key in BUILT_IN:
        return BUILT_IN[key]
    if close := difflib.get_close_matches(key, [entry.name for entry in entries], n=1):
        raise ValueError(f"unknown problem {number_or_name!r}; did you mean {close[0]!r}?")
    valid = ", ".join(f"{e.name} ({e.number})" if e.number else e.name for e in entries)
    raise ValueError(f"unknown problem {number_or_name!r}; choose from {valid}")


def load(number_or_name: int | str, n: int, start: int = 1) -> Instance:
    """A test problem with n variables, from its first or second start."""
    entry = find(number_or_name)
    entry.check(n, start)
    n = int(n)
    require_memory(_BYTES_PER_VARIABLE * n, f"{entry.name} at n = {n:,}", "Use a smaller n.")
    problem, *starts = entry._define(n)
    x0 = np.clip(starts[start - 1], np.asarray(problem.lower), np.asarray(problem.upper))
    return Instance(problem, x0, entry.minimum(n), entry.name, entry.number, entry.source)
